"""A fit's report, as tables and lines of text."""

import decimal
import html
import math
from typing import NamedTuple

import numpy as np

from keras_robust._fits import with_units
from keras_robust.identification.grid._tables import Names
from keras_robust.identification.result import _proofs
from keras_robust.identification.result._findings import Findings, Judgement
from keras_robust.identification.result._model import current_ren, taps_of
from keras_robust.identification.result._notes import NO_BETTER
from keras_robust.identification.result._responses import gains_at, responses
from keras_robust.identification.showing._units import time_unit


class Table(NamedTuple):
    title: str
    rows: list[tuple[str, ...]]  # The first holds the headings.


def _names(names: Names, count: int) -> list[str]:
    return list(names or map(str, range(count)))


def summary(fit: Findings) -> str:
    return fit._summary


def is_tightened(fit: Findings) -> bool:
    return fit._tight is not None


def alarms(fit: Findings) -> list[str]:
    """Returns the notes that a reader must see before any figure."""
    return [note for note in fit.notes if NO_BETTER in note]


def other_notes(fit: Findings) -> list[str]:
    return [note for note in fit.notes if NO_BETTER not in note]


def rulings(fit: Findings) -> tuple[str, ...]:
    return fit._judgement.rulings if fit._judgement else ()


def _duration(time: float, fit: Findings) -> str:
    name, size = time_unit(time) if fit.sample_time else ("samples", 1.0)
    return "none" if np.isnan(time) else f"{round(time / size, 2):.4g} {name}"


def _of_responses(fit: Findings, inputs: list[str], outputs: list[str]) -> Table:
    found = responses(fit, fit._mean_input)
    rows: list[tuple[str, ...]] = [
        ("output", "input", "gain", "95% interval", "time constant", "dead time")
    ]
    for pair in np.ndindex(found.gain.shape):
        gain, low, high, *times = (field.item(pair) for field in found)
        figures = f"{gain:.4g}", f"{low:.4g} to {high:.4g}", *(_duration(t, fit) for t in times)
        rows.append((outputs[pair[0]], inputs[pair[1]], *figures))
    return Table("Responses to a small step, at the mean input", rows)


def _of_gains(fit: Findings, judgement: Judgement, inputs: list[str], outputs: list[str]) -> Table:
    rows: list[tuple[str, ...]] = [("output", "input", "lowest", "25%", "50%", "75%", "highest")]
    for k, levels in enumerate(judgement.gain_errors.levels[:, ::2]):
        points = np.where(np.arange(len(inputs)) == k, levels[:, None], fit._mean_input)
        for name, gains in zip(outputs, gains_at(fit, points)[:, :, k].T, strict=True):
            cells = (
                f"{gain:.3g} at {level:.3g}" for gain, level in zip(gains, levels, strict=True)
            )
            rows.append((name, inputs[k], *cells))
    return Table("The gain along the range of each input", rows)


def _of_errors(fit: Findings, judgement: Judgement, outputs: list[str]) -> Table:
    assert fit.forward_rmse is not None
    rows: list[tuple[str, ...]] = [("output", "this model", "linear model")]
    both = fit.forward_rmse, judgement.linear_forward_rmse
    for name, deviation, *errors in zip(outputs, judgement.deviations, *both, strict=True):
        rows.append((name, *(f"{e:.4g} (a fit of {1 - e / deviation:.1%})" for e in errors)))
    return Table("Free-run RMSE on later samples than were fitted", rows)


def _above(bound: float) -> str:
    """Spells a bound rounded up, so that what is printed is still a bound."""
    above = decimal.Context(4, decimal.ROUND_CEILING).create_decimal(float(bound))
    return f"{float(above):.4g}" if math.isfinite(bound) else "not proven"


def _of_bounds(fit: Findings, inputs: list[str], outputs: list[str]) -> Table:
    rows: list[tuple[str, ...]] = [("input", *outputs)]
    rows += zip(inputs, *([*map(_above, row)] for row in _proofs.pair_gains(fit)), strict=True)
    title = "Proven: if an input is wrong by 1 in RMS, the model's output moves in RMS by at most"
    return Table(title, rows)


def _of_proofs(fit: Findings) -> list[str]:
    lines = []
    if fit._tight is not None:
        lines.append(
            f"Proven gain from all inputs to all outputs: {_above(_proofs.whole_gain(fit))} in the "
            f"log's units, and {_above(_proofs.scaled_gain(fit))} for signals of unit deviation."
        )
    if fit._judgement is not None and (found := _proofs.forgetting(fit)):
        proven, observed = (time * (fit.sample_time or 1) for time in found)
        unit = "s" if fit.sample_time else "samples"
        lines.append(
            f"A wrong first state fades with a time constant of at most {_above(proven)} {unit}, "
            f"as proven. The slowest that was observed is {observed:.4g} {unit}."
        )
    return [*lines, "These proofs are about the model, and not the plant."] if lines else []


def statements(fit: Findings) -> list[str]:
    """Returns what an export says of the proofs."""
    lines = []
    if fit._tight is not None:
        title, ((_, *outputs), *rows) = _of_bounds(fit, *_labels(fit))
        lines.append(f"{title}:")
        for name, *bounds in rows:
            pairs = zip(bounds, outputs, strict=True)
            lines += [f"- {bound}, from input {name} to output {output}" for bound, output in pairs]
    return lines + _of_proofs(fit)


def _labels(fit: Findings) -> tuple[list[str], list[str]]:
    ny, nu = fit.linear[3].shape
    inputs = with_units(fit.input_names, fit.input_units) or _names(None, nu)
    return inputs, with_units(fit.output_names, fit.output_units) or _names(None, ny)


def tables(fit: Findings) -> list[Table]:
    inputs, outputs = _labels(fit)
    errors = zip(outputs, fit.linear_rmse, fit.held_out_rmse, strict=True)
    rows: list[tuple[str, ...]] = [("output", "linear model", "nonlinear model")]
    rows += [(name, f"{linear:.4g}", f"{nonlinear:.4g}") for name, linear, nonlinear in errors]
    found = [Table("Free-run RMSE on held-out samples", rows)]
    if judgement := fit._judgement:
        first = [_of_responses(fit, inputs, outputs)]
        if len(current_ren(fit.model).Lambda):
            first.append(_of_gains(fit, judgement, inputs, outputs))
        found = [*first, _of_errors(fit, judgement, outputs)]
    if fit._tight is not None:
        found.append(_of_bounds(fit, inputs, outputs))
    if fit.input_effects is not None:
        rows = [("input", *(name if fit.output_names else f"output {name}" for name in outputs))]
        for name, effects in zip(inputs, fit.input_effects.T, strict=True):
            rows.append((name, *(f"{share:.0%}" for share in effects)))
        found.append(
            Table("How much each input matters, as a share of an output's deviation", rows)
        )
    return found


def facts(fit: Findings) -> list[str]:
    poles = [
        f"{p.real:.4f}" + (f" ± {p.imag:.4f}j" if p.imag else "") for p in fit.poles if p.imag >= 0
    ]
    lines = [f"Poles of the linear model: {', '.join(poles)}"]
    if fit.sample_time is not None:
        lines.append(f"Sample time: {fit.sample_time:.6g} s")
    inputs = _names(fit.input_names, fit.linear[3].shape[1])
    for channel, delay in taps_of(fit.model):
        if delay:
            time = f" ({delay * fit.sample_time:.6g} s)" if fit.sample_time else ""
            lines.append(f"Dead time of input {inputs[channel]}: a delay of {delay} samples{time}")
    return lines + _of_proofs(fit)


def as_text(fit: Findings) -> str:
    lines = [*alarms(fit), fit._summary]
    for title, rows in tables(fit):
        widths = [max(8, *(len(cell) + 2 for cell in column)) for column in zip(*rows, strict=True)]
        widths[1:] = [max(width, 15) for width in widths[1:]]
        lines.append(f"{title}:")
        lines += ["  " + "".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += facts(fit)
    if chosen := rulings(fit):
        lines += ["What was chosen, and what it beat:", *(f"  {ruling}" for ruling in chosen)]
    return "\n".join([*lines, *(f"Note: {note}" for note in other_notes(fit))])


def as_html(fit: Findings) -> str:
    def tag(name: str, text: str) -> str:
        return f"<{name}>{html.escape(text)}</{name}>"

    parts = [tag("p", text) for text in (*alarms(fit), fit._summary)]
    for title, (headings, *rows) in tables(fit):
        lines = ["".join(tag("th", cell) for cell in headings)]
        lines += ["".join(tag("td", cell) for cell in row) for row in rows]
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        parts.append(f"<table>{tag('caption', title)}{body}</table>")
    items = [*facts(fit), *rulings(fit), *(f"Note: {note}" for note in other_notes(fit))]
    # The class keeps a notebook from typesetting what lies between two dollar signs.
    listed = "".join(tag("li", item) for item in items)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}<ul>{listed}</ul></div>'
