"""Draws a fit against a record."""

from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.signal

from keras_robust.identification.result._findings import Curve
from keras_robust.identification.showing._units import time_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LAGS = 40
_MOST_POINTS = 20_000


class PlotData(NamedTuple):
    """One record, row for row as it was given, and the model's responses."""

    inputs: list[str]
    outputs: list[str]
    times: np.ndarray
    time_label: str
    sample_time: float | None
    u: np.ndarray
    y: np.ndarray
    run: np.ndarray
    band: tuple[np.ndarray, np.ndarray]
    steps: np.ndarray  # It is the change after a step, as (inputs, samples, outputs).
    step_sizes: np.ndarray
    system: tuple[np.ndarray, ...]  # This is (A, B, C, D), without the dead time.
    sources: list[int]  # Each of the system's inputs reads this input of the log.
    delays: list[int]


def _literal(text: str) -> str:
    """Escapes a label, since matplotlib reads `$` as mathematics and hides a leading `_`."""
    text = "".join(c if c.isprintable() else " " for c in text[:40]).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Correlates a with b as it was some samples ago, from −`_LAGS` to `_LAGS`."""
    a, b = (np.ma.masked_invalid(x) for x in (a, b))
    a, b = (np.pad((x - x.mean()).filled(0), _LAGS) for x in (a, b))
    full = scipy.signal.correlate(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300)
    return full[len(b) - 1 - _LAGS : len(b) + _LAGS]


def _gains(shown: PlotData, cycles: np.ndarray) -> np.ndarray:
    (A, B, C, D), z = shown.system, np.exp(2j * np.pi * cycles)[:, None, None]
    by_tap = (C @ np.linalg.solve(z * np.eye(len(A)) - A, B[None]) + D) * z ** -np.array(
        shown.delays
    )
    return abs(by_tap @ np.eye(len(shown.inputs))[shown.sources])


def _pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("A plot needs matplotlib: install `keras_robust[plot]`.") from error
    return plt


def draw_curve(curve: Curve) -> "Figure":
    figure, axes = _pyplot().subplots(figsize=(7, 4), layout="constrained")
    rise = 100 * (curve.error - 1)
    axes.semilogx(curve.proven, rise, "o-", label="Proven gain")
    axes.semilogx(curve.found, rise, "s--", label="Largest gain found")
    kept = curve.proven[curve.chosen], rise[curve.chosen]
    axes.plot(*kept, "ko", markersize=13, fillstyle="none", label="The model that was kept")
    axes.set(xlabel="Gain between signals of unit deviation", ylabel="Rise in the error (%)")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    return figure


def draw(shown: PlotData) -> "Figure":
    plt = _pyplot()
    import matplotlib.dates

    count, dt = len(shown.outputs), shown.sample_time or 1.0
    rate = "Hz" if shown.sample_time else "cycles a sample"

    def in_a_unit(samples: np.ndarray) -> tuple[np.ndarray, str]:
        name, size = time_unit(dt * samples.max()) if shown.sample_time else ("samples", 1.0)
        return dt * samples / size, name

    heights = [2, 1, 1.7] * count + [0.9] * len(shown.inputs)
    figure = plt.figure(figsize=(11, 1.36 * sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), 4, height_ratios=np.roll(heights, len(shown.inputs)))
    lags, lag_unit = in_a_unit(np.arange(-_LAGS, _LAGS + 1))
    since, step_unit = in_a_unit(np.arange(shown.steps.shape[1]))
    cycles = np.geomspace(max(0.1 / len(shown.steps[0]), 1e-5), 0.5, 200)
    gains = _gains(shown, cycles)
    thin = slice(None, None, len(shown.y) // _MOST_POINTS + 1)
    inputs = [*map(_literal, shown.inputs)]
    times, residuals = shown.times[thin], shown.y - shown.run
    for k, name in enumerate(map(_literal, shown.outputs)):
        top = len(inputs) + 3 * k
        run = figure.add_subplot(grid[top, :], ylabel=name)
        low, high = (side[thin, k] for side in shown.band)
        run.fill_between(times, low, high, alpha=0.3, lw=0, label="95% band")
        run.plot(times, shown.y[thin, k], ".", color="0.3", markersize=2, label="Measured")
        run.plot(times, shown.run[thin, k], "C0", linewidth=1, label="Free run")
        run.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
        run.tick_params(labelbottom=False)
        left = figure.add_subplot(grid[top + 1, :], sharex=run, ylabel="Residual")
        left.plot(times, residuals[thin, k], "C3", linewidth=0.7)
        left.set_xlabel(shown.time_label)
        for axes, values in ((run, np.r_[shown.y[:, k], shown.run[:, k]]), (left, residuals[:, k])):
            _leave_out_spikes(axes, values)
        if times.dtype.kind == "M":
            left.xaxis.set_major_formatter(
                matplotlib.dates.ConciseDateFormatter(left.xaxis.get_major_locator())
            )
        own, cross, step, gain = (figure.add_subplot(grid[top + 2, j]) for j in range(4))
        errors = np.clip(residuals[:, k], *left.get_ylim())
        own.plot(lags[_LAGS:], _correlation(errors, errors)[_LAGS:], "C3")
        for j, label in enumerate(inputs):
            cross.plot(lags, _correlation(errors, shown.u[:, j]), label=label)
            step.plot(
                since,
                shown.steps[j, :, k],
                label=f"{label} +{shown.step_sizes[j]:.3g}",
            )
            gain.loglog(cycles / dt, gains[:, k, j] + 1e-12 * gains.max() + 1e-300, label=label)
        limit = 2 / np.sqrt(max(np.isfinite(errors).sum(), 1))
        for axes, title in ((own, "Residual with itself"), (cross, "Residual with inputs")):
            axes.axhspan(-limit, limit, color="0.85")
            axes.set(title=title, xlabel=f"Lag ({lag_unit})", ylabel="Correlation")
        step.set(title="Step response", xlabel=f"Time ({step_unit})", ylabel="Change")
        gain.set(title="Frequency response", xlabel=f"Frequency ({rate})", ylabel="Gain")
        step.legend(fontsize="small")
    for j, label in enumerate(inputs):
        given = figure.add_subplot(grid[j, :], sharex=run, ylabel=label)
        given.plot(times, shown.u[thin, j], f"C{j}", linewidth=1, drawstyle="steps-post")
        given.tick_params(labelbottom=False)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure


def _leave_out_spikes(axes: "Axes", values: np.ndarray) -> None:
    """Narrows the vertical axis if one wild value would flatten the rest."""
    if len(known := values[np.isfinite(values)]):
        low, high = np.quantile(known, [0.02, 0.98])
        if high > low and np.ptp(known) > 4 * (high - low):
            axes.set_ylim(low - (high - low) / 2, high + (high - low) / 2)
