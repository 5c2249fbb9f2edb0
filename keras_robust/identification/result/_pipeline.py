"""Selects a model for a log, afresh or from an earlier fit, and assembles what it found."""

import dataclasses
import numbers
from typing import Any

import keras

from keras_robust import _arguments
from keras_robust.dynamics import kernel
from keras_robust.families._supply import rescaled
from keras_robust.identification import _options
from keras_robust.identification._options import InputValues
from keras_robust.identification.fitting._workers import (
    Budget,
    SearchResources,
    Workers,
    single_threaded_algebra,
)
from keras_robust.identification.grid._log import Log
from keras_robust.identification.grid._tables import Records
from keras_robust.identification.judging._questions import OtherStructure, WarmStart
from keras_robust.identification.judging._selection import ModelSelection
from keras_robust.identification.result._assembly import assemble
from keras_robust.identification.result._findings import Findings
from keras_robust.identification.result._model import taps_of


def fitted(
    log: Log, options: _options.Options, resources: SearchResources, start: Findings | None = None
) -> Findings:
    warm_start, training = None, start._training if start else None
    # Lags are quicker to fit afresh, and a REN that went on from them would lose their form.
    if start is not None and training is not None and not training.is_classical:
        structure = tuple(taps_of(start.model)), training.feedthrough, start._scalings
        warm_start = WarmStart(*structure, training.members, training.linear)
    with single_threaded_algebra:
        selection = ModelSelection(log, options, resources, warm_start)
        try:
            selection.run()
        except KeyboardInterrupt:
            resources.budget.cancelled.set()
        if (verdict := selection.verdict()) is None:
            raise KeyboardInterrupt
        return assemble(verdict, options, resources.budget, start if warm_start else None)


def refitted(
    fit: Findings, u: Records, y: Records, u_before: InputValues | None, resources: SearchResources
) -> Findings:
    between = fit._between or (None,) * sum(fit.linear[3].shape)
    log = Log.read(u, y, fit.sample_time, (fit.input_names, fit.output_names), between, True)
    log = dataclasses.replace(
        log,
        input_names=fit.input_names or log.input_names,
        output_names=fit.output_names or log.output_names,
        input_units=log.input_units or fit.input_units,
        output_units=log.output_units or fit.output_units,
    )
    if (len(log.outputs), len(log.inputs)) != fit.linear[3].shape:
        expected = "as many as were fitted, {1} and {0}".format(*fit.linear[3].shape)
        raise _arguments.refuse(
            "channels of u and y", (len(log.inputs), len(log.outputs)), expected
        )
    if fit._training is not None:
        options = fit._training.options
    else:  # An earlier release pickled it, and kept only the guarantee, in its scaled form.
        guarantee, (of_u, of_y) = fit.model.get_layer("ren").cell.guarantee, fit._scalings
        guarantee = rescaled(guarantee, float(of_y.scale[0] / of_u.scale[0]))
        options = _options.Options(
            None, None, guarantee, (None,) * len(log.inputs), None, None, None, True
        )
    log = _options.with_rest(log, u_before)
    _options.require_consistent(options, log)
    try:
        return fitted(log, options, resources, fit)
    except OtherStructure:
        fresh = fitted(log, options, resources)
    assert fresh._training is not None and fit._training is not None
    if fresh.delays == fit.delays and fresh._training.feedthrough == fit._training.feedthrough:
        return fresh
    note = (
        "The new log shows another dead time than the fit had, or feedback where it had none. So "
        "this fit was made afresh."
    )
    return dataclasses.replace(fresh, notes=(*fresh.notes, note))


def resources_of(budget: Budget, n_jobs: Any, seed: Any, verbose: bool | int) -> SearchResources:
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

    return SearchResources(budget, Workers(n_jobs and int(n_jobs)), seed, say)
