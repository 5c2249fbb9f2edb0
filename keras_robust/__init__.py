"""Keras 3 layers that are Lipschitz, contracting or passive at every value of their weights.

The names in `__all__` are the whole public interface, and every subpackage is private. A layer in
`layers/` owns free variables, which `families/` converts to weights that meet a guarantee.
`certificates/` rechecks those weights, `bounds/` extends the proof to a whole model, and `serving/`
exports it. To work on the code, start with the guide for contributors in the manual.
"""

import sys
from pathlib import Path

__version__ = "0.1.0"


def _is_starting_the_command() -> bool:
    """Returns whether Python is importing the package only to start the command.

    Python runs this file first, but the command has to choose a backend before Keras loads.
    """
    started, *arguments = getattr(sys, "argv", None) or [""]
    if started == "-m":  # Python is still looking for the module that this flag names.
        return sys.orig_argv[-len(arguments) - 1] in ("keras_robust", "-mkeras_robust")
    return Path(started).name in ("keras-robust", "keras-robust.exe")


if not _is_starting_the_command():
    from keras_robust._api import *  # noqa: F403
    from keras_robust._api import __all__ as __all__
