"""Model predictive control of the four tanks, with CasADi and IPOPT."""

from typing import Any

import casadi
import numpy as np

import keras_robust
from helpers import four_tanks
from helpers.four_tanks import LIMITS, MOVE_WEIGHT, Controller, Moment

BLOCKS = 1, 1, 1, 1, 2, 2, 3, 4, 5  # A plan holds each of its moves for so many samples.
HORIZON = sum(BLOCKS)
_QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}


class Planner:
    """Plans for a model (x, u) → (x_next, y), whose outputs are corrected by given offsets."""

    def __init__(self, model: casadi.Function) -> None:
        moves, first = casadi.SX.sym("u", 2, len(BLOCKS)), casadi.SX.sym("x", model.size1_in(0))
        last, set_point, offset = (casadi.SX.sym(name, 2) for name in ("last", "r", "offset"))
        x, cost = first, MOVE_WEIGHT * casadi.sumsqr(casadi.diff(casadi.horzcat(last, moves), 1, 1))
        for block in np.repeat(range(len(BLOCKS)), BLOCKS).tolist():
            x, y = model(x, moves[:, block])
            cost += casadi.sumsqr(y + offset - set_point)
        known = casadi.vertcat(first, last, set_point, offset)
        problem = {"x": casadi.vec(moves), "p": known, "f": cost}
        self._solve = casadi.nlpsol("plan", "ipopt", problem, _QUIET | {"ipopt.tol": 1e-5})
        self._plan = np.tile(LIMITS.mean(0), len(BLOCKS))

    def __call__(self, state: np.ndarray, set_point: np.ndarray, offset: np.ndarray) -> np.ndarray:
        known = np.concatenate([state, self._plan[:2], set_point, offset])
        low, high = np.tile(LIMITS, len(BLOCKS))
        self._plan = self._solve(x0=self._plan, p=known, lbx=low, ubx=high)["x"].full().ravel()
        return np.clip(self._plan[:2], *LIMITS)


def with_true_plant() -> Controller:
    """It knows the equations, all four levels and the present disturbance."""
    x, u = casadi.SX.sym("x", 6), casadi.SX.sym("u", 2)
    following = casadi.vertcat(*four_tanks.step(x, u, x[4:]), x[4:])
    plan = Planner(casadi.Function("tanks", [x, u], [following, x[:2]]))
    return lambda now: plan(np.append(now.levels, now.disturbance), now.set_point, np.zeros(2))


def with_linear_fit(fit: Any, mean_u: np.ndarray, mean_y: np.ndarray) -> Controller:
    """The model's present error is taken to last, which removes a steady offset."""
    A, B, C, D = fit.linear
    x, u = casadi.SX.sym("x", len(A)), casadi.SX.sym("u", 2)
    results = [A @ x + B @ (u - mean_u), C @ x + D @ (u - mean_u) + mean_y]
    model = casadi.Function("linear", [x, u], results)
    plan, state, valves = Planner(model), np.zeros(len(A)), mean_u

    def control(now: Moment) -> np.ndarray:
        nonlocal state, valves
        offset = now.measured - model(state, valves)[1].full().ravel()
        valves = plan(state, now.set_point, offset)
        state = model(state, valves)[0].full().ravel()
        return valves

    return control


def with_fit(fit: Any) -> Controller:
    """The tracker keeps the model's state. Its error is taken to last, as for the linear fit."""
    model, tracker = keras_robust.to_casadi(fit), fit.tracker()
    plan, valves = Planner(model), LIMITS.mean(0)

    def control(now: Moment) -> np.ndarray:
        nonlocal valves
        offset = now.measured - model(tracker.state, valves)[1].full().ravel()
        valves = plan(tracker.state, now.set_point, offset)
        tracker.update(valves, now.measured)
        return valves

    return control
