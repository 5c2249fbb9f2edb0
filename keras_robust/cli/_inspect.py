"""Describes a log's columns, for `keras-robust inspect`. It loads no Keras."""

from collections.abc import Sequence

import numpy as np

from keras_robust.identification.grid import _between, _clock
from keras_robust.identification.reading._blocks import Block
from keras_robust.identification.reading._log_files import File, ordered_blocks
from keras_robust.identification.reading._order import seconds_of
from keras_robust.identification.showing._units import time_unit

_HEADINGS = "column", "unit", "values", "lowest", "highest", "from", "to", "every", "gaps", "kind"
_GAP = 1.5  # A step of so many samples has lost one.


def _duration(seconds: float, block: Block) -> str:
    if block.times is None:
        return "row" if seconds == 1 else f"{seconds:.0f} rows"
    name, size = time_unit(seconds)
    return f"{seconds / size:.4g} {name}"


def _row(block: Block, k: int) -> list[str]:
    rows = np.flatnonzero(~np.isnan(block.values[:, k]))
    values = block.values[rows, k]
    cells = [block.names[k], block.units[k], f"{len(rows):,}"]
    if not len(rows):
        return cells
    cells += [f"{values.min():.6g}", f"{values.max():.6g}"]
    seconds = rows if block.times is None else seconds_of(block.times[rows], block.times[0])
    is_last = np.diff(seconds, append=np.inf) > 0
    signal = _between.Signal(seconds[is_last].astype("float64"), values[is_last], np.zeros(0))
    if len(signal.times) < 2:
        return cells
    step, steps = _clock.sample_time_of(signal.times), np.diff(signal.times)
    ends = rows[[0, -1]] + 1 if block.times is None else block.times[rows[[0, -1]]]
    cells += [_clock.spelt(end, step) for end in ends]
    gaps = steps[steps > _GAP * np.maximum(step, _clock.local_steps(steps))]
    longest = f"{len(gaps):,}, up to {_duration(gaps.max(), block)}" if len(gaps) else "none"
    if not np.ptp(values):
        kind = "constant"
    elif signal.waits_for_change():
        kind = "stored on change"
    else:
        kind = "steps" if signal.is_command(signal.is_irregular) else "varies"
    return [*cells, _duration(step, block), longest, kind]


def described(files: Sequence[File]) -> str:
    blocks, notes = ordered_blocks(files, None)
    rows = [[*_HEADINGS], *(_row(one, k) for one in blocks for k in range(len(one.names)))]
    rows = [row + [""] * (len(_HEADINGS) - len(row)) for row in rows]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    lines = ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if blocks[0].times is None:
        lines.append("No time was found, so the rows are taken in order. See --time.")
    for file in files:
        if file.contents.inputs:
            inputs, outputs = map(", ".join, (file.contents.inputs, file.contents.outputs))
            lines.append(f"{file.name} gives the inputs as {inputs}, and the outputs as {outputs}.")
    return "\n".join([*lines, *(f"Note: {note}" for note in notes)])
