"""Runs the `keras-robust` command, and turns every failure into one line."""

import contextlib
import importlib
import importlib.util
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from keras_robust.cli._parser import make_parser
from keras_robust.cli._wording import for_the_shell, printable

_BACKENDS = "jax", "torch", "tensorflow"
_READING = "pandas", "pyarrow"
_NEEDS = {
    "identify": (*_READING, "matplotlib", "jinja2"),
    "simulate": _READING,
    "inspect": _READING,
}
_LONGEST_MESSAGE = 700


def _choose_backend(is_for_onnx: bool) -> None:
    """Sets the backend to the one that is asked for, or else Keras's own, or else any."""
    installed = [name for name in _BACKENDS if importlib.util.find_spec(name)]
    if is_for_onnx and "tensorflow" in installed:  # Only its export keeps a sequence's length free.
        os.environ["KERAS_BACKEND"] = "tensorflow"
    configured = None
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        home = Path(os.environ.get("KERAS_HOME") or Path.home() / ".keras")
        configured = json.loads((home / "keras.json").read_text())["backend"]
    if not os.environ.get("KERAS_BACKEND"):
        if not installed:
            raise ImportError("Keras needs a backend: install `keras_robust[jax]`, or another.")
        # Keras writes "tensorflow" there by itself, so that shows no choice.
        is_chosen = configured in installed and configured != "tensorflow"
        os.environ["KERAS_BACKEND"] = str(configured) if is_chosen else installed[0]
    # TensorFlow would otherwise greet the user on standard error.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("CUDA_VISIBLE_DEVICES", "-1")  # No command needs an accelerator.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")


def _say(kind: str, message: object) -> None:
    line = " ".join(for_the_shell(printable(message)).split())
    line = line if len(line) <= _LONGEST_MESSAGE else line[:_LONGEST_MESSAGE] + " ..."
    print(f"keras-robust: {kind}: {line}", file=sys.stderr)


def _show_warning(message: object, category: type, *_: object) -> None:
    if category is UserWarning:
        _say("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # A console may lack a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        for module in _NEEDS.get(args.command, ()):
            if importlib.util.find_spec(module) is None:
                raise ImportError(f"`{args.command}` needs {module}: install `keras_robust[cli]`.")
        if args.command != "inspect":
            _choose_backend(args.command == "export" and args.to == "onnx")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            commands = importlib.import_module("keras_robust.cli._commands")
            return getattr(commands, args.command)(args)
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _say("error", error)
        return 1
