"""A class of ours replaces nothing of its framework's by accident."""

import ast
import importlib
import inspect
import pkgutil
import textwrap

import keras
import pytest

import keras_robust as kr
from tests.conformance.subjects import OURS

# What Keras and torch ask a subclass to define or set.
INTENDED = {
    *("build", "call", "compute_mask", "compute_output_shape", "compute_output_spec"),
    *("get_config", "from_config", "save_own_variables", "load_own_variables"),
    *("input_spec", "supports_masking", "built", "autocast", "activation", "variables"),
    *("get_initial_state", "inner_loop", "update_state", "result", "reset_state", "_direction"),
}


def is_ours(cls):
    return cls.__module__.startswith("keras_robust")


def our_classes():
    for module in pkgutil.walk_packages(kr.__path__, "keras_robust."):
        if not module.name.startswith(("keras_robust.backend.", "keras_robust.__main__")):
            importlib.import_module(module.name)
    found, waiting = set(), [keras.Layer, keras.Loss, keras.Metric, keras.callbacks.Callback]
    while waiting:
        found.add(cls := waiting.pop())
        waiting += cls.__subclasses__()
    return sorted(filter(is_ours, found), key=str)


def assigned_names(cls):
    """The attributes that a class's own code sets on `self`."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(cls)))
    return {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if getattr(node.value, "id", None) == "self"
    }


def overrides(cls):
    ours = [one for one in cls.__mro__ if one is cls or is_ours(one)]
    theirs = [one for one in cls.__mro__ if one not in ours and one.__module__ != "builtins"]
    own, taken = (
        {name for one in classes for name in (*vars(one), *assigned_names(one))}
        for classes in (ours, theirs)
    )
    return {name for name in own & taken if not name.startswith("__")} - INTENDED


@pytest.mark.long
def test_no_class_overrides_by_accident():
    classes = our_classes()
    assert kr.LBDNLayer in classes and kr.CertifiedAccuracy in classes
    assert {cls.__name__: names for cls in classes if (names := overrides(cls))} == {}


def test_an_accident_would_be_seen():
    class Careless(kr.SandwichDense):
        def _flatten_layers(self):
            self._losses = None

    assert overrides(Careless) == {"_flatten_layers", "_losses"}


def test_the_suite_has_every_public_layer():
    public = {getattr(kr, name) for name in kr.__all__} & {*our_classes()}
    made = [make() for _, make in OURS.values()]
    covered = {type(one) for layer in made for one in (layer, getattr(layer, "cell", layer))}
    assert {cls for cls in public if issubclass(cls, keras.Layer)} <= covered
