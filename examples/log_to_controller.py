"""From a log of four coupled tanks to four controllers, each tried on the true plant."""

import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from helpers import common, four_tanks, predictive
from helpers.four_tanks import HOLD, LIMITS, MOVE_WEIGHT, SAMPLE_TIME, Controller, Moment, Scenario

import keras_robust

IDEAL = "MPC, true plant"
TIMER = """
#include <stdio.h>
#include <time.h>
#include "controller.h"
int main(void) {
    controller_state state;
    float input[CONTROLLER_INPUTS] = {10, 11, 12, 13}, output[CONTROLLER_OUTPUTS];
    controller_reset(&state);
    clock_t start = clock();
    for (int k = 0; k < 200000; ++k) controller_step(&state, input, output);
    printf("%g", (double)(clock() - start) / CLOCKS_PER_SEC / 200000);
    return 0;
}
"""


def pi_loops(gains: np.ndarray) -> Controller:
    """Each valve holds its own tank. Working in moves keeps the integrators from winding up."""
    valves, last = LIMITS.mean(0), np.zeros(2)

    def control(now: Moment) -> np.ndarray:
        nonlocal valves, last
        error = now.set_point - now.measured
        valves = np.clip(valves + gains[:2] * (error - last) + gains[2:] * error, *LIMITS)
        last = error
        return valves

    return control


def tuned_gains(scenario: Scenario, trials: int) -> np.ndarray:
    """Tuned on the true plant, which no user could afford."""

    def cost(logs: np.ndarray) -> float:
        return four_tanks.cost(*four_tanks.run(pi_loops(np.exp(logs)), scenario), scenario)

    start, options = np.log([0.1, 0.1, 0.02, 0.02]), {"maxfev": trials, "adaptive": True}
    return np.exp(scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options).x)


def trained_youla(
    fit: Any, residuals: np.ndarray, rng: np.random.Generator, epochs: int
) -> keras_robust.Youla:
    """It sees only the fit. What that leaves unexplained in the log serves as the disturbance."""
    count, holds = 1024, 4
    set_points = np.array([Scenario.draw(rng, holds).set_points for _ in range(count)])
    starts = rng.integers(0, len(residuals) - holds * HOLD, count)
    disturbances = residuals[starts[:, None] + np.arange(holds * HOLD)]
    disturbances += residuals.std(0) * rng.normal(size=(count, 1, 2))
    disturbances += 0.03 * np.cumsum(rng.normal(size=set_points.shape), axis=1)  # And a drift.
    # More noise than the sensors have keeps Q gentle, since the true plant is not the model.
    noise = 2 * four_tanks.NOISE * rng.normal(size=set_points.shape)

    def loss(r: Any, found: Any) -> Any:
        errors = (found[..., :2] - r)[:, HOLD:]
        moves = keras.ops.diff(found[:, HOLD - 1 :, 2:], axis=1)
        return keras.ops.sum(errors**2 + MOVE_WEIGHT * moves**2, axis=-1)

    parameter = keras_robust.RENCell(8, 32, 2, zero_output=True)
    loop = keras_robust.Youla(fit, parameter, input_limit=LIMITS, set_points=True)
    model = keras.Sequential([keras.Input((None, 6)), loop])
    model.compile(common.one_cycle_adam(0.002, epochs * count // 16, clipnorm=1.0), loss)
    given = np.concatenate([disturbances, noise, set_points], -1)
    model.fit(given, set_points, 16, epochs, verbose=0, callbacks=[common.progress(epochs)])
    return loop


def deployed(loop: keras_robust.Youla) -> Controller:
    runner = keras_robust.to_numpy(loop.cell)
    return lambda now: runner.step(np.concatenate([now.measured, now.set_point]))


def seconds_in_c(loop: keras_robust.Youla, out: Path) -> float | None:
    keras_robust.export_c(loop, out, "controller")
    if not shutil.which("cc"):
        return None
    (out / "timer.c").write_text(TIMER)
    subprocess.run(
        ["cc", "-O3", "timer.c", "controller.c", "-o", "timer", "-lm"], cwd=out, check=True
    )
    return float(subprocess.check_output(out.resolve() / "timer"))


def tried(
    make: Callable[[], Controller], scenario: Scenario, steady: list[Scenario]
) -> tuple[dict[str, float], np.ndarray]:
    """Its figures, and the outputs on the scenario."""
    controller, seconds = make(), []

    def timed(now: Moment) -> np.ndarray:
        start = time.perf_counter()
        valves = controller(now)
        seconds.append(time.perf_counter() - start)
        return valves

    u, y = four_tanks.run(timed, scenario)
    ends = [(four_tanks.run(make(), one)[1] - one.set_points)[-10:] for one in steady]
    return {
        "cost": four_tanks.cost(u, y, scenario),
        "steady_error": np.abs(ends).max(),
        "median_ms": 1e3 * np.median(seconds),
        "slowest_ms": 1e3 * max(seconds),
    }, y


def plot(outputs: dict[str, np.ndarray], scenario: Scenario, path: Path) -> None:
    figure, axes = plt.subplots(2, sharex=True, figsize=(9, 5))
    shown = slice(HOLD, 6 * HOLD)
    minutes = np.arange(len(scenario.noise))[shown] * SAMPLE_TIME / 60
    for k, axis in enumerate(axes):
        axis.plot(minutes, scenario.set_points[shown, k], "k:", label="Set point")
        for name, y in outputs.items():
            axis.plot(minutes, y[shown, k], label=name, linewidth=1)
        axis.set_ylabel(f"Level {k + 1} (cm)")
    axes[1].set_xlabel("Minutes")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    common.save_figure(figure, path)


def main(argv: list[str] | None = None) -> None:
    parser = common.make_parser(__doc__, "log_to_controller")
    parser.add_argument("--validate", action="store_true", help="score on the tuning scenario")
    args = common.start(parser, argv)
    quick, (logging, training, tuning, testing) = (
        args.quick,
        np.random.default_rng(args.seed).spawn(4),
    )

    u, y = four_tanks.record_log(logging, 15 if quick else 100)
    fit = keras_robust.identify(u, y, *((2, 3) if quick else ()), seed=args.seed, verbose=False)
    fit = fit.compact()
    print(fit)
    residuals = (y - fit.simulate(u))[HOLD:]
    loop = trained_youla(fit, residuals, training, 1 if quick else 200)
    assert keras_robust.verify(loop)
    keras_robust.export_fmu(loop, args.out / "controller.fmu", SAMPLE_TIME, source_only=True)

    validation = Scenario.draw(tuning, 2 if quick else 40)
    gains = tuned_gains(validation, 5 if quick else 200)
    scenario = validation if args.validate else Scenario.draw(testing, 2 if quick else 40)
    steady = [
        Scenario.steady(valves, disturbance, 20 if quick else 200)
        for valves, disturbance in (([0.3, 0.4], [0.3, -0.2]), ([0.8, 0.6], [-0.3, 0.2]))
    ]
    controllers = {
        "PI loops": lambda: pi_loops(gains),
        "MPC, linear fit": lambda: predictive.with_linear_fit(fit, u.mean(0), y.mean(0)),
        "MPC, REN": lambda: predictive.with_fit(fit),
        "Youla": lambda: deployed(loop),
        IDEAL: predictive.with_true_plant,
    }
    metrics, outputs = {}, {}
    for name, make in controllers.items():
        metrics[name], outputs[name] = tried(make, scenario, steady)
    for figures in metrics.values():
        figures["cost_over_ideal"] = figures["cost"] / metrics[IDEAL]["cost"]
    metrics["Youla"]["seconds_in_c"] = seconds_in_c(loop, args.out)
    plot(outputs, scenario, args.out / "log_to_controller.png")
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
