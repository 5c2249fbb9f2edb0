"""Chooses and fits a predictor's filters, by least squares and cross-validation.

It learns from three kinds of free run: the final model's, which is too good; those of the folds'
models on their held-out samples, which are too poor; and runs that begin in the wrong state.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from keras_robust.certificates._linear import recursion_radius
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._records import FOLDS
from keras_robust.identification.fitting._workers import Deadline
from keras_robust.identification.grid._gaps import interpolated
from keras_robust.identification.prediction._kept_runs import KeptRuns, Stretch, rms_error
from keras_robust.identification.prediction._predictor import Predictor

_ORDERS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 20)
_HORIZON = 10  # Filters are judged at one step and at this many.
# A root is fitted up to the first size, and accepted up to the second.
_SLOWEST, _STABLE = 0.9995, 0.9999
# These give the number and the length of the runs that begin in the wrong state: for the last
# filter, and for the others.
_LONG_RESTARTS, _SHORT_RESTARTS = (10, 150), (200, 40)
_FOLLOWS = 0.8  # A filter must take up this share of a new level.
_MOST_ROWS, _MOST_COLUMNS = 6000, 250
_CLOSE = 1.5  # Filters are averaged if they score within this of the best, over √samples.
_RANK = 1e-9  # Directions that are weaker than this are left out.


class _Form(NamedTuple):
    """Which terms a filter has, beside each output's own past errors."""

    order: int
    has_others: bool  # If so, it reads the other outputs' past.
    has_inputs: bool
    # If this is "tied", it forecasts the free run's error. "free" allows any weights on the free
    # run, and "none" gives an ARX model.
    free_run: str


# Each kind says whether a filter reads the inputs, and how it reads the free run.
_KINDS = (False, "tied"), (True, "tied"), (True, "free"), (True, "none")
_ARX = _KINDS[-1:]


def _qr_factor(rows: np.ndarray) -> Any:
    return np.linalg.qr(rows, "r")


class _Rows:
    """Windows that reach `lags` back from a sample and `_HORIZON` ahead, on [y, g, u].

    Each window's outputs are raised or lowered by `levels`.
    """

    def __init__(
        self, groups: list[list[Stretch]], lags: int, levels: np.ndarray | float = 0.0
    ) -> None:
        windows, folds, known = [], [], []
        for stretches in groups:
            stride = sum(int(np.sum(one.folds >= 0)) for one in stretches) // _MOST_ROWS + 1
            for one in stretches:
                # A gap is bridged by what the errors on either side of it were.
                y = one.free + interpolated(one.y - one.free)
                signals = np.pad(np.hstack([y, one.free, one.tapped]), [(0, _HORIZON), (0, 0)])
                is_known = np.pad(~np.isnan(one.y), [(0, _HORIZON), (0, 0)])
                at = np.flatnonzero(one.folds >= 0)
                at = at[at >= lags][::stride]
                windows.append(signals[at[:, None] + np.arange(-lags, _HORIZON)])
                folds.append(one.folds[at])
                # A bridge that ends at the target would give the target away.
                is_fair = is_known[at] & (is_known[at - 1] | (is_known.mean(axis=0) < 0.2))
                known.append(np.stack([is_fair, is_known[at + _HORIZON - 1]], axis=1))
        self.windows, self.folds, self.known = map(np.concatenate, (windows, folds, known))
        self.lags, self.outputs = lags, self.known.shape[-1]
        signs = np.random.default_rng(0).choice([-1, 1], (len(self.folds), 1, self.outputs))
        self.windows[..., : self.outputs] += signs * levels
        past = self.windows[:, lags::-1].reshape(
            len(self.folds), (lags + 1) * self.windows.shape[2]
        )
        past = np.hstack([past, np.ones((len(past), 1))])
        # There is a triangular factor for each fold and output. It keeps the accuracy that a Gram
        # matrix loses.
        self._roots = [
            [_qr_factor(past[(self.folds == f) & k]) for k in self.known[:, 0].T]
            for f in range(FOLDS)
        ]
        self._joined: dict[tuple[int, int], np.ndarray] = {}

    def root(self, output: int, without: int) -> np.ndarray:
        if (output, without) not in self._joined:
            parts = [roots[output] for f, roots in enumerate(self._roots) if f != without]
            self._joined[output, without] = _qr_factor(np.vstack(parts))
        return self._joined[output, without]


def _terms(form: _Form, output: int, outputs: int, shape: tuple[int, int]) -> tuple:
    """Returns the form's terms as columns of weights on the flat window, and the weights that are
    fixed.
    """
    places = np.arange(shape[0] * shape[1]).reshape(shape)[: form.order + 1]
    units = np.eye(shape[0] * shape[1] + 1)
    read = np.arange(outputs) if form.has_others else np.array([output])
    of_y, of_free = units[:, places[1:, read].ravel()], units[:, places[:, outputs + read].ravel()]
    terms = [of_y - of_free[:, len(read) :] if form.free_run == "tied" else of_y, units[:, -1:]]
    if form.free_run == "free":
        terms.append(of_free)
    if form.has_inputs:
        terms.append(units[:, places[:, 2 * outputs :].ravel()])
    fixed = units[:, outputs + output] * (form.free_run != "none")
    return np.hstack(terms), fixed


def _solve(root: np.ndarray, terms: np.ndarray, fixed: np.ndarray, output: int) -> np.ndarray:
    """Returns the flat weights, `fixed` plus the best mix of the terms."""
    target = root[:, output] - root @ fixed
    mix = scipy.linalg.lstsq(root @ terms, target, _RANK, lapack_driver="gelsy")[0]
    return fixed + terms @ mix


def _with_stable_roots(
    root: np.ndarray, terms: np.ndarray, fixed: np.ndarray, output: int, order: int
) -> np.ndarray:
    """Fits a stable filter of one output's own past, whose lags are the first terms.

    Roots that are too slow are pinned just inside the circle, and the rest is fitted again.
    """
    lags, pinned = terms[:, :order], np.ones(1)
    places = lags.argmax(axis=0)
    for _ in range(order):
        # The polynomial is the pinned factor, times one whose coefficients are free.
        product = -scipy.linalg.convolution_matrix(pinned, order + 2 - len(pinned))[1:]
        free = np.hstack([lags @ product[:, 1:], terms[:, order:]])
        flat = _solve(root, free, fixed + lags @ product[:, 0], output)
        roots = np.roots(np.polydiv(np.r_[1, -flat[places]], pinned)[0])
        if not (slow := roots[abs(roots) > _SLOWEST]).size:
            return flat
        # Each is a little further in than the last, since a repeated root is sensitive to rounding.
        radius = _SLOWEST ** len(pinned) * 0.9999
        pinned = np.convolve(pinned, np.poly(slow / abs(slow) * radius).real)
    if order:
        terms, fixed = terms[:, order:], fixed - lags @ pinned[1:]
    return _solve(root, terms, fixed, output)


def _fitted(rows: _Rows, form: _Form, without: int) -> np.ndarray:
    """Returns flat weights for each output, as columns, with the constant last."""
    shape, outputs, columns = (rows.lags + 1, rows.windows.shape[2]), rows.outputs, []
    for k in range(outputs):
        terms, fixed = _terms(form, k, outputs, shape)
        given = rows.root(k, without), terms, fixed, k
        columns.append(
            _solve(*given) if form.has_others else _with_stable_roots(*given, form.order)
        )
    return np.stack(columns, axis=1)


def _radius(flat: np.ndarray, shape: tuple[int, int], order: int) -> float:
    outputs = flat.shape[1]
    return recursion_radius(flat[:-1].reshape(*shape, outputs)[1 : order + 1, :outputs])


def _errors(rows: _Rows, flat: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Returns the errors one step ahead and at the horizon.

    Their shape is (rows, 2, outputs), and they are zero where unknown.
    """
    windows, lags, outputs = rows.windows[chosen], rows.lags, rows.outputs
    truth = windows[:, [lags, -1], :outputs]
    weights = flat[:-1].reshape(lags + 1, -1, outputs)[::-1].reshape(-1, outputs)
    for step in range(_HORIZON):
        window = windows[:, step : step + lags + 1].reshape(len(windows), len(weights))
        windows[:, step + lags, :outputs] = window @ weights + flat[-1]
    return (windows[:, [lags, -1], :outputs] - truth) * rows.known[chosen]


def _score(rows: _Rows, form: _Form) -> float:
    """Returns the mean log of the held-out errors. It is infinite if the filter is not stable."""
    shape = rows.lags + 1, rows.windows.shape[2]
    if not _radius(_fitted(rows, form, FOLDS), shape, form.order) < _STABLE:
        return np.inf
    errors = [_errors(rows, _fitted(rows, form, f), rows.folds == f) for f in range(FOLDS)]
    squares = np.sum(np.concatenate(errors) ** 2, axis=0) / np.maximum(rows.known.sum(axis=0), 1)
    return float(np.mean(np.log(squares + 1e-20)) / 2)


class _Limits(NamedTuple):
    near: float  # Scores that differ by less are a tie.
    deadline: Deadline  # Once it has passed, no higher order is tried.


class _Filter(NamedTuple):
    weights: np.ndarray  # Its shape is (order + 1, channels, outputs).
    constants: np.ndarray
    errors: np.ndarray

    @property
    def order(self) -> int:
        return len(self.weights) - 1


def _best(rows: _Rows, orders: list[int], limits: _Limits, kinds: tuple = _KINDS) -> _Filter:
    """Returns the mean of the forms that score near the best.

    Orders rise until that no longer pays.
    """
    shape, scores, paid = (rows.lags + 1, rows.windows.shape[2]), dict[_Form, float](), orders[0]
    for order in orders:
        before = min(scores.values(), default=np.inf)
        choices = [False, True] if rows.outputs > 1 and order > 0 else [False]
        for has_others in choices:
            forms = [_Form(order, has_others, *kind) for kind in (kinds if order else kinds[:1])]
            scores |= {form: _score(rows, form) for form in forms}
        paid = order if min(scores.values()) < before - limits.near / 10 else paid
        if order >= 4 * max(paid, 2) or (order >= 2 and limits.deadline.is_past):
            break
    ranked = sorted((form for form in scores if form.order <= paid), key=scores.__getitem__)
    each = [
        _fitted(rows, form, FOLDS)
        for form in ranked
        if scores[form] <= scores[ranked[0]] + limits.near
    ]
    flat = np.mean(each, axis=0)
    flat = flat if _radius(flat, shape, paid) < _STABLE else each[0]
    squares = np.sum(_errors(rows, flat, rows.folds >= 0)[:, 0] ** 2, axis=0)
    errors = np.sqrt(squares / np.maximum(rows.known[:, 0].sum(axis=0), 1))
    return _Filter(flat[:-1].reshape(*shape, -1)[: paid + 1], flat[-1], errors)


def _error(rows: _Rows, one: _Filter) -> float:
    """Returns the mean log of its errors on these rows."""
    weights = np.pad(one.weights, [(0, rows.lags - one.order), (0, 0), (0, 0)])
    flat = np.vstack([weights.reshape(-1, rows.outputs), one.constants])
    squares = np.sum(_errors(rows, flat, rows.folds >= 0) ** 2, axis=0)
    return float(np.mean(np.log(squares + 1e-20)) / 2)


def _following(
    groups: list[list[Stretch]], orders: list[int], limits: _Limits, kinds: tuple
) -> _Filter:
    """Fits the best filter that follows a level. A plant will shift, even if its log did not."""
    found = _best(_Rows(groups, orders[-1]), orders, limits, kinds)
    outputs = len(found.constants)
    lags_behind = np.diag(found.weights[:, :outputs].sum(axis=0)) < _FOLLOWS
    if not lags_behind.any():
        return found
    levels = lags_behind * np.minimum(rms_error(groups[0]), found.errors)
    return _best(_Rows(groups, orders[-1], levels), orders, limits, kinds)


def _lasting(kept_runs: KeptRuns, model: ProvenREN, orders: list[int], limits: _Limits) -> _Filter:
    """Fits the filter that is used once a run has settled.

    ARX needs no model, so it is the plain rival, and wins a tie on the held-out runs.
    """
    arx = _following([kept_runs.fitted], orders, limits, _ARX)
    groups = [*kept_runs, kept_runs.restarted(model, *_LONG_RESTARTS)]
    found = _following(groups, orders, limits, _KINDS)
    held_out = _Rows([kept_runs.held_out], orders[-1])
    return found if _error(held_out, found) < _error(held_out, arx) - limits.near else arx


def learn(kept_runs: KeptRuns, model: ProvenREN, deadline: Deadline) -> Predictor:
    """Fits the lasting filter, and shorter ones for the first samples of a run."""
    nu, _, _, ny = model.sizes
    lengths, channels = [len(one.y) for one in kept_runs.fitted], 2 * ny + nu
    most = min(max(lengths) // 3, sum(lengths) // (3 * channels), _MOST_COLUMNS // channels)
    orders = [n for n in _ORDERS if n <= (min(most, 4) if deadline.is_past else most) or n <= 1]
    limits = _Limits(_CLOSE / np.sqrt(sum(lengths)), deadline)
    last = _lasting(kept_runs, model, orders, limits)
    restarts = kept_runs.restarted(model, *_SHORT_RESTARTS)
    ladder: dict[int, _Filter] = {}
    for k, (first, end) in enumerate(zip(orders, orders[1:], strict=False)):
        # This filter is used early in a run, so it learns from just those samples of the restarts.
        early = []
        for one in restarts:
            is_early = (first <= np.arange(len(one.y))) & (np.arange(len(one.y)) < end)
            early.append(one._replace(folds=np.where(is_early, np.maximum(one.folds, 0), -1)))
        has_settled = np.all(rms_error(early) < 1.5 * rms_error(kept_runs.fitted))
        if first >= last.order and (has_settled or deadline.is_past):
            break
        candidates = sorted({0, min(last.order, first), *orders[max(k - 1, 0) : k + 1]})
        ladder[first] = _best(_Rows([kept_runs.fitted, early], first), candidates, limits)
    ladder[orders[len(ladder)]] = last
    weights = [
        np.pad(one.weights, [(0, max(ladder) - one.order), (0, 0), (0, 0)])
        for one in ladder.values()
    ]
    _, constants, errors = zip(*ladder.values(), strict=True)
    return Predictor(*map(np.array, ([*ladder], weights, constants, errors)))
