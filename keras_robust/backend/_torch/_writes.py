"""Finds writes in place that change a tensor under another name.

On a symbolic tensor, `z *= 2` makes a new `z`. On torch it also changes every alias of `z`, so a
trace is true only if no alias is read afterwards. Here each write hands back a new Python object,
as in the trace, and the older objects that cover the same memory count as stale.
"""

import traceback
from collections.abc import Callable
from typing import Any

import keras
import torch

from keras_robust.backend._protocol import Tensor, Writes


def _tensors_in(structure: object) -> list[Tensor]:
    leaves = keras.tree.flatten(structure)
    return [x for x in leaves if isinstance(x, torch.Tensor) and x.layout is torch.strided]


def _share_storage(a: Tensor, b: Tensor) -> bool:
    return a.untyped_storage().data_ptr() == b.untyped_storage().data_ptr()


def _overlap(a: Tensor, b: Tensor) -> bool:
    if not _share_storage(a, b):
        return False
    if a.element_size() != b.element_size():
        return True
    covered = torch.zeros(a.untyped_storage().nbytes() // a.element_size(), dtype=torch.bool)
    covered.as_strided(a.shape, a.stride(), a.storage_offset()).fill_(True)
    return bool(covered.as_strided(b.shape, b.stride(), b.storage_offset()).any())


def _version(x: Tensor) -> int:
    return 0 if x.is_inference() else x._version


def _is_from_user() -> bool:
    """Says whether a user's code made the call.

    The libraries write only to their own temporaries.
    """
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    caller = next(name for name in modules if name != __name__ and name.split(".")[0] != "torch")
    return caller.split(".")[0] not in ("keras", "keras_robust")


class _Watcher(torch.overrides.TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.written: list[Tensor] = []
        self.saw_stale_read = False
        # Under its id, each view is stored with the number of writes that came before it. Holding
        # the view keeps its id from being reused.
        self._views: dict[int, tuple[Tensor, int]] = {}

    def _expected(self, x: Tensor) -> int:
        return self._views.get(id(x), (x, 0))[1]

    def is_stale(self, x: Tensor) -> bool:
        return any(_overlap(other, x) for other in self.written[self._expected(x) :])

    def __torch_function__(
        self, function: Callable, types: tuple, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        operands = _tensors_in((args, kwargs))
        versions = [_version(x) for x in operands]
        result = function(*args, **(kwargs or {}))
        changed = [x for x, old in zip(operands, versions, strict=True) if _version(x) != old]
        if changed:
            self.saw_stale_read |= any(map(self.is_stale, operands))
            if _is_from_user():
                self.written.append(changed[0])
                if result is changed[0]:
                    result = result.view_as(result)
                    self._views[id(result)] = result, len(self.written)
            return result
        for y in _tensors_in(result):
            if bases := [x for x in operands if _share_storage(x, y)]:
                self._views[id(y)] = y, self._expected(bases[0])  # Taking a view reads nothing.
            else:
                self.saw_stale_read |= any(map(self.is_stale, operands))
        return result


def watch_writes(function: Callable, *tensors: Tensor) -> Writes:
    # Inference mode would stop torch from counting writes.
    with torch.inference_mode(False), torch.no_grad():
        tensors = tuple(x.clone() for x in tensors)
        with _Watcher() as watcher:
            outputs = function(*tensors)
    return Writes(
        happen=bool(watcher.written),
        reach_inputs=any(map(watcher.is_stale, tensors)),
        show_through_aliases=watcher.saw_stale_read
        or any(map(watcher.is_stale, _tensors_in(outputs))),
    )
