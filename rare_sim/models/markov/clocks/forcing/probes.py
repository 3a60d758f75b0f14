"""Between two events, the search for clocks whose end would be a rise. See `kernel`."""

import math
from typing import Any

import numpy as np

from rare_sim.models.markov.clocks import timers
from rare_sim.models.markov.clocks.events import (
    NO_CLOCK,
    exchange,
    probability_of,
    work_out_updates,
)
from rare_sim.models.markov.clocks.forcing.branches import (
    call_for_branches,
    climb_of,
    is_in_a_box,
)
from rare_sim.models.markov.clocks.forcing.cells import Place, place_of
from rare_sim.models.markov.clocks.forcing.records import Plan, Workspace
from rare_sim.models.markov.clocks.records import (
    AT_A_TIMED_RATE,
    RUNNING,
    UNDER_WAY,
    Simulation,
)
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.agenda import TIE, first_due, first_due_without
from rare_sim.sampling.clocks.delays import FIXED, delay_at
from rare_sim.sampling.streams import Lanes, next_uniform

_TINY = 1e-300  # puts a moment before the time 0


@inlined
def plan_probes(plan: Plan, run: Simulation, lanes: Lanes, branch: Any) -> None:
    """For the time until the next event, or until the period ends."""
    path = run.path[0]
    branch.period = 0
    while plan.period_ends[branch.period] - path.epoch <= path.now * TIE:
        branch.period += 1
    branch.until = plan.period_ends[branch.period] - path.epoch
    branch.probe = math.inf
    branch.outcomes = 0
    if branch.is_away or path.status != UNDER_WAY:
        return
    clock = first_due(run.agenda)
    due = run.agenda.dues[clock]
    if due > path.now * TIE or len(run.tables.delays.atoms):  # or else nothing can come first
        branch.probe = next_uniform(lanes, 0)
        branch.group = 0
    end = min(branch.until, run.goal.horizon - path.epoch)
    if due > end * TIE or due == math.inf or run.clocks[clock].status != RUNNING:
        return
    if _is_fixed(run, clock) or branch.probe == math.inf:  # no probe stands for this event
        transitions = run.tables.transitions
        branch.outcomes = transitions[clock + 1].first_outcome - transitions[clock].first_outcome


@inlined
def _is_fixed(run: Simulation, clock: int) -> bool:
    form = run.tables.delays.laws[run.tables.transitions[clock].law].form
    return bool(form == FIXED or run.clocks[clock].scale == 0)


@inlined
def _probed_span(run: Simulation, branch: Any, number: int) -> tuple[float, float]:
    """The moments between which the clock would end first. They take in the ties that it wins."""
    path = run.path[0]
    may_be_due = number >= path.passed or run.clocks[number].origin >= path.now
    first = path.now / TIE - _TINY if may_be_due else path.now * TIE
    rival = first_due_without(run.agenda, number)
    rival_due = run.agenda.dues[rival]
    last = rival_due * TIE if number < rival else rival_due / TIE - _TINY
    end = min(branch.until, run.goal.horizon - path.epoch)
    if run.tables.transitions[number].timing == AT_A_TIMED_RATE:
        end = min(end, run.clocks[number].left)
    return first, min(last, end * TIE)


@inlined
def try_next_rise(plan: Plan, space: Workspace, lanes: Lanes) -> None:
    """Look at one outcome of one clock, and call for branches if it would leave the box."""
    run = space.run
    branch = space.branches[space.totals[0].depth]
    transitions = run.tables.transitions
    is_probe = not branch.outcomes
    factor = 1.0  # one over the mean number of looks at this outcome
    if is_probe:
        clock, factor = _next_probe(plan, run, branch)
        if clock == NO_CLOCK:
            return
        count = int(transitions[clock + 1].first_outcome - transitions[clock].first_outcome)
        outcome = int(transitions[clock].first_outcome) + int(count * next_uniform(lanes, 0))
        factor *= count
    else:
        branch.outcomes -= 1
        clock = first_due(run.agenda)
        outcome = int(transitions[clock].first_outcome) + branch.outcomes
    factor *= probability_of(run, outcome)
    if not factor > 0 or not work_out_updates(run, outcome):
        return
    place = _place_after(plan, space, outcome)
    if is_in_a_box(space, space.totals[0].depth, place.box):
        return

    branch.clock = clock
    branch.outcome = outcome
    branch.moment = run.agenda.dues[clock]
    if is_probe:
        factor *= _force(run, lanes, branch)
    if factor > 0:
        branch.waiting_box = place.box
        branch.waiting_slot = place.cell * len(plan.period_ends) + branch.period
        branch.waiting_climb = climb_of(plan, run, branch, place.rank)
        call_for_branches(plan, space, lanes, factor, is_probe)


@inlined
def _next_probe(plan: Plan, run: Simulation, branch: Any) -> tuple[int, float]:
    """A clock that can be forced, or NO_CLOCK; and one over its mean number of probes.

    Probes lie one apart from a random start, which spreads them evenly over the clocks.
    """
    probes = plan.probes[branch.rank]
    while branch.probe < probes[-1]:
        while branch.probe >= probes[branch.group + 1]:
            branch.group += 1
        first = plan.group_firsts[branch.group]
        size = plan.group_firsts[branch.group + 1] - first
        spacing = size / (probes[branch.group + 1] - probes[branch.group])
        clock = first + min(int((branch.probe - probes[branch.group]) * spacing), size - 1)
        branch.probe += 1
        if run.clocks[clock].status >= RUNNING and not _is_fixed(run, clock):
            return clock, spacing
    return NO_CLOCK, 0.0


@inlined
def _place_after(plan: Plan, space: Workspace, outcome: int) -> Place:
    """Where the `new_values` would lead. The state is left as it was."""
    found = Place(0, 0, 0)
    for is_undone in (False, True):
        exchange(space.run, outcome, space.ignored)
        if not is_undone:
            found = place_of(plan.axes, space.run.state.values)
    return found


@inlined
def _force(run: Simulation, lanes: Lanes, branch: Any) -> float:
    """The chance that the branch's `clock` ends first. Draws the `moment`, given that it does."""
    number = np.uint32(branch.clock)
    clock = run.clocks[number]
    transition = run.tables.transitions[number]
    now = run.path[0].now
    first, last = _probed_span(run, branch, branch.clock)
    hazard = timers.hazard_by(run, number, first)
    chance = -math.expm1(hazard - timers.hazard_by(run, number, last))
    if not chance > 0:
        return 0.0
    hazard -= math.log1p(-chance * next_uniform(lanes, 0))
    moment = clock.origin + clock.scale * delay_at(run.tables.delays, transition.law, hazard)
    branch.moment = max(min(moment, last), now)
    if transition.timing == AT_A_TIMED_RATE:
        chance *= timers.acceptance(run, number, branch.moment)
    return chance
