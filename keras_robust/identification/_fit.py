"""What `identify` returns: a Keras model, its free run, and a report."""

import dataclasses
from typing import Any

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.families import _ren_arrays
from keras_robust.families._ren_arrays import ProvenREN
from keras_robust.families._supply import Guarantee, built_supply
from keras_robust.identification.fitting._first_state import StatePrior
from keras_robust.identification.fitting._records import Scaling, as_records
from keras_robust.identification.fitting._refinement import ACTIVATION, simulator_of
from keras_robust.layers.recurrent._ren import REN
from keras_robust.numerics._linalg import to_float64


def _affine(scale: np.ndarray, offset: np.ndarray, name: str) -> keras.layers.Layer:
    if np.ptp(scale) == 0 or keras.config.image_data_format() == "channels_last":
        factor = scale.tolist() if np.ptp(scale) else float(scale[0])
        return keras.layers.Rescaling(factor, offset.tolist(), name=name, dtype="float32")
    # Otherwise Keras would line the factors up with the channels of an image.
    layer = keras.layers.Dense(len(scale), name=name, dtype="float32", trainable=False)
    layer.build((None, len(scale)))
    layer.set_weights([np.diag(scale), offset])
    return layer


def keras_model(
    fitted: ProvenREN, guarantee: Guarantee | None, inputs: Scaling, outputs: Scaling
) -> keras.Model:
    """For a model with P = I."""
    nu, nx, nv, ny = fitted.sizes
    options: dict[str, Any] = {
        "activation": ACTIVATION,
        "polar": False,
        "epsilon": 1e-12,
        "seed": 0,
    }
    layer = REN(
        nx, nv, ny, guarantee, return_sequences=True, name="ren", dtype="float32", **options
    )
    before = _affine(1 / inputs.scale, -inputs.offset / inputs.scale, "scale_inputs")
    after = _affine(outputs.scale, outputs.offset, "scale_outputs")
    source = keras.Input((None, nu), dtype="float32")
    model = keras.Sequential([source, before, layer, after], name="identified")
    direct, gram = _ren_arrays.unconvert(fitted, built_supply(guarantee, nu, ny))
    if guarantee is not None:
        direct |= guarantee._feedthrough_parameters(direct.pop("D22"), layer.cell.epsilon)
    # The layer raises H's diagonal against rounding. Lowering it as much first keeps the fit.
    for _ in range(3):
        layer.set_direct(direct | {"X": _ren_arrays.root(gram)})
        proof = to_float64(layer.cell._proof())
        of_E, of_H33 = np.diag(proof["E"]) - 1, np.diag(proof["H33"]) - 1
        excess = 2 * of_E - of_H33, 2 * (proof["Lambda"] - fitted.Lambda), of_H33
        gram = gram - np.diag(np.concatenate(excess))
    return model


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """An identified model. Print it for a report. All figures are in the data's own units.

    Attributes:
        model: A Keras model from inputs of shape `(batch, time, channels)` to outputs.
        held_out_rmse: For each output, the free-run error on samples that were not fitted.
        linear_rmse: The same, for the linear model that the fit started from.
        linear: That model's `(A, B, C, D)`, between deviations from the means.
        notes: Reasons to distrust the fit, if there are any.
    """

    model: keras.Model
    held_out_rmse: np.ndarray
    linear_rmse: np.ndarray
    linear: tuple[np.ndarray, ...]
    notes: tuple[str, ...]
    _summary: str
    _scalings: tuple[Scaling, Scaling]
    _states: StatePrior
    _is_flat: bool

    @property
    def poles(self) -> np.ndarray:
        """The linear model's poles, slowest first."""
        poles = np.linalg.eigvals(self.linear[0])
        return poles[np.argsort(-abs(poles), kind="stable")]

    def simulate(self, u: Any, y_start: Any = None) -> Any:
        """Returns the free run of `model`, with one output for each sample of `u`.

        Args:
            u: Inputs, as for `identify`: one record, or a list of them.
            y_start: The first few measured outputs of each record, from which its first state is
                estimated. NaN marks a missing one. By default the state is zero, as in `model`.
        """
        inputs, several = as_records("u", u)
        starts: list[Any] = [None] * len(inputs)
        if y_start is not None:
            starts = as_records("y_start", y_start, allow_missing=True)[0]
            if len(starts) != len(inputs):
                raise _arguments.refuse("len(y_start)", len(starts), f"{len(inputs)}, as for `u`")
        layer = self.model.get_layer("ren")
        G = _ren_arrays.joined(to_float64(layer.explicit())._asdict())
        current = ProvenREN(G, np.eye(layer.cell.state_units), np.ones(layer.cell.neurons))
        runs = [self._run(current, *pair) for pair in zip(inputs, starts, strict=True)]
        return runs if several else runs[0]

    def _run(self, current: ProvenREN, u: np.ndarray, y_start: np.ndarray | None) -> np.ndarray:
        (nu, nx, _, ny), simulator = current.sizes, simulator_of(current)
        if u.shape[1] != nu:
            raise _arguments.refuse("u.shape", u.shape, f"(samples, {nu})")
        u, state = self._scalings[0].remove(u), np.zeros(nx)
        if y_start is not None:
            if y_start.shape[1] != ny or len(y_start) > len(u):
                raise _arguments.refuse("y_start.shape", y_start.shape, f"(at most {len(u)}, {ny})")
            state = self._first_state(current, u[: len(y_start)], y_start)
        y = self._scalings[1].restore(simulator.run(current.G, u, state)[0])
        return y[:, 0] if self._is_flat else y

    def _first_state(self, current: ProvenREN, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        outputs = self._scalings[1]
        weights = (
            ~np.isnan(y) * outputs.scale / np.maximum(self.held_out_rmse, 1e-6 * outputs.scale)
        )
        scaled = np.nan_to_num(outputs.remove(y))
        return self._states.likeliest(simulator_of(current), current.G, u, scaled, weights)

    def __repr__(self) -> str:
        table = [("output", "linear model", "nonlinear model")]
        errors = enumerate(zip(self.linear_rmse, self.held_out_rmse, strict=True))
        table += [(str(k), f"{a:.4g}", f"{b:.4g}") for k, (a, b) in errors]
        poles = [
            f"{p.real:.4f}" + (f" ± {p.imag:.4f}j" if p.imag else "")
            for p in self.poles
            if p.imag >= 0
        ]
        lines = [self._summary, "Free-run RMSE on held-out samples:"]
        lines += [f"  {a:<8}{b:<15}{c}" for a, b, c in table]
        lines.append(f"Poles of the linear model: {', '.join(poles)}")
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])
