import collections
import gc
import os
from pathlib import Path

import keras
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")
gc.set_threshold(100_000, 20, 100)  # Tracing makes many objects, and few of them are garbage.


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """The workers already fill the cores. They inherit this."""
    for name in ("OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # It costs more than it saves on tiny ops.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of each sweep's cases, one in five runs by default, and the others are long.

    Those are marked `odd` and `even` in turn, so that a slow backend can take just one half.
    """
    seen = collections.Counter()
    for item in items:
        if item.get_closest_marker("sweep"):
            if seen[item.function] % 5:
                item.add_marker(pytest.mark.long)
                item.add_marker(
                    pytest.mark.odd if seen[item.function] % 5 % 2 else pytest.mark.even
                )
            seen[item.function] += 1


@pytest.fixture(autouse=True, scope="module")
def quick_compilation(request, tmp_path_factory):
    """Compiling is most of the time. The tests of the mathematics keep the optimisers on."""
    quick = request.path.name not in ("test_guarantees.py", "test_ren.py")
    if keras.backend.backend() == "tensorflow":
        import tensorflow as tf

        quick &= request.path.parent.name != "serving"
        tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": quick})
    if keras.backend.backend() == "jax":
        import jax

        # Many tests compile the same program. Parallel workers share their run's folder.
        folder = tmp_path_factory.getbasetemp()
        folder = folder.parent if hasattr(request.config, "workerinput") else folder
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax_cache"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_include_full_tracebacks_in_locations", False)
        jax.clear_caches()
        jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(autouse=True)
def seeded():
    keras.utils.set_random_seed(0)


@pytest.fixture
def data():
    if not os.environ.get("KERAS_ROBUST_DATA"):
        pytest.skip("set KERAS_ROBUST_DATA to the folder of reference data")
    return Path(os.environ["KERAS_ROBUST_DATA"])


@pytest.fixture
def x64():
    """Lets JAX use float64. The other backends need no setting."""
    if keras.backend.backend() != "jax":
        yield
        return
    import jax

    if not hasattr(keras.config, "set_x64_mode"):
        with jax.enable_x64():
            yield
        return
    before = jax.config.jax_explicit_x64_dtypes
    keras.config.set_x64_mode("explicit_x64")
    yield
    jax.config.update("jax_explicit_x64_dtypes", before)
    keras.config.set_x64_mode("off")


@pytest.fixture
def conversions(monkeypatch):
    """Lists each layer that converts its weights, by any route, every time that it does."""
    from keras_robust.layers._base import RobustLayer

    seen, original = [], RobustLayer._from_direct

    def counted(self, function):
        seen.append(self)
        return original(self, function)

    monkeypatch.setattr(RobustLayer, "_from_direct", counted)
    return seen


@pytest.fixture(scope="session")
def named_fit():
    """Two inputs in different units, one of them late, with awkward names and a sample time."""
    import numpy as np
    import pandas as pd
    import scipy.signal

    import keras_robust as kr

    rng, index = np.random.default_rng(0), pd.date_range("2026-01-01", periods=900, freq="30s")
    u = rng.normal(size=(900, 2))
    drive = np.tanh(u[:, 0]) + np.pad(u[:, 1], (12, 0))[:900]
    y = 20 + scipy.signal.lfilter([0.5], [1, -0.7], drive) + 0.01 * rng.normal(size=900)
    inputs = pd.DataFrame(u * [1, 30], index, ['<Valve> & "A"', "Feed"])
    fit = kr.identify(inputs, pd.DataFrame({"T (°C) */": y}, index), 2, 4, verbose=False, n_jobs=1)
    assert max(fit.delays) > 0
    return fit
