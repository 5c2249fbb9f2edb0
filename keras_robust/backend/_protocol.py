"""What each backend provides. The members are a module's own, so they take no `self`."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from keras.layers import Layer
from numpy.typing import ArrayLike

# Each backend has its own classes for these, and mypy must not import all three.
Tensor: TypeAlias = Any
DType: TypeAlias = Any  # A name such as "float32" will do too.


class Routine(NamedTuple):
    """A function with a hand-written gradient. Each part takes a hashable first, then tensors."""

    evaluate: Callable[..., tuple]  # (static, *inputs) -> outputs
    record: Callable[..., tuple]  # (static, *inputs) -> (outputs, residuals)
    backward: Callable[..., tuple]  # (static, inputs, residuals, cotangents) -> gradients
    plain: Callable[..., tuple]  # It equals `evaluate`, in operations that autodiff can follow.


class Derivatives(NamedTuple):
    """A function's derivative, in operations that are cheaper than autodiff's own."""

    tangent: Callable[..., Tensor]  # (inputs, output, the inputs' tangents) -> the output's
    gradients: Callable[..., tuple]  # (inputs, output, its gradient) -> each input's, or `None`


class ByHand(NamedTuple):
    """A function in two forms, which agree to rounding. Each takes a hashable first."""

    # This form maps tensors to a tuple of them. Every derivative but a plain gradient uses it.
    plain: Callable[..., tuple]
    # This form takes arrays. It returns the outputs, and a function from their gradients to those
    # of the inputs.
    in_numpy: Callable[..., tuple]


class Writes(NamedTuple):
    """What a function wrote in place. The defaults describe one that wrote nothing."""

    happen: bool = False
    reach_inputs: bool = False
    # This is true if memory that was written under one name was later read under another.
    show_through_aliases: bool = False


class Loop(Hashable, Protocol):
    """A hashable computation with two routes, which agree to rounding."""

    @property
    def has_kernel(self) -> bool: ...

    def shapes(self, *inputs: Sequence[int | None]) -> list[tuple]:
        """Returns the outputs' shapes, from the inputs'. All have the first input's dtype."""

    def batch_axes(self, count: int, /) -> tuple[list, list] | None:
        """Returns the batch axis of each of `count` inputs, and of each output.

        An axis is `None` for a tensor that has no batch. The whole result is `None` if the batch
        cannot be split among devices.
        """

    def portable(self, *inputs: Tensor) -> tuple:
        """Computes the outputs in the backend's own operations."""

    def kernel(self, outputs: Sequence[np.ndarray], *inputs: np.ndarray) -> None:
        """Fills in the outputs, on the CPU."""


class Stamp(Protocol):
    """Tells whether tensors computed from some variables' values may still be used.

    The caller checks that the values are the same objects.
    """

    may_be_kept: bool  # It is true if the tensors belong to no trace, and so outlast any that ends.

    def holds(self) -> bool: ...


class Arrays(Protocol):
    """Operations that mean what NumPy's do, unless they say otherwise."""

    def absolute(self, x: Tensor, /) -> Tensor: ...
    def argmax(self, vector: Tensor, /) -> Tensor: ...
    def cast(self, x: Tensor, dtype: DType, /) -> Tensor: ...
    def clip(self, x: Tensor, low: Tensor | float, high: Tensor | float, /) -> Tensor: ...
    def concatenate(self, parts: Sequence[Tensor], axis: int, /) -> Tensor: ...
    def constant(self, array: ArrayLike, dtype: DType, /) -> Tensor: ...
    def exp(self, x: Tensor, /) -> Tensor: ...
    def flip(self, x: Tensor, axis: int, /) -> Tensor: ...
    def identity(self, size: int, like: Tensor, /) -> Tensor: ...
    def pad(self, x: Tensor, widths: Sequence[tuple[int, int]], /) -> Tensor: ...
    def permute(self, x: Tensor, axes: Sequence[int], /) -> Tensor: ...
    def reshape(self, x: Tensor, shape: Sequence[int | None], /) -> Tensor: ...
    def sqrt(self, x: Tensor, /) -> Tensor: ...
    def stop_gradient(self, x: Tensor, /) -> Tensor: ...
    def total(self, x: Tensor, axis: int | tuple[int, ...] = ..., /) -> Tensor: ...
    def where(self, condition: Tensor, a: Tensor, b: Tensor, /) -> Tensor: ...
    def zeros_like(self, x: Tensor, /) -> Tensor: ...

    def split(self, x: Tensor, sizes: Sequence[int], axis: int, /) -> Sequence[Tensor]:
        """Splits a tensor into parts of these sizes."""

    def copy(self, x: Tensor, /) -> Tensor:
        """Returns a differentiable copy, if tensors can be written to."""

    def dense(self, x: Tensor, /) -> Tensor:
        """Returns the tensor, with its zeros filled in if it is sparse."""

    def length(self, x: Tensor, /) -> int | Tensor:
        """Returns the size of axis 0, which may be unknown until the program runs."""

    def repeat_steps(self, x: Tensor, count: int, /) -> Tensor:
        """Repeats each item of axis 0 `count` times in a row."""

    def group_steps(self, x: Tensor, count: int, /) -> Tensor:
        """Reshapes (steps · count, ...) to (steps, count, ...)."""

    def get_item(self, x: Tensor, index: Tensor, axis: int = 0, /) -> Tensor: ...
    def set_item(self, x: Tensor, index: Tensor, item: Tensor, /) -> Tensor: ...

    def repeat(self, count: int | Tensor, body: Callable, value: Any, /) -> Any:
        """Runs `value = body(index, value)` in a loop that is not unrolled."""

    def repeat_while(self, condition: Callable, body: Callable, value: tuple, /) -> tuple:
        """Runs `value = body(value)` while the condition holds. Do not differentiate it."""

    def has_values(self, x: Tensor, /) -> bool:
        """Says whether a tensor's numbers can be read now."""

    def convolve(
        self,
        x: Tensor,
        kernel: Tensor,
        bias: Tensor,
        strides: tuple,
        dilation: tuple,
        same: bool,
        /,
    ) -> Tensor:
        """Convolves as Keras does, with the channels last and in full precision.

        `bias` may be `None`.
        """

    # These act on the last two axes, and their products are in full precision.

    def matmul(self, a: Tensor, b: Tensor, /) -> Tensor: ...
    def transpose(self, x: Tensor, /) -> Tensor: ...
    def diagonal(self, x: Tensor, /) -> Tensor: ...
    def strictly_lower(self, x: Tensor, /) -> Tensor: ...
    def times_transpose(self, x: Tensor, matrix: Tensor, /) -> Tensor: ...
    def transpose_times(self, matrix: Tensor, x: Tensor, /) -> Tensor: ...

    def add_product(self, x: Tensor, a: Tensor, b: Tensor, /) -> Tensor:
        """Returns `x + a @ b`."""

    def frobenius_norm(self, x: Tensor, /) -> Tensor:
        """Returns the norm of each matrix, as a 1×1 matrix."""

    def matmul_each(self, matrix: Tensor, stack: Tensor, /) -> Tensor:
        """Returns `matrix @ item` for each item of a stack."""

    def sum_of_outer_products(self, a: Tensor, b: Tensor, /) -> Tensor:
        """Contracts the two leading axes: (t, b, i), (t, b, j) -> (i, j)."""


class Backend(Arrays, Protocol):
    COMPILES_LOOPS: bool  # Without this, every operation in a loop costs a call from Python.
    COMPILES_EACH_SHAPE: bool  # With this, even an eager operation is compiled for each shape.
    METRICS_SEE_WEIGHTS: bool  # With this, a metric can read the variables in a compiled step.
    ACTIVATIONS: dict[str, Any]  # These are the cheapest forms of Keras's common activations.

    @property
    def Stamp(self) -> Callable[[Sequence[Tensor]], Stamp]: ...

    def read(self, value: Tensor, dtype: DType, /) -> Tensor:
        """Returns a variable's value, as a tensor of the given dtype on Keras's current device."""

    def has_hooks(self, layer: Layer, /) -> bool:
        """Says whether the framework may run a user's code around the layer's `call`."""

    def inverse(self, x: Tensor, /) -> Tensor: ...
    def cholesky(self, x: Tensor, /) -> Tensor: ...

    def inverts_slowly(self, size: int, /) -> bool:
        """Says whether `inverse` of one such matrix is slower than a few dozen products."""

    def choose(self, condition: Tensor, if_true: Callable, if_false: Callable, /) -> Any: ...

    def scan(
        self, step: Callable, carry: Tensor, sequences: tuple, reverse: bool = ..., /
    ) -> tuple:
        """Runs `carry, outputs = step(carry, slices)` along axis 0, and stacks each of `outputs`.

        Unlike `keras.ops.scan` on TensorFlow, the outputs need not have the carry's shape.
        """

    def equality_test(self, x: Tensor, /) -> Callable[[Tensor, Tensor], bool]:
        """Returns a test that tensors like `x` are equal.

        Where their values are unknown, it says no.
        """

    def run_loop(self, loop: Loop, /, *inputs: Tensor) -> tuple:
        """Takes the loop's kernel if it has one and a callback is safe here, and else compiles it.

        A callback is never safe in a program that may be exported. Do not differentiate this.
        """

    def records_each_operation(self) -> bool:
        """Says whether every operation now adds a node, from Python, to the graph of a gradient."""

    def prefers_numpy(self, /, *tensors: Tensor) -> bool:
        """Says whether a function of many small operations on these had better run `by_hand`."""

    def by_hand(self, parts: ByHand, /) -> Callable:
        """Joins the two forms as `function(static, *tensors)`.

        Call that only if `prefers_numpy`.
        """

    def run_on_own_threads(self, tasks: Sequence[Callable[[], None]], /) -> bool:
        """Runs the tasks side by side on the framework's threads, or else returns False."""

    def at_inference(self, fast: Callable, plain: Callable, /, *tensors: Tensor) -> tuple:
        """Calls `fast` where no derivative is taken and kernels can run, and otherwise `plain`."""

    def slopes(self, function: Callable, x: Tensor, /) -> Tensor:
        """Returns the derivative of an elementwise function at each element."""

    def pullback(
        self, function: Callable, inputs: Sequence[Tensor], cotangents_of: Callable, /
    ) -> tuple:
        """Backpropagates through `function(inputs)`, which takes and returns a list.

        `cotangents_of` chooses the outputs' gradients from their values. The result is those, and
        the inputs' gradients.
        """

    def with_derivatives(self, function: Callable, rules: Derivatives, /) -> Callable:
        """Returns the function, differentiated by these rules where the backend can use them."""

    def with_gradient(self, routine: Routine, /) -> Callable:
        """Makes the routine one function. All other derivatives come from its plain form."""

    def retained(self, function: Callable, inputs: dict[str, Tensor], /) -> Any:
        """Calls `function(inputs)` so that any number of backward passes may go through it."""

    def watch_writes(self, function: Callable, /, *tensors: Tensor) -> Writes:
        """Returns what a user's code writes in place during `function(*tensors)`."""

    def is_probability(self, x: Tensor, /) -> bool:
        """Says whether the tensor is known to come straight from Keras's softmax or sigmoid."""

    def eagerly(self) -> AbstractContextManager:
        """Returns a context in which work on known values runs at once, even during a trace."""

    def full_precision(self) -> AbstractContextManager:
        """Returns a context in which products keep their precision, even under autocast."""

    def compiled(self, function: Callable, /) -> Callable:
        """Compiles a function of tensors, with the weights as they are now."""

    def call_compiled(self, function: Callable, /, *tensors: Tensor) -> Any:
        """Compiles a function for this one call, as `predict` would."""

    def fuse(self, function: Callable, /) -> Callable:
        """Marks `function(hashable, *tensors)` as worth running as one unit in eager mode."""

    def hoist(self, function: Callable, values: Sequence[Tensor], /) -> Any:
        """Calls `function()`, which depends on `values` alone, outside any loop being traced."""
