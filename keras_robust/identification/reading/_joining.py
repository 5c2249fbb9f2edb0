"""Puts blocks in the order of their times, and joins them as one DataFrame."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from keras_robust.identification.reading import _order
from keras_robust.identification.reading._blocks import Block
from keras_robust.identification.reading._names import DataError

# A frame with more cells than this, of which most are empty, gets pandas's sparse columns.
_MOST_DENSE = 50_000_000


class Part(NamedTuple):
    file: str  # It is empty if there is only one.
    block: Block


def _require_one_unit(parts: list[Part]) -> dict[str, str]:
    units: dict[str, str] = {}
    for _, block in parts:
        for name, unit in zip(block.names, block.units, strict=True):
            if unit and units.setdefault(name, unit) != unit:
                raise DataError(
                    f"{name!r} is in {units[name]!r} in one file, and {unit!r} in another"
                )
    return units


def _stacked(parts: list[Part]) -> tuple[Block, _order.Where]:
    """Stacks the same columns of several files. Returns the block, and each row's label."""
    if parts[0].block.times is not None:
        parts = sorted(parts, key=lambda part: part.block.times.min())
    blocks = [part.block for part in parts]
    ends = np.cumsum([len(block.lines) for block in blocks])
    block = blocks[0]
    if len(blocks) > 1:
        if block.times is None:
            raise DataError(
                f"several files hold {block.names[0]!r}, and no times tell their order. Read each "
                "as a log of its own"
            )
        blocks = [
            one.take(slice(None, None, -1)) if _order.is_newest_first(one.times) else one
            for one in blocks
        ]
        block = block._replace(
            values=np.vstack([one.values for one in blocks]),
            is_bad=np.vstack([one.is_bad for one in blocks]),
            times=blocks[0].times.append([one.times for one in blocks[1:]]),
            lines=np.concatenate([one.lines for one in blocks]),
        )

    def where(row: int) -> str:
        file = parts[np.searchsorted(ends, row, "right")].file
        return f"line {block.lines[row]} of {file}" if file else f"line {block.lines[row]}"

    return block, where


def _in_one_zone(parts: list[Part]) -> list[Part]:
    indexes = [part.block.times for part in parts]
    names = [repr(part.block.names[0]) for part in parts]
    if any(times is None for times in indexes):
        lengths = {name: len(part.block.lines) for name, part in zip(names, parts, strict=True)}
        if not all(times is None for times in indexes):
            untimed = next(k for k, times in enumerate(indexes) if times is None)
            raise DataError(
                f"{names[untimed]} has no times, and others have. To pair the rows in order, pass "
                "`time='none'`"
            )
        if len({*lengths.values()}) > 1:
            raise DataError(f"the columns have no times, and differ in length: {lengths}")
        return parts
    _order.require_one_kind(indexes, names)
    if (zone := getattr(indexes[0], "tz", None)) is None:
        return parts
    return [Part(file, one._replace(times=one.times.tz_convert(zone))) for file, one in parts]


def _shifted(times: pd.Index, seconds: np.ndarray) -> pd.Index:
    if times.dtype.kind not in "Mm":
        return times + seconds
    return (times + np.round(seconds * 1e9).astype("timedelta64[ns]")).rename(times.name)


def in_order(parts: list[Part], keeps_rows: bool = False) -> tuple[list[Block], list[str]]:
    """Returns a block for each set of columns, earliest first and without copies, and the notes.

    With `keeps_rows`, a single block is only checked, so that it keeps a row for each line.
    """
    units, groups = _require_one_unit(parts), dict[tuple[str, ...], list[Part]]()
    for part in _in_one_zone(parts):
        groups.setdefault(tuple(part.block.names), []).append(part)
    stacks = [_stacked(group) for group in groups.values()]
    blocks = [one._replace(units=[units.get(k, "") for k in one.names]) for one, _ in stacks]
    if blocks[0].times is None:
        return blocks, []
    indexes, notes = _order.without_clock_changes([block.times for block in blocks]), []
    if indexes[0].dtype != blocks[0].times.dtype:
        notes.append(
            "The clock jumps by an hour where summer time begins or ends, so the times were read "
            f"as local ones, by the rule of {indexes[0].tz}."
        )
    for k, (times, (_, where)) in enumerate(zip(indexes, stacks, strict=True)):
        block = blocks[k]._replace(times=times)
        order = _order.in_order(times, block.values, where)
        if order.shifts is not None:
            block = block._replace(times=_shifted(times, order.shifts))
        if keeps_rows and len(blocks) == 1:
            is_reversed = _order.is_newest_first(times)
            return [block.take(slice(None, None, -1)) if is_reversed else block], notes
        is_as_given = np.array_equal(order.kept, np.arange(len(times)))
        blocks[k] = block if is_as_given else block.take(order.kept)
        notes += [f"In {block.names[0]!r}: {n}" if len(blocks) > 1 else n for n in order.notes]
    return blocks, notes


def _shared_rows(blocks: list[Block]) -> tuple[pd.Index, list[np.ndarray]]:
    """Returns the index of all the blocks' times, and the place in it of each block's rows.

    An instant has two rows if some block has a step there. The others' values go in the later one.
    """
    first = blocks[0].times
    # Rounding lets 0.1 × 3 in one file meet 0.3 in another.
    ticks = [_order.ticks_of(block.times).round(9) for block in blocks]
    instants = np.concatenate(ticks)
    instants.sort()
    instants = instants[np.r_[True, instants[1:] != instants[:-1]]]
    counts, places = np.ones(len(instants), "int32"), []
    for own in ticks:
        at = np.searchsorted(instants, own).astype("int32")
        later = (np.searchsorted(own, own, "right") - np.arange(len(own))).astype("int32")
        np.maximum.at(counts, at, later)
        places.append((at, later))
    ends, instants = np.cumsum(counts, dtype="int32"), np.repeat(instants, counts)
    index = pd.Index(
        instants.view(f"{first.dtype.kind}8[ns]") if first.dtype.kind in "Mm" else instants
    )
    if getattr(first, "tz", None) is not None:
        index = index.tz_localize("UTC").tz_convert(first.tz)
    name = first.name if all(block.times.name == first.name for block in blocks) else "Time"
    return index.rename(name), [ends[at] - later for at, later in places]


def _column(
    name: str, index: pd.Index, pieces: list[tuple[np.ndarray, ...]], is_sparse: bool
) -> np.ndarray | pd.arrays.SparseArray:
    """Makes one column from pieces, each of which has some rows and the values there."""
    if is_sparse and len(pieces) == 1:
        rows, values = (part[~np.isnan(pieces[0][1])] for part in pieces[0])
        pattern = scipy.sparse.csc_array(
            (np.ones(len(rows)), rows, [0, len(rows)]), (len(index), 1)
        )
        places = pd.arrays.SparseArray.from_spmatrix(pattern).sp_index
        return pd.arrays.SparseArray(values, places, fill_value=np.nan)
    column = np.full(len(index), np.nan)
    for rows, values in pieces:
        if (differs := abs(column[rows] - values) > 0).any():
            time = index[rows[differs.argmax()]]
            raise DataError(f"two files give {name!r} different values, at {time}")
        column[rows] = np.fmax(column[rows], values)
    return column


def joined(blocks: list[Block], names: list[str]) -> pd.DataFrame:
    """Returns one DataFrame, whose `attrs` hold each column's unit and when it turned bad."""
    if len(blocks) > 1 and blocks[0].times is not None:
        index, places = _shared_rows(blocks)
    else:
        rows = np.arange(len(blocks[0].lines))
        index = pd.RangeIndex(len(rows)) if blocks[0].times is None else blocks[0].times
        places = [rows] * len(blocks)
    pieces: dict[str, list] = {name: [] for name in names}
    units, faults = {}, dict[str, list]()
    for block, rows in zip(blocks, places, strict=True):
        for k, name in enumerate(block.names):
            pieces[name].append((rows, block.values[:, k]))
            units[name] = block.units[k]
            if block.times is not None and (is_bad := block.is_bad[:, k]).any():
                turns = rows[is_bad & ~np.r_[False, is_bad[:-1]]]
                faults.setdefault(name, []).extend(_order.ticks_of(index[turns]).tolist())
    cells, filled = len(index) * len(names), sum(block.values.size for block in blocks)
    is_sparse = cells > max(_MOST_DENSE, 3 * filled)
    columns = {name: _column(name, index, own, is_sparse) for name, own in pieces.items()}
    frame = pd.DataFrame(columns, index, copy=False)
    frame.attrs.update(units={name: unit for name, unit in units.items() if unit}, faults=faults)
    return frame
