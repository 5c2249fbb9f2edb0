"""The Keras layers. Import them from `keras_robust`."""
