"""Defines `verify`, which rechecks each layer's certificate, and the report that it returns."""

import dataclasses
from collections.abc import Iterator

import keras

from keras_robust import _arguments, _fits, _graph
from keras_robust._graph import all_layers
from keras_robust.layers._interface import (
    certificate_of,
    failure,
    has_certificate,
    has_finite_weights,
)


@dataclasses.dataclass(frozen=True)
class Row:
    """One layer's result. `found` is a bound, a rate or a margin, as `measure` says."""

    layer: str
    claim: str
    measure: str
    found: float
    tolerance: float
    ok: bool


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    rows: tuple[Row, ...]

    @property
    def ok(self) -> bool:
        return all(row.ok for row in self.rows)

    def __bool__(self) -> bool:
        return self.ok  # This lets `assert verify(model)` fail.

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        table = [("layer", "claim", "found", "tolerance", "result")]
        for row in self.rows:
            found, result = f"{row.measure} {row.found:.7g}", "pass" if row.ok else "FAIL"
            table.append((row.layer, row.claim, found, f"{row.tolerance:.0e}", result))
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in table)


def verify(model: keras.layers.Layer) -> Report:
    """Rechecks the certificate of each robust layer, in float64, on the weights it really uses.

    The check shares no formula with the conversion. A `bound` or `rate` passes if it exceeds the
    claim by at most the relative `tolerance`, and a `margin` if it is at least `−tolerance`. Any
    other layer gets a row only if its weights are not finite.

    Args:
        model: A layer or a model, which must hold a robust layer at some depth. For a fit from
            `identify`, its predictor is checked too, and all that `tighten` proved.

    Returns:
        A report with `.ok`, and `.rows`, each with `layer`, `claim`, `measure`, `found`,
        `tolerance` and `ok`. Print it for a table.

    Example:

    >>> model = keras.Sequential([keras.Input((3,)), keras_robust.LBDNLayer([8], 2, gamma=5)])
    >>> keras_robust.verify(model).ok
    True
    """
    if _fits.is_fit(model):
        own = [
            Row(name, found.claim, found.measure, float(found.found), 0.0, found.ok)
            for name, found in _fits.extras_of(model).certificates()
        ]
        return Report((*verify(model.model).rows, *own))
    if not isinstance(model, keras.layers.Layer):
        raise _arguments.refuse("model", model, "a Keras layer or model")
    inside = all_layers(model)
    if not any(map(has_certificate, inside)):
        raise ValueError(
            f"'{model.name}' holds no layer with a certificate, so there is nothing to verify. If "
            "it came from `to_explicit`, verify the original, whose kernels it holds unchanged."
        )
    # A recurrent layer's cell goes by the layer's name, which is the one that users chose.
    owners = {id(x.cell): x for x in inside if isinstance(x, keras.layers.RNN)}
    rows = []
    for layer in inside:
        owner = owners.get(id(layer), layer)
        if not has_certificate(layer):
            if has_finite_weights(layer):
                continue
            result = failure("finite weights")
        else:
            result = certificate_of(layer)
            if result.ok and None in map(_graph.library_class, (layer, owner)):
                result = failure("the library's own computation, which a subclass replaces")
        found, tolerance = float(result.found), result.tolerance
        rows.append(Row(owner.name, result.claim, result.measure, found, tolerance, result.ok))
    return Report(tuple(rows))
