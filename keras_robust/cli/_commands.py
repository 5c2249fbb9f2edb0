"""What each command does. Keras is imported late, so that a bad log is refused at once."""

import argparse
import contextlib
import importlib
import os
import sys
from pathlib import Path
from typing import Any

from keras_robust.cli._main import printable

_FIT, _REPORT = "fit.keras", "report.html"
_LEAD = 50  # Outputs that set a free run's first state.


def _package() -> Any:
    return importlib.import_module("keras_robust._api")


def _read(path: Path, names: list[str], args: argparse.Namespace) -> Any:
    from keras_robust.identification.reading._files import Spelling, read_log
    from keras_robust.identification.reading._names import DataError

    try:
        return read_log(path, names, Spelling(args.decimal, args.day_first, args.time))
    except DataError as error:
        raise DataError(f"cannot use {path}: {error}") from None


def _require_writable(folder: Path) -> None:
    """Before a long fit, and not after it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise OSError(f"cannot write to {folder}: {nearest} is not a folder that can be written")


def identify(args: argparse.Namespace) -> int:
    _require_writable(args.out)
    logs = [_read(path, args.inputs + args.outputs, args) for path in args.logs]
    u, y = ([log.of(names) for log in logs] for names in (args.inputs, args.outputs))
    notes = [
        f"{path.name}: {note}"
        for path, log in zip(args.logs, logs, strict=True)
        for note in log.notes
    ]
    kr, shared = _package(), {"seed": args.seed, "verbose": not args.quiet, "n_jobs": args.jobs}
    fit = kr.identify(
        *((u, y) if len(logs) > 1 else (u[0], y[0])),
        state_units=args.state_units,
        neurons=args.neurons,
        guarantee=args.gain and kr.Lipschitz(args.gain),
        max_seconds=args.max_seconds,
        delay=args.delay[0] if args.delay and len(args.delay) == 1 else args.delay,
        feedthrough=args.feedthrough,
        feedback=args.feedback,
        noise_model=args.noise_model,
        drop_faults=not args.keep_faults,
        sample_time=args.sample_time,
        u_before=args.u_before[0] if len(args.u_before or ()) == 1 else args.u_before,
        **shared,
    )
    fit = fit.compact(max_seconds=args.max_seconds, **shared) if args.compact else fit

    from keras_robust.cli._report import as_page, with_notes
    from keras_robust.identification.result._storage import as_bytes
    from keras_robust.serving._writing import write_all

    fit = with_notes(fit, notes)
    page = as_page(fit, [path.name for path in args.logs], u, y)
    write_all(args.out, {_FIT: as_bytes(fit), _REPORT: page})
    print(printable(f"{fit}\nWrote {args.out / _FIT} and {args.out / _REPORT}"))
    return 0


def _saved(path: Path) -> Path:
    path = path / _FIT if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"cannot use {path}: there is no such file")
    return path


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts as a formula does."""
    return (
        "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) or name[:1] in "\t\r" else name
    )


def simulate(args: argparse.Namespace) -> int:
    import pandas as pd

    from keras_robust.identification.reading._names import DataError

    path = _saved(args.fit)
    fit = _package().load_fit(path)
    inputs, outputs = args.inputs or fit.input_names, args.outputs or fit.output_names
    if not inputs or (args.steps_ahead and not outputs):
        raise ValueError("this fit has no names for its channels, so pass --inputs and --outputs")
    log, y = None, None
    # Measured outputs are welcome, but only needed if they were asked for.
    with (
        contextlib.nullcontext()
        if args.outputs or args.steps_ahead
        else contextlib.suppress(DataError)
    ):
        log = _read(args.log, [*inputs, *outputs], args) if outputs else None
        y = log and _renamed(log.of(outputs), fit.output_names)
    log = log or _read(args.log, [*inputs], args)
    u = _renamed(log.of(inputs), fit.input_names)
    for note in log.notes + ["It gives no outputs, so the run starts from rest."] * (y is None):
        print(printable(f"{args.log.name}: {note}"), file=sys.stderr)
    if y is not None and not args.steps_ahead:
        y = y.iloc[: min(_LEAD, len(y) // 10) + max(fit.delays) or 1]
    low, high = (pd.DataFrame(side, u.index) for side in fit.interval(u, y, args.steps_ahead))
    columns = []
    for k, name in enumerate(outputs or (f"Output {k}" for k in low.columns)):
        parts = {"": (low[k] + high[k]) / 2, " low": low[k], " high": high[k]}
        columns += [values.rename(_as_text(name + end)) for end, values in parts.items()]
    table = pd.concat(columns, axis=1)
    text = table.to_csv(index_label=_as_text(str(u.index.name or "Sample")), lineterminator="\n")
    if args.out is None:
        sys.stdout.write(printable(text))
    else:
        from keras_robust.serving._writing import write_all

        write_all(args.out.parent, {args.out.name: text})
    return 0


def _renamed(frame: Any, names: Any) -> Any:
    """The user's columns stand for the fit's, in order."""
    return frame.set_axis(names, axis=1) if names and len(names) == frame.shape[1] else frame


def _load(path: Path) -> Any:
    path, kr = _saved(path), _package()
    import keras

    from keras_robust.identification.result._storage import holds_a_fit

    if path.suffix != ".keras":  # Keras's older format has no safe mode.
        raise ValueError(f"cannot use {path}: expected a .keras file")
    try:
        if not holds_a_fit(path):
            return keras.saving.load_model(path.absolute(), compile=False, safe_mode=True)
    except Exception as error:  # Keras raises many kinds, with the whole config in the text.
        cause = str(error).strip().rpartition("Exception encountered: ")[2][:300]
        raise ValueError(f"cannot load {path} in safe mode: {cause}") from None
    return kr.load_fit(path)


def certify(args: argparse.Namespace) -> int:
    """It fails if a check does, or if there is neither a certificate nor a bound."""
    model, kr = _load(args.model), _package()
    report = None
    with contextlib.suppress(ValueError):  # It may hold only stock layers.
        report = kr.verify(model)
    if report is not None:
        print(printable(report))
        if not report.ok:
            raise ValueError(f"{args.model} fails its certificate")
    try:
        bound = kr.lipschitz_bound(model, args.tight, args.norm)
    except ValueError as refusal:
        if report is None or "is proven for" not in str(refusal):
            raise
        print(printable(refusal))
        return 0
    # Rounded up, so that what is printed is still a bound.
    text = f"{bound:.7g}" if float(f"{bound:.7g}") >= bound else f"{bound * (1 + 1e-6):.7g}"
    print(f"Lipschitz bound in the l{args.norm} norm: {text}")
    return 0


def export(args: argparse.Namespace) -> int:
    _require_writable(args.out)
    paths = _package().export_c(
        _load(args.model), args.out, args.name, args.dtype, args.input_shape
    )
    print(printable("Wrote {} and {}".format(*paths)))
    return 0
