"""Calls into NumPy. Whether one is safe is known only when the program is lowered."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, PartitionSpec
from numpy.typing import ArrayLike

from keras_robust.backend._jax._primitives import opaque
from keras_robust.backend._jax._tracing import devices_of, is_exporting
from keras_robust.backend._protocol import Loop, Tensor

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # It is experimental. Without it, loops take the portable route.
    buffer_callback = None

_loop = opaque("loop", lambda loop: loop.portable)


@_loop.def_abstract_eval
def _loop_shapes(*inputs: jax.core.ShapedArray, loop: Loop) -> list:
    return [inputs[0].update(shape=shape) for shape in loop.shapes(*(x.shape for x in inputs))]


def _on_one_device(loop: Loop) -> Callable:
    def kernel(_: object, outputs: Sequence[ArrayLike], *inputs: ArrayLike) -> None:
        loop.kernel([*map(np.asarray, outputs)], *map(np.asarray, inputs))

    def call(*inputs: Tensor) -> list:
        shapes = loop.shapes(*(x.shape for x in inputs))
        results = [jax.ShapeDtypeStruct(shape, inputs[0].dtype) for shape in shapes]
        return buffer_callback(kernel, results)(*inputs)

    return call


def _on_each_device(loop: Loop, devices: int, shapes: list[tuple]) -> Callable:
    """Gives each device its share of the batch, since XLA cannot split a callback by itself."""
    axes = loop.batch_axes(len(shapes))
    if axes is None or shapes[0][axes[0][0]] % devices:
        return loop.portable
    ins, outs = (
        [PartitionSpec() if k is None else PartitionSpec(*[None] * k, "batch") for k in side]
        for side in axes
    )
    mesh = AbstractMesh((devices,), ("batch",))
    options = {"mesh": mesh, "in_specs": tuple(ins), "out_specs": outs, "check_vma": False}
    return jax.shard_map(_on_one_device(loop), **options)


def _lower_for_cpu(context: mlir.LoweringRuleContext, *operands: mlir.ir.Value, loop: Loop) -> list:
    """Lowers a loop to a callback, unless the program is for export, which no callback survives."""
    devices = devices_of(context)
    if buffer_callback is None or is_exporting(context) or devices is None:
        function = loop.portable
    elif devices == 1:
        function = _on_one_device(loop)
    else:
        function = _on_each_device(loop, devices, [x.shape for x in context.avals_in])
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


mlir.register_lowering(_loop, _lower_for_cpu, platform="cpu")


def run_loop(loop: Loop, *inputs: Tensor) -> tuple:
    # Over a mesh with explicit or manual axes, only ordinary operations get the right types.
    meshes = [jax.typeof(x).sharding.mesh for x in inputs]
    if loop.has_kernel and all(mesh.empty or mesh.are_all_axes_auto for mesh in meshes):
        return tuple(_loop.bind(*inputs, loop=loop))
    return loop.portable(*inputs)
