"""`identify`."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import keras

from keras_robust import _arguments
from keras_robust.dynamics import kernel
from keras_robust.families._supply import Guarantee
from keras_robust.identification import _options
from keras_robust.identification._assembly import assemble
from keras_robust.identification._fit import Fit
from keras_robust.identification._model import taps_of
from keras_robust.identification._study import Earlier, OtherStructure, Study
from keras_robust.identification.cleaning._log import Log
from keras_robust.identification.fitting._search import Means
from keras_robust.identification.fitting._workers import Budget, Workers, single_threaded_algebra


def identify(
    u: Any,
    y: Any,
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
) -> Fit:
    """Fits a contracting REN to measured inputs and outputs, in their own units.

    It starts from a linear model and refines the free run by Levenberg–Marquardt, after Paduart et
    al. (2010). Every iterate is certified. Ctrl-C returns the best model so far.

    Gaps, spikes, stuck sensors, dead time, drift and feedback are found and allowed for. The fit's
    notes say what was done. The last arguments are for when you know better.

    Args:
        u: The inputs, of shape `(samples,)` or `(samples, channels)`, or a list of such records.
            A pandas object brings its names, and the times in its index. NaN marks a missing value.
        y: The outputs at the same samples, likewise.
        state_units: The size of the state. By default it is chosen on held-out samples.
        neurons: The number of neurons, chosen likewise. If neither size is given, the result is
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
            is done under feedback, and otherwise if it helps on held-out samples.
        drop_faults: Whether to leave out spikes, and samples at which a sensor is stuck.
        sample_time: In seconds, for arrays. A time index has to agree with it.

    Returns:
        A fit, with the Keras `model`, and the methods `simulate`, `predict`, `interval`,
        `tracker`, `plot`, `refit`, `compact` and `save`. Print it for a report.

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
    log = Log.read(u, y, sample_time)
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
    return _fitted(log, options, means_of(budget, n_jobs, seed, verbose))


def _fitted(log: Log, options: _options.Options, means: Means, start: Fit | None = None) -> Fit:
    earlier, basis = None, start._basis if start else None
    if start is not None and basis is not None:
        structure = tuple(taps_of(start.model)), basis.feedthrough, start._scalings
        earlier = Earlier(*structure, basis.members, basis.linear)
    study = Study(log, options, means, earlier)
    with single_threaded_algebra:
        try:
            study.run()
        except KeyboardInterrupt:
            means.budget.cancelled.set()
        if (found := study.results()) is None:
            raise KeyboardInterrupt
        return assemble(*found, options, means.budget, start if basis else None)


def refitted(fit: Fit, u: Any, y: Any, means: Means) -> Fit:
    log = Log.read(u, y, fit.sample_time, (fit.input_names, fit.output_names))
    log = dataclasses.replace(
        log,
        input_names=fit.input_names or log.input_names,
        output_names=fit.output_names or log.output_names,
    )
    if (len(log.outputs), len(log.inputs)) != fit.linear[3].shape:
        expected = "as many as were fitted, {1} and {0}".format(*fit.linear[3].shape)
        raise _arguments.refuse(
            "channels of u and y", (len(log.inputs), len(log.outputs)), expected
        )
    if fit._basis is not None:
        options = fit._basis.options
    else:  # An earlier release pickled it, and kept only the guarantee, in its scaled form.
        guarantee, (of_u, of_y) = fit.model.get_layer("ren").cell.guarantee, fit._scalings
        guarantee = guarantee and guarantee._rescaled(float(of_y.scale[0] / of_u.scale[0]))
        options = _options.Options(
            None, None, guarantee, (None,) * len(log.inputs), None, None, None, True
        )
    _options.require_consistent(options, log)
    try:
        return _fitted(log, options, means, fit)
    except OtherStructure:
        fresh = _fitted(log, options, means)
    note = (
        "The new log shows another dead time than the fit had, or feedback where it had none. So "
        "this fit was made afresh."
    )
    return dataclasses.replace(fresh, notes=(*fresh.notes, note))


def means_of(budget: Budget, n_jobs: Any, seed: Any, verbose: bool | int) -> Means:
    is_count = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool) and n_jobs != 0
    if n_jobs is not None and not is_count:
        raise _arguments.refuse("n_jobs", n_jobs, "None, a positive integer, or -1 for every core")
    seed = _arguments.integer("seed", seed, 0)
    if not kernel.is_installed():
        raise ImportError(
            "`identify` needs Numba, which comes with the extra of each backend, such as "
            f"`keras_robust[{keras.backend.backend()}]`."
        )

    def say(message: str) -> None:
        if verbose:
            print(f"{budget.elapsed:4.0f} s  {message}", flush=True)

    return Means(budget, Workers(n_jobs and int(n_jobs)), seed, say)
