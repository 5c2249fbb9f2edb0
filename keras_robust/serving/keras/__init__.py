"""Private: a model as stock Keras layers."""
