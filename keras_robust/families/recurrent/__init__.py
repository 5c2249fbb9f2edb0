"""Private: the recurrent families."""
