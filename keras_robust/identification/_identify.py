"""The two ways to get a fit: `identify` and `load_fit`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from keras_robust import _arguments
from keras_robust.bounds._verify import verify
from keras_robust.families._supply import Guarantee
from keras_robust.identification import _options
from keras_robust.identification._fit import Fit
from keras_robust.identification._options import InputValues
from keras_robust.identification.fitting._workers import Budget
from keras_robust.identification.grid._log import Log
from keras_robust.identification.grid._tables import Records
from keras_robust.identification.result import _storage
from keras_robust.identification.result._pipeline import fitted, resources_of


def identify(
    u: Records,
    y: Records,
    state_units: int | None = None,
    neurons: int | None = None,
    guarantee: Guarantee | None = None,
    max_seconds: float = 600,
    seed: int = 0,
    verbose: bool | int = True,
    n_jobs: int | None = None,
    delay: int | Sequence[int | None] | Mapping[str, int] | None = None,
    feedthrough: bool | None = None,
    feedback: bool | None = None,
    noise_model: bool | None = None,
    drop_faults: bool = True,
    sample_time: float | None = None,
    u_before: InputValues | None = None,
    between: str | Sequence[str | None] | Mapping[str, str] | None = None,
) -> Fit:
    """Fits a contracting REN to measured inputs and outputs, in their own units.

    The plainest models race first: two lags and a dead time, from rest. A linear model, and then
    one with neurons, must beat them by an information criterion and on later samples. Those refine
    the free run by Levenberg–Marquardt, after Paduart et al. (2010), and every iterate is
    certified. Ctrl-C returns the best model so far.

    Gaps, spikes, stuck sensors, dead time, drift and feedback are found and allowed for. The report
    says what was chosen. The last arguments are for when you know better.

    Args:
        u: The inputs, of shape `(samples,)` or `(samples, channels)`, or a list of such records.
            A pandas object brings its names, and the times in its index, which are put on a regular
            grid. NaN marks a missing value.
        y: The outputs at the same samples, likewise.
        state_units: The size of the state. By default it is chosen from the data.
        neurons: The number of neurons, chosen likewise. If neither size is given, the result may be
            the mean of several fits, as one larger REN.
        guarantee: A `Lipschitz`, `Passive` or `IQC` for the model to meet, in the data's units.
        max_seconds: The time allowed. If it runs out, the result can depend on the machine.
        seed: Seed of the neurons' first weights.
        verbose: Whether to show progress.
        n_jobs: How many fits run at once, as in joblib. By default it is what
            `joblib.parallel_config` says, or else one for each core. They run on threads, unless
            that names a backend. With time to spare, the result does not depend on it.
        delay: The inputs' dead time in samples: one number, one for each input, or a dict by name.
            Any that is `None` or left out is estimated.
        feedthrough: Whether an input, after its dead time, may move an output within the same
            sample. By default it may, except under feedback.
        feedback: Whether a controller or an operator moved the inputs in answer to the outputs.
            By default that is tested.
        noise_model: Whether to whiten the errors with a model of the disturbance. By default that
            is done under feedback, and otherwise if it helps on later samples.
        drop_faults: Whether to leave out spikes, and samples at which a sensor is stuck.
        sample_time: In seconds. Arrays are taken to have it. A log with times is filtered and
            resampled to it, and by default keeps its own.
        u_before: The inputs at which the plant rested before the log: one number, one for each
            input, a dict by name, or a list of those for several records. By default, rest at the
            first row's inputs is compared with a free first state.
        between: What the inputs do between their values: `"held"` as a command is,
            `"interpolated"` as a measurement is, or `"on_change"` if a gap of any length means
            "unchanged". Give one word, one for each input, or a dict by name, which may name
            outputs too. By default the data tell.

    Returns:
        A fit, with the Keras `model`, and the methods `responses`, `simulate`, `predict`,
        `interval`, `tracker`, `plot`, `refit`, `compact`, `tighten` and `save`. It prints a report.

    Example:

    >>> u = np.random.default_rng(0).normal(size=300)
    >>> y = np.convolve(np.tanh(u), 0.5 ** np.arange(20))[:300]
    >>> fit = keras_robust.identify(u, y, state_units=1, neurons=2, max_seconds=20, verbose=False)
    >>> fit.simulate(u, y_start=y[:10]).shape
    (300,)
    """
    budget = Budget(_arguments.positive("max_seconds", max_seconds))
    if sample_time is not None:
        sample_time = _arguments.positive("sample_time", sample_time)
    log = _options.with_rest(Log.read(u, y, sample_time, between=between), u_before)
    options = _options.Options(
        None if state_units is None else _arguments.integer("state_units", state_units),
        None if neurons is None else _arguments.integer("neurons", neurons, 0),
        guarantee,
        _options.checked_delays(delay, log),
        _options.optional_flag("feedthrough", feedthrough),
        _options.optional_flag("feedback", feedback),
        _options.optional_flag("noise_model", noise_model),
        _arguments.flag("drop_faults", drop_faults),
    )
    _options.require_consistent(options, log)
    return Fit(**vars(fitted(log, options, resources_of(budget, n_jobs, seed, verbose))))


def load_fit(path: str | os.PathLike) -> Fit:
    """Opens a fit that `fit.save` wrote, on any backend. Its certificates are rechecked.

    Args:
        path: The file.

    Raises:
        ValueError: If the file is damaged, holds no fit, or comes from a newer release.

    Example:

    >>> keras_robust.load_fit("missing.keras")
    Traceback (most recent call last):
    FileNotFoundError: [Errno 2] No such file or directory: 'missing.keras'
    """
    if not isinstance(path, str | os.PathLike):
        raise _arguments.refuse("path", path, "a path")
    content = Path(path).read_bytes()
    try:
        fit = Fit(**vars(_storage.from_bytes(content)))
        if not verify(fit):
            raise _storage.Unreadable("its weights fail their certificate")
    except _storage.Unreadable as reason:
        raise ValueError(f"Cannot load {os.fspath(path)}: {reason}.") from None
    except Exception as error:  # Each library in between has errors of its own.
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        raise ValueError(
            f"Cannot load {os.fspath(path)}: it is damaged, or is not a saved fit ({cause})."
        ) from error
    return fit
