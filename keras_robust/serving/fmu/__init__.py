"""Private: a program as a Functional Mock-up Unit."""
