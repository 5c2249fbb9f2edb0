"""Lends torch's own threads to the kernel.

After each parallel operation they spin for some milliseconds. A thread from any other pool would
have to share a core with one of them, which can slow a training step by a third.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()


@functools.cache
def _entry() -> Callable | None:
    """Finds the function behind `#pragma omp parallel`, in the OpenMP library that torch uses."""
    try:
        entry = ctypes.CDLL(
            str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so")
        ).GOMP_parallel
    except (OSError, AttributeError):  # Not Linux, or no OpenMP.
        return None
    entry.argtypes, entry.restype = [_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return entry


def run_on_own_threads(tasks: Sequence[Callable[[], None]]) -> bool:
    threads, entry = torch.get_num_threads(), _entry()
    # All of the threads wake, which is not worth it for few tasks. They do not survive a fork.
    if not 1 < threads <= 2 * len(tasks) or os.getpid() != _PROCESS or entry is None:
        return False
    waiting, errors = iter(tasks), []

    def work(_: int | None = None) -> None:
        try:
            for task in waiting:
                task()
        except BaseException as error:  # `ctypes` would drop it.
            errors.append(error)

    entry(_TASK(work), None, threads, 0)
    work()  # Ctrl-C may have stopped a thread before it began.
    if errors:
        raise errors[0]
    return True
