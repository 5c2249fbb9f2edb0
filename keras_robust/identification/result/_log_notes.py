"""The report's notes on what was done to the log: its grid, its gaps and its faults."""

from collections.abc import Iterator

import numpy as np

from keras_robust.identification.grid._between import HELD, INTERPOLATED, ON_CHANGE
from keras_robust.identification.grid._clock import is_same_rate
from keras_robust.identification.grid._gaps import long_gaps, stretches
from keras_robust.identification.grid._log import Log
from keras_robust.identification.proposing._screening import Masks, Screening
from keras_robust.identification.reading._names import counted

# A plant whose fastest response takes so many samples is better fitted at a slower rate.
_OVERSAMPLED, _ENOUGH_SAMPLES = 400, 30


def joined(labels: list[str], chosen: np.ndarray | list[int]) -> str:
    *others, last = np.array(labels, object)[chosen]
    return f"{', '.join(others)} and {last}" if others else last


def _located(log: Log, masks: Masks) -> tuple[int, str]:
    """Returns how many samples one mask for each record marks, and where."""
    found = [(k, *stretch) for k, mask in enumerate(masks) for stretch in stretches(mask)]
    return sum(end - first for _, first, end in found), log.places(found)


def _by_channel(log: Log, labels: list[str], masks: Masks) -> Iterator[tuple[str, int, str]]:
    for channel, label in enumerate(labels):
        count, places = _located(log, [mask[:, channel] for mask in masks])
        if count:
            yield label, count, places


def _of_kind(log: Log, kind: str) -> np.ndarray:
    """Says whether each input, and then each output, is of this kind in any record."""
    return np.any([np.array(run.kinds) == kind for run in log.runs], axis=0)


def _assumed(log: Log) -> str:
    """Says which inputs were held and which were interpolated, and how to overrule that."""
    parts = [
        f"{joined(log.inputs, chosen)} {'was' if chosen.sum() == 1 else 'were'} {done}"
        for kind, done in (
            (HELD, "held, as a command is"),
            (INTERPOLATED, "interpolated with straight lines, as a measurement is"),
        )
        if (chosen := _of_kind(log, kind)[: len(log.inputs)]).any()
    ]
    if not parts:
        return ""
    return f" Between values, {', and '.join(parts)}. To overrule that, pass `between`."


def _of_the_grid(log: Log) -> Iterator[str]:
    for k, run in enumerate(log.runs):
        yield from (f"In record {k}: {note}" if len(log.runs) > 1 else note for note in run.notes)
    if (waiting := _of_kind(log, ON_CHANGE)).any():
        yield (
            f"The log seems to store {joined(log.inputs + log.outputs, waiting)} only on change, "
            "so a gap there was read as no change, and not as an outage. To overrule that, pass "
            "`between`."
        )
    if not (runs := [run for run in log.runs if run.is_resampled]):
        return
    own, rate = runs[0].own_sample_time, runs[0].sample_time
    if own and rate and not is_same_rate(own, rate):
        done = "filtered against aliasing and resampled" if own < rate else "resampled"
        yield f"The log was {done}, from every {own:.4g} s to every {rate:.4g} s.{_assumed(log)}"
    else:
        grid = f"a grid of {rate:.4g} s" if rate else "a grid"
        yield f"The log's times are irregular, so it was put on {grid}.{_assumed(log)}"


def of_the_rate(log: Log, time_constants: np.ndarray) -> Iterator[str]:
    """Yields a note if the log is sampled too fast. The model's time constants are in samples."""
    fastest = np.min(time_constants[~np.isnan(time_constants)], initial=np.inf)
    if _OVERSAMPLED < fastest < max(len(run.u) for run in log.runs):
        step = fastest / _ENOUGH_SAMPLES * (log.sample_time or 1)
        has_time = log.runs[0].sample_time is not None
        advice = (
            f"pass `sample_time={float(f'{step:.1g}'):g}`"
            if has_time
            else "average its rows in blocks"
        )
        yield (
            f"The log is sampled far faster than the plant moves: a time constant spans about "
            f"{float(f'{fastest:.2g}'):,.0f} samples. For a quicker and surer fit, {advice}."
        )


def of_the_log(screening: Screening) -> Iterator[str]:
    log = screening.log
    yield from log.file_notes
    yield from _of_the_grid(log)
    long = [long_gaps(run.u) for run in log.runs]
    count, places = _located(log, long)
    if count:
        yield (
            f"The log has an outage or a long gap in an input, at {places}, so it was split there "
            "into separate records. If the inputs only stayed as they were, pass "
            "`between='on_change'`."
        )
    short = [np.isnan(run.u).any(axis=1) & ~gap for run, gap in zip(log.runs, long, strict=True)]
    count, places = _located(log, short)
    if count:
        yield (
            f"Short gaps in the inputs were filled, for {counted(count, 'missing sample')} at "
            f"{places}. Outputs just after a doubtful value count for less."
            + ("" if any(run.is_resampled for run in log.runs) else _assumed(log))
        )
    keep = "If that was real, pass `drop_faults=False`."
    for labels, masks in ((log.outputs, screening.spikes), (log.inputs, screening.input_spikes)):
        for label, count, places in _by_channel(log, labels, masks):
            yield (
                f"Left out {counted(count, 'spike')} in {label}, at {places}. A fault of the "
                f"sensor or the logger is the likely cause of such outliers. {keep}"
            )
    for labels, masks in (
        (log.outputs, screening.stuck_outputs),
        (log.inputs, screening.stuck_inputs),
    ):
        for label, count, places in _by_channel(log, labels, masks):
            yield (
                f"The sensor of {label} seems stuck for {counted(count, 'sample')}, at {places}, "
                f"so those were left out. {keep}"
            )
