"""What the example scripts share. None of these is run by itself."""
