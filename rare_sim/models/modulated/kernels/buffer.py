"""The buffer's half of a step, when the environment's chains are kept apart.

The environment tries to move at the rate `total`. Each pass here races that against the buffer's
own events. It leaves a `point` uniform below `total` where the environment won, else infinite.
Each also counts the events that end a path or change the level.

The loops have selects and sums of flags in place of branches, so that they vectorise.
"""

import math
from typing import Any

import numpy as np

from rare_sim.models.modulated.chains import FLOW_ROUNDING
from rare_sim.models.modulated.kernels.overflow import LANE_FIELDS, Pass, draw_clocks, is_running
from rare_sim.models.modulated.queue import Queue
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.streams import Lanes, fields, next_uniform, uniform

BUFFER_FIELDS = LANE_FIELDS + fields(np.float64, "inflow", "outflow", "total", "point")
_MOST_RACES = 8
_ENVIRONMENT_COST = 3  # of its half of a step, in races


def buffer_pass(queue: Queue) -> Pass:
    if queue.is_fluid:
        return _fluid
    return _general_service if queue.has_general_service else _customers


def best_races(customer_rate: float, environment_rate: float) -> int:
    """The races in a step that give the most events for their cost.

    The environment's half of a step costs as much for a lane in which it does nothing.
    """
    races = np.arange(1, _MOST_RACES + 1)
    events = np.cumsum((customer_rate / (customer_rate + environment_rate)) ** (races - 1))
    return int(races[np.argmax(events / (races + _ENVIRONMENT_COST))])


@inlined
def set_flows(lanes: Lanes, lane: int, inflow: float, outflow: float) -> float:
    """Returns the fraction of the inflow that exceeds the outflow; 0 if only rounding does."""
    lanes.inflow[lane] = inflow
    lanes.outflow[lane] = outflow
    rises = inflow - outflow > FLOW_ROUNDING * (inflow + outflow)
    return (inflow - outflow) / inflow if rises else 0.0


@inlined
def _fluid(tables: Any, batch: Batch, width: int) -> None:
    lanes = batch.lanes[0]
    draw_clocks(lanes, width)
    for lane in range(width):
        running = is_running(lanes, lane)
        total = lanes.total[lane]
        change = (lanes.inflow[lane] - lanes.outflow[lane]) / total * lanes.clock[lane]
        lanes.level[lane] += change if running else 0.0
        point = uniform(lanes.bits[lane]) * total
        moves = is_running(lanes, lane)
        lanes.point[lane] = point if moves else math.inf
        lanes.events[lane] += running ^ moves


@inlined
def _customers(tables: Any, batch: Batch, width: int) -> None:
    lanes = batch.lanes[0]
    for lane in range(width):
        lanes.point[lane] = math.inf
    for _ in range(batch.memory.races):
        for lane in range(width):
            lanes.clock[lane] = next_uniform(lanes, lane)
        for lane in range(width):
            earlier = lanes.point[lane]
            races = is_running(lanes, lane) & (earlier == math.inf)
            total = lanes.total[lane]
            not_serving = total + lanes.inflow[lane]
            point = lanes.clock[lane] * (not_serving + lanes.outflow[lane])
            is_counted = races & (point >= total)
            lanes.level[lane] += (1.0 if point < not_serving else -1.0) if is_counted else 0.0
            # Adding 0 keeps LLVM from making a masked store, which is slow.
            lanes.point[lane] = (point if races ^ is_counted else earlier) + 0.0
            lanes.events[lane] += is_counted


@inlined
def _general_service(tables: Any, batch: Batch, width: int) -> None:
    lanes = batch.lanes[0]
    used = np.uint64(batch.memory.supplied[0])
    for lane in range(width):
        residual = lanes.residual[lane]
        # A negative residual takes the next work; written so as to need no branch.
        lanes.residual[lane] = max(residual, math.copysign(batch.memory.supply[used], -residual))
        used += np.uint64(residual < 0)
    batch.memory.supplied[0] = used
    draw_clocks(lanes, width)
    for lane in range(width):
        running = is_running(lanes, lane)
        total = lanes.total[lane]
        poisson = total + max(lanes.inflow[lane], 0.0)
        served = max(lanes.outflow[lane], 0.0) / poisson * lanes.clock[lane]
        lanes.residual[lane] -= served if running else 0.0
        departs = lanes.residual[lane] < 0
        point = uniform(lanes.bits[lane]) * poisson
        is_counted = running & (departs | (point >= total))
        lanes.level[lane] += (-1.0 if departs else 1.0) if is_counted else 0.0
        lanes.point[lane] = point if running ^ is_counted else math.inf
        lanes.events[lane] += is_counted
