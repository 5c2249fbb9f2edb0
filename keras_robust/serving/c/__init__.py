"""Private: a program as C."""
