"""The kernel's innermost pieces: one block of a stage's rows, and a transposed copy.

A *wide* block has a sample in each lane, and a register for each of its rows. A *narrow* one has a
single sample, and a row in each lane. Either way, signal i of a step starts at `i * samples`.
"""

from collections.abc import Callable, Sequence

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from keras_robust.dynamics._schedule import Kind
from keras_robust.dynamics.kernel._vectors import INDEX, RESPONSES, Lanes, Value

WIDE_ROWS = 8  # Eight running sums keep two multipliers busy.
_NARROW_SUMS = 4


def _register_bytes() -> int:
    """Returns the vector width of the processor that Numba compiles for.

    That processor is part of the key of Numba's cache.
    """
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return 64 if "+avx512f" in features else 32


REGISTER_BYTES = _register_bytes()


def register_lanes(context: BaseContext, builder: ir.IRBuilder, array: types.Array) -> Lanes:
    count = 8 * REGISTER_BYTES // array.dtype.bitwidth
    return Lanes(builder, context.get_value_type(array.dtype), count)


def _pointers(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> list:
    """Converts each array to a pointer to its data, and each integer to an index."""
    return [
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Array)
        else context.cast(builder, value, kind, types.int64)
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


class _Sums:
    """A block's running sums. Its weights are packed by columns, and are read in order."""

    def __init__(self, lanes: Lanes, is_wide: bool, weights: ir.Value) -> None:
        self.lanes, self.is_wide, self.weights = lanes, is_wide, weights
        self.rows = WIDE_ROWS if is_wide else lanes.count
        zero, count = lanes.constant(0.0), WIDE_ROWS if is_wide else _NARROW_SUMS
        self._slots = [cgutils.alloca_once_value(lanes.builder, zero) for _ in range(count)]

    def _add(self, slot: int, a: Value, b: Value) -> None:
        builder, place = self.lanes.builder, self._slots[slot]
        builder.store(a.times_plus(b, Value(self.lanes, builder.load(place))).code, place)

    def add_columns(self, signals: ir.Value, stride: ir.Value, count: ir.Value) -> None:
        lanes, builder = self.lanes, self.lanes.builder

        def add_column(column: ir.Value, slot: int) -> None:
            weights = lanes.at(self.weights, builder.mul(column, INDEX(self.rows)))
            signal = lanes.at(signals, builder.mul(column, stride))
            if not self.is_wide:
                return self._add(slot, lanes.load(weights), lanes.broadcast(signal))
            value = lanes.load(signal)
            for row in range(self.rows):
                self._add(row, lanes.broadcast(lanes.at(weights, row)), value)

        unrolled = INDEX(0)
        if not self.is_wide:
            unrolled = builder.and_(count, INDEX(-_NARROW_SUMS))
            with cgutils.for_range_slice(builder, INDEX(0), unrolled, INDEX(_NARROW_SUMS)) as (
                j,
                _,
            ):
                for slot in range(_NARROW_SUMS):
                    add_column(builder.add(j, INDEX(slot)), slot)
        with cgutils.for_range_slice(builder, unrolled, count, INDEX(1)) as (j, _):
            add_column(j, 0)
        self.weights = lanes.at(self.weights, builder.mul(count, INDEX(self.rows)))

    def values(self) -> list[Value]:
        """Returns a sum for each row of a wide block, or one vector for a whole narrow block."""
        sums = [Value(self.lanes, self.lanes.builder.load(slot)) for slot in self._slots]
        return sums if self.is_wide else [(sums[0] + sums[1]) + (sums[2] + sums[3])]


def _each_row(
    builder: ir.IRBuilder, rows: ir.Value, most: int, emit: Callable[[int], None]
) -> None:
    """Emits straight-line code for `most` rows, with a jump to the end after the last of `rows`."""
    end = builder.append_basic_block()
    for row in range(most):
        emit(row)
        following = builder.append_basic_block()
        builder.cbranch(builder.icmp_signed(">", rows, INDEX(row + 1)), following, end)
        builder.position_at_end(following)
    builder.branch(end)
    builder.position_at_end(end)


@intrinsic(prefer_literal=True)
def block(
    _: object,
    style: types.Type,
    weights: types.Array,
    weights_at: types.Type,
    signals: types.Array,
    first: types.Type,
    count: types.Type,
    origin: types.Type,
    done: types.Type,
    rows: types.Type,
    kind: types.Type,
    saved_origin: types.Type,
) -> tuple | None:
    """Computes `rows` rows of a stage, of which `done` are finished, going away from `origin`.

    `style` is "ACTIVATION wide|narrow forward|adjoint". An adjoint finds the neurons' outputs, and
    so their slopes, from `saved_origin` on.
    """
    if not isinstance(style, types.StringLiteral):
        return None
    activation, layout, direction = style.literal_value.split()
    given = weights, weights_at, signals, first, count, origin, done, rows, kind, saved_origin

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> None:
        values = _pointers(context, builder, types.void(*given), arguments[1:])
        lanes = register_lanes(context, builder, weights)
        _emit_block(lanes, layout == "wide", activation, direction == "adjoint", *values)

    return types.void(style, *given), generate


def _emit_block(
    lanes: Lanes, is_wide: bool, activation: str, is_adjoint: bool, *given: ir.Value
) -> None:
    weights, weights_at, signals, first, count, origin, done, rows, kind, saved_origin = given
    builder, samples = lanes.builder, lanes.count if is_wide else 1
    function, slope = RESPONSES[activation]

    def is_kind(test: str, other: Kind) -> ir.Value:
        return builder.icmp_signed(test, kind, INDEX(int(other)))

    def signal(index: ir.Value) -> ir.Value:
        return lanes.at(signals, builder.mul(index, INDEX(samples)))

    stride = builder.select(is_kind("==", Kind.UPPER), INDEX(-samples), INDEX(samples))
    is_triangular = is_kind(">=", Kind.LOWER)

    def row_of(start: ir.Value, row: int) -> ir.Value:
        return lanes.at(signal(start), builder.mul(builder.add(done, INDEX(row)), stride))

    def respond(v: Value, row: int, mask: ir.Value | None = None) -> Value:
        if not is_adjoint:
            return function(v)
        return v * slope(v.lanes.load(row_of(saved_origin, row), mask))

    def put(value: Value, row: int, mask: ir.Value | None = None) -> None:
        value.lanes.store(value, row_of(origin, row), mask)

    sums = _Sums(lanes, is_wide, lanes.at(weights, weights_at))
    sums.add_columns(signal(first), INDEX(samples), count)
    sums.add_columns(signal(origin), stride, builder.select(is_triangular, done, INDEX(0)))
    found, mask = sums.values(), None if is_wide else lanes.first(rows)
    with builder.if_else(is_triangular) as (triangular, independent):
        with triangular:
            v = list(found) if is_wide else [found[0].lane(row) for row in range(sums.rows)]

            def substitute(row: int) -> None:
                put(w := respond(v[row], row), row)
                for later in range(row + 1, sums.rows):
                    weight = w.lanes.broadcast(lanes.at(sums.weights, row * sums.rows + later))
                    v[later] = w.times_plus(weight, v[later])

            _each_row(builder, rows, sums.rows, substitute)
        with independent, builder.if_else(is_kind("==", Kind.LAYER)) as (layer, linear):
            with layer:
                _each_row(
                    builder, rows, len(found), lambda r: put(respond(found[r], r, mask), r, mask)
                )
            with linear:
                _each_row(builder, rows, len(found), lambda r: put(found[r], r, mask))


@intrinsic
def transpose_tile(
    _: object,
    source: types.Array,
    source_at: types.Type,
    source_stride: types.Type,
    target: types.Array,
    target_at: types.Type,
    target_stride: types.Type,
    rows: types.Type,
    columns: types.Type,
) -> tuple:
    """Copies a register's width of rows and of columns, transposed, as far as they exist."""
    given = source, source_at, source_stride, target, target_at, target_stride, rows, columns

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> None:
        *ends, height, width = _pointers(context, builder, signature, arguments)
        lanes = register_lanes(context, builder, source)
        n = lanes.count

        def line(array: list, k: int, lines: ir.Value, length: ir.Value) -> tuple:
            base, at, stride = array
            exists = builder.icmp_signed(">", lines, INDEX(k))
            pointer = lanes.at(base, builder.add(at, builder.mul(stride, INDEX(k))))
            return pointer, lanes.first(builder.select(exists, length, INDEX(0)))

        tile = [lanes.load(*line(ends[:3], k, height, width)).code for k in range(n)]
        # Dealing the two halves together, log₂ n times over, is a transposition.
        halves = [[start + k // 2 + n * (k % 2) for k in range(n)] for start in (0, n // 2)]
        for _ in range(n.bit_length() - 1):
            pairs = zip(tile[: n // 2], tile[n // 2 :], strict=True)
            tile = [lanes.shuffle(a, b, order) for a, b in pairs for order in halves]
        for k, code in enumerate(tile):
            lanes.store(Value(lanes, code), *line(ends[3:], k, width, height))

    return types.void(*given), generate
