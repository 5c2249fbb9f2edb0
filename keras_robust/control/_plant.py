"""Holds a contracting model of a plant, with its scaling and dead times, as fixed numbers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_robust import _arguments, _fits, _graph
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._result import Certificate
from keras_robust.control._controller import is_discrete_cell
from keras_robust.layers._steps import StepWriter
from keras_robust.layers.recurrent._delay import Delay
from keras_robust.layers.recurrent._served import ExplicitCell, explicit_cell
from keras_robust.layers.recurrent._step import write_step
from keras_robust.numerics._linalg import rounded, to_float64
from keras_robust.program._lowering import lower
from keras_robust.program._program import Scan
from keras_robust.program._stepping import LAST_STEP
from keras_robust.program._walk import Purpose
from keras_robust.program.operations._base import Operation


class _Map(NamedTuple):
    """The affine map x ↦ x `kernel` + `bias`."""

    kernel: np.ndarray
    bias: np.ndarray

    @classmethod
    def of(cls, operations: Sequence[Operation], size: int) -> "_Map":
        # An imaginary probe reads the kernel apart from the bias.
        x = 1j * np.eye(size)[:, None]
        for operation in operations:
            x = operation(x)
        return cls(x[:, 0].imag, x[0, 0].real)

    def run(self, x: Tensor, dtype: str) -> Tensor:
        matrix, bias = impl.constant(self.kernel.T, dtype), impl.constant(self.bias, dtype)
        return impl.times_transpose(x, matrix) + bias

    def write(self, writer: StepWriter, x: int) -> int:
        return writer.affine(self.bias, (self.kernel.T, x))

    def scaling(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Returns the map's factors and offsets, or `None` unless it only scales each channel."""
        factors = np.diag(self.kernel)
        is_diagonal = np.array_equal(np.diag(factors), self.kernel) and factors.all()
        return (factors, self.bias) if is_diagonal else None


class Units(NamedTuple):
    """A signal is its `centre`, plus its `scale` times a number of ordinary size."""

    centre: np.ndarray
    scale: np.ndarray


def is_model(plant: object) -> bool:
    is_config = isinstance(plant, Mapping) and "cell" in plant
    return is_config or isinstance(plant, keras.layers.Layer) or _fits.is_fit(plant)


def _config_of(source: Any) -> dict[str, Any]:
    """Copies a model as plain data. It must be scalings, dead times and one cell, in series."""
    model = _fits.model_of(source)
    program = lower(model, Purpose("control", for_control=True)).program
    inside = _graph.all_layers(model)
    cells, delays = [*filter(is_discrete_cell, inside)], [x for x in inside if type(x) is Delay]
    steps: list[Any] = [node.operation for node in program.nodes[1:]]
    steps = [x for x in steps if getattr(x, "parts", None) != LAST_STEP.parts]
    scans = [k for k, x in enumerate(steps) if isinstance(x, Scan)]
    if not (
        len(program.inputs) == len(cells) == 1
        and len(shape := program.inputs[0].shape) == 2
        and program.outputs == (len(program.nodes) - 1,)
        and all(node.sources == (k,) for k, node in enumerate(program.nodes[1:]))
        and all(x.is_affine and x.rank < 2 for x in steps if not isinstance(x, Scan))
        and len(scans) == 1 + len(delays) == 1 + scans[-1] - scans[0] <= 2
        and [[claim.layer for claim in steps[k].step.claims] for k in scans]
        == [*([] for _ in delays), [cells[0].name]]
        and len(steps[scans[-1]].step.states) == 1
    ):
        expected = "a fit, or one discrete-time REN or R2DN with only linear scalings around it"
        raise _arguments.refuse("plant", model.name, expected)
    cell = explicit_cell(cells[0])
    stored = to_float64(cell._family.to_stored(cell.explicit(), cell._proof()))
    before = _Map.of(steps[: scans[0]], shape[1] or 0)
    after = _Map.of(steps[scans[-1] + 1 :], cell.output_size)
    labels = _fits.labels_of(source)[:3]  # These are the names and the sample time.
    return {
        "before": [x.tolist() for x in before],
        "taps": [list(delays[0].channels), list(delays[0].steps)] if delays else None,
        "cell": cell.get_config(),
        "weights": {k: stored[k].tolist() for k in cell._family.stored_shapes(cell._spec)},
        "after": [x.tolist() for x in after],
        "labels": [list(x) if isinstance(x, tuple) else x for x in labels],
    }


class Plant:
    """A fixed copy of a model, or of the `config` of an earlier copy.

    It has no variables, so neither training nor `load_weights` can change it.

    Its state holds each dead time's inputs, the newest first, and then the cell's.
    """

    def __init__(self, source: Any) -> None:
        config = self.config = dict(source) if isinstance(source, Mapping) else _config_of(source)
        self._before, self._after = (_Map(*map(np.array, config[k])) for k in ("before", "after"))
        self.inputs, self.outputs = len(self._before.kernel), len(self._after.bias)
        count = len(self._before.bias)
        self._delay = Delay(*config["taps"] or (range(count), [0] * count))
        # It is never built, and only gives sizes.
        self._cell = ExplicitCell.from_config(config["cell"])
        self._cell._accept_inputs((None, len(self._delay.channels)))
        self._family, self._spec = self._cell._family, self._cell._spec
        shapes = self._family.stored_shapes(self._spec)
        self._stored = {k: np.reshape(config["weights"][k], shape) for k, shape in shapes.items()}
        self.states = sum(self._delay.steps) + self._cell.state_size
        self.labels = _fits.Labels(*config["labels"])

    @property
    def input_units(self) -> Units:
        factors, offsets = self._before.scaling() or (np.ones(self.inputs), np.zeros(self.inputs))
        return Units(-offsets / factors, 1 / abs(factors))

    @property
    def output_units(self) -> Units:
        factors, offsets = self._after.scaling() or (np.ones(self.outputs), np.zeros(self.outputs))
        return Units(offsets, abs(factors))

    def certificate(self, dtype: str) -> Certificate:
        explicit, proof = self._family.from_stored(self._stored)
        spec = self._spec._replace(dtype=self._cell._coarser(dtype))
        return self._family.certificate(spec, rounded(explicit, dtype), proof)

    def _run_cell(self, taps: Tensor, state: Tensor, dtype: str) -> tuple[Tensor, Tensor]:
        tensors = {name: impl.constant(x, dtype) for name, x in self._stored.items()}
        matrices = self._family.pack(self._family.from_stored(tensors)[0])
        spec, activation = self._spec._replace(dtype=dtype), self._cell.activation
        y, state = self._family.run(spec, activation, matrices, taps, state, ())
        return self._after.run(y, dtype), state

    def run(self, u: Tensor, rest: Tensor, dtype: str) -> Tensor:
        """Runs the plant from the zero state `rest`, on inputs of shape (time, batch, features)."""
        scaled, taps = self._before.run(u, dtype), []
        for channel, steps in zip(self._delay.channels, self._delay.steps, strict=True):
            line = scaled[..., channel : channel + 1]
            if steps:
                zeros = impl.permute(rest[:, :steps, None], (1, 0, 2))
                line = impl.concatenate([zeros, line], 0)[:-steps]
            taps.append(line)
        first = rest[:, sum(self._delay.steps) :]
        return self._run_cell(impl.concatenate(taps, -1), first, dtype)[0]

    def step(self, u: Tensor, state: Tensor, dtype: str) -> tuple[Tensor, Tensor]:
        scaled, taps, lines, at = self._before.run(u, dtype), [], [], 0
        for channel, steps in zip(self._delay.channels, self._delay.steps, strict=True):
            line = scaled[:, channel : channel + 1]
            if steps:
                line = impl.concatenate([line, state[:, at : at + steps]], 1)
                lines.append(line[:, :-1])
            taps.append(line[:, -1:])
            at += steps
        y, following = self._run_cell(impl.concatenate(taps, 1)[None], state[:, at:], dtype)
        return y[0], impl.concatenate([*lines, following], 1)

    def write_step(self, writer: StepWriter, u: int) -> int:
        taps = self._before.write(writer, u)
        if self.config["taps"]:
            taps = self._delay._write_step(writer, taps)
        explicit, cell = self._family.from_stored(self._stored)[0], self._cell
        y = write_step(writer, self._family, explicit, cell.activation, False, taps)
        return self._after.write(writer, y)
