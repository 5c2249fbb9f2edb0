"""Private: the plots and the text that describe a fit."""
