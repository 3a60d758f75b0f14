"""Paths under a mixture of tilts whose rates change from one cell of time to the next.

A lane keeps its sums of the original *rates*: the inflow, the outflow, and one for each transition
of each class. Over a cell it counts their events and integrates them. That is all that the
likelihood ratio of any tilt needs, so an event costs the same however many tilts there are.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.modulated.chains import FLOW_ROUNDING
from rare_sim.models.modulated.guided.classes import MOST_TRANSITIONS, SourceClass
from rare_sim.models.modulated.guided.mixture import Mixture
from rare_sim.models.modulated.queue import Queue
from rare_sim.numerics.arrays import Floats, Integers, private_zeros
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.alias import binomial, descend, pick
from rare_sim.sampling.lanes import Batch, Efforts, Program, lane_kernel
from rare_sim.sampling.streams import STRIDE, Lanes, fields, logarithm, next_uniform
from rare_sim.sampling.weights import add_weight

_INFLOW, _OUTFLOW, _FLOWS = range(3)
_WIDTH = 64  # the lanes' rates then stay in the fastest cache
_STEPS = 8
_BY_RATE = ("rates", "factors", "partial_sums", "counts", "integrals")
_LAYOUT = [
    *fields(np.float64, "level", "left", "clock", "point", "stay", "move", "log_weight"),
    *fields(np.int64, "tilt", "cell", "home", "movers"),
    *((name, np.float64, (_FLOWS + MOST_TRANSITIONS, STRIDE)) for name in _BY_RATE),
]
_CLASS = np.dtype(
    [(name, np.int64) for name in ("size", "states", "transitions", "is_placed")]
    + [(f"first_{name}", np.int64) for name in ("member", "state", "rate")]
)


class Sources(NamedTuple):
    """Arrays by member are padded to the largest class."""

    classes: Any
    owners: Integers  # by rate, its class
    origins: Integers  # by rate
    targets: Integers
    copies: Integers  # by member
    starts: Floats  # by member and state: the chance, or the number of copies that are placed
    values: Floats  # by member and state: the inflow, the outflow and the transitions' rates


class Tables(NamedTuple):
    sources: Sources
    mixture: Mixture
    log_starts: Floats  # by tilt: the log of its probability over the start's normalising constant
    log_start_factors: Floats  # by state and tilt
    log_factors: Floats  # by cell, rate and tilt
    excesses: Floats  # likewise, the factors less 1
    first_alive: Integers  # by cell, the first tilt whose horizon is not past
    start_level: float
    goal: float
    is_fluid: bool
    mean_input: float  # 0 unless a start counts for its input


class Memory(NamedTuple):
    log_ratios: Floats  # by lane and tilt: its probability × its density over the original
    trees: Floats  # by lane: for each class, sums over its members of each transition's rate
    chances: Floats  # by state, for a start
    efforts: Floats  # by tilt: its paths and their steps
    records: Floats  # a pilot's `log_ratios` of its hits


def guided_program(
    queue: Queue, classes: Sequence[SourceClass], mixture: Mixture, goal: float, records: int = 0
) -> Program:
    sources, offset = _sources(classes), float(not queue.is_fluid)
    log_starts = np.log(mixture.probabilities)
    for one, record in zip(classes, sources.classes, strict=True):
        factors = mixture.start_factors[:, record["first_state"] :][:, : record["states"]]
        laws = np.exp([member.chain.log_start for member in one.members])
        log_starts -= 0 if one.is_placed else np.log(factors @ laws.T) @ one.counts
    by_tilt = np.ascontiguousarray(mixture.factors.swapaxes(1, 2))
    by_tilt[:, :_FLOWS] += queue.is_fluid  # a fluid's flows are no events, and have no ratio
    tables = Tables(
        sources,
        mixture._replace(factors=np.ascontiguousarray(mixture.factors)),
        log_starts,
        np.ascontiguousarray(np.log(mixture.start_factors).T),
        np.log(by_tilt),
        by_tilt - 1,
        np.searchsorted(mixture.lives, np.arange(len(mixture.durations)), "right"),
        float(queue.start_level - offset),
        float(goal - offset),
        queue.is_fluid,
        queue.mean_input * queue.weighs_start,
    )
    tilts, (members, states, values) = len(log_starts), sources.values.shape

    def memory(lanes: Lanes, *_: Any) -> Memory:
        lanes["home"] = np.arange(STRIDE)
        return Memory(
            private_zeros(_WIDTH * tilts, np.dtype(float)).reshape(_WIDTH, tilts),
            np.zeros((_WIDTH, 2 * members, max(values - _FLOWS, 1))),
            private_zeros(states, np.dtype(float)),
            private_zeros(2 * tilts, np.dtype(float)).reshape(2, tilts),
            np.empty((records, tilts)),
        )

    efforts = Efforts(start=32 + 4 * members, call=2**21, pilot=2**21, batch=2**23)
    return Program(_LAYOUT, _run, tables, memory, width=_WIDTH, efforts=efforts)


def _sources(classes: Sequence[SourceClass]) -> Sources:
    chains, records = [one.mean_chain for one in classes], np.zeros(len(classes), _CLASS)
    records["size"] = [len(one.members) for one in classes]
    records["states"] = [chain.size for chain in chains]
    records["transitions"] = [one.transitions for one in classes]
    records["is_placed"] = [one.is_placed for one in classes]
    for first, count in (("member", "size"), ("state", "states"), ("rate", "transitions")):
        records[f"first_{first}"] = records[count].cumsum() - records[count]
    records["first_rate"] += _FLOWS
    members = [member for one in classes for member in one.members]
    starts = np.zeros((len(members), records["states"].max()))
    values = np.zeros((*starts.shape, _FLOWS + records["transitions"].max()))
    for member, start, own in zip(members, starts, values, strict=True):
        chain, rates = member.chain, member.chain.rates
        start[: chain.size] = np.exp(chain.log_start) if member.placed is None else member.placed
        own[: chain.size, :_FLOWS] = chain.flows.T
        own[rates.origin, _FLOWS + np.arange(len(rates.rate))] = rates.rate
    # On a grid every sum is exact, so a rate is 0 when no source is left that has it.
    copies = np.array([member.count for member in members], np.int64)
    highest = copies[:, None] * values.max(axis=1)
    grids = np.repeat(np.add.reduceat(highest, records["first_member"]), records["size"], axis=0)
    grids[:, :_FLOWS] = highest[:, :_FLOWS].sum(axis=0)
    grids = np.spacing(grids + 1e-290)[:, None] * 2
    return Sources(
        records,
        np.append([0] * _FLOWS, np.repeat(np.arange(len(classes)), records["transitions"])),
        np.concatenate([[0] * _FLOWS, *(chain.rates.origin for chain in chains)]),
        np.concatenate([[0] * _FLOWS, *(chain.rates.target for chain in chains)]),
        copies,
        starts,
        np.round(values / grids) * grids,
    )


@inlined
def _start(tables: Tables, batch: Batch, lane: int) -> None:
    lanes, memory = batch.lanes[0], batch.memory
    tilt = lanes.tilt[lane] = pick(tables.mixture.probabilities, next_uniform(lanes, lane))
    memory.efforts[0, tilt] += 1
    for other in range(len(tables.log_starts)):
        memory.log_ratios[lanes.home[lane], other] = tables.log_starts[other]
    for rate in range(len(tables.sources.owners)):
        lanes.rates[rate, lane] = lanes.counts[rate, lane] = lanes.integrals[rate, lane] = 0.0
    for number in range(len(tables.sources.classes)):
        _start_class(tables, batch, lane, tables.sources.classes[number])
    inflow, outflow = lanes.rates[_INFLOW, lane], lanes.rates[_OUTFLOW, lane] * tables.is_fluid
    is_filling = inflow - outflow > FLOW_ROUNDING * (inflow + outflow)
    must_fill = tables.mean_input > 0 or (tables.is_fluid and tables.start_level == 0)
    lanes.level[lane] = tables.start_level if is_filling or not must_fill else -1.0
    lanes.log_weight[lane] = 0.0
    if tables.mean_input and is_filling:
        lanes.log_weight[lane] = math.log((inflow - outflow) / tables.mean_input)
    _enter_cell(tables, lanes, lane, 0)


@inlined
def _start_class(tables: Tables, batch: Batch, lane: int, one: Any) -> None:
    lanes, sources, chances = batch.lanes[0], tables.sources, batch.memory.chances
    tree = batch.memory.trees[lanes.home[lane], 2 * one.first_member :]
    log_ratios = batch.memory.log_ratios[lanes.home[lane]]
    factors = tables.mixture.start_factors[lanes.tilt[lane], one.first_state :]
    for state in range(one.states):
        chances[state] = 0.0  # for now, the copies in it
    for place in range(one.size):
        member = one.first_member + place
        left = sources.copies[member]
        for column in range(one.transitions):
            tree[one.size + place, column] = 0.0
        for state in range(one.states):
            count = int(sources.starts[member, state])
            if not one.is_placed:
                own, later = sources.starts[member, state] * factors[state], 0.0
                for other in range(state + 1, one.states):
                    later += sources.starts[member, other] * factors[other]
                count = binomial(lanes, lane, left, own, later)
            left -= count
            chances[state] += count
            for flow in range(_FLOWS):
                lanes.rates[flow, lane] += count * sources.values[member, state, flow]
            for column in range(one.transitions):
                tree[one.size + place, column] += count * sources.values[member, state, 2 + column]
    for column in range(one.transitions):
        for row in range(one.size - 1, 0, -1):
            tree[row, column] = tree[2 * row, column] + tree[2 * row + 1, column]
        lanes.rates[one.first_rate + column, lane] = tree[1, column]
    for state in range(0 if one.is_placed else one.states):
        count, log_factors = int(chances[state]), tables.log_start_factors[one.first_state + state]
        for tilt in range(len(log_ratios)):
            log_ratios[tilt] += count * log_factors[tilt]


@inlined
def _enter_cell(tables: Tables, lanes: Lanes, lane: int, cell: int) -> None:
    lanes.cell[lane], lanes.left[lane] = cell, tables.mixture.durations[cell]
    factors = tables.mixture.factors[cell, lanes.tilt[lane]]
    for rate in range(len(factors)):
        lanes.factors[rate, lane] = factors[rate]


@inlined
def _goes_on(tables: Tables, batch: Batch, lane: int) -> bool:
    lanes = batch.lanes[0]
    is_hit = lanes.level[lane] >= tables.goal
    if lanes.left[lane] > 0 and lanes.level[lane] >= 0 and not is_hit:
        return True
    cell, events = lanes.cell[lane], _close_cell(tables, batch, lane)
    batch.sums[0].events += events
    batch.memory.efforts[1, lanes.tilt[lane]] += events + 2 * _STEPS
    if is_hit:
        _add_hit(tables, batch, lane)
    # A path ends at its tilt's horizon. The tilts with later ones account for the rest.
    if is_hit or lanes.level[lane] < 0 or cell + 1 == tables.mixture.lives[lanes.tilt[lane]]:
        return False
    _enter_cell(tables, lanes, lane, cell + 1)
    return True


@inlined
def _close_cell(tables: Tables, batch: Batch, lane: int) -> int:
    """Add the cell to the likelihood ratios. Returns its events."""
    lanes, cell, events = batch.lanes[0], batch.lanes[0].cell[lane], 0.0
    log_ratios, first = batch.memory.log_ratios[lanes.home[lane]], tables.first_alive[cell]
    for rate in range(_FLOWS * tables.is_fluid, len(tables.sources.owners)):
        count, integral = lanes.counts[rate, lane], lanes.integrals[rate, lane]
        lanes.counts[rate, lane] = lanes.integrals[rate, lane] = 0.0
        events += count
        if integral and lanes.level[lane] >= 0:
            log_factors, excesses = tables.log_factors[cell, rate], tables.excesses[cell, rate]
            for tilt in range(np.uint64(first), np.uint64(len(log_ratios))):
                log_ratios[tilt] += count * log_factors[tilt] - integral * excesses[tilt]
    return int(events)


@inlined
def _add_hit(tables: Tables, batch: Batch, lane: int) -> None:
    lanes, records, hits = batch.lanes[0], batch.memory.records, batch.sums[0].hits
    log_ratios, first = (
        batch.memory.log_ratios[lanes.home[lane]],
        tables.first_alive[lanes.cell[lane]],
    )
    largest, total = -math.inf, 0.0
    for tilt in range(first, len(log_ratios)):
        largest = max(largest, log_ratios[tilt])
    for tilt in range(first, len(log_ratios)):
        total += math.exp(log_ratios[tilt] - largest) if log_ratios[tilt] > largest - 40 else 0.0
    for tilt in range(len(log_ratios) if hits < len(records) else 0):
        records[hits, tilt] = (
            log_ratios[tilt] - lanes.log_weight[lane] if tilt >= first else -math.inf
        )
    add_weight(batch.sums[0], lanes.log_weight[lane] - largest - math.log(total))


@inlined
def _advance(tables: Tables, batch: Batch, width: int) -> int:
    lanes, rates = batch.lanes[0], len(tables.sources.owners)
    first = _FLOWS * tables.is_fluid
    for _ in range(_STEPS):
        for lane in range(width):
            lanes.clock[lane], lanes.point[lane] = (
                next_uniform(lanes, lane),
                next_uniform(lanes, lane),
            )
        for lane in range(width):
            lanes.clock[lane], lanes.stay[lane] = -logarithm(lanes.clock[lane]), 0.0
        for rate in range(first, rates):
            for lane in range(width):
                lanes.stay[lane] += lanes.rates[rate, lane] * lanes.factors[rate, lane]
                lanes.partial_sums[rate, lane] = lanes.stay[lane]
        _wait(tables, lanes, width)
        for rate in range(first, rates):
            for lane in range(width):
                lanes.integrals[rate, lane] += lanes.rates[rate, lane] * lanes.stay[lane]
                lanes.move[lane] += (
                    1.0 if lanes.point[lane] >= lanes.partial_sums[rate, lane] else 0.0
                )
        for lane in range(0 if tables.is_fluid else width):
            arrives, departs = 1.0 * (lanes.move[lane] == 0), 1.0 * (lanes.move[lane] == 1)
            lanes.counts[_INFLOW, lane] += arrives
            lanes.counts[_OUTFLOW, lane] += departs
            lanes.level[lane] += arrives - departs
        movers = np.uint64(0)
        for lane in range(width):
            lanes.movers[movers] = lane
            movers += np.uint64((lanes.move[lane] >= _FLOWS) & (lanes.move[lane] < rates))
        for mover in range(movers):
            _switch(tables.sources, batch, lanes.movers[mover])
    return _STEPS * (width + 8) * (8 + rates) // 12


@inlined
def _wait(tables: Tables, lanes: Lanes, width: int) -> None:
    """Turn `stay` from the total rate into the time until an event, the cell's end or the goal."""
    goal, flowing = tables.goal, 1.0 * tables.is_fluid
    for lane in range(width):
        level, left, total = lanes.level[lane], lanes.left[lane], lanes.stay[lane]
        drift = flowing * (lanes.rates[_INFLOW, lane] - lanes.rates[_OUTFLOW, lane])
        wait, climb = lanes.clock[lane] / total, (goal - level) / max(drift, 1e-300)
        is_running = (level >= 0) & (level < goal)
        limit = min(left, climb) if is_running else 0.0
        stay = min(wait, limit)
        lanes.level[lane] = goal if is_running & (stay == climb) else level + drift * stay
        lanes.left[lane], lanes.stay[lane] = left - stay, stay
        lanes.point[lane] = lanes.point[lane] * total if wait < limit else math.inf
        lanes.move[lane] = _FLOWS * flowing


@inlined
def _switch(sources: Sources, batch: Batch, signed_lane: int) -> None:
    lanes, lane = batch.lanes[0], np.uint64(signed_lane)
    rate = np.uint64(np.int64(lanes.move[lane]))
    one = sources.classes[np.uint64(sources.owners[rate])]
    old, new = np.uint64(sources.origins[rate]), np.uint64(sources.targets[rate])
    lanes.counts[rate, lane] += 1
    member = np.uint64(one.first_member)
    if one.size > 1:
        tree = batch.memory.trees[lanes.home[lane], 2 * one.first_member :][: 2 * one.size]
        place = descend(tree, np.int64(rate) - one.first_rate, next_uniform(lanes, signed_lane))
        member = np.uint64(one.first_member + place)
        for column in range(one.transitions):
            change = (
                sources.values[member, new, 2 + column] - sources.values[member, old, 2 + column]
            )
            row = np.uint64(one.size + place)
            while row:
                tree[row, column] += change
                row >>= np.uint64(1)
    for flow in range(_FLOWS):
        lanes.rates[flow, lane] += (
            sources.values[member, new, flow] - sources.values[member, old, flow]
        )
    for column in range(one.transitions):
        own = np.uint64(_FLOWS + column)
        change = sources.values[member, new, own] - sources.values[member, old, own]
        lanes.rates[np.uint64(one.first_rate + column), lane] += change


_run = lane_kernel(_start, _goes_on, _advance)
