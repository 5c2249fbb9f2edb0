"""Carries out each command. Keras is imported late, so that a bad log is refused at once."""

import argparse
import contextlib
import dataclasses
import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from keras_robust.cli._wording import for_the_shell, printable

if TYPE_CHECKING:
    import pandas as pd

    from keras_robust.identification._fit import Fit
    from keras_robust.identification.reading._log_files import File

_FIT, _REPORT = "fit.keras", "report.html"


def _package() -> ModuleType:
    return importlib.import_module("keras_robust._api")


def _files(
    args: argparse.Namespace, names: list[str] | None, lists_faults: bool = False
) -> "list[File]":
    """Reads the logs, as the first half of `read_log` does. `as_frame` joins the result."""
    from keras_robust.identification.reading._blocks import Request
    from keras_robust.identification.reading._log_files import read_files

    options = args.time, args.decimal, args.day_first, args.quality
    return read_files(args.logs, Request(names, *options, lists_faults))


def _columns(frame: "pd.DataFrame", names: Sequence[str]) -> "pd.DataFrame":
    from keras_robust.identification.reading._log_files import columns_for

    return frame[[column for name in names for column in columns_for(name, [*frame])]]


def inspect(args: argparse.Namespace) -> int:
    from keras_robust.cli._inspect import described

    print(printable(for_the_shell(described(_files(args, None, lists_faults=True)))))
    return 0


def _records(args: argparse.Namespace) -> tuple[list[str], list, list]:
    """Returns the name, the inputs and the outputs of each record."""
    from keras_robust.identification.reading._log_files import as_frame, missing_from

    inputs, outputs = args.inputs, args.outputs
    if not (inputs and outputs):
        roles = _files(args, None, lists_faults=True)[0].contents
        inputs, outputs = inputs or [*roles.inputs], outputs or [*roles.outputs]
    if not (inputs and outputs):
        raise ValueError("pass --inputs and --outputs. `keras-robust inspect` lists the columns")
    if both := {*inputs} & {*outputs}:
        raise ValueError(f"{both.pop()!r} is among both --inputs and --outputs")
    files = _files(args, inputs + outputs)
    used = [file for file in files if file.contents.blocks]
    groups = [files]
    if len(used) > 1 and not any(missing_from([file], inputs + outputs) for file in used):
        groups = [[file] for file in used]
    frames = [as_frame(group, inputs + outputs) for group in groups]
    names = [", ".join(file.name for file in group) for group in groups]
    u, y = ([_columns(frame, side) for frame in frames] for side in (inputs, outputs))
    return names, u, y


def _between(pairs: list[tuple[str, str]] | None, inputs: list[str]) -> dict[str, str]:
    """Returns each input's kind. A kind with no name is for every input that is not named."""
    named = dict(pairs or ())
    return dict.fromkeys(inputs, named.pop("")) | named if "" in named else named


def _require_writable(folder: Path) -> None:
    """Refuses a folder that cannot be written to, before a long fit and not after it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise OSError(f"cannot write to {folder}: {nearest} is not a folder that can be written")


def identify(args: argparse.Namespace) -> int:
    _require_writable(args.out)
    if args.max_loss is not None and not args.tighten:
        raise ValueError("--max-loss is for --tighten, so pass that too")
    names, u, y = _records(args)
    kr, shared = _package(), {"seed": args.seed, "verbose": not args.quiet, "n_jobs": args.jobs}
    fit = kr.identify(
        *((u, y) if len(u) > 1 else (u[0], y[0])),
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
        between=_between(args.between, [*u[0]]),
        **shared,
    )
    if args.tighten:
        loss = {} if args.max_loss is None else {"max_loss": args.max_loss}
        fit = fit.tighten(max_seconds=args.max_seconds, **loss, **shared)
    elif args.compact:
        fit = fit.compact(max_seconds=args.max_seconds, **shared)

    from keras_robust.cli._report import as_page
    from keras_robust.identification.result._storage import as_bytes
    from keras_robust.serving._writing import write_all

    shown = dataclasses.replace(fit, notes=tuple(map(for_the_shell, fit.notes)))
    write_all(args.out, {_FIT: as_bytes(fit), _REPORT: as_page(shown, names, u, y)})
    print(printable(f"{shown}\nWrote {args.out / _FIT} and {args.out / _REPORT}"))
    return 0


def _saved(path: Path) -> Path:
    path = path / _FIT if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"cannot use {path}: there is no such file")
    return path


def _as_text(name: str) -> str:
    """Quotes a name that starts as a formula does, since a spreadsheet would run it."""
    return (
        "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) or name[:1] in "\t\r" else name
    )


def _lead(fit: "Fit", y: "pd.DataFrame") -> "pd.DataFrame":
    """Returns the first outputs, which set a free run's state. Other rows may lie between them."""
    from keras_robust.identification.fitting._records import lead_of
    from keras_robust.identification.grid._clock import as_times
    from keras_robust.identification.reading._order import seconds_of

    times = as_times(y.index)
    if times is None or not fit.sample_time:
        return y.iloc[: lead_of(len(y)) + max(fit.delays) or 1]
    samples = seconds_of(times, times[y.notna().any(axis=1)].min()) / fit.sample_time
    count = lead_of(int(samples.max()) + 1) + max(fit.delays)
    return y[samples < max(count, 1) - 0.5]


def simulate(args: argparse.Namespace) -> int:
    import pandas as pd

    from keras_robust.identification.reading._log_files import as_frame
    from keras_robust.identification.reading._names import DataError

    path = _saved(args.fit)
    fit = _package().load_fit(path)
    inputs, outputs = args.inputs or fit.input_names, args.outputs or fit.output_names
    if not inputs or (args.steps_ahead and not outputs):
        raise ValueError("this fit has no names for its channels, so pass --inputs and --outputs")

    def read(names: list[str]) -> "pd.DataFrame":
        return as_frame(_files(args, names), names, keeps_rows=True)

    try:
        log = read([*inputs, *(outputs or ())])
        y = _renamed(_columns(log, outputs), fit.output_names) if outputs else None
    except DataError:
        # Measured outputs are welcome, but only needed if they were asked for.
        if args.outputs or args.steps_ahead:
            raise
        log, y = read([*inputs]), None
    u = _renamed(_columns(log, inputs), fit.input_names)
    notes = log.attrs["notes"]
    if y is None:
        notes.append(
            "The log gives no outputs that can be read, so the run starts from the zero state."
        )
    elif not args.steps_ahead:
        y = _lead(fit, y)
    for note in notes:
        print(printable(for_the_shell(note)), file=sys.stderr)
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


def _renamed(frame: "pd.DataFrame", names: Sequence[str] | None) -> "pd.DataFrame":
    """Gives the user's columns the fit's names, in order."""
    if not names or len(names) != frame.shape[1]:
        return frame
    renamed, new = frame.set_axis(names, axis=1), dict(zip(frame, names, strict=True))
    for key in ("units", "faults"):
        renamed.attrs[key] = {new[k]: one for k, one in frame.attrs[key].items() if k in new}
    return renamed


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
    """Prints the checks and the bound. It fails if a check does, or if there is neither."""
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
        print(printable(for_the_shell(str(refusal))))
        return 0
    # The bound is rounded up, so that what is printed is still a bound.
    text = f"{bound:.7g}" if float(f"{bound:.7g}") >= bound else f"{bound * (1 + 1e-6):.7g}"
    print(f"Lipschitz bound in the l{args.norm} norm: {text}")
    return 0


def export(args: argparse.Namespace) -> int:
    flags = {"c": ["dtype"], "fmu": ["sample_time", "platforms", "source_only", "start_at_rest"]}
    for target, names in flags.items():
        if target != args.to and (given := [name for name in names if getattr(args, name)]):
            raise ValueError(f"--{given[0].replace('_', '-')} is only for --to {target}")
    is_file = args.to != "c" and args.out.suffix.lower() == f".{args.to}"
    path = args.out if is_file else args.out / f"{args.name}.{args.to}"
    _require_writable(path.parent)
    model, kr = _load(args.model), _package()
    if args.to == "c":
        paths = kr.export_c(model, args.out, args.name, args.dtype or "float32", args.input_shape)
    elif args.to == "fmu":
        options = {name: getattr(args, name) for name in ("input_shape", *flags["fmu"][1:])}
        paths = [kr.export_fmu(model, path, args.sample_time, **options)]
    else:
        from keras_robust.cli._onnx import write_onnx

        paths = [write_onnx(model, path, args.input_shape)]
    print(printable(f"Wrote {' and '.join(map(str, paths))}"))
    return 0
