"""A fit's report, as tables and lines of text."""

import html
from typing import TYPE_CHECKING, NamedTuple

from keras_robust.identification._model import taps_of
from keras_robust.identification.cleaning._log import Names

if TYPE_CHECKING:
    from keras_robust.identification._fit import Fit


class Table(NamedTuple):
    title: str
    rows: list[tuple[str, ...]]  # The first holds the headings.


def _names(names: Names, count: int) -> list[str]:
    return list(names or map(str, range(count)))


def summary(fit: "Fit") -> str:
    return fit._summary


def tables(fit: "Fit") -> list[Table]:
    ny, nu = fit.linear[3].shape
    inputs, outputs = _names(fit.input_names, nu), _names(fit.output_names, ny)
    errors = zip(outputs, fit.linear_rmse, fit.held_out_rmse, strict=True)
    rows: list[tuple[str, ...]] = [("output", "linear model", "nonlinear model")]
    rows += [(name, f"{linear:.4g}", f"{nonlinear:.4g}") for name, linear, nonlinear in errors]
    found = [Table("Free-run RMSE on held-out samples", rows)]
    if fit.input_effects is not None:
        rows = [("input", *(name if fit.output_names else f"output {name}" for name in outputs))]
        for name, effects in zip(inputs, fit.input_effects.T, strict=True):
            rows.append((name, *(f"{share:.0%}" for share in effects)))
        found.append(
            Table("How much each input matters, as a share of an output's deviation", rows)
        )
    return found


def facts(fit: "Fit") -> list[str]:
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
    return lines


def as_text(fit: "Fit") -> str:
    lines = [fit._summary]
    for title, rows in tables(fit):
        widths = [max(8, *(len(cell) + 2 for cell in column)) for column in zip(*rows, strict=True)]
        widths[1:] = [max(width, 15) for width in widths[1:]]
        lines.append(f"{title}:")
        lines += ["  " + "".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, *facts(fit), *(f"Note: {note}" for note in fit.notes)])


def as_html(fit: "Fit") -> str:
    def tag(name: str, text: str) -> str:
        return f"<{name}>{html.escape(text)}</{name}>"

    parts = [tag("p", fit._summary)]
    for title, (headings, *rows) in tables(fit):
        lines = ["".join(tag("th", cell) for cell in headings)]
        lines += ["".join(tag("td", cell) for cell in row) for row in rows]
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        parts.append(f"<table>{tag('caption', title)}{body}</table>")
    items = [*facts(fit), *(f"Note: {note}" for note in fit.notes)]
    # The class keeps a notebook from typesetting what lies between two dollar signs.
    listed = "".join(tag("li", item) for item in items)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}<ul>{listed}</ul></div>'
