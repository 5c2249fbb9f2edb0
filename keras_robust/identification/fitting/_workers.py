"""Runs independent fits side by side, through joblib, against a clock."""

import contextlib
import copy
import functools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

_Result = TypeVar("_Result")
_FINISHING = 0.5  # It takes about this many seconds to build the model, or one output's predictor.


class Deadline:
    """A time at which to stop. It travels to another machine as the seconds that are left."""

    def __init__(self, seconds: float, cancelled: threading.Event | None = None) -> None:
        self._time, self._cancelled = time.monotonic() + seconds, cancelled

    def __reduce__(self) -> tuple:
        return Deadline, (self._time - time.monotonic(),)

    @property
    def is_past(self) -> bool:
        return time.monotonic() > self._time or bool(self._cancelled and self._cancelled.is_set())


class Budget:
    """The time allowed. Each stage must end within a share of it, and most end far sooner."""

    def __init__(self, seconds: float) -> None:
        self._began, self._seconds = time.monotonic(), seconds
        self.cancelled, self.ran_out = threading.Event(), threading.Event()

    def rest(self, share: float = 1.0) -> "Budget":
        """Returns this share of the time that is left, as a budget that starts from now."""
        rest = copy.copy(self)
        rest._began, rest._seconds = time.monotonic(), share * (self._seconds - self.elapsed)
        return rest

    def for_fitting(self, outputs: int) -> "Budget":
        """Returns the time that is left, less that to build the Keras model and its predictor."""
        rest = self.rest()
        rest._seconds -= min(_FINISHING * (outputs + 1) + rest._seconds / 10, rest._seconds / 2)
        return rest

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def deadline(self, share: float) -> Deadline:
        return Deadline(share * self._seconds - self.elapsed, self.cancelled)

    def is_past(self, share: float) -> bool:
        """Returns whether that share of the time has gone. If so, it also sets `ran_out`."""
        if is_past := self.elapsed > share * self._seconds:
            self.ran_out.set()
        return is_past


class _SingleThreadedAlgebra:
    """A context in which BLAS uses one thread, so that a fit does not depend on the core count.

    BLAS rounds differently on more threads, and a long fit makes much of that. Its setting belongs
    to the whole process, so it is restored only when the last user leaves.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


@functools.cache
def _libraries() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


single_threaded_algebra = _SingleThreadedAlgebra()


def _run(task: Callable[[], _Result]) -> _Result:
    with single_threaded_algebra:
        return task()


class Workers:
    """Runs tasks on threads, unless the user has chosen a joblib backend.

    Threads are enough because a fit's long loops release the GIL.
    """

    def __init__(self, n_jobs: int | None) -> None:
        import joblib

        # Asked with a preference, joblib would answer with one job, whatever the user has set.
        self._n_jobs = n_jobs or joblib.parallel.get_active_backend()[1] or -1
        backend = joblib.parallel.get_active_backend(prefer="threads")[0]
        self.count = backend.effective_n_jobs(self._n_jobs)
        self._return_as = "generator" if backend.supports_return_generator else "list"

    def run(self, tasks: Sequence[Callable[[], _Result]]) -> Iterator[_Result]:
        """Yields each task's result, in order. A task must leave its arguments as they are."""
        import joblib

        parallel = joblib.Parallel(
            self._n_jobs,
            prefer="threads",
            return_as=self._return_as,
            # A task's clock stands still once it has been sent, so none is left to queue.
            pre_dispatch="n_jobs",
            batch_size=1,
        )
        return iter(parallel(joblib.delayed(_run)(task) for task in tasks))


class SearchResources(NamedTuple):
    """What all the searches of one call share."""

    budget: Budget
    workers: Workers
    seed: int
    say: Callable[[str], None]
