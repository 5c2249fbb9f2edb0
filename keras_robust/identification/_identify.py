"""`identify`."""

import time
from typing import Any

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.certify._verify import verify
from keras_robust.dynamics import kernel
from keras_robust.families import _ren_arrays
from keras_robust.families._ren_arrays import ProvenREN
from keras_robust.families._supply import Guarantee
from keras_robust.identification._fit import Fit, keras_model
from keras_robust.identification.fitting._first_state import StatePrior
from keras_robust.identification.fitting._records import Data, Scaling, as_records, scaling_of
from keras_robust.identification.fitting._refinement import Refinement
from keras_robust.identification.fitting._search import Search


def identify(
    u: Any,
    y: Any,
    state_units: int | None = None,
    neurons: int | None = None,
    guarantee: Guarantee | None = None,
    max_seconds: float = 600,
    seed: int = 0,
    verbose: bool | int = True,
) -> Fit:
    """Fits a contracting REN to measured inputs and outputs, in their own units.

    It starts from a linear model and refines the free run by Levenberg–Marquardt, after Paduart et
    al. (2010). Every iterate is certified. Ctrl-C returns the best model so far.

    Args:
        u: The inputs, of shape `(samples,)` or `(samples, channels)`, or a list of such arrays.
        y: The outputs at the same samples. NaN marks one that is missing.
        state_units: The size of the state. By default it is chosen on held-out samples.
        neurons: The number of neurons, chosen likewise. If neither size is given, the result is
            the mean of several fits, as one larger REN.
        guarantee: A `Lipschitz`, `Passive` or `IQC` for the model to meet, in the data's units.
        max_seconds: The time allowed. If it runs out, the result can depend on the machine.
        seed: Seed of the neurons' first weights.
        verbose: Whether to show progress.

    Returns:
        A fit, with the Keras `model`, and `simulate(u, y_start=None)`. Print it for a report.

    Example:

    >>> u = np.random.default_rng(0).normal(size=300)
    >>> y = np.convolve(np.tanh(u), 0.5 ** np.arange(20))[:300]
    >>> fit = keras_robust.identify(u, y, state_units=1, neurons=2, max_seconds=20, verbose=False)
    >>> fit.simulate(u, y_start=y[:10]).shape
    (300,)
    """
    began = time.monotonic()
    (inputs, _), (outputs, several) = as_records("u", u), as_records("y", y, allow_missing=True)
    if [*map(len, inputs)] != [*map(len, outputs)]:
        raise ValueError(
            "Expected `u` and `y` to have the same length, in each record, with samples along axis "
            f"0. Received: lengths of u={[*map(len, inputs)]}, lengths of y={[*map(len, outputs)]}"
        )
    states = None if state_units is None else _arguments.integer("state_units", state_units)
    neurons = None if neurons is None else _arguments.integer("neurons", neurons, 0)
    seconds, seed = (
        _arguments.positive("max_seconds", max_seconds),
        _arguments.integer("seed", seed, 0),
    )
    if not isinstance(guarantee, Guarantee | None):
        raise _arguments.refuse("guarantee", guarantee, "None, `Lipschitz`, `Passive` or `IQC`")
    of_u, of_y = (
        scaling_of(*pair, guarantee is not None) for pair in (("u", inputs), ("y", outputs))
    )
    scaled = guarantee and guarantee._rescaled(float(of_u.scale[0] / of_y.scale[0]))
    if not kernel.is_installed():
        raise ImportError(
            "`identify` needs Numba, which comes with the extra of each backend, such as "
            f"`keras_robust[{keras.backend.backend()}]`."
        )

    def say(message: str) -> None:
        if verbose:
            print(f"{time.monotonic() - began:4.0f} s  {message}", flush=True)

    data = Data.of([*map(of_u.remove, inputs)], [*map(of_y.remove, outputs)])
    search, notes = Search(data, scaled, seconds, seed, say), []
    try:
        search.run(states, neurons)
    except KeyboardInterrupt:
        notes.append("The fit was interrupted. This is the best model so far.")
    if search.ran_out_of_time:
        notes.append("Time ran short. A larger `max_seconds` may give a better model.")
    members, tested, linear = search.results()
    if not members:
        raise KeyboardInterrupt
    held_out, linear_rmse = (
        np.sqrt(np.mean([fit.held_out_squares for fit in fits], axis=0))
        for fits in (tested, linear)
    )
    members = members if states is None and neurons is None else members[:1]
    fitted = _ren_arrays.average([fit.best.model for fit in members])
    T, prior = _coordinates(fitted, members)
    model = keras_model(fitted.in_coordinates(T), scaled, of_u, of_y)
    if not (report := verify(model)).ok:
        raise ValueError(f"The identified model fails its certificate in float32:\n{report}")
    system = _in_units(linear[0], of_u, of_y)
    # One bad fold may only hold a rare event, such as an overflow. A wrong model fails on most.
    typical = np.sqrt(np.median([fit.held_out_squares for fit in tested], axis=0))
    notes += _doubts(search, data, typical, system[0], guarantee)
    summary = "A contracting REN with {} states and {} neurons".format(*fitted.sizes[1:3])
    summary += f" (the mean of {len(members)} fits)" * (len(members) > 1)
    summary += f", meeting {guarantee}" * (guarantee is not None)
    summary += f", from {len(data):,} samples in {time.monotonic() - began:.0f} s."
    errors = held_out * of_y.scale, linear_rmse * of_y.scale
    is_flat = np.ndim(y[0] if several else y) == 1
    return Fit(model, *errors, system, tuple(notes), summary, (of_u, of_y), prior, is_flat)


def _in_units(linear: Refinement, of_u: Scaling, of_y: Scaling) -> tuple[np.ndarray, ...]:
    m, to_y = linear.best.model.blocks(), of_y.scale[:, None]
    return m["A"], m["B2"] / of_u.scale, to_y * m["C2"], to_y * m["D22"] / of_u.scale


def _coordinates(fitted: ProvenREN, members: list[Refinement]) -> tuple[np.ndarray, StatePrior]:
    """A map to states with P = I, and their mean and deviation in the data.

    They are uncorrelated too, so that in float32 no small state hides in a large one's rounding.
    """
    states = np.hstack([fit.states for fit in members])
    root = np.linalg.cholesky(fitted.P).T
    values, vectors = np.linalg.eigh(root @ np.atleast_2d(np.cov(states.T)) @ root.T)
    T = vectors.T @ root
    return T, StatePrior(T @ states.mean(axis=0), np.diag(np.sqrt(np.maximum(values, 0))))


def _doubts(
    search: Search, data: Data, held_out: np.ndarray, A: np.ndarray, guarantee: Guarantee | None
) -> list[str]:
    notes, relative = [], held_out / data.output_spread
    # What can be predicted one step ahead, and not by a free run, is more than white noise.
    if np.any((relative > 0.25) & (relative > 2 * search.autoregressions[0].error)):
        causes = f"it may break {guarantee}, or " * (guarantee is not None)
        notes.append(
            "No contracting model fits this plant well: the typical held-out error is "
            f"{relative.max():.0%} of the output's deviation. Check whether {causes}it is "
            "unstable, oscillates by itself, has several equilibria, or has an unmeasured input."
        )
    if (1 - max(abs(np.linalg.eigvals(A)))) * max(len(r.u) for r in data.records) < 2:
        notes.append(
            "The slowest pole barely decays within a record. If the plant integrates or is "
            "unstable, no contracting model is right over longer times. For an integrator, fit the "
            "output's differences instead."
        )
    return notes
