"""Private: reads the files that people have. It needs pandas, and does not import Keras."""
