"""One long run, with tilted excursions branching off it.

There is no clock: a state is charged its mean holding time. Whenever the run leaves the guide's
base level, a copy makes an excursion under the tilt, whose weight estimates what the run's own
excursion would add to the rare total.
"""

import math
from typing import Any

import numpy as np

from rare_sim.models.finite_source import world as worlds
from rare_sim.models.finite_source.guide import Guide
from rare_sim.models.finite_source.measures import (
    BUSY,
    DEPARTURES,
    HITS,
    PRESENT,
    SERVING,
    STARTS,
    TIME,
    WAITING,
)
from rare_sim.models.finite_source.world import OTHERS, REQUESTS, SHARING, Tables, World, random
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.numerics.streams import Lanes

_ARRIVE, _END, _CHANGE, _SWITCH, _ADVANCE, _NOTHING = range(6)
_LEAST_ROOM = 0.1
_CHEAP_COPY = 200  # with more sources than this, only some excursions get a copy


@kernel
def start(tables: Tables, world: World, all_lanes: Lanes, queue: Any) -> None:
    worlds.reset(tables, world, all_lanes[0])
    for number in queue:
        worlds.arrive(tables, world, number)


@kernel
def run(
    tables: Tables,
    guide: Guide,
    world: World,
    copy: World,
    all_lanes: Lanes,
    level: int,
    pace: float,
    steps: int,
    totals: Floats,
) -> int:
    """Add `steps` steps to each row of `totals`, and return the number of events.

    The run starts afresh at `level`. `pace` multiplies the rate of requests.
    """
    lanes, status, events = all_lanes[0], world.status[0], 0
    branching = min(_CHEAP_COPY / len(world.sources), 1.0)
    for row in totals:
        for _ in range(steps):
            before, measured = status.level, status.measured
            job, slot, ending, advancing, idling = _service(tables, world, lanes)
            serving = measured / max(before, 1)
            if before and tables.discipline != SHARING:
                serving = tables.is_measured[tables.groups[job]]
            arriving, switching = (
                pace * world.trees[1, REQUESTS],
                tables.server_leaving[status.server],
            )
            rates = arriving, ending, world.trees[1, OTHERS], switching, advancing, idling
            total = sum(rates)
            move = _choose(rates, total * random(lanes))
            if move == _SWITCH:
                status.server = _switch(
                    tables.server_switches[status.server], random(lanes) * switching
                )
            else:
                _apply(tables, world, lanes, move, job, slot)
            events += move != _NOTHING
            time = 1 / total
            row[TIME] += time
            row[BUSY] += time * (before > 0)
            row[SERVING] += time * serving
            row[PRESENT] += time * measured
            row[WAITING] += time * (measured - serving)
            row[DEPARTURES] += status.measured < measured
            if not guide.direction:
                row[STARTS] += (before == 0) & (move == _ARRIVE)
                row[HITS] += status.level == level
            elif before == guide.base == status.level - guide.direction:
                promise = guide.shapes[1, _kind(tables, guide, world, status.head), status.server]
                chance = branching * min(promise / guide.worthwhile, 1.0)
                if random(lanes) < chance:
                    worlds.copy_world(world, copy)
                    weight, more = _excursion(tables, guide, copy, lanes)
                    row[HITS if guide.direction > 0 else STARTS] += weight / chance
                    events += more
            if status.level == level:
                worlds.reset(tables, world, lanes)
    return events


@inlined
def _service(tables: Tables, world: World, lanes: Lanes) -> tuple[int, int, float, float, float]:
    """The request in service, its slot, and its rates of ending, advancing and doing nothing.

    A shared server tends a random request at the highest rate of any, often to no effect.
    """
    status = world.status[0]
    if not status.level:
        return 0, 0, 0.0, 0.0, 0.0
    job, slot = status.head, 0
    if tables.discipline == SHARING:
        slot = int(random(lanes) * status.level)
        job = np.int64(world.slots[slot])
    group, phase = tables.groups[job], world.sources[job].phase
    speed = tables.services[group, status.server]
    ending = speed * tables.service_ends[group, phase]
    advancing = speed * tables.service_advances[group, phase]
    spare = tables.fastest[status.server] - ending - advancing
    return job, slot, ending, advancing, max(spare, 0.0) if tables.discipline == SHARING else 0.0


@inlined
def _choose(rates: tuple[float, ...], point: float) -> int:
    """Partial sums are made as the total was, so a move of rate 0 is never chosen."""
    move, total = 0, 0.0
    for index in range(len(rates) - 1):
        total += rates[index]
        move += point >= total
    return move


@inlined
def _switch(rates: Floats, point: float) -> int:
    chosen = 0
    for state in range(len(rates)):
        if rates[state] and point >= 0:
            chosen, point = state, point - rates[state]
    return chosen


@inlined
def _apply(tables: Tables, world: World, lanes: Lanes, move: int, job: int, slot: int) -> None:
    if move == _ARRIVE:
        worlds.arrive(tables, world, worlds.find(world, REQUESTS, random(lanes)))
    elif move == _END:
        worlds.depart(tables, world, job, slot)
    elif move == _CHANGE:
        worlds.change(tables, world, lanes, worlds.find(world, OTHERS, random(lanes)))
    elif move == _ADVANCE:
        world.sources[job].phase += 1


@inlined
def _kind(tables: Tables, guide: Guide, world: World, job: int) -> int:
    kind: int = guide.kinds[tables.groups[job]] + guide.phase_stride * world.sources[job].phase
    return kind


@inlined
def _excursion(tables: Tables, guide: Guide, world: World, lanes: Lanes) -> tuple[float, int]:
    """The weight, in the guide's unit, and the events.

    Once at the goal, an excursion downwards goes on untilted, since the queue may empty again.
    """
    status, log_weight, visits, events = world.status[0], -guide.log_unit, 0, 0
    while status.level != guide.base:
        if status.level == guide.goal and guide.direction > 0:
            return math.exp(log_weight), events
        job, slot, ending, advancing, idling = _service(tables, world, lanes)
        server, switches = status.server, tables.server_switches[status.server]
        arriving, others = world.trees[1, REQUESTS], world.trees[1, OTHERS]
        rates = arriving, ending, others, tables.server_leaving[server], advancing, idling
        tilted, factor = rates, 1.0
        is_tilted = not visits and status.level != guide.goal
        place, kind = abs(status.level - guide.base), _kind(tables, guide, world, job)
        here = guide.shapes[place, kind if is_tilted else 0]
        if is_tilted:
            following = _kind(tables, guide, world, world.slots[0]) if status.waiting else 0
            up = _gain(guide, place, guide.direction, kind, server) / here[server]
            down = _gain(guide, place, -guide.direction, following, server) / here[server]
            onward = guide.shapes[place, kind + guide.phase_stride * (advancing > 0), server]
            switching = 0.0
            for state in range(len(switches)):
                switching += switches[state] * here[state] / here[server]
            advancing *= onward / here[server]
            # h knows only mean rates. Leaving the level at its true pace keeps that error from
            # compounding over the moves within the level.
            moving = arriving * up + ending * down
            room = arriving + ending + (rates[_SWITCH] - switching) + (rates[_ADVANCE] - advancing)
            scale = max(room, min(moving, _LEAST_ROOM * (arriving + ending))) / (moving or 1.0)
            up, down = up * scale, down * scale
            tilted = arriving * up, ending * down, others, switching, advancing, idling
        total = sum(tilted)
        if not total:
            break
        move = _choose(tilted, total * random(lanes))
        if move == _SWITCH:
            point = random(lanes) * tilted[_SWITCH]
            for state in range(len(switches)):
                if switches[state] and point >= 0:
                    factor = here[state] / here[server] if is_tilted else 1.0
                    status.server, point = state, point - switches[state] * factor
        else:
            visits += (move == _ARRIVE) & (status.level == 0)
            factor = tilted[move] / rates[move]
            _apply(tables, world, lanes, move, job, slot)
        log_weight += math.log(total / sum(rates) / factor)
        events += move != _NOTHING
    return visits * math.exp(log_weight) if visits else 0.0, events


@inlined
def _gain(guide: Guide, place: int, step: int, kind: int, server: int) -> float:
    """h one step further from the base, or nearer to it, in this place's unit."""
    rise = guide.rises[place] if step > 0 else 1 / guide.rises[place - 1]
    gain: float = rise * guide.shapes[place + step, kind, server]
    return gain
