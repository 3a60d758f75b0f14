"""A state's progress towards the rare event, along each of a few distances.

The progresses together are the state's **cell**, and their sum is its **rank**.
"""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.clocks.simulator import Simulator
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined

# Progress is the `usual` distance less the node's, in `unit`s, and at most `steps`.
AXIS = np.dtype(
    [
        ("node", np.uint64),
        ("usual", np.float64),
        ("unit", np.float64),
        ("steps", np.int64),
        ("stride", np.int64),
    ]
)
MOST_AXES = 6
_FIELD_BITS = 10  # for each axis, in a packed progress
MOST_STEPS = 2 ** (_FIELD_BITS - 1) - 1
_TOP_BITS = sum((MOST_STEPS + 1) << (axis * _FIELD_BITS) for axis in range(MOST_AXES))
EVERY_CELL = _TOP_BITS - (_TOP_BITS >> (_FIELD_BITS - 1))  # as a box


class Place(NamedTuple):
    rank: int
    cell: int  # its number
    box: int  # its progresses, packed into one word


class Cells(NamedTuple):
    simulator: Simulator
    axes: Any

    @property
    def ranks(self) -> Any:
        """Of each cell."""
        ranks = np.zeros(1, np.int64)
        for axis in self.axes:
            ranks = np.add.outer(np.arange(axis["steps"] + 1), ranks).ravel()
        return ranks


@inlined
def place_of(axes: Any, values: Floats) -> Place:
    rank = 0
    cell = 0
    box = 0
    for axis in axes:
        progress = (axis.usual - values[axis.node]) / axis.unit + 1e-9
        steps = int(min(progress, axis.steps)) if progress > 0 else 0
        rank += steps
        cell += steps * axis.stride
        box = box << _FIELD_BITS | steps
    return Place(rank, cell, box)


@inlined
def is_within(box: int, other: int) -> bool:
    """Whether it has no more progress on any axis. A field that is larger borrows its top bit."""
    return ((other | _TOP_BITS) - box) & _TOP_BITS == _TOP_BITS
