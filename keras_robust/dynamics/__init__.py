"""Private: runs explicit recurrent weights, by a compiled kernel or in portable operations."""
