"""The benchmark runs and reports. Its timings are not judged here."""

import importlib
import json

from tests.helpers import BACKEND, ROOT, only_on, run_python


def test_quick_run(tmp_path):
    names = [f"stock/{BACKEND}", f"ours/{BACKEND}"]
    options = ["--quick", "--only", "cell-batch-1", "--out", tmp_path, "--contenders", *names]
    output = run_python(ROOT / "examples" / "benchmarks" / "run.py", *options)
    rows = json.loads((tmp_path / "metrics.json").read_text())["cell-batch-1"]
    assert [row["contender"] for row in rows] == names and "(1.00)" in output
    assert all(row["eager"]["ms"] > 0 and row["weights"] > 1000 for row in rows)
    chart = importlib.import_module("benchmarks.chart").of_workloads({"cell": rows})
    [bar] = chart.axes[0].patches
    assert bar.get_width() == rows[1]["predict"]["ms"] / rows[0]["predict"]["ms"]


@only_on("tensorflow", reason="it exports to LiteRT and ONNX")
def test_one_step(capsys):
    importlib.import_module("benchmarks.one_step").main(["--quick"])
    [row] = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| LBDN")]
    assert all(float(cell) > 0 for cell in row.split("|")[2:6])
