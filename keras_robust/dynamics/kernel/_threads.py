"""Shares a batch among threads. Numba's own pools are not safe under both threads and `fork`."""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Sequence

import numba


def count() -> int:
    """Returns the number of threads to use: Numba's setting, capped by `OMP_NUM_THREADS`."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    most = numba.config.NUMBA_NUM_THREADS
    return min(most, int(limit)) if limit.isdigit() and int(limit) else most


@functools.cache
def _pool() -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "keras_robust")


if hasattr(os, "register_at_fork"):  # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_all(tasks: Sequence[Callable[[], None]]) -> None:
    """Runs the tasks side by side.

    The caller runs the first, and any that no thread has started.
    """
    first, *others = tasks
    try:
        futures = [_pool().submit(task) for task in others]
    except RuntimeError:  # The interpreter is shutting down.
        for task in tasks:
            task()
        return
    try:
        first()
        for future, task in zip(futures, others, strict=True):
            if future.cancel():
                task()
            else:
                future.result()
    finally:
        # Even after Ctrl-C, no thread may go on writing to the caller's buffers.
        concurrent.futures.wait([future for future in futures if not future.cancel()])
