"""Draws from discrete laws: by Walker's alias method, by a scan, or down a tree of sums."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined, kernel, wide_product
from rare_sim.sampling.streams import Lanes, next_uniform

_CELL = np.dtype([("threshold", np.uint64), ("outcomes", np.uint32, 2)])


class AliasTable(NamedTuple):
    """Row r owns the cells from `first[r]` up to `first[r + 1]`."""

    first: NDArray[np.uint32]
    cells: Any


class EvenTable(NamedTuple):
    """An alias table with 2^`shift` cells in each row, so that finding one needs no look-up."""

    shift: np.uint64
    cells: Any


def even_table(entries: Iterable[tuple[Any, ...]]) -> EvenTable:
    """As `alias_table`. Every row takes the room of the widest."""
    rows, outcomes, weights = _by_row(entries)
    widths = np.bincount(rows)
    shift = max(int(widths.max() - 1).bit_length(), 1)
    places = (rows << shift) + np.arange(len(rows)) - (widths.cumsum() - widths)[rows]
    masses = np.zeros(len(widths) << shift)
    masses[places] = weights / np.bincount(rows, weights)[rows] * 2**shift
    padded = np.zeros(len(masses), outcomes.dtype)
    padded[places] = outcomes
    table = _paired_table(np.arange(len(widths) + 1) << shift, padded, masses)
    return EvenTable(np.uint64(shift), table.cells)


def alias_table(entries: Iterable[tuple[Any, ...]]) -> AliasTable:
    """An alias table from groups (rows, outcomes, weights), whose parts broadcast together.

    A row yields its outcomes in proportion to their weights, of which one must be positive.
    """
    rows, outcomes, weights = _by_row(entries)
    widths = np.bincount(rows)
    first = np.concatenate([[0], np.cumsum(widths)])
    masses = weights / np.bincount(rows, weights)[rows] * widths[rows]
    return _paired_table(first, outcomes, masses)


def _by_row(entries: Iterable[tuple[Any, ...]]) -> tuple[Integers, Integers, Floats]:
    """The rows, the outcomes and the weights of the entries that have a weight, in order."""
    groups = [np.broadcast_arrays(*map(np.atleast_1d, group)) for group in entries]
    rows, outcomes, weights = map(np.concatenate, zip(*groups, strict=True))
    kept = np.flatnonzero(weights > 0)
    kept = kept[np.argsort(rows[kept], kind="stable")]
    return rows[kept], outcomes[kept], weights[kept]


def dense_alias_table(probabilities: Floats) -> AliasTable:
    """An alias table whose outcomes are the columns. Each row adds up to 1."""
    rows, outcomes = np.nonzero(probabilities)
    widths = np.count_nonzero(probabilities, axis=1)
    first = np.concatenate([[0], np.cumsum(widths)])
    return _paired_table(first, outcomes, probabilities[rows, outcomes] * widths[rows])


def _paired_table(first: Integers, outcomes: Integers, masses: Floats) -> AliasTable:
    donors = paired_cells(first, masses)
    cells = np.empty(len(masses), _CELL)
    cells["threshold"] = np.clip(masses, 0, np.nextafter(1, 0)) * 2.0**64
    cells["outcomes"][:, 0] = outcomes
    cells["outcomes"][:, 1] = outcomes[donors]
    return AliasTable(first.astype(np.uint32), cells)


def paired_cells(first: Integers, masses: Floats) -> Integers:
    """For each cell, a donor that tops its mass up to 1. The donors' `masses` fall by as much."""
    donors = np.arange(len(masses))
    _pair_cells(first, masses, donors)
    return donors


@kernel
def _pair_cells(first: Integers, masses: Floats, donors: Integers) -> None:
    for row in range(len(first) - 1):
        end = first[row + 1]
        large = first[row]
        for cell in range(first[row], end):
            small = cell
            while small <= cell and masses[small] < 1 and donors[small] == small:
                while large < end and masses[large] < 1:
                    large += 1
                if large == end:  # only rounding is left, and the cell is its own donor
                    break
                donors[small] = large
                masses[large] -= 1 - masses[small]
                small = large


@inlined
def split_bits(bits: np.uint64, choices: Any) -> tuple[np.uint64, np.uint64]:
    """A uniform integer below `choices`, and the bits left over: the halves of their product."""
    return wide_product(bits, np.uint64(choices))


@inlined
def draw(table: AliasTable, row: np.uint64, bits: np.uint64) -> np.uint64:
    """An outcome of `row`, chosen by 64 random bits."""
    first = table.first[row]
    column, rest = split_bits(bits, table.first[row + np.uint64(1)] - first)
    cell = table.cells[first + column]
    return np.uint64(cell.outcomes[np.uint64(rest >= cell.threshold)])


@inlined
def draw_even(table: EvenTable, row: np.uint64, bits: np.uint64) -> np.uint64:
    """As `draw`."""
    column = bits >> (np.uint64(64) - table.shift)
    rest = bits << table.shift
    cell = table.cells[(row << table.shift) + column]
    return np.uint64(cell.outcomes[np.uint64(rest >= cell.threshold)])


@inlined
def pick(probabilities: Floats, point: float) -> int:
    """The index in whose stretch a `point` below the sum of the probabilities falls, by a scan."""
    chosen = 0
    for index in range(len(probabilities)):
        if probabilities[index] and point >= 0:
            chosen = index
            point = point - probabilities[index]
    return chosen


@inlined
def descend(tree: Floats, column: int, uniform: float) -> int:
    """A leaf of a tree of sums, drawn in proportion to its rate. The root is row 1."""
    node = np.uint64(1)
    one = np.uint64(1)
    leaves = np.uint64(len(tree) // 2)
    point = uniform * tree[1, column]
    while node < leaves:
        node <<= one
        left = tree[node, column]
        goes_right = (point >= left) & (tree[node + one, column] > 0)
        point -= left * goes_right
        node += np.uint64(goes_right)
    return int(np.int64(node - leaves))


@inlined
def binomial(lanes: Lanes, lane: int, trials: int, success: float, failure: float) -> int:
    """A binomial count at the odds `success` to `failure`, by inverting the rarer outcome's law."""
    if not (trials and success and failure):
        return trials if success else 0
    if trials == 1:
        return int(next_uniform(lanes, lane) * (success + failure) < success)
    odds = min(success, failure) / max(success, failure)
    remaining = trials
    rarer = 0
    while remaining:
        # So few trials at a time that the probability of no such outcome fits a double.
        part = int(min(remaining, 200 / odds))
        found = 0
        point = next_uniform(lanes, lane)
        probability = math.exp(-part * math.log1p(odds))
        while point > probability and found < part:
            point -= probability
            found += 1
            probability *= odds * (part - found + 1) / found
        remaining -= part
        rarer += found
    return rarer if success < failure else trials - rarer
