"""tsfast's REN and LBDN, used through their public constructors, as functions to time."""

import contextlib

import plain_loops
import torch
from tsfast.models.architectures.ren import REN
from tsfast.models.architectures.ren.lbdn import LBDN
from workloads import Workload


def prepare(model: str, engine: str, w: Workload, stack: contextlib.ExitStack) -> tuple[dict, int]:
    if w.family == "recurrent":
        network = REN(w.inputs[-1], w.outputs, *w.sizes, act=w.activation, backend=engine)
    else:
        network = LBDN(w.inputs[-1], w.outputs, w.sizes, act="relu")
    x, y = torch.randn(w.inputs), torch.randn(*w.inputs[:-1], w.outputs)
    train = plain_loops.on_torch(network, x.numpy(), y.numpy())
    functions = {"train": train, "infer": torch.no_grad()(lambda: network(x).numpy())}
    return functions, sum(p.numel() for p in network.parameters())
