"""Defines `to_numpy`, and the `Runner` that it returns."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_robust import _arguments, _fits, _graph
from keras_robust.program._lowering import lower, require_plain
from keras_robust.program._program import Program, split
from keras_robust.program._stepping import stepped_or_none
from keras_robust.program._walk import Purpose
from keras_robust.serving.numpy._stream import Evaluator, Stream

_ACTION = "run in NumPy"


def to_numpy(model: keras.layers.Layer, dtype: str | None = None) -> "Runner":
    """Returns the model as a function on NumPy arrays, which calls no backend.

    `run(x)` takes a batch, as the model does, and starts every sequence from the zero state.
    `run.step(u)` takes one sample with no batch axis, or for a recurrent or causal model one step
    of it. That moves `run.state`, a flat array that you may also set, and `run.reset()` zeroes it.
    `run.reset(at_rest=u)` sets it to the equilibrium of those inputs. The runner copies the
    weights, and pickles. With Numba, a step takes a few microseconds.

    Args:
        model: A built layer or model that `export_c` covers, perhaps with free sizes. A cell runs
            as a layer that returns whole sequences. A `Youla` is the whole loop, and its `cell`
            the controller.
        dtype: `"float32"` or `"float64"`. By default it computes as the model does.

    Raises:
        ValueError: If a layer is not covered, or fails its check.

    Example:

    >>> model = keras.Sequential([keras.Input((None, 2)), keras_robust.REN(4, 8, 1)])
    >>> run = keras_robust.to_numpy(model)
    >>> run(np.ones((5, 30, 2))).shape, run.step([1.0, 0.5]).shape, run.state.shape
    ((5, 1), (1,), (4,))
    """
    model = _fits.model_of(model)
    if dtype not in (None, "float32", "float64"):
        raise _arguments.refuse("dtype", dtype, "'float32', 'float64' or None")
    lowered = lower(model, Purpose(_ACTION, dtype))
    require_plain(lowered.program, _ACTION)
    signals, graph = keras.tree.flatten(lowered.inputs), _graph.graph_of(model)
    names = [x.name for x in keras.tree.flatten(graph.input)] if graph is not None else []
    if isinstance(lowered.inputs, Mapping) and len(lowered.inputs) == len(signals):
        keys = {id(signal): key for key, signal in lowered.inputs.items()}
        names = [keys.get(id(signal), "") for signal in signals]
    interface = _Interface(names, [s.dtype for s in signals], _skeleton(lowered.outputs))
    return Runner(lowered.program, dtype or lowered.dtype, interface)


def _skeleton(structure: Any) -> Any:
    """Returns the same arrangement in plain containers, which pickle, with 0 for each leaf."""
    if isinstance(structure, Mapping):
        kind = collections.OrderedDict if isinstance(structure, collections.OrderedDict) else dict
        return kind((key, _skeleton(item)) for key, item in structure.items())
    if isinstance(structure, list | tuple):
        return (tuple if isinstance(structure, tuple) else list)(map(_skeleton, structure))
    return 0


class _Interface(NamedTuple):
    names: list[str]  # These are the keys by which a dict gives the inputs.
    dtypes: list[str]
    outputs: Any


class Runner:
    """A model in NumPy; see `to_numpy`. Calls are safe from several threads, but steps are not."""

    def __init__(self, program: Program, dtype: str, interface: _Interface) -> None:
        self._program, self._dtype, self._interface = program, dtype, interface
        self._evaluator, step = Evaluator(program, dtype), stepped_or_none(program)
        # With no state, only a sequence of vectors is taken to have steps.
        if step and not step.flows and any(len(one.shape) > 1 for one in step.inputs):
            step = None
        self._takes_whole_samples = not (step and step.flows)
        if step is None and all(None not in one.shape for one in program.inputs):
            step = program
        self._step = step
        self._stream = None if step is None else Stream(step, dtype)
        self._shapes = [] if step is None else step.output_shapes()
        # The common case, one vector in and one out, gets the quickest route.
        self._vector = None
        is_plain = interface.outputs == 0 and len(interface.dtypes) == 1
        if step and is_plain and "float" in interface.dtypes[0] and len(self._shapes[0]) == 1:
            self._vector = step.inputs[0].shape if len(step.inputs[0].shape) == 1 else None

    def __reduce__(self) -> tuple:
        return Runner, (self._program, self._dtype, self._interface), {"state": self.state}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if self._stream is not None:
            self._stream.state[:] = saved["state"]

    def _each_input(self, name: str, given: Any) -> list[Any]:
        names, count = self._interface.names, len(self._interface.dtypes)
        if isinstance(given, Mapping):
            if len(names) != count or not {*names} <= {*given}:
                raise _arguments.refuse(
                    f"{name}.keys()", list(given), f"the inputs' names, {names}"
                )
            return [given[key] for key in names]
        if count == 1:
            is_wrapped = isinstance(given, list | tuple) and len(given) == 1
            return (
                [*given]
                if is_wrapped and np.ndim(given[0]) > len(self._program.inputs[0].shape)
                else [given]
            )
        if not isinstance(given, list | tuple) or len(given) != count:
            raise _arguments.refuse(name, type(given).__name__, f"a list or dict of {count} arrays")
        return list(given)

    def _arrays(self, name: str, given: Any) -> list[np.ndarray]:
        arrays = []
        for item, dtype in zip(self._each_input(name, given), self._interface.dtypes, strict=True):
            try:
                array = np.asarray(item)
                if array.dtype.kind not in "biuf":
                    raise TypeError(array.dtype)
            except (TypeError, ValueError) as error:
                raise _arguments.refuse(name, item, "an array of real numbers") from error
            array = array if "float" in dtype else array.astype(dtype)
            arrays.append(array.astype(self._dtype, copy=False))
        return arrays

    def _packed(self, outputs: Sequence[np.ndarray]) -> Any:
        skeleton = self._interface.outputs
        return outputs[0] if skeleton == 0 else keras.tree.pack_sequence_as(skeleton, outputs)

    def _run(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        # A result may be a view of an input.
        return [np.array(y, self._dtype, order="C") for y in self._evaluator(*arrays)]

    def __call__(self, x: Any) -> Any:
        arrays = self._arrays("x", x)
        shapes = [("batch", *one.shape) for one in self._program.inputs]
        if (
            not _shapes_match([a.shape for a in arrays], shapes)
            or len({len(a) for a in arrays}) > 1
        ):
            raise _wrong_shape("x", arrays, shapes)
        return self._packed(self._run(arrays))

    def step(self, u: Any) -> Any:
        """Returns the output for one sample, or one step of a sequence, with no batch axis."""
        stream: Any = self._stream
        if type(u) is np.ndarray and u.shape == self._vector and u.dtype.kind == "f":
            stream.inputs[...] = u
            stream.advance()
            return stream.outputs.copy()
        arrays = self._arrays("u", u)
        shapes = [one.shape for one in (self._step or self._program).inputs]
        if shapes == [(1,)] and not arrays[0].ndim:
            arrays = [arrays[0][None]]
        found = [array.shape for array in arrays]
        if stream is not None and found == shapes:
            stream.inputs[...] = np.concatenate([array.ravel() for array in arrays])
            stream.advance()
            parts = split(stream.outputs.copy(), [*map(math.prod, self._shapes)])
            return self._packed([*map(np.reshape, parts, self._shapes)])
        if self._takes_whole_samples and _shapes_match(
            found, [one.shape for one in self._program.inputs]
        ):
            return self._packed([y[0] for y in self._run([array[None] for array in arrays])])
        raise _wrong_shape("u", arrays, shapes)

    def reset(self, at_rest: Any = None) -> None:
        """Zeroes the state, or sets it to the equilibrium of one step's inputs."""
        if self._stream is None or self._step is None:
            return
        if at_rest is None:
            self._stream.state[:] = 0
            return
        parts = self._each_input("at_rest", at_rest)
        u = np.concatenate([_arguments.array("at_rest", part).ravel() for part in parts])
        if len(u) != self._step.input_size:
            raise _arguments.refuse(
                "at_rest", at_rest, f"one step's {self._step.input_size} inputs"
            )
        self._stream.state[:] = self._step.resting_state(u)

    @property
    def state(self) -> np.ndarray:
        """A copy of the states of all the layers, end to end."""
        return np.zeros(0, self._dtype) if self._stream is None else self._stream.state.copy()

    @state.setter
    def state(self, value: Any) -> None:
        array = _arguments.array("state", value)
        if array.shape != self.state.shape:
            raise _arguments.refuse("state.shape", array.shape, f"{self.state.shape}")
        self.__setstate__({"state": array})


def _shapes_match(found: Sequence[tuple], expected: Sequence[tuple]) -> bool:
    return all(
        len(a) == len(b)
        and all(n == m or not isinstance(m, int) for n, m in zip(a, b, strict=True))
        for a, b in zip(found, expected, strict=True)
    )


def _wrong_shape(name: str, arrays: list[np.ndarray], expected: Sequence[tuple]) -> ValueError:
    found, wanted = [a.shape for a in arrays], " and ".join(map(str, expected)).replace("'", "")
    return _arguments.refuse(f"{name}.shape", found if len(found) > 1 else found[0], wanted)
