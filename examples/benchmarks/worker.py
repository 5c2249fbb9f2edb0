"""One contender on one workload. It reads a measure's name, and answers with seconds per call."""

import contextlib
import importlib
import json
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable

from workloads import WORKLOADS


def timed(function: Callable) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def main(workload: str, contender: str, budget: str) -> None:
    # Frameworks print, so answers get a channel of their own.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    model, engine = contender.split("/")
    os.environ["KERAS_BACKEND"] = "tensorflow" if engine == "xla" else engine
    module = importlib.import_module(
        "tsfast_contenders" if model == "tsfast" else "keras_contenders"
    )
    # Workers import side by side, and then start one at a time.
    print("{}", file=answers)
    sys.stdin.readline()
    imported, began = peak_megabytes(), time.perf_counter()
    with contextlib.ExitStack() as stack:
        functions, weights = module.prepare(model, engine, WORKLOADS[workload], stack)
        next(iter(functions.values()))()
        first = time.perf_counter() - began
        for function in functions.values():
            function()
        print(
            json.dumps({"measures": [*functions], "weights": weights, "first": first}), file=answers
        )
        for line in sys.stdin:
            durations = [timed(functions[line.strip()])]
            while sum(durations) < float(budget):
                durations.append(timed(functions[line.strip()]))
            reply = {"seconds": statistics.median(durations), "memory": peak_megabytes() - imported}
            print(json.dumps(reply), file=answers)


if __name__ == "__main__":
    main(*sys.argv[1:])
