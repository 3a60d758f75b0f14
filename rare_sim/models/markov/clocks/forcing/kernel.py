"""A plain path that hands each rise to forced branches, which do the same in turn.

A path runs under the model's own law, and its *box* holds the cells that have no more progress on
any axis than its first. From a step that takes it out of the box until it is back, it earns
nothing: branches earn in its place. Between any two events, some clocks are *probed*. The chance
that such a clock ends first follows from its cumulative hazard and its age. If its transition would
leave the box, branches start in which it does end then. Their weights add up, on average, to the
path's weight times that chance. A branch dies once it is in the box of any of its ancestors.
One that outlives a period, and is then worth much more than its weight allows, is split into twins.

So no likelihood ratio builds up along a path, and the estimate is unbiased under any `Plan`.
Forcing follows Nicola, Heidelberger and Shahabuddin, "Uniformization and exponential
transformation: techniques for fast simulation of highly dependable non-Markovian systems".
"""

import math
from typing import Any

import numpy as np

from rare_sim.models.markov.clocks import timers
from rare_sim.models.markov.clocks.events import (
    NO_CLOCK,
    Event,
    next_event,
    step,
)
from rare_sim.models.markov.clocks.forcing.branches import (
    begin,
    call_for_twins,
    end_branch,
    is_in_a_box,
    start_branch,
)
from rare_sim.models.markov.clocks.forcing.cells import is_within, place_of
from rare_sim.models.markov.clocks.forcing.probes import plan_probes, try_next_rise
from rare_sim.models.markov.clocks.forcing.records import Plan, Workspace
from rare_sim.models.markov.clocks.records import (
    FINISHED,
    NEW,
    OFF,
    UNDER_WAY,
)
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.agenda import TIE
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.splitting.process import ENDED, FAULTY
from rare_sim.sampling.splitting.restart import unsplit_loop
from rare_sim.sampling.streams import Lanes


@inlined
def _start(plan: Plan, batch: Batch, listed: Any) -> None:
    if len(listed):
        space = batch.memory.workspace
        space.run.path[0].status = NEW
        root = space.branches[0]
        begin(root, 1.0)
        root.box = 0
        root.elder = -1
        root.outer = -1
        root.began = math.inf
        for depth in range(len(space.credits)):
            space.credits[depth] = math.nan


@inlined
def _advance(plan: Plan, batch: Batch, width: int, steps: int) -> int:
    lanes = batch.lanes[0]
    space = batch.memory.workspace
    totals = space.totals[0]
    path = space.run.path[0]
    first = totals.effort
    while width and totals.effort < first + steps and lanes.status[0] != FAULTY:
        branch = space.branches[totals.depth]
        totals.effort += 1
        totals.root_effort += totals.depth == 0
        if not branch.waiting and (branch.outcomes or branch.probe < plan.probes[branch.rank, -1]):
            try_next_rise(plan, space, lanes)
            continue
        lanes.events[0] += 1
        _take_step(plan, space, lanes)
        if path.status > FINISHED:
            lanes.status[0] = FAULTY
        elif path.status == FINISHED and not totals.depth and not space.branches[0].waiting:
            lanes.status[0] = ENDED
            lanes.reward[0] = space.branches[0].earned
            lanes.time[0] = path.length
            break
    return max(int(totals.effort - first), 1)


@inlined
def _take_step(plan: Plan, space: Workspace, lanes: Lanes) -> None:
    """The running branch's next event, or the forced first one of a branch that it starts."""
    run = space.run
    totals = space.totals[0]
    branch = space.branches[totals.depth]
    event = next_event(run)
    is_forced = branch.waiting > 0
    if is_forced:
        event = Event(branch.moment, branch.clock, branch.outcome)
        branch = start_branch(space)
    elif event.moment > branch.until * TIE:
        event = Event(branch.until, NO_CLOCK, 0)
    step(run, lanes, event)

    path = run.path[0]
    place = place_of(plan.axes, run.state.values)
    is_back = is_in_a_box(space, branch.elder, place.box)
    is_inside = is_back or is_within(place.box, branch.box)
    if not branch.is_away:
        flowed = 0.0 if is_forced else path.flowed
        branch.earned += branch.weight * (flowed + (path.jumped if is_inside else 0.0))
    is_passing = next_event(run).moment <= path.now * TIE  # a dip that takes no time is no return
    branch.is_away = not is_inside or (branch.is_away and is_passing)
    branch.rank = place.rank
    if path.status > FINISHED:
        return
    if totals.depth and ((is_back and not is_passing) or path.status != UNDER_WAY):
        end_branch(space)
        return
    if is_forced:
        _redraw(plan, space, lanes)
    plan_probes(plan, run, lanes, branch)
    if event.clock == NO_CLOCK and not is_forced and not branch.is_away:
        call_for_twins(plan, space, place)


@inlined
def _redraw(plan: Plan, space: Workspace, lanes: Lanes) -> None:
    for group in range(len(plan.is_redrawn)):
        end = plan.group_firsts[group + 1] if plan.is_redrawn[group] else 0
        for clock in range(plan.group_firsts[group], end):
            if space.run.clocks[clock].status != OFF:
                timers.redraw(space.run, lanes, np.uint32(clock))
                space.totals[0].effort += 1


LOOP = unsplit_loop(_start, _advance)
