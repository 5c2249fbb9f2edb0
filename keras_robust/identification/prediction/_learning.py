"""Chooses and fits a predictor's filters, by least squares and cross-validation.

It learns from three kinds of free run: the final model's, which is too good; those of the folds'
models on their held-out samples, which are too poor; and runs that begin in the wrong state.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from keras_robust.certificates._linear import recursion_radius
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.cleaning._gaps import interpolated
from keras_robust.identification.fitting._records import FOLDS
from keras_robust.identification.prediction._evidence import Evidence, Stretch
from keras_robust.identification.prediction._predictor import Predictor

_ORDERS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 20)
_HORIZON = 10  # Filters are judged at one step and at this many.
_SLOWEST = 0.9995
_MOST_ROWS, _MOST_COLUMNS = 6000, 250
_CLOSE = 1.5  # Filters are averaged if they score within this of the best, over √samples.
_RANK = 1e-9  # Directions that are weaker than this are left out.


class _Form(NamedTuple):
    """Which terms a filter has, beside each output's own past errors."""

    order: int
    has_others: bool  # The other outputs' past.
    has_inputs: bool
    free_run: str  # "tied": it forecasts the error. "free": any weights. "none": it is ARX.


class _Rows:
    """Windows that reach `lags` back from a sample and `_HORIZON` ahead, on [y, g, u]."""

    def __init__(self, groups: list[list[Stretch]], lags: int) -> None:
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
        past = self.windows[:, lags::-1].reshape(
            len(self.folds), (lags + 1) * self.windows.shape[2]
        )
        past = np.hstack([past, np.ones((len(past), 1))])
        # For each fold and output. Triangular factors keep the accuracy that a Gram matrix loses.
        self._roots = [
            [np.linalg.qr(past[(self.folds == f) & k], "r") for k in self.known[:, 0].T]
            for f in range(FOLDS)
        ]
        self._joined: dict[tuple[int, int], np.ndarray] = {}

    def root(self, output: int, without: int) -> np.ndarray:
        if (output, without) not in self._joined:
            parts = [roots[output] for f, roots in enumerate(self._roots) if f != without]
            self._joined[output, without] = np.linalg.qr(np.vstack(parts), "r")
        return self._joined[output, without]


def _terms(form: _Form, output: int, outputs: int, shape: tuple[int, int]) -> tuple:
    """The form's terms as columns of weights on the flat window, and the weights that are fixed."""
    places = np.arange(shape[0] * shape[1]).reshape(shape)[: form.order + 1]
    units = np.eye(shape[0] * shape[1] + 1)
    read = np.arange(outputs) if form.has_others else np.array([output])
    of_y, of_free = units[:, places[1:, read].ravel()], units[:, places[:, outputs + read].ravel()]
    terms = [of_y - of_free[:, len(read) :] if form.free_run == "tied" else of_y, units[:, -1:]]
    terms += [of_free] * (form.free_run == "free")
    terms += [units[:, places[:, 2 * outputs :].ravel()]] * form.has_inputs
    fixed = units[:, outputs + output] * (form.free_run != "none")
    return np.hstack(terms), fixed


def _solve(root: np.ndarray, terms: np.ndarray, fixed: np.ndarray, output: int) -> np.ndarray:
    """The flat weights, `fixed` plus the best mix of the terms."""
    target = root[:, output] - root @ fixed
    mix = scipy.linalg.lstsq(root @ terms, target, _RANK, lapack_driver="gelsy")[0]
    return fixed + terms @ mix


def _with_stable_roots(
    root: np.ndarray, terms: np.ndarray, fixed: np.ndarray, output: int, order: int
) -> np.ndarray:
    """For a filter of one output's own past, whose lags are the first terms.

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
    return (
        _solve(root, terms[:, order:], fixed - lags @ pinned[1:], output)
        if order
        else _solve(root, terms, fixed, output)
    )


def _fitted(rows: _Rows, form: _Form, without: int) -> np.ndarray:
    """Flat weights for each output, as columns, with the constant last."""
    shape, outputs, columns = (rows.lags + 1, rows.windows.shape[2]), rows.outputs, []
    for k in range(outputs):
        given = rows.root(k, without), *_terms(form, k, outputs, shape), k
        columns.append(
            _solve(*given) if form.has_others else _with_stable_roots(*given, form.order)
        )
    return np.stack(columns, axis=1)


def _radius(flat: np.ndarray, shape: tuple[int, int], order: int) -> float:
    outputs = flat.shape[1]
    return recursion_radius(flat[:-1].reshape(*shape, outputs)[1 : order + 1, :outputs])


def _errors(rows: _Rows, flat: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Of shape (rows, 2, outputs): one step ahead and at the horizon, and zero where unknown."""
    windows, lags, outputs = rows.windows[chosen], rows.lags, rows.outputs
    truth = windows[:, [lags, -1], :outputs]
    weights = flat[:-1].reshape(lags + 1, -1, outputs)[::-1].reshape(-1, outputs)
    for step in range(_HORIZON):
        window = windows[:, step : step + lags + 1].reshape(len(windows), len(weights))
        windows[:, step + lags, :outputs] = window @ weights + flat[-1]
    return (windows[:, [lags, -1], :outputs] - truth) * rows.known[chosen]


def _score(rows: _Rows, form: _Form) -> float:
    """The mean log of the held-out errors. It is infinite if the filter is not stable."""
    shape = rows.lags + 1, rows.windows.shape[2]
    if not _radius(_fitted(rows, form, FOLDS), shape, form.order) < 1 - 1e-4:
        return np.inf
    errors = [_errors(rows, _fitted(rows, form, f), rows.folds == f) for f in range(FOLDS)]
    squares = np.sum(np.concatenate(errors) ** 2, axis=0) / np.maximum(rows.known.sum(axis=0), 1)
    return float(np.mean(np.log(squares + 1e-20)) / 2)


def learn(evidence: Evidence, model: ProvenREN) -> Predictor:
    nu, _, _, ny = model.sizes
    lengths, channels = [len(one.y) for one in evidence.fitted], 2 * ny + nu
    most = min(max(lengths) // 3, sum(lengths) // (3 * channels), _MOST_COLUMNS // channels)
    orders = [order for order in _ORDERS if order <= max(most, 1)]
    groups = [evidence.fitted, evidence.held_out, evidence.restarted(model)]
    rows = _Rows(groups, orders[-1])
    shape = orders[-1] + 1, channels
    near = _CLOSE / np.sqrt(sum(lengths))
    kinds = [(False, "tied"), (True, "tied"), (True, "free"), (True, "none")]
    scores: dict[_Form, float] = {}
    ladder: list[tuple[int, np.ndarray]] = []
    for order in orders:
        best = min(scores.values(), default=np.inf)
        for has_others in [False, True][: 1 + (ny > 1 and order > 0)]:
            for kind in kinds if order else kinds[:1]:
                scores[_Form(order, has_others, *kind)] = _score(
                    rows, _Form(order, has_others, *kind)
                )
        if min(scores.values()) < best - near / 10:
            close = sorted(
                (f for f in scores if scores[f] <= min(scores.values()) + near),
                key=scores.__getitem__,
            )
            each = [_fitted(rows, form, FOLDS) for form in close]
            mean = np.mean(each, axis=0)
            ladder.append((order, mean if _radius(mean, shape, order) < 1 - 1e-4 else each[0]))
        elif order >= 4 * max(ladder[-1][0], 2):
            break
    needs, flats = map(np.array, zip(*ladder, strict=True))
    weights = flats[:, :-1].reshape(len(needs), *shape, ny)[:, : needs[-1] + 1]
    squares = [np.sum(_errors(rows, flat, rows.folds >= 0)[:, 0] ** 2, axis=0) for flat in flats]
    errors = np.sqrt(squares / np.maximum(rows.known[:, 0].sum(axis=0), 1))
    return Predictor(needs, weights, flats[:, -1], errors)
