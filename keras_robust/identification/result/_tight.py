"""Makes the fit that `tighten` returns: chooses a point on the path, and proves its gains."""

import contextlib
import dataclasses

import numpy as np

from keras_robust.bounds._witnesses import find_gain, find_rate, scaled_ren
from keras_robust.families._guarantees import Lipschitz
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._equilibrium import resting_state
from keras_robust.identification.fitting._linear_start import with_neurons
from keras_robust.identification.fitting._problem import warm_up
from keras_robust.identification.fitting._records import Data
from keras_robust.identification.fitting._refinement import simulator_of
from keras_robust.identification.fitting._tightening import Tightening, centred, gain_found, stages
from keras_robust.identification.fitting._workers import SearchResources
from keras_robust.identification.prediction._kept_runs import rms_error
from keras_robust.identification.result._compaction import small_sizes, with_model
from keras_robust.identification.result._findings import Curve, Findings, Tight, TrainingState
from keras_robust.identification.result._model import current_ren
from keras_robust.identification.result._notes import of_size

# The price of a lower gain falls by this factor at each stage. The third stage's is the allowed
# loss. The stages before that lead the way, and may shrink the plant's true gain.
_FALL, _LEADING = 10**0.5, 2
_LOWEST_PRICE = 0.003
_LEAST_LOSS = 0.01
_CLEAR = 20.0  # Below this ratio of the output's variance to the error's, the prices are lower.
_SAFE = 0.15  # The price is at most this share of that ratio.
_UNSHRUNK = 0.99  # A leading stage may be kept if it still shows this much of the gain.
_NEAR = 0.1  # If no model is within the loss, the most accurate one may be exceeded by this.
# A fit to data with no noise counts as having this share of an output's deviation as its error.
_LEAST_ERROR = 1e-4
_SLACK = 1.001  # The claim is this much above the proven gain, so that float32 weights have room.


def _free_runs(fit: Findings, training: TrainingState) -> Data:
    """Returns the fit's own outputs, weighted by its errors.

    The measured ones would bring back the bias that a noise model kept out. A step test runs from
    rest, since a free first state could stand in for its gain.
    """
    model, stretches = current_ren(fit.model), training.kept_runs.fitted
    is_at_rest = training.rest is not None
    inputs, outputs = [one.tapped for one in stretches], [one.free for one in stretches]
    if is_at_rest:
        outputs = [
            simulator_of(model).run(model.G, u, resting_state(model, u[0]))[0] for u in inputs
        ]
    data = Data.of(inputs, outputs, [is_at_rest] * len(inputs))
    spread = np.maximum(data.output_spread, _LEAST_ERROR)
    weights = spread / np.maximum(rms_error(stretches), _LEAST_ERROR * spread)
    records = [record._replace(trust=record.trust * weights) for record in data.records]
    return Data(records, data.input_spread, spread)


def _starts(training: TrainingState, data: Data, seed: int) -> list[Tightening]:
    """Returns the best member, and the linear model with new neurons that have no large weights."""
    best, linear = training.members[0], training.linear
    models = [best]
    if len(best.Lambda):
        states, neurons = small_sizes(training) if len(training.members) > 1 else best.sizes[1:3]
        runs = (
            simulator_of(linear).run(linear.G, r.u, np.zeros(len(linear.P))) for r in data.records
        )
        along = np.vstack([signals[:, -len(linear.P) :] for _, signals in runs])
        sizes, rng = (max(states, len(linear.P)), neurons), np.random.default_rng(seed)
        models.append(with_neurons(linear, along, sizes, data, None, rng, training.feedthrough)[0])
    starts = []
    for model in models:
        with contextlib.suppress(np.linalg.LinAlgError):
            starts.append(Tightening(model, data, training.feedthrough))
    if not starts:
        raise ValueError("The model is too near to instability for any gain to be proven.")
    return starts


def _path(
    fit: Findings, training: TrainingState, loss: float, resources: SearchResources
) -> list[Tightening]:
    """Tightens in stages, to one past the first that is accurate enough.

    That shows what more would buy.
    """
    data = _free_runs(fit, training)
    # At a price p, it pays to shrink the response by p / `ratio`, and past 1/4, to erase it.
    ratio = float(np.mean(np.vstack([record.trust for record in data.records]) ** 2))
    price = max(loss, _LEAST_LOSS) * min(1, ratio / _CLEAR)
    highest = min(price * _FALL**_LEADING, _SAFE * ratio)
    count = max(round(np.log(highest / _LOWEST_PRICE) / np.log(_FALL)) + 1, _LEADING + 2)
    prices = highest / _FALL ** np.arange(count)
    path: list[Tightening] = []
    for stage in stages(_starts(training, data, resources.seed), [*prices], resources):
        resources.say(
            f"scaled gain {stage.best.model.gain:.3g}, at {stage.error - 1:.1%} more error"
        )
        path.append(stage)
        if len(path) > _LEADING + 1 and path[-2].error <= 1 + loss:
            break
    return path


def _chosen(curve: Curve, loss: float, limit: float) -> int:
    """Returns the lowest gain within the loss.

    If none is, it is among those near the most accurate.
    """
    errors, gains, is_allowed = curve.error, curve.proven, curve.proven <= limit
    if not is_allowed.any():
        raise ValueError("No small model was found that meets the guarantee. Raise `max_loss`.")
    if is_allowed[_LEADING:].any():
        is_allowed[0] = False
        is_allowed[1:_LEADING] &= curve.found[1:_LEADING] > _UNSHRUNK * curve.found[-1]
    least = errors[is_allowed].min()
    is_allowed &= errors <= (1 + loss if least <= 1 + loss else least * (1 + min(loss, _NEAR)))
    return int(np.argmin(np.where(is_allowed, gains, np.inf)))


def _proofs(fit: Findings, gain: float, curve: Curve) -> Tight:
    model, (of_u, of_y) = scaled_ren(fit.model), fit._scalings
    inputs, outputs = np.diag(of_u.scale), np.diag(1 / of_y.scale)
    scaled = whole = find_gain(model, of_u.scale, 1 / of_y.scale, gain)
    if np.ptp(of_u.scale) or np.ptp(of_y.scale):
        alike = np.full(len(inputs), inputs.max()), np.full(len(outputs), outputs.max())
        whole = find_gain(model, *alike, gain)
    pairs = [[scaled]]
    if len(inputs) * len(outputs) > 1:
        pairs = [[find_gain(model, u, y, gain) for u in inputs] for y in outputs]
    return Tight(whole, scaled, pairs, find_rate(model.ren), curve)


def tightened(
    fit: Findings, training: TrainingState, loss: float, resources: SearchResources
) -> Findings:
    promised = training.options.guarantee
    if not isinstance(promised, Lipschitz | None):
        raise ValueError(
            f"`tighten` would not keep this fit's guarantee, {promised}. For its gain, call "
            "`lipschitz_bound(fit, tight=True)`."
        )
    limit = fit.model.get_layer("ren").gamma if promised else np.inf
    warm_up()
    path = _path(fit, training, loss, resources)
    models = [centred(stage.best.model) for stage in path]
    errors, gains = np.array([s.error for s in path]), _SLACK * np.array([m.gain for m in models])
    found = [gain_found(stage.best.model, np.vstack(stage.best.signals)) for stage in path]
    curve = Curve(errors, gains, np.array(found), 0)
    k = _chosen(curve, loss, limit)

    def for_a_bound(gamma: float) -> ProvenREN:
        """Returns the proof for the supply −|Δy|²/γ + γ|Δu|², which is that of `Lipschitz`."""
        return ProvenREN(models[k].G, models[k].P / gamma, models[k].Lambda / gamma)

    gain = float(gains[k])
    new = with_model(
        fit, training, path[k].best._replace(model=for_a_bound(gain)), Lipschitz(gain), resources
    )
    assert new._training is not None
    notes = fit.notes
    if errors[k] > 1 + max(loss, _LEAST_LOSS):
        notes += (
            f"Tightening raised the error by {errors[k] - 1:.0%}, since no small model came within "
            "`max_loss`. For accuracy, keep the fit that it came from.",
        )
    if resources.budget.ran_out.is_set():
        notes += ("Time ran short in tightening. A larger `max_seconds` may give a lower gain.",)
    return dataclasses.replace(
        new,
        notes=notes,
        _summary=f"{of_size(*models[k].sizes[1:3])}, tightened to a low proven gain.",
        # A refit goes on from the member, under the guarantee that the user asked for.
        _training=new._training._replace(members=[for_a_bound(limit if promised else gain)]),
        _tight=_proofs(new, gain, curve._replace(chosen=k)),
    )
