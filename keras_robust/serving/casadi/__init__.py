"""Private: a program as CasADi expressions."""
