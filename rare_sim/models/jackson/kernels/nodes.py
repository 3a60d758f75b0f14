"""The lane kernel for any network, forwards or reversed in time.

Vector passes over the nodes find the one that moves next, so no step is wasted on an idle server,
however fast it is. The outside is a last node, whose length is minus the population.
"""

import math
from typing import NamedTuple

import numpy as np

from rare_sim.models.jackson.network import ENDLESS, NEVER, DrawStarts, Network
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.alias import AliasTable, alias_table, draw
from rare_sim.sampling.lanes import Batch, Program, lane_kernel, move_words
from rare_sim.sampling.streams import (
    LANES,
    STRIDE,
    Lanes,
    fields,
    logarithm,
    next_bits,
    next_uniform,
)
from rare_sim.sampling.weights import add_weight

_STEPS = 8  # between collections
_MOST_START_LENGTHS = 2**18  # queue lengths that a batch stores for the starts of its paths
_LAYOUT = fields(np.uint64, "bits", "source", "destination")
_LAYOUT += fields(np.int64, "stage", "steps", "number")  # the number is the path's row of `starts`
_LAYOUT += fields(np.float64, "busy_rate", "point", "moved", "goal", "potential")


class Tables(NamedTuple):
    routing: AliasTable
    services: Floats
    arrival: float
    target: np.uint64  # a node, or the outside for the total
    sign: float  # × the target's length gives its height
    goals: Floats  # the levels
    slopes: Floats  # what a customer at each node adds to the potential
    # Forwards, the potential is the log weight.
    bottleneck: int = -1  # negative without a tilt
    untilted_arrival: float = 0.0
    escape_node: int = 0
    escape: float = math.inf  # with so many at `escape_node`, an overloaded network never empties
    # While draining, a hit is a path that empties or gets down to this potential.
    is_draining: bool = False
    safe_potential: float = -math.inf
    most_steps: int = ENDLESS  # after which a draining path is cut off


class Memory(NamedTuple):
    queues: Floats  # the lengths, indexed [node, lane]
    starts: Integers  # a row for each path; a draining one leaves its end there


def forward_program(network: Network, levels: list[int], *, is_tilted: bool) -> Program:
    """Paths from the first arrival on, until the network empties or reaches the last level."""
    factors = network.tilt_factors() if is_tilted else np.ones(network.size)
    tables = _tables(network.reweighted(factors, network.rates), levels, -np.log(factors))
    escape_lengths = network.escape_lengths(levels[-1])
    tables = tables._replace(
        bottleneck=network.bottleneck if is_tilted else -1,
        untilted_arrival=float(network.arrivals.sum()),
        escape_node=int(escape_lengths.argmin()),
        escape=float(escape_lengths.min()) if escape_lengths.min() < NEVER else math.inf,
    )
    return _program(tables, network.draw_entrances)


def untilted_program(
    network: Network, level: int, draw_starts: DrawStarts, safe_potential: float
) -> Program:
    """Paths that reach the level, or are hits: they empty, or get down to the safe potential."""
    tables = _tables(network, [level], -np.log(network.loads))
    tables = tables._replace(is_draining=True, safe_potential=safe_potential or -math.inf)
    return _program(tables, draw_starts)


def _tables(network: Network, levels: list[int], slopes: Floats) -> Tables:
    sources, destinations = network.rates.nonzero()
    return Tables(
        routing=alias_table([(sources, destinations, network.rates[sources, destinations])]),
        services=network.services,
        arrival=float(network.arrivals.sum()),
        target=np.uint64(network.size if network.target is None else network.target),
        sign=-1.0 if network.target is None else 1.0,
        goals=np.array(levels, float),
        slopes=np.append(slopes, 0.0),
    )


def _program(tables: Tables, draw_starts: DrawStarts) -> Program:
    size = len(tables.services)

    def memory(_: Lanes, generator: np.random.Generator, count: int) -> Memory:
        starts = np.ascontiguousarray(draw_starts(generator, count))
        return Memory(np.zeros((size + 1, STRIDE)), starts)

    most_paths = max(_MOST_START_LENGTHS >> size.bit_length(), LANES)
    return Program(_LAYOUT, _run, tables, memory, most_paths=most_paths)


@inlined
def _advance(tables: Tables, batch: Batch, width: int) -> int:
    for _ in range(_STEPS):
        _choose_sources(tables, batch.lanes[0], batch.memory.queues, width)
        _move(tables, batch.lanes[0], batch.memory.queues, width)
    return _STEPS * (width + 8) * (8 + len(tables.services) // 2)


@inlined
def _move_lane(batch: Batch, lane: int, source: int) -> None:
    move_words(batch, lane, source)
    queues = batch.memory.queues
    for node in range(len(queues)):
        queues[node, lane] = queues[node, source]


@inlined
def _start(tables: Tables, batch: Batch, lane: int) -> None:
    lanes = batch.lanes[0]
    queues = batch.memory.queues
    lanes.number[lane] = batch.progress[0].wanted
    start = batch.memory.starts[lanes.number[lane]]
    population = 0.0
    potential = 0.0
    for node in range(len(start)):
        queues[node, lane] = start[node]
        population += start[node]
        potential += start[node] * tables.slopes[node]
    queues[len(start), lane] = -population
    lanes.stage[lane] = 0
    lanes.steps[lane] = 0
    lanes.goal[lane] = tables.goals[0]
    lanes.potential[lane] = potential if tables.is_draining else 0.0


@inlined
def _goes_on(tables: Tables, batch: Batch, lane: int) -> bool:
    lanes = batch.lanes[0]
    if _is_under_way(tables, batch, lane) and lanes.steps[lane] < tables.most_steps:
        return True
    if tables.is_draining:
        batch.sums[0].events += lanes.steps[lane]  # of a path that is cut off
        end = batch.memory.starts[lanes.number[lane]]
        for node in range(len(end)):
            end[node] = batch.memory.queues[node, lane]
    return False


@inlined
def _is_under_way(tables: Tables, batch: Batch, lane: int) -> bool:
    """Account for whatever the lane has reached; false once its path has ended."""
    lanes = batch.lanes[0]
    queues = batch.memory.queues
    height = tables.sign * queues[tables.target, lane]
    has_escaped = queues[tables.escape_node, lane] >= tables.escape
    is_empty = queues[len(queues) - 1, lane] == 0 or lanes.potential[lane] <= tables.safe_potential
    while height >= lanes.goal[lane] or has_escaped or is_empty:
        stage = lanes.stage[lane]
        batch.sums[stage].events += lanes.steps[lane]
        lanes.steps[lane] = 0
        if tables.is_draining and height < lanes.goal[lane]:
            add_weight(batch.sums[stage], 0.0)
        if tables.is_draining or is_empty:
            return False
        add_weight(batch.sums[stage], lanes.potential[lane])
        if stage + 1 == len(tables.goals):
            return False
        lanes.stage[lane] = stage + 1
        lanes.goal[lane] = tables.goals[stage + 1]
    return True


@inlined
def _choose_sources(tables: Tables, lanes: Lanes, queues: Floats, width: int) -> None:
    """Draw each lane's `source`: a busy node or the outside, in proportion to its rate.

    Both passes add the rates in the same order, so rounding never picks an idle node.
    """
    for lane in range(width):
        lanes.point[lane] = next_uniform(lanes, lane)
        lanes.bits[lane] = next_bits(lanes, lane)
        lanes.busy_rate[lane] = 0.0
    for node in range(len(tables.services)):
        rate = tables.services[node]
        lengths = queues[node]
        for lane in range(width):
            lanes.busy_rate[lane] += rate if lengths[lane] > 0 else 0.0
    for lane in range(width):
        lanes.point[lane] *= lanes.busy_rate[lane] + tables.arrival
        lanes.busy_rate[lane] = 0.0
        lanes.source[lane] = 0
    for node in range(len(tables.services)):
        rate = tables.services[node]
        lengths = queues[node]
        for lane in range(width):
            lanes.busy_rate[lane] += rate if lengths[lane] > 0 else 0.0
            lanes.source[lane] += np.uint64(lanes.busy_rate[lane] <= lanes.point[lane])


@inlined
def _move(tables: Tables, lanes: Lanes, queues: Floats, width: int) -> None:
    """Move a customer on from each `source`. A lane at its goal moves 0, which spares a branch."""
    heights = queues[tables.target]
    outside = queues[len(tables.services)]
    for lane in range(width):
        running = (tables.sign * heights[lane] < lanes.goal[lane]) & (outside[lane] < 0)
        lanes.moved[lane] = 1.0 if running else 0.0
        lanes.steps[lane] += running
    if tables.bottleneck >= 0:
        _weigh_idle_steps(tables, lanes, queues[tables.bottleneck], width)
    for lane in range(width):
        lanes.destination[lane] = draw(tables.routing, lanes.source[lane], lanes.bits[lane])
    for lane in range(width):
        source = lanes.source[lane]
        destination = lanes.destination[lane]
        moved = lanes.moved[lane]
        queues[source, lane] -= moved
        queues[destination, lane] += moved
        lanes.potential[lane] += moved * (tables.slopes[destination] - tables.slopes[source])


@inlined
def _weigh_idle_steps(tables: Tables, lanes: Lanes, lengths: Floats, width: int) -> None:
    """Weigh in the ratio of the total rates, which differ only while the bottleneck is idle."""
    for lane in range(width):
        busy_rate = lanes.busy_rate[lane]
        log_ratio = logarithm((busy_rate + tables.arrival) / (busy_rate + tables.untilted_arrival))
        lanes.potential[lane] += log_ratio * (lanes.moved[lane] if lengths[lane] == 0 else 0.0)


_run = lane_kernel(_start, _goes_on, _advance, _move_lane)
