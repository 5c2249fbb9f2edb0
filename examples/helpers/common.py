"""The command line and the output folder that all the examples share."""

import argparse
import json
from pathlib import Path
from typing import Any

import keras
import matplotlib.pyplot as plt

plt.switch_backend("agg")
plt.rcParams.update({"figure.constrained_layout.use": True, "axes.grid": True, "grid.alpha": 0.3})


def positive_integer(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, received {text!r}")
    return int(text)


def make_parser(description: str, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("out") / name, help="folder for results")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that it works")
    parser.add_argument("--seed", type=int, default=0)
    return parser


def start(parser: argparse.ArgumentParser, argv: list[str] | None) -> argparse.Namespace:
    args = parser.parse_args(argv)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot create --out {args.out}: {error.strerror}")
    keras.utils.set_random_seed(args.seed)
    return args


def one_cycle_adam(peak: float, steps: int, warmup: float = 0.15, **options: Any) -> Any:
    """Adam, with a rate that climbs to `peak` and then falls to zero along a cosine."""
    rising = int(warmup * steps)
    schedule = keras.optimizers.schedules.CosineDecay(
        peak / 100, steps - rising, warmup_target=peak, warmup_steps=rising
    )
    return keras.optimizers.Adam(schedule, **options)


def progress(epochs: int) -> keras.callbacks.Callback:
    """Prints about ten lines, for runs of many short epochs."""

    def report(epoch: int, logs: dict[str, float]) -> None:
        if (epoch + 1) % max(epochs // 10, 1) == 0:
            print(f"  epoch {epoch + 1}/{epochs}: loss {logs['loss']:.4g}", flush=True)

    return keras.callbacks.LambdaCallback(on_epoch_end=report)


def save_figure(figure: plt.Figure, path: Path) -> None:
    figure.savefig(path, dpi=100)
    plt.close(figure)


def save_metrics(metrics: dict[str, Any], out: Path) -> None:
    text = json.dumps(metrics, indent=2, default=float)
    (out / "metrics.json").write_text(text + "\n")
    print(f"{text}\nResults are in {out}")
