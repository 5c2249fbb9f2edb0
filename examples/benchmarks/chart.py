"""Draws the ratios in a `metrics.json` that `run.py` wrote."""

import argparse
import json
import math
from pathlib import Path

import matplotlib.pyplot as plt


def of_shapes(shapes: list[dict]) -> plt.Figure:
    figure, grid = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    work = [
        math.prod(w["inputs"][:-1]) * sum(w["sizes"]) ** 2 for w in (s["workload"] for s in shapes)
    ]
    for column in shapes[0]["ratios"]:
        name, measure = column.split()
        ratios = [shape["ratios"][column] for shape in shapes]
        grid[int(measure == "infer")].loglog(work, ratios, "o", markersize=4, label=name)
    for axes, title in zip(grid, ("Training step", "Inference"), strict=True):
        axes.axhline(1, color="k", linewidth=1)
        axes.set(title=title, xlabel="Rows of the batch × (sum of the sizes)²")
        axes.yaxis.set_major_formatter("{x:g}")
    grid[0].set(ylabel="Time, over the first contender's")
    grid[0].legend()
    return figure


def of_workloads(results: dict[str, list[dict]]) -> plt.Figure:
    bars = {}
    for name, rows in results.items():
        measure, reference = "train" if "train" in rows[0] else "predict", rows[0]
        for row in rows[1:]:
            if all(r["contender"].startswith("stock") for r in (row, rows[0])):
                reference = row
            else:
                label = f"{name}: {row['contender']} over {reference['contender']}"
                bars[label] = row[measure]["ms"] / reference[measure]["ms"]
    figure, axes = plt.subplots(figsize=(8, 0.8 + 0.25 * len(bars)), layout="constrained")
    axes.bar_label(axes.barh([*bars], [*bars.values()]), fmt="%.2f", padding=2)
    axes.axvline(1, color="k", linewidth=1)
    axes.margins(x=0.1, y=0.01)
    axes.invert_yaxis()
    axes.set(xlabel="Ratio of times")
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("metrics", type=Path)
    parser.add_argument("image", type=Path)
    args = parser.parse_args(argv)
    plt.switch_backend("agg")
    results = json.loads(args.metrics.read_text())
    figure = of_shapes(results["shapes"]) if "shapes" in results else of_workloads(results)
    figure.savefig(args.image, dpi=100)


if __name__ == "__main__":
    main()
