"""Writes the body of one C function: loops over arrays, and the scratch memory that they share."""

import contextlib
import dataclasses
import math
import re
import textwrap
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from keras_robust.serving.c._text import Numbers


@dataclasses.dataclass(eq=False)
class _Block:
    """Scratch memory, and the lines of the body between which it is in use."""

    size: int
    first: float = math.inf
    last: float = -1
    offset: int = 0


class Array(NamedTuple):
    """Elements of a C array. `places` holds their indices, so NumPy can make views of them."""

    name: str
    places: np.ndarray
    start: str = ""  # This C expression is added to every index.
    block: _Block | None = None

    @classmethod
    def of(cls, name: str, shape: tuple[int, ...], first: int = 0) -> "Array":
        return cls(name, first + np.arange(math.prod(shape)).reshape(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    def view(self, change: Callable[[np.ndarray], np.ndarray]) -> "Array":
        return self._replace(places=np.asarray(change(self.places)))

    def at(self, index: int | slice | tuple) -> "Array":
        return self.view(lambda places: places[index])

    def reshaped(self, *shape: int) -> "Array":
        """Returns the same elements in another shape. The array must be contiguous."""
        return self.view(lambda places: places.reshape(shape))


def _merged_axes(views: list[np.ndarray]) -> list[tuple[int, list[int]]]:
    """Returns the fewest loops that cover the views, as a length and each view's step."""
    loops: list[tuple[int, list[int]]] = []
    for axis, size in enumerate(views[0].shape):
        if size == 1:
            continue
        second = tuple(int(k == axis) for k in range(views[0].ndim))
        steps = [int(view[second] - view.flat[0]) for view in views]
        if loops and loops[-1][1] == [size * step for step in steps]:
            size *= loops.pop()[0]
        loops.append((size, steps))
    return loops


class Constants:
    """The arrays of a source file. Equal ones are stored once."""

    def __init__(self, numbers: Numbers) -> None:
        self.numbers, self.texts, self.bytes = numbers, list[str](), 0
        self._names: dict[tuple[str, bytes], str] = {}

    def _add(self, array: np.ndarray, kind: str, size: int, literals: Callable) -> Array:
        key = kind, np.asarray(array, "float64").tobytes()
        if array.size and key not in self._names:
            self._names[key] = name = f"weights{len(self._names)}"
            texts = literals(array)
            rows = (", ".join(texts[k : k + 6]) for k in range(0, len(texts), 6))
            count, lines = " * ".join(map(str, array.shape or [1])), ",\n    ".join(rows)
            self.texts.append(f"static const {kind} {name}[{count}] ALIGNED = {{\n    {lines}\n}};")
            self.bytes += size * array.size
        return Array.of(self._names[key] if array.size else "", array.shape)

    def add(self, array: np.ndarray) -> Array:
        return self._add(array, "real", self.numbers.dtype.itemsize, self.numbers.literals)

    def add_indices(self, array: np.ndarray) -> Array:
        return self._add(array, "int", 4, lambda indices: [*map(str, indices.ravel())])


class Function:
    """The lines of one C function, as they are written. Arrays come from `new`."""

    def __init__(self, constants: Constants) -> None:
        self.constants, self.numbers = constants, constants.numbers
        self._lines: list[str] = []
        self._blocks: list[_Block] = []
        self._depth = 0  # This many loops are open.

    def new(self, shape: tuple[int, ...]) -> Array:
        self._blocks.append(block := _Block(math.prod(shape)))
        return Array.of("work", shape)._replace(start=f"@{len(self._blocks) - 1}@", block=block)

    def line(self, text: str) -> None:
        self._lines.append(textwrap.indent(text, "    " * self._depth))

    @contextlib.contextmanager
    def _looping(self, arrays: tuple[Array, ...], axes: list[np.ndarray]) -> Iterator[list[str]]:
        """Opens a loop over each axis of the views. Gives each array's index there."""
        terms = [[a.start, str(view.flat[0] or "")] for a, view in zip(arrays, axes, strict=True)]
        first, older, loops = len(self._lines), self._blocks[:], _merged_axes(axes)
        for size, steps in loops:
            name = f"i{self._depth}"
            self.line(f"for (int {name} = 0; {name} < {size}; ++{name}) {{")
            self._depth += 1
            for own, step in zip(terms, steps, strict=True):
                own.append({0: "", 1: name}.get(step, f"{step} * {name}"))
        for array in arrays:
            self._touch(array.block)
        yield [" + ".join(filter(None, own)).replace("+ -", "- ") or "0" for own in terms]
        for _ in loops:
            self._depth -= 1
            self.line("}")
        # What was made before a loop and is used in it must last through every turn.
        for block in older:
            if block.last >= first:
                block.first = min(block.first, first)
                self._touch(block, len(self._lines) - 1)

    def _touch(self, block: _Block | None, line: int | None = None) -> None:
        if block is not None:
            line = len(self._lines) if line is None else line
            block.first, block.last = min(block.first, line), max(block.last, line)

    def each(self, statement: str, *arrays: Array) -> None:
        """Runs the statement for each element. `{k}` stands for array k's, as they broadcast."""
        views = list(np.broadcast_arrays(*(array.places for array in arrays)))
        if views[0].size:
            with self._looping(arrays, views) as indices:
                elements = (f"{a.name}[{i}]" for a, i in zip(arrays, indices, strict=True))
                self.line(statement.format(*elements))

    @contextlib.contextmanager
    def along(self, kept: tuple[int, ...], *arrays: Array) -> Iterator[list[Array]]:
        """Loops over all but the last few axes of each array, and gives those as arrays."""
        heads = [a.at((..., *[0] * count)).places for a, count in zip(arrays, kept, strict=True)]
        with self._looping(arrays, list(np.broadcast_arrays(*heads))) as indices:
            tails = [
                a.at((*[0] * head.ndim, ...)).places for a, head in zip(arrays, heads, strict=True)
            ]
            yield [
                array._replace(places=tail - tail.flat[0], start=index)
                for array, tail, index in zip(arrays, tails, indices, strict=True)
            ]

    def pointer(self, array: Array) -> str:
        """Returns a pointer to the array's first element, for use in the next line."""
        self._touch(array.block)
        return " + ".join(filter(None, [array.name, array.start, str(array.places.flat[0] or "")]))

    def copy(self, target: Array, source: Array) -> None:
        self.each("{0} = {1};", target, source)

    def copy_of(self, source: Array) -> Array:
        self.copy(result := self.new(source.shape), source)
        return result

    def finish(self) -> tuple[str, int]:
        """Returns the text, and the size of its `work` array.

        Blocks that are never in use together share memory. Each goes in the first free gap.
        """
        placed: list[_Block] = []
        for block in sorted((b for b in self._blocks if b.last >= 0), key=lambda b: -b.size):
            rivals = [b for b in placed if b.first <= block.last and block.first <= b.last]
            for rival in sorted(rivals, key=lambda b: b.offset):
                if rival.offset < block.offset + block.size:
                    block.offset = max(block.offset, rival.offset + rival.size)
            placed.append(block)
        text = "\n".join(self._lines)
        text = re.sub(r"@(\d+)@", lambda found: str(self._blocks[int(found[1])].offset), text)
        size = max((block.offset + block.size for block in placed), default=0)
        return text.replace("[0 + ", "[").replace("work + 0 + ", "work + "), size
