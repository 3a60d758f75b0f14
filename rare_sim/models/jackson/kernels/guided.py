"""A two-node tandem whose chances come from a table. No path empties, so every one is a hit."""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.jackson.guided import UNITS, ChangeOfMeasure
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.lanes import Batch, Program, lane_kernel
from rare_sim.sampling.streams import Lanes, fields, next_bits
from rare_sim.sampling.weights import add_weight

_STEPS = 16  # between collections
_LAYOUT = fields(np.uint64, "bits", "first", "second", "move", "steps")
_LAYOUT += fields(np.float64, "log_weight")
# A draw of 32 bits up to `arrive` is an arrival, and one above `stay` is a service at node 2.
_CELL = np.dtype([("arrive", np.uint32), ("stay", np.uint32), ("log_ratios", np.float64, 3)])
_ONE, _TWO = np.uint64(1), np.uint64(2)


class Tables(NamedTuple):
    """A state's cell is `columns[first] + rows[second]`. The level's row adds no weight."""

    columns: Any
    rows: Any
    cells: Any


def guided_program(change: ChangeOfMeasure) -> Program:
    units, original = change.units, change.original
    cells = np.zeros((units.shape[2] + 1, units.shape[1]), _CELL)
    cells["arrive"][:-1], cells["stay"][:-1] = (units[0] - 1).T, (units[:2].sum(axis=0) - 1).T
    ratios = np.divide(original * UNITS, units, out=np.ones(units.shape), where=units > 0)
    cells["log_ratios"][:-1] = np.log(ratios).T
    rows = np.append(change.rows, units.shape[2]) * units.shape[1]
    tables = Tables(change.columns.astype(np.uint32), rows.astype(np.uint32), cells.ravel())
    return Program(_LAYOUT, _run, tables)


@inlined
def _start(tables: Tables, batch: Batch, lane: int) -> None:
    lanes = batch.lanes[0]
    lanes.first[lane], lanes.second[lane], lanes.steps[lane], lanes.log_weight[lane] = 1, 0, 0, 0.0


@inlined
def _goes_on(tables: Tables, batch: Batch, lane: int) -> bool:
    lanes = batch.lanes[0]
    if lanes.second[lane] < np.uint64(len(tables.rows) - 1):
        return True
    batch.sums[0].events += np.int64(lanes.steps[lane])
    add_weight(batch.sums[0], lanes.log_weight[lane])
    return False


@inlined
def _advance(tables: Tables, batch: Batch, width: int) -> int:
    lanes = batch.lanes[0]
    for _ in range(_STEPS // 2):
        for lane in range(width):
            lanes.bits[lane] = next_bits(lanes, lane)
        for shift in (0, 32):
            _look_up(tables, lanes, width, np.uint64(shift))
            _move(lanes, width, np.uint64(len(tables.rows) - 1))
    return 3 * _STEPS * (width + 8)


@inlined
def _look_up(tables: Tables, lanes: Lanes, width: int, shift: np.uint64) -> None:
    longest = np.uint64(len(tables.columns) - 1)
    for lane in range(width):
        column = tables.columns[min(lanes.first[lane], longest)]
        cell = tables.cells[np.uint64(column + tables.rows[lanes.second[lane]])]
        draw = np.uint32(lanes.bits[lane] >> shift)
        move = np.uint64(draw > cell.arrive) + np.uint64(draw > cell.stay)
        lanes.move[lane] = move
        lanes.log_weight[lane] += cell.log_ratios[move]


@inlined
def _move(lanes: Lanes, width: int, level: np.uint64) -> None:
    for lane in range(width):
        running, move = lanes.second[lane] < level, lanes.move[lane]
        passes = np.uint64(running & (move == _ONE))
        lanes.first[lane] += np.uint64(running & (move < _ONE)) - passes
        lanes.second[lane] += passes - np.uint64(running & (move == _TWO))
        lanes.steps[lane] += np.uint64(running)


_run = lane_kernel(_start, _goes_on, _advance)
