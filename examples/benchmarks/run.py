"""Times training steps and inference. Each contender has its own process, and they take turns."""

import argparse
import contextlib
import importlib.util
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from workloads import SUITES, WORKLOADS


class Contender:
    def __init__(
        self, workload: str, name: str, budget: float, stack: contextlib.ExitStack
    ) -> None:
        self.name, self.log = name, stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        command = [
            sys.executable,
            Path(__file__).with_name("worker.py"),
            workload,
            name,
            str(budget),
        ]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self.log}
        self.process = stack.enter_context(subprocess.Popen(command, text=True, bufsize=1, **pipes))

    def start(self) -> None:
        print(file=self.process.stdin)
        self.facts = self.answer()
        self.seconds: dict[str, list[float]] = {measure: [] for measure in self.facts["measures"]}

    def answer(self) -> dict[str, Any]:
        line = self.process.stdout.readline()
        if not line:
            self.log.seek(0)
            raise SystemExit(f"{self.name} failed:\n{self.log.read()[-3000:]}")
        return json.loads(line)

    def take_turn(self) -> None:
        for measure, seconds in self.seconds.items():
            if len(seconds) >= 3 and sum(seconds) > 3:
                continue  # So slow that three turns must do.
            print(measure, file=self.process.stdin)
            answer = self.answer()
            seconds.append(answer["seconds"])
            self.facts["memory"] = answer["memory"]

    def summary(self) -> dict[str, Any]:
        row = {"contender": self.name} | {k: self.facts[k] for k in ("weights", "first", "memory")}
        for measure, seconds in self.seconds.items():
            low, median, high = statistics.quantiles(seconds, method="inclusive")
            row[measure] = {"ms": 1e3 * median, "spread": (high - low) / 2 / median}
        return row


def is_installed(contender: str) -> bool:
    model, engine = contender.split("/")
    package = "tsfast" if model == "tsfast" else engine.replace("xla", "tensorflow")
    return importlib.util.find_spec(package) is not None


def run(workload: str, names: list[str], rounds: int, budget: float) -> list[dict[str, Any]]:
    with contextlib.ExitStack() as stack:
        contenders = [Contender(workload, name, budget, stack) for name in names]
        for contender in contenders:
            contender.answer()
        for contender in contenders:
            contender.start()
        for _ in range(rounds):
            for contender in contenders:
                contender.take_turn()
        return [contender.summary() for contender in contenders]


def table(rows: list[dict[str, Any]]) -> str:
    """A ratio is to the first row, or to the row above where stock layers and ours alternate."""
    measures = list(dict.fromkeys(k for row in rows for k, v in row.items() if isinstance(v, dict)))
    headings = [
        "Contender",
        *(f"{m}: ms (ratio)" for m in measures),
        "First step, s",
        "MB",
        "Weights",
    ]
    lines, reference = [headings, ["---"] * len(headings)], rows[0]
    for row in rows:
        if rows[0]["contender"].startswith("stock") and row["contender"].startswith("stock"):
            reference = row
        times = [
            f"{row[m]['ms']:.4g} ±{row[m]['spread']:.0%} ({row[m]['ms'] / reference[m]['ms']:.2f})"
            if m in row and m in reference
            else ""
            for m in measures
        ]
        facts = [f"{row['first']:.1f}", f"{row['memory']:.0f}", f"{row['weights']:,}"]
        lines.append([row["contender"], *times, *facts])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [*SUITES, *(name for name in WORKLOADS if name not in SUITES)]
    parser.add_argument(
        "--only",
        nargs="+",
        choices=choices,
        default=[*SUITES],
        metavar="NAME",
        help=f"suites or workloads, from: {', '.join(choices)}",
    )
    parser.add_argument("--contenders", nargs="+", metavar="MODEL/ENGINE", help="default: all")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that it works")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)

    results = {}
    for name in [w for choice in args.only for w in SUITES.get(choice, [choice])]:
        workload = WORKLOADS[name]
        wanted = [c for c in workload.contenders if c in (args.contenders or [c])]
        names = [c for c in wanted if is_installed(c)]
        print(f"\n{name}: batch {workload.inputs}, sizes {workload.sizes}\n", flush=True)
        if names != wanted:
            print(f"Not installed: {', '.join(c for c in wanted if c not in names)}\n")
        if not names:
            parser.error(f"no contender to run on {name}; it has {', '.join(workload.contenders)}")
        rounds, budget = (2, 0) if args.quick else (15, 0.02) if workload.latency else (7, 0.06)
        results[name] = run(name, names, rounds, budget)
        print(table(results[name]), flush=True)
        (args.out / "metrics.json").write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
