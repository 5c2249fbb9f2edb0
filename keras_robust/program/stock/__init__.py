"""Private: rebuilds a model from stock layers. It is what is served, so rounding reads it too."""
