"""Private: the Cayley transform, linear algebra, the solver and the activation check."""
