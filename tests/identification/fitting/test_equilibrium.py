import numpy as np

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting import _equilibrium
from keras_robust.identification.fitting._linear_start import free_entries
from keras_robust.identification.fitting._refinement import run_from_zero
from tests.helpers import assert_close, normal, once

FREE = free_entries((2, 3, 4, 2), feedthrough=True)
MODEL = ProvenREN(0.25 * normal(9, 10, dtype="float64") * FREE, np.eye(3), np.ones(4))
U, DIRECTION = np.array([1.5, -0.7]), np.array([1.0, 0.0])


def settled(G, u):
    return run_from_zero(MODEL._replace(G=G), np.tile(u, (500, 1)))[-1]


def gain(G):
    return (settled(G, U + 1e-4 * DIRECTION) - settled(G, U - 1e-4 * DIRECTION)) / 2e-4


@once
def test_rest_and_its_slopes_agree_with_a_long_run():
    resting = _equilibrium.from_rest(MODEL, U)[0]
    assert_close(run_from_zero(resting, np.tile(U, (2, 1))), np.tile(settled(MODEL.G, U), (2, 1)))
    assert_close(_equilibrium.static_gains(MODEL, U) @ DIRECTION, gain(MODEL.G), 1e-6)
    change = 1e-4 * normal(9, 10, seed=1, dtype="float64") * FREE
    found = np.tensordot(_equilibrium.static_gain_slopes(MODEL, U, DIRECTION), change)
    assert_close(found / 1e-4, (gain(MODEL.G + change) - gain(MODEL.G - change)) / 2e-4, 1e-4)
