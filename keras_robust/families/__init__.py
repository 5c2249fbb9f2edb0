"""Private: each kind of model's direct parameters, start and conversion, and the guarantees."""
