"""Agreement with the authors' own results."""

import numpy as np
import pytest

import keras_robust as kr
from tests.helpers import built, numpy, tensor

precisions = pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-4)])


@pytest.mark.sweep
@precisions
@pytest.mark.parametrize(
    "case", ["contracting", "lipschitz_square", "lipschitz_wide", "iqc_square", "iqc_wide"]
)
def test_reference_cases(case, dtype, tolerance, data, x64):
    file = np.load(data / "ren_reference_cases.npz")
    direct = {key.split("/")[-1]: file[key] for key in file if key.startswith(f"{case}/direct/")}
    guarantee = kr.Lipschitz(4) if case.startswith("lipschitz") else None
    if case.startswith("iqc"):
        guarantee = kr.IQC(*(file[f"{case}/{name}"] for name in "QSR"))
    sizes, inputs = (len(direct[name]) for name in ("bx", "bv", "by")), file[f"{case}/inputs"]
    layer = kr.REN(
        *sizes, guarantee, 0.9, "tanh", epsilon=1e-12, return_sequences=True, dtype=dtype
    )
    built(layer, *inputs.shape[1:]).set_direct(direct)
    assert abs(numpy(layer(tensor(inputs))) - file[f"{case}/outputs"]).max() < tolerance


@pytest.mark.sweep
@precisions
def test_the_authors_500_neuron_observer(dtype, tolerance, data, x64):
    options = {"activation": "tanh", "polar": False, "epsilon": 0.01, "return_sequences": True}
    layer = built(kr.REN(51, 500, dtype=dtype, **options), None, 3)
    layer.set_direct(np.load(data / "julia_ren_pde_observer.npz"))
    run = np.load(data / "pde_observer_run.npz")
    estimates = numpy(layer(tensor(run["inputs"][None])))[0]
    assert abs(estimates - run["estimates"]).max() < tolerance
    assert abs(estimates - run["true_states"])[1000:].max() < 0.02
    assert kr.verify(layer).ok
