"""Many discrete laws in one table, each drawn from in constant time by Walker's alias method."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined, kernel

_CELL = np.dtype([("threshold", np.uint64), ("outcomes", np.uint32, 2)])


class AliasTable(NamedTuple):
    """Row r owns the cells from `first[r]` up to `first[r + 1]`."""

    first: NDArray[np.uint32]
    cells: Any


def alias_table(entries: Iterable[tuple[Any, Any, Any]]) -> AliasTable:
    """From groups (rows, outcomes, weights), each of arrays or numbers that broadcast together.

    A row yields its outcomes in proportion to their weights, of which one must be positive.
    """
    groups = [np.broadcast_arrays(*map(np.atleast_1d, group)) for group in entries]
    rows, outcomes, weights = map(np.concatenate, zip(*groups, strict=True))
    kept = np.flatnonzero(weights > 0)
    kept = kept[np.argsort(rows[kept], kind="stable")]
    rows, weights = rows[kept], weights[kept]
    widths = np.bincount(rows)
    first = np.concatenate([[0], np.cumsum(widths)])
    shares = weights / np.bincount(rows, weights)[rows] * widths[rows]
    donors = np.arange(len(rows))
    _pair_cells(first, shares, donors)
    cells = np.empty(len(rows), _CELL)
    cells["threshold"] = np.clip(shares, 0, np.nextafter(1, 0)) * 2.0**64
    cells["outcomes"] = outcomes[kept][np.column_stack([np.arange(len(rows)), donors])]
    return AliasTable(first.astype(np.uint32), cells)


@kernel
def _pair_cells(first: Integers, shares: Floats, donors: Integers) -> None:
    """Top up each cell whose share is below 1 from one whose share is above."""
    for row in range(len(first) - 1):
        end = first[row + 1]
        large = first[row]
        for cell in range(first[row], end):
            small = cell
            while small <= cell and shares[small] < 1 and donors[small] == small:
                while large < end and shares[large] < 1:
                    large += 1
                if large == end:  # only rounding is left, and the cell is its own donor
                    break
                donors[small] = large
                shares[large] -= 1 - shares[small]
                small = large


@inlined
def split_bits(bits: np.uint64, choices: Any) -> tuple[np.uint64, np.uint64]:
    """A uniform integer below `choices`, and the bits left over: the halves of their product."""
    half, factor = np.uint64(32), np.uint64(choices)
    carry = (bits & np.uint64(0xFFFF_FFFF)) * factor >> half
    return ((bits >> half) * factor + carry) >> half, bits * factor


@inlined
def draw(table: AliasTable, row: np.uint64, bits: np.uint64) -> np.uint64:
    """An outcome of `row`, chosen by 64 random bits."""
    first = table.first[row]
    column, rest = split_bits(bits, table.first[row + np.uint64(1)] - first)
    cell = table.cells[first + column]
    return np.uint64(cell.outcomes[np.uint64(rest >= cell.threshold)])


@inlined
def pick(chances: Floats, point: float) -> int:
    """An index by a uniform `point`, where the chances are too few to deserve a table."""
    index = 0
    while index + 1 < len(chances) and point >= chances[index]:
        index, point = index + 1, point - chances[index]
    return index
