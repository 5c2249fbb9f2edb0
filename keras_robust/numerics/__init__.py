"""Private: the Cayley transform, linear algebra, and the activation check."""
