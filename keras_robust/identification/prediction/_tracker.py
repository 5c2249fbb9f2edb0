"""A fit's predictor, one sample at a time: in Python, and as a program for export."""

from typing import Any

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.identification.fitting._records import Scaling
from keras_robust.identification.grid._tables import Names, as_tables
from keras_robust.identification.prediction._predictor import Predictor
from keras_robust.layers._interface import write_step_of
from keras_robust.program._builder import Builder
from keras_robust.program._program import Program
from keras_robust.program.operations._elementwise import Scale
from keras_robust.serving.numpy._stream import Stream

_LARGEST = 1e38  # Anything else counts as missing.


def _scaled(builder: Builder, value: int, scaling: Scaling) -> int:
    return builder.apply(Scale(1 / scaling.scale, -scaling.offset / scaling.scale), value)


def _write_free_run(builder: Builder, model: keras.Model, of_u: Scaling, u: int) -> int:
    """Returns [g, tapped inputs], scaled. The states come in the model's own order."""
    tapped = _scaled(builder, u, of_u)
    for layer in model.layers:
        tapped = write_step_of(layer, builder, tapped) if layer.name == "delay" else tapped
    return builder.join(write_step_of(model.get_layer("ren").cell, builder, tapped), tapped)


def tracking_program(
    model: keras.Model, scalings: tuple[Scaling, Scaling], predictor: Predictor
) -> Program:
    """Returns the program for one step of the predictor.

    It takes an input and a measured output, and gives the prediction that was made without that
    output.
    """
    (of_u, of_y), builder = scalings, Builder()
    (rungs, _, channels, outputs), lags = predictor.weights.shape, predictor.lags
    u, y = builder.input([len(of_u.scale)]), builder.input([outputs])
    driven = _write_free_run(builder, model, of_u, u)
    past, count = builder.state(lags * channels), builder.state(1)
    # Every filter of the ladder is run, and the count of measured samples picks one.
    matrix = predictor.weights.transpose(0, 3, 1, 2).reshape(rungs * outputs, -1)
    terms = (matrix[:, outputs:channels], driven), (matrix[:, channels:], past)
    guesses = builder.affine(predictor.constants.ravel(), *terms)
    ends = predictor.needs - 0.5, np.append(predictor.needs[1:] - 0.5, lags + 1)
    chosen = builder.map(count, "between", *(np.repeat(end, outputs) for end in ends))
    adding = np.tile(np.eye(outputs), rungs)
    guess = builder.affine(None, (adding, builder.multiply(guesses, chosen)))

    y = _scaled(builder, y, of_y)
    is_known = builder.map(y, "between", -_LARGEST, _LARGEST)
    measured = builder.map(y, "between_or_zero", -_LARGEST, _LARGEST)
    unknown = builder.add(guess, builder.multiply(guess, is_known), signs=(1, -1))
    longer = builder.join(builder.add(measured, unknown), driven, past)
    builder.update(past, builder.part(longer, 0, lags * channels))
    any_known = builder.map(builder.affine(None, (np.ones((1, outputs)), is_known)), "clip", 0, 1)
    builder.update(count, builder.map(builder.add(count, any_known), "clip", 0, lags))
    return builder.finish([builder.apply(Scale(of_y.scale, of_y.offset), guess)])


class Tracker:
    """Follows a plant online. Its predictions are those of `fit.predict`, and it pickles."""

    def __init__(
        self,
        model: keras.Model,
        scalings: tuple[Scaling, Scaling],
        predictor: Predictor,
        names: tuple[Names, Names],
        is_flat: bool,
    ) -> None:
        builder = Builder()
        u = builder.input([len(scalings[0].scale)])
        self._step = builder.finish([_write_free_run(builder, model, scalings[0], u)])
        self._of_y, self._predictor = scalings[1], predictor
        self._names, self._is_flat = names, is_flat
        rungs, length, channels, self._outputs = predictor.weights.shape
        self._weights = predictor.weights.reshape(rungs, length * channels, self._outputs)
        self._rungs = predictor.rung(np.arange(length)).tolist()
        # The latest sample is first.
        self._window, self._measured = np.zeros((length, channels)), 0
        self._stream = Stream(self._step, "float64")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stream": self.state}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved, _stream=Stream(saved["_step"], "float64"))
        self._stream.state[:] = saved["_stream"]

    @property
    def state(self) -> np.ndarray:
        """The state of `fit.model` at the next sample, ordered as `to_numpy` and `linearize` do."""
        return self._stream.state.copy()

    def reset(self) -> None:
        """Forgets every sample."""
        self._stream.state[:], self._window[:], self._measured = 0, 0, 0

    def _vector(self, name: str, value: Any, names: Names, size: int) -> np.ndarray:
        if hasattr(value, "keys") and names:
            given = {str(key): value[key] for key in value.keys()}  # noqa: SIM118
            if not {*names} <= {*given}:
                raise _arguments.refuse(f"{name}.keys()", list(given), f"at least {list(names)}")
            value = [given[key] for key in names]
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or array.size != size or array.ndim > 1:
            raise _arguments.refuse(name, value, f"real numbers, of shape ({size},)")
        return array

    def _advance(self, u: np.ndarray) -> np.ndarray:
        """Takes a step, and returns the scaled prediction."""
        window, stream, rung = self._window, self._stream, self._rungs[self._measured]
        stream.inputs[:] = u
        stream.advance()
        window[1:] = window[:-1]
        window[0, self._outputs :] = stream.outputs
        guess = window.ravel() @ self._weights[rung] + self._predictor.constants[rung]
        window[0, : self._outputs] = guess
        return guess

    def _shaped(self, scaled: np.ndarray) -> Any:
        y = self._of_y.restore(scaled)
        return y[..., 0][()] if self._is_flat else y

    def update(self, u: Any, y: Any = None) -> Any:
        """Takes one sample, and returns the prediction of its output from the earlier ones.

        Args:
            u: The sample's inputs: numbers in order, or a dict or a Series by name.
            y: Its outputs, likewise. NaN marks one that is missing, and `None` all of them.
        """
        u = self._vector("u", u, self._names[0], len(self._stream.inputs))
        if not np.isfinite(u).all():
            raise _arguments.refuse("u", u, "finite; hold the last value if one is missing")
        if y is None:
            return self._shaped(self._advance(u))
        y = self._vector("y", y, self._names[1], self._outputs)
        if np.isinf(y).any():
            raise _arguments.refuse("y", y, "finite, or NaN if it is missing")
        guess, is_known = self._advance(u), ~np.isnan(y)
        np.copyto(self._window[0, : self._outputs], self._of_y.remove(y), where=is_known)
        if self._measured < self._predictor.lags and is_known.any():
            self._measured += 1
        return self._shaped(guess)

    def forecast(self, u: Any) -> np.ndarray:
        """Returns the outputs that planned inputs would give, from the next sample on.

        Args:
            u: Of shape `(steps, inputs)`, or a DataFrame. The tracker stays as it is.
        """
        [table], _ = as_tables("u", np.array(u) if isinstance(u, list) else u, self._names[0])
        count = len(self._stream.inputs)
        if table.values.shape[1] != count or np.isnan(table.values).any():
            raise _arguments.refuse("u", u, f"finite, and of shape (steps, {count})")
        state, window = self.state, self._window.copy()
        try:
            return self._shaped(np.array([self._advance(row) for row in table.values]))
        finally:
            self._stream.state[:], self._window[:] = state, window
