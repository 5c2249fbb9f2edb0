import sys

import bson
import numpy as np
import pytest

import keras_robust as kr
from tests.helpers import assert_close, normal, once

pytestmark = once


def kind(name):
    return {"tag": "datatype", "name": ["Main", name], "params": []}


def encoded(value):
    if isinstance(value, np.ndarray):
        of = kind(f"Float{8 * value.itemsize}")
        return {"tag": "array", "type": of, "size": [*value.shape], "data": value.tobytes("F")}
    if isinstance(value, np.float32):
        return {"tag": "struct", "type": kind("Float32"), "data": value.tobytes()}
    return {"tag": "tuple", "data": [*map(encoded, value)]} if isinstance(value, tuple) else value


def struct(name, *fields):
    return {"tag": "struct", "type": kind(name), "data": [*map(encoded, fields)]}


def saved(folder, **contents):
    (folder / "model.bson").write_bytes(bson.encode({k: encoded(v) for k, v in contents.items()}))
    return folder / "model.bson"


def ren(name, direct, *own, rate=0.9):
    (ny, nx), (nv, nu) = direct["C2"].shape, direct["D12"].shape
    p = dict.fromkeys(["X3", "Y3", "Z3"], np.zeros((0, 0))) | {"D22": np.zeros((ny, nu))} | direct
    arrays = [np.asarray(p[key]) for key in "X Y1 X3 Y3 Z3 B2 C2 D12 D21 D22 bx bv by".split()]  # noqa: SIM905
    fields = *arrays, np.float32(1e-12), np.reshape(p["rho"], 1), True, "D22" in direct, False, True
    sizes = struct("#tanh"), nu, nx, nv, ny
    params = struct(f"{name}RENParams", *sizes, struct("DirectRENParams", *fields), rate, *own)
    return struct("DiffREN", *sizes, params)


Q, S, R = -np.eye(2), np.array([[0.5, 0.1], [0.0, 0.3]]), 2 * np.eye(2)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "own", "guarantee"),
    [
        ("Contracting", (), None),
        ("Lipschitz", (np.array([3.0]), True), kr.Lipschitz(3.0, True)),
        ("Passive", (0.2, 0.0), kr.Passive(0.2)),
        ("Passive", (0.0, np.float32(0.5)), kr.Passive(0, 0.5)),
        ("General", (Q, S, R), kr.IQC(Q, S, R)),
    ],
)
def test_every_kind_of_ren(name, own, guarantee, tmp_path):
    options = {"initialization": "random", "bias_initializer": "ones", "return_sequences": True}
    layer, u = kr.REN(3, 4, 2, guarantee, 0.9, "tanh", epsilon=1e-12, **options), normal(2, 9, 2)
    expected, model = layer(u), ren(name, layer.get_direct(), *own)
    found = kr.load_julia(saved(tmp_path, loss=1.0, model=model))
    assert found.cell.guarantee == guarantee and kr.verify(found)
    assert_close(found(u), expected)
    chain = kr.load_julia(saved(tmp_path, m=struct("Chain", (model, struct("#softmax")))))
    assert np.allclose(chain.predict(u, verbose=0).sum(-1), 1)


def test_the_authors_reference_cases(data, tmp_path):
    cases = np.load(data / "ren_reference_cases.npz")
    for case in {key.partition("/")[0] for key in cases}:
        direct = {k.rpartition("/")[2]: cases[k] for k in cases if k.startswith(f"{case}/direct/")}
        own = ("Lipschitz", np.array([4.0]), False) if "lipschitz" in case else ("Contracting",)
        own = ("General", *(cases[f"{case}/{name}"] for name in "QSR")) if "iqc" in case else own
        layer = kr.load_julia(saved(tmp_path, model=ren(own[0], direct, *own[1:])))
        assert_close(layer(cases[f"{case}/inputs"]), cases[f"{case}/outputs"], 1e-3)


def test_a_chain_of_sandwich_layers(tmp_path):
    first, last, x = kr.SandwichDense(3, "relu"), kr.SandwichDense(2, use_bias=False), normal(5, 4)
    expected, (p, q) = last(first(x)), (first.get_direct(), last.get_direct())
    parts = (
        struct("SandwichFC", struct("#relu"), p["XY"], p["alpha"][None], p["d"], p["b"]),
        struct("SandwichFC", struct("#identity"), q["XY"], q["alpha"][None], None, None),
    )
    assert_close(kr.load_julia(saved(tmp_path, model=struct("Chain", parts)))(x), expected)


def test_the_authors_files(data):
    mnist, run = np.load(data / "mnist.npz"), np.load(data / "pde_observer_run.npz")
    x, folder = mnist["x_test"].reshape(-1, 784) / 255, data / "julia"
    lbdn, dense = (kr.load_julia(folder / f"{name}_mnist.bson") for name in ("lbdn", "dense"))
    assert np.sum(kr.to_numpy(lbdn)(x).argmax(1) == mnist["y_test"]) == 9724
    assert np.sum(kr.to_numpy(dense)(x).argmax(1) == mnist["y_test"]) > 9600
    assert lbdn.layers[0].gamma == pytest.approx(5)
    observer = kr.load_julia(folder / "pde_obsv.bson")
    assert_close(observer(run["inputs"][None, :200])[0], run["estimates"][:200], 1e-3)
    with pytest.raises(ValueError, match="no model, but 'params', an array of 552 numbers"):
        kr.load_julia(folder / "echo_ren_params.bson")


def test_bad_files(tmp_path, monkeypatch):
    layer = kr.REN(2, 2, 1)
    layer.build((None, None, 1))
    good = ren("Contracting", layer.get_direct())
    huge, unknown = (ren("Contracting", layer.get_direct()) for _ in range(2))
    huge["data"][5]["data"][3] = 10**9
    unknown["data"][5]["data"][0] = struct("#run")
    loop = {"tag": "backref", "ref": 1}
    for contents, message in [
        ({"m": huge}, "sizes call for X"),
        ({"m": unknown}, "the function 'run'"),
        ({"m": encoded(np.ones(2)) | {"size": [10**9, 10**9]}}, "declares the size"),
        ({"m": loop, "_backrefs": [[loop, loop]]}, "refer to themselves"),
        ({"m": loop}, "does not hold"),
        ({"m": struct("REN")}, "only explicit weights"),
        ({"m": struct("DiffREN", 1)}, "another version"),
        ({"m": struct("Chain", (good, struct("Conv")))}, "'Conv'"),
        ({"m": struct("Dense", 1, 2, 3)}, "not those of a valid model"),
        ({"a": good, "b": good}, r"\['a', 'b'\], as `key`"),
        ({}, "nothing at all"),
    ]:
        with pytest.raises(ValueError, match=message):
            kr.load_julia(saved(tmp_path, **contents))
    path = saved(tmp_path, a=good, b=good)
    assert kr.load_julia(path, "b").cell.state_units == 2
    whole = path.read_bytes()
    for content, message in [
        (whole[:-9], "cut short"),
        (b"", "not BSON"),
        (whole[:4] + bytes(reversed(whole[4:])), "not valid BSON"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            kr.load_julia(path)
    monkeypatch.setitem(sys.modules, "bson", None)
    with pytest.raises(ImportError, match=r"keras_robust\[julia\]"):
        kr.load_julia(path)
