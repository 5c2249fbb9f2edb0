"""Writes each kind of layer as C, and rechecks its certificate on the numbers that are printed."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_robust import _graph
from keras_robust.certificates._feedforward import feedforward_certificate
from keras_robust.certificates._result import Certificate
from keras_robust.certify.search._chains import Chain
from keras_robust.dynamics._program import Kind
from keras_robust.families.recurrent._stepping import ROUNDING, Stepping
from keras_robust.layers._checks import certificate_of, has_certificate
from keras_robust.layers.recurrent._delay import Delay
from keras_robust.numerics._activations import builtin_name
from keras_robust.numerics._linalg import spectral_norm, to_float64
from keras_robust.program._signal import Link, Slopes
from keras_robust.program.rules._elementwise_rules import ACTIVATION
from keras_robust.program.rules._kernel_rules import dense_kernels
from keras_robust.serving._series import naming, scale_and_offset
from keras_robust.serving.c._text import ACTIVATIONS, Source, plain


@dataclasses.dataclass
class Writer:
    """Follows one step's signal, the array `signal` of `size` numbers, through some layers."""

    source: Source
    signal: str
    size: int
    count: int = 0
    claims: list[str] = dataclasses.field(default_factory=list)
    # For the whole model's bound: the product of the gains so far, but for the chain still open.
    _gain: float = 1.0
    _links: list[Link] = dataclasses.field(default_factory=list)
    _links_gain: float = 1.0

    def write(self, layer: Any) -> None:
        with naming(layer, "export"):
            self._write(layer)

    def _write(self, layer: Any) -> None:
        kind = _graph.library_class(layer)
        self.count += 1
        self.source.body += ["", f"/* {plain(layer.name)} ({plain(type(layer).__name__)}) */"]
        name = f"layer{self.count}"
        if kind is not None and has_certificate(layer):
            if not (certificate := certificate_of(layer)).ok:
                raise ValueError(f"its weights fail the check of {certificate.claim}")
            layer._describe(self, name)
        elif kind is layers.Dense:
            kernel = self.source.as_printed(dense_kernels(layer)[-1])
            self._dense(name, kernel, to_float64(layer.bias))
            self._extend([kernel], spectral_norm(kernel))
            self._activate(f"{name}_out", layer.activation)
        elif (arrays := scale_and_offset(layer, self.size)) is not None:
            self._scale(name, *arrays)
        elif kind is Delay:
            self._delay(name, layer)
        elif kind is layers.Activation:
            self._activate(name, layer.activation)
        elif kind is layers.Softmax and layer.axis == -1:
            self._activate(name, keras.activations.softmax)
        elif kind in (layers.ReLU, layers.LeakyReLU, layers.ELU):
            self._rectify(name, layer)
        else:
            raise ValueError(
                "only chains of dense, recurrent, scaling and activation layers are covered"
            )

    def _extend(self, links: list[Link] | None, gain: float) -> None:
        if links is None:
            self._gain = self.bound() * gain if gain < math.inf else gain
            self._links, self._links_gain = [], 1.0
        else:
            self._links, self._links_gain = [*self._links, *links], self._links_gain * gain

    def bound(self) -> float:
        """The ℓ2 bound of all that has been written, which is infinite if there is none."""
        if self._gain == math.inf:
            return math.inf
        return self._gain * min(
            [self._links_gain, *map(spectral_norm, Chain.of(self._links).factors())]
        )

    def _claim(self, layer: Any, certificate: Certificate) -> None:
        if not certificate.ok:
            raise ValueError(
                f"rounded to {self.source.dtype}, its weights fail the check of {certificate.claim}"
            )
        found = (
            f"{certificate.measure} {certificate.found:.7g}, tolerance {certificate.tolerance:.0e}"
        )
        self.claims.append(f"- Layer {self.count}, {layer.name}: {certificate.claim} ({found}).")

    def _dense(self, name: str, kernel: np.ndarray, bias: np.ndarray | None) -> None:
        if len(kernel) != self.size:
            raise ValueError(f"it takes {len(kernel)} features, and is given {self.size}")
        bias = np.zeros(kernel.shape[1]) if bias is None else self.source.as_printed(bias)
        self.signal, self.size = (
            self.source.affine(name, bias, ("weights", kernel.T, self.signal)),
            len(bias),
        )

    def _map(self, name: str, formula: str) -> None:
        """`formula` has `{}` for an element of the signal."""
        self.source.array(name, self.size)
        self.source.each(self.size, f"{name}[i] = {formula.replace('{}', f'{self.signal}[i]')}")
        self.signal = name

    def _scale(self, name: str, *arrays: np.ndarray) -> None:
        factor, offset = map(self.source.as_printed, arrays)
        names = (
            self.source.constant(f"{name}_scale", factor),
            self.source.constant(f"{name}_offset", offset),
        )
        self._map(name, "{{}} * {}[i] + {}[i]".format(*names))
        self._extend([factor], abs(factor).max())

    def _delay(self, name: str, layer: Delay) -> None:
        body = self.source.body
        self.source.array(name, len(layer.steps))
        for k, (channel, steps) in enumerate(zip(layer.channels, layer.steps, strict=True)):
            line, given = f"state->{name}_{k}", f"{self.signal}[{channel}]"
            body.append(f"{name}[{k}] = {f'{line}[{steps - 1}]' if steps else given};")
            if steps:
                self.source.states[f"{name}_{k}"] = steps
                body.append(f"for (int i = {steps - 1}; i > 0; --i) {line}[i] = {line}[i - 1];")
                body.append(f"{line}[0] = {given};")
        self.signal, self.size = name, len(layer.steps)
        self._extend(None, layer.gain(2))

    def function_for(self, activation: Any) -> str:
        """A C expression with `{}` for its argument."""
        if type(activation) in (layers.ReLU, layers.LeakyReLU, layers.ELU):
            return self._rectifier(activation)[0]
        if builtin_name(activation) not in ACTIVATIONS:
            raise ValueError(
                f"its activation, {builtin_name(activation) or activation!r}, has no C form"
            )
        return f"activate_{builtin_name(activation)}({{}})"

    def _rectifier(self, layer: Any) -> tuple[str, float]:
        is_smooth, literal = isinstance(layer, layers.ELU), self.source.literal
        slope = self.source.as_printed(layer.alpha if is_smooth else layer.negative_slope).item()
        if getattr(layer, "threshold", 0) != 0 or slope < 0:
            raise ValueError("its `threshold` is not zero, or its slope is negative")
        above = "{}"
        if (top := getattr(layer, "max_value", None)) is not None:
            above = f"{{}} > {literal(top)} ? {literal(top)} : {{}}"
        below = "activate_elu({})" if is_smooth else "{}"
        return f"({{}} < 0 ? {literal(slope)} * {below} : {above})", max(slope, 1.0)

    def _rectify(self, name: str, layer: Any) -> None:
        formula, gain = self._rectifier(layer)
        self._map(name, formula)
        self._extend([Slopes(gain)], gain)

    def _activate(self, name: str, activation: Any) -> None:
        if isinstance(activation, layers.Layer):
            return self.write(activation)
        if builtin_name(activation) == "softmax":
            self._map(name, "{}")
            self.source.body.append(f"softmax({name}, {self.size});")
        elif builtin_name(activation) != "linear":
            self._map(name, self.function_for(activation))
        self._extend(ACTIVATION.links(activation, None), ACTIVATION.gain(activation, None))

    # Our layers call the rest.

    def mlp(self, name: str, layer: Any, kernels: list, biases: list, scales: list) -> None:
        kernels = [self.source.as_printed(kernel) for kernel in kernels]
        dtype = min(self.source.dtype, layer.compute_dtype)
        certificate = feedforward_certificate(kernels, scales, layer.gamma, dtype)
        self._claim(layer, certificate)
        links: list[Link] = []
        for k, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
            if k:
                self._map(f"{name}_hidden{k}", self.function_for(layer.activation))
                links.append(Slopes(1.0, scales[k - 1] ** 2 / layer.gamma))
            self._dense(f"{name}_dense{k}", kernel, bias)
            links.append(kernel)
        self._extend(links, certificate.found)

    def recurrent(self, name: str, cell: Any) -> None:
        family, source = cell._family, self.source
        spec = cell._spec._replace(guarantee=cell._current_guarantee())
        if cell._input_units != self.size:
            raise ValueError(f"it takes {cell._input_units} features, and is given {self.size}")
        found = to_float64(family.to_stored(cell.explicit(), cell._proof()))
        stored = {
            k: np.zeros(s) if found[k] is None else found[k]
            for k, s in family.stored_shapes(spec).items()
        }
        explicit, proof = family.from_stored(stored)
        m = keras.tree.map_structure(source.as_printed, explicit)
        certificate = family.certificate(
            spec._replace(dtype=min(source.dtype, spec.dtype)), m, proof
        )
        self._claim(cell, certificate)
        self._extend(None, (certificate.norm == 2 and certificate.gain) or math.inf)
        source.states[name] = max(spec.nx, 1)
        if family.stepping is None:
            y, following = self._step(name, cell, m, f"state->{name}")
            source.body += [f"copy(state->{name}, {following}, {spec.nx});"] * (spec.nx > 0)
        else:
            y = self._integrate(name, cell, m, family.stepping)
        self.signal, self.size = y, spec.ny

    def _integrate(self, name: str, cell: Any, m: Any, stepping: Stepping) -> str:
        source, literal, period = self.source, self.source.literal, stepping.substeps + 1
        (nx, ny), x, theta = (cell.state_size, cell.output_size), f"state->{name}", f"{name}_theta"
        dt = f"{self.signal}[{self.size - 1}] / {literal(stepping.longest)}"
        source.body.append(f"real {theta} = {dt if stepping.is_variable else 1};")
        valid = f"{theta} >= 0 && {theta} <= {literal(1 + ROUNDING)}"
        source.body.append(f"{theta} = {valid} ? ({theta} < 1 ? {theta} : 1) : (real)NAN;")
        z, mean = source.array(f"{name}_z", max(nx, 1)), source.array(f"{name}_output", ny)
        source.body.append(f"copy({z}, {x}, {max(nx, 1)});")
        source.each(ny, f"{mean}[i] = 0 * {theta}")
        source.body.append(f"for (int k = 0; k < {period}; ++k) {{")
        first = len(source.body)
        y, following = self._step(name, cell, m, z)
        source.each(
            ny, f"{mean}[i] += " + (f"{y}[i] / {period}" if cell.guarantee else f"k ? 0 : {y}[i]")
        )
        source.each(max(nx, 1), f"{z}[i] += {theta} * ({following}[i] - {z}[i])")
        source.body[first:] = [*(f"    {line}" for line in source.body[first:]), "}"]
        source.each(max(nx, 1), f"{x}[i] = {z}[i] + ({x}[i] - {z}[i]) / {period}")
        return mean

    def controller(self, name: str, cell: Any) -> None:
        source, x = self.source, f"state->{name}_estimate"
        self._claim(cell, cell._certificate(source.dtype))
        A, B, C, K, L = cell.design
        source.states[f"{name}_estimate"] = len(A)
        e = source.affine(f"{name}_predicted", np.zeros(len(C)), ("C", C, x))
        self._map(f"{name}_innovation", f"{{}} - {e}[i]")
        e = self.signal
        self.recurrent(f"{name}_parameter", cell.parameter)
        feedback = source.affine(f"{name}_feedback", np.zeros(len(K)), ("K", K, x))
        self._map(f"{name}_wanted", f"{{}} - {feedback}[i]")
        if cell.input_limit is not None:
            limit = source.constant(f"{name}_limit", cell.input_limit) + "[i]"
            self._map(f"{name}_u", f"{{}} > {limit} ? {limit} : {{}} < -{limit} ? -{limit} : {{}}")
        terms = ("A", A, x), ("B", B, self.signal), ("L", L, e)
        following = source.affine(f"{name}_next", np.zeros(len(A)), *terms)
        source.body.append(f"copy({x}, {following}, {len(A)});")
        self._extend(None, math.inf)

    def _step(self, name: str, cell: Any, m: Any, x: str) -> tuple[str, str]:
        """Writes one step from the state `x`. Returns the arrays of the output and next state."""
        source, u, w = self.source, self.signal, ""
        for k, (kind, bias, *matrices) in enumerate(
            cell._family.neuron_layers(m) if m.bv.size else ()
        ):
            labels, arrays = (("D12", "C1"), (u, x)) if k == 0 else (("weights",), (w,))
            w = source.affine(f"{name}_w{k}", bias, *zip(labels, matrices, arrays, strict=False))
            if kind is not Kind.LINEAR:
                self._neurons(
                    w, len(bias), cell.activation, matrices[-1] if kind is Kind.LOWER else None
                )
        y = source.affine(f"{name}_y", m.by, ("D22", m.D22, u), ("C2", m.C2, x), ("D21", m.D21, w))
        if not m.bx.size:
            return y, x
        return y, source.affine(
            f"{name}_next", m.bx, ("B2", m.B2, u), ("A", m.A, x), ("B1", m.B1, w)
        )

    def _neurons(self, w: str, size: int, activation: Any, D11: np.ndarray | None) -> None:
        respond = f"{w}[i] = {self.function_for(activation).replace('{}', f'{w}[i]')}"
        if D11 is None or size == 1:
            return self.source.each(size, respond)
        below = self.source.constant(f"{w}_D11", D11.T[np.triu_indices(size, 1)])
        self.source.body += [
            "/* Each neuron feeds the later ones. Only D11's lower triangle is stored. */",
            f"for (int i = 0, at = 0; i < {size}; ++i) {{",
            f"    const real w = {respond};",
            f"    for (int j = i + 1; j < {size}; ++j) {w}[j] += {below}[at++] * w;",
            "}",
        ]
