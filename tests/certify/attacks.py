"""Attacks on a bound and on a radius. They only call the model, and need no gradients.

`python -m tests.certify.attacks FIRST COUNT` attacks that many generated models.
"""

import collections
import functools
import sys
import warnings

import keras
import numpy as np

import keras_robust as kr
from tests.certify.graphs import Generator
from tests.helpers import numpy


class Sampled:
    """A model as a function between rows of numbers, with its free sizes fixed."""

    def __init__(self, model, shapes):
        self.model, self.shapes = model, shapes
        lengths = [int(np.prod(shape)) for shape in shapes]
        self.edges, self.size = np.cumsum(lengths)[:-1], sum(lengths)
        self.whole = np.repeat(["int" in x.dtype for x in model.inputs], lengths)

    def allowed(self, rows):
        return np.where(self.whole, np.round(rows), rows).astype("float32").astype("float64")

    def inputs(self, rows):
        parts = zip(np.split(rows, self.edges, 1), self.shapes, self.model.inputs, strict=True)
        arrays = [part.reshape(-1, *shape).astype(x.dtype) for part, shape, x in parts]
        if isinstance(self.model, keras.Sequential):
            return arrays[0]
        return keras.tree.pack_sequence_as(self.model.input, arrays)

    def __call__(self, rows):
        outputs = keras.tree.flatten(numpy(self.model(self.inputs(rows), training=False)))
        return np.hstack([y.reshape(len(rows), -1) for y in outputs])

    def jacobians(self, points, step=0.05):
        """By differences, with shape (points, inputs, outputs)."""
        steps = np.where(self.whole, 1, step)
        rows = points[:, None] + np.vstack([np.zeros(self.size), np.diag(steps)])
        y = self(rows.reshape(-1, self.size)).reshape(len(points), self.size + 1, -1)
        return np.nan_to_num((y[:, 1:] - y[:, :1]) / steps[:, None])

    def points(self, rng):
        """Small, ordinary and large ones, and one with a peak for max pooling to copy."""
        points = rng.normal(size=(4, self.size)) * np.array([[0.1], [1], [4], [0.1]])
        points[3, rng.integers(self.size)] = 3
        return self.allowed(points)


def at_several_sizes(model, rng, tries=6):
    """The model at each of some sizes that it accepts. Those of 1 are where broadcasts happen."""
    seen = []
    for _ in range(tries):
        free = [int(n) for n in rng.choice([1, 1, 2, 3, 4, 7, 16], 2)]
        shapes = [tuple(n or free[rng.random() < 0.3] for n in x.shape[1:]) for x in model.inputs]
        if shapes not in seen and sum(map(np.prod, shapes)) <= 130:
            seen.append(shapes)
            function = Sampled(model, shapes)
            try:
                outputs = function(function.points(rng))
            except Exception:
                continue
            if outputs.size:
                yield function


def largest_secant(function, rng, norm=2):
    """The largest gain between two inputs that is found, less an allowance for rounding."""
    points = function.points(rng)
    slopes = function.jacobians(points)
    left = np.linalg.svd(slopes, full_matrices=False).U[:, :, 0]
    if norm == 1:
        left = np.eye(function.size)[abs(slopes).sum(2).argmax(1)]
    elif norm == np.inf:
        left = np.sign(slopes[range(len(points)), :, abs(slopes).sum(1).argmax(1)])
    directions = np.vstack([left, -left, rng.normal(size=points.shape)])
    starts = np.tile(points, (9, 1))
    ends = function.allowed(starts + np.vstack([s * directions for s in (0.03, 0.3, 3)]))
    # In two batches, so that samples which affect one another show up too.
    before, after = function(starts), function(ends)
    rise, run = (np.linalg.norm(x, norm, axis=1) for x in (after - before, ends - starts))
    noise = 2e-5 * (1 + np.linalg.norm(before, norm, axis=1))
    return np.nanmax(np.maximum(rise - noise, 0) / np.maximum(run, 1e-9), initial=0)


def class_changes_within(function, points, radii, threshold, rng):
    """Whether some point's class can be changed from inside its radius."""

    def classes(y):
        return y[:, 0] > threshold if y.shape[1] == 1 else y.argmax(1)

    outputs, slopes = function(points), function.jacobians(points)
    for point, y, slope, radius in zip(
        points, outputs, slopes, np.minimum(radii, 1e3), strict=True
    ):
        toward = np.hstack([slope, -slope, slope - slope[:, [y.argmax()]]]).T
        directions = np.vstack([toward, rng.normal(size=(8, len(point)))]) * ~function.whole
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-30
        reach = max(0.99 * radius - 1e-4, 0)
        tried = function.allowed(point + np.vstack([reach * directions, reach * directions / 2]))
        if reach and (classes(function(tried)) != classes(y[None])).any():
            return True
    return False


def attack(seed):
    """Says whether one generated model's certificates were "refused", "held" or "false"."""
    with warnings.catch_warnings(action="ignore"):
        generator, is_classifier = Generator(seed), seed % 3 == 0
        model, threshold = generator.model(is_classifier)
        if is_classifier:
            return attack_radii(model, generator.rng, threshold)
        return attack_bound(model, generator.rng, generator.norm)


def _or_refusal(certify):
    try:
        return certify()
    except ValueError as error:
        assert "is proven for" in str(error), error
        return None


def attack_bound(model, rng, norm=2):
    bound, result = _or_refusal(lambda: kr.lipschitz_bound(model, norm=norm)), "unusable"
    if bound is None:
        return "refused"
    if rng.random() < 0.5 and norm == 2:
        loose, bound = bound, kr.lipschitz_bound(model, tight=True)
        assert bound <= loose
    for function in at_several_sizes(model, rng):
        if largest_secant(function, rng, norm) > bound * (1 + 1e-3):
            return "false"
        result = "held"
    return result


def attack_radii(model, rng, threshold):
    result = "unusable"
    for function in at_several_sizes(model, rng, tries=2):
        points = function.points(rng)
        radii = _or_refusal(functools.partial(kr.certified_radius, model, function.inputs(points)))
        if radii is None:
            return "refused"
        if rng.random() < 0.5:
            loose, radii = radii, kr.certified_radius(model, function.inputs(points), tight=True)
            assert (radii >= loose).all()
        if class_changes_within(function, points, radii, threshold, rng):
            return "false"
        result = "held"
    return result


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    keras.config.disable_traceback_filtering()
    tally = collections.Counter()
    for seed in range(first, first + count):
        try:
            result = attack(seed)
        except Exception as error:
            result = f"raised {type(error).__name__}"
        tally[result] += 1
        if result not in ("held", "refused", "unusable") or seed % 1000 == 999:
            print(seed, result, dict(tally), flush=True)
    print(dict(tally))
