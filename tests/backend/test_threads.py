"""The kernel's use of torch's own threads."""

import sys
import threading

import pytest

import keras_robust as kr
from keras_robust.backend import impl
from keras_robust.dynamics.kernel import _threads
from tests.helpers import assert_close, built, gradients, normal, only_on

pytestmark = [
    only_on("torch", reason="only torch lends its threads"),
    pytest.mark.skipif(sys.platform != "linux", reason="it does so only on Linux"),
]


@pytest.fixture(autouse=True)
def two_threads():
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_tasks_run_side_by_side_and_their_errors_come_back():
    meeting = threading.Barrier(2, timeout=30)
    assert impl.run_on_own_threads([meeting.wait] * 2)
    with pytest.raises(ZeroDivisionError):
        impl.run_on_own_threads([lambda: None, lambda: 1 / 0])


def test_the_kernel_takes_them_and_gives_the_same(monkeypatch):
    layer, u = built(kr.REN(3, 19, 2, return_sequences=True), None, 2), normal(4, 2000, 2)
    monkeypatch.setattr(_threads, "run_all", None)
    found = []
    for count in (1, 2):
        monkeypatch.setattr(_threads, "count", lambda count=count: count)
        found.append([layer(u), gradients(lambda: layer(u).mean(), layer.weights)])
    assert_close(*found)
