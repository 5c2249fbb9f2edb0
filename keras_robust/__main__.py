"""Runs `python -m keras_robust`, which is the `keras-robust` command."""

from keras_robust.cli._main import main

if __name__ == "__main__":
    raise SystemExit(main())
