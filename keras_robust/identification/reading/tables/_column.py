"""A column of text. Arrow holds it, since ten million Python strings would take a gigabyte."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_SAMPLE = 100
_PROBE = 5000  # If so many cells hardly repeat, looking for repeats would only cost time.


def as_array(values: pa.Array) -> np.ndarray:
    return values.to_numpy(zero_copy_only=False)


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    """Says whether each text is wholly of this form, in any case. The pattern has RE2's syntax."""
    return as_array(pc.match_substring_regex(texts, f"^(?:{pattern})$", ignore_case=True))


def _compact(codes: np.ndarray, count: int) -> np.ndarray:
    return codes.astype(np.min_scalar_type(count))


class Column(NamedTuple):
    """A column of text.

    Row k holds `texts[codes[k]]`, so rows that repeat a text share its work.
    """

    codes: np.ndarray
    texts: pa.Array  # These are trimmed, and in the order of first appearance. One may come twice.
    lines: np.ndarray  # Each row is on this line of its file.
    name: str = ""
    unit: str = ""

    @classmethod
    def of(cls, cells: pa.Array, lines: np.ndarray) -> "Column":
        """Reads an Arrow array of any type that can be written as text. A null is an empty cell."""
        codes = np.arange(len(cells))
        if len(cells) < _PROBE or pc.count_distinct(cells[:_PROBE]).as_py() < 0.9 * _PROBE:
            coded = pc.dictionary_encode(cells, null_encoding="encode")
            codes, cells = as_array(coded.indices), coded.dictionary
        texts = pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))
        return cls(_compact(codes, len(texts)), texts, lines)

    @classmethod
    def stacked(cls, parts: Sequence["Column"], lines: np.ndarray) -> "Column":
        ends = np.cumsum([len(part.texts) for part in parts])
        codes = [
            _compact(part.codes.astype(int) + (end - len(part.texts)), ends[-1])
            for part, end in zip(parts, ends, strict=True)
        ]
        return cls(np.concatenate(codes), pa.concat_arrays([part.texts for part in parts]), lines)

    def take(self, rows: slice | np.ndarray) -> "Column":
        used = self.codes[rows]
        if len(used) > _PROBE and len(self.texts) > len(self.codes) / 2:
            codes = np.arange(len(used))
        else:
            codes, used = pd.factorize(used)
        return self._replace(
            codes=_compact(codes, len(used)), texts=self.texts.take(used), lines=self.lines[rows]
        )

    def cell(self, row: int) -> str:
        return self.texts[int(self.codes[row])].as_py()

    def matches(self, pattern: str) -> np.ndarray:
        return matches(self.texts, pattern)[self.codes]

    def equals(self, text: str) -> np.ndarray:
        return as_array(pc.equal(self.texts, text))[self.codes]

    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """Returns each row's code, and the texts, each once.

        It is for columns with few of those.
        """
        coded = self.texts.dictionary_encode()
        codes = _compact(as_array(coded.indices), len(coded.dictionary))
        return codes[self.codes], coded.dictionary.to_pylist()

    @property
    def first_texts(self) -> list[str]:
        return [text for text in dict.fromkeys(self.texts[:_SAMPLE].to_pylist()) if text]
