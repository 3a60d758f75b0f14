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
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.clocks import timers
from rare_sim.models.markov.clocks.circuit import Worklist
from rare_sim.models.markov.clocks.events import (
    NO_CLOCK,
    Event,
    exchange,
    next_event,
    probability_of,
    step,
    work_out_updates,
)
from rare_sim.models.markov.clocks.forcing.cells import EVERY_CELL, Place, is_within, place_of
from rare_sim.models.markov.clocks.forcing.haste import BINS, bin_of
from rare_sim.models.markov.clocks.process import WORDS_PER_EVENT
from rare_sim.models.markov.clocks.records import (
    AT_A_TIMED_RATE,
    FINISHED,
    NEW,
    OFF,
    RUNNING,
    UNDER_WAY,
    Simulation,
)
from rare_sim.numerics.arrays import Flags, Floats, Integers, copy_words
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.agenda import TIE, first_due, first_due_without
from rare_sim.sampling.clocks.delays import FIXED, delay_at
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.splitting.process import ENDED, FAULTY
from rare_sim.sampling.splitting.restart import unsplit_loop
from rare_sim.sampling.streams import Lanes, next_uniform

_TINY = 1e-300  # puts a moment before the time 0
_MOST_BRANCHES = 128.0  # from one probe
_MOST_TWINS = 16.0
BRANCH = np.dtype(
    [
        ("weight", np.float64),
        ("box", np.int64),  # the packed progress of its birth
        ("elder", np.int64),  # the depth of the last ancestor that is not its twin, or −1
        ("outer", np.int64),  # the depth of the last ancestor whose box is not within that, or −1
        ("is_away", np.int64),  # whether it has left its box
        ("rank", np.int64),
        ("slot", np.int64),  # of its birth
        ("climb", np.int64),  # the rank and the bin of its birth
        ("began", np.float64),  # the time at which its climb did
        ("earned", np.float64),  # with its own branches
        # Until its next event:
        ("period", np.int64),
        ("until", np.float64),  # the end of that period
        ("probe", np.float64),  # the next one's place among the groups' probes
        ("group", np.int64),
        ("outcomes", np.int64),  # of that event, which are still to be tried
        # The branches that it has still to start:
        ("waiting", np.int64),
        ("waiting_weight", np.float64),
        ("waiting_box", np.int64),
        ("waiting_slot", np.int64),
        ("waiting_climb", np.int64),
        ("moment", np.float64),
        ("clock", np.int64),  # NO_CLOCK for twins
        ("outcome", np.int64),
    ]
)
# A **slot** is a cell in one period of time. These are sums over the rises into it.
SLOT = np.dtype([(name, np.float64) for name in ("rises", "weight", "earned")])
# By rank and group, over the probes that found a rise: the branches that were called for.
DEMAND = np.dtype([(name, np.float64) for name in ("rises", "branches", "squares")])
TOTALS = np.dtype([("depth", np.int64), ("root_effort", np.int64), ("effort", np.int64)])


class Plan(NamedTuple):
    axes: Any
    period_ends: Floats
    weights: Floats  # by cell and period, that a branch born there should have
    haste: Floats  # by rank and bin of a climb's time, a factor on the number of branches
    time_unit: float  # of those bins
    probes: Floats  # by rank, the mean number between two events, summed up to each group
    group_firsts: Integers
    is_redrawn: Flags  # by group, whether a branch draws the rest of those clocks afresh


class Workspace(NamedTuple):
    run: Simulation
    branches: Any  # the running one's ancestors, from the root on
    saved: Floats  # their states
    ignored: Worklist  # for the clocks that a trial update touches
    credits: Floats  # by depth, the fraction of a branch that earlier rises have left over
    totals: Any
    slots: Any
    climbs: Any
    demands: Any


@inlined
def _start(plan: Plan, batch: Batch, listed: Any) -> None:
    if len(listed):
        space = batch.memory.workspace
        space.run.path[0].status = NEW
        root = space.branches[0]
        _begin(root, 1.0)
        root.box = 0
        root.elder = -1
        root.outer = -1
        root.began = math.inf
        for depth in range(len(space.credits)):
            space.credits[depth] = math.nan


@inlined
def _begin(branch: Any, weight: float) -> None:
    branch.weight = weight
    branch.is_away = False
    branch.rank = 0
    branch.earned = 0.0
    branch.probe = math.inf
    branch.outcomes = 0
    branch.waiting = 0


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
            _try_next_rise(plan, space, lanes)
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
        branch = _start_branch(space)
    elif event.moment > branch.until * TIE:
        event = Event(branch.until, NO_CLOCK, 0)
    step(run, lanes, event)

    path = run.path[0]
    place = place_of(plan.axes, run.state.values)
    is_back = _is_in_a_box(space, branch.elder, place.box)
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
        _end_branch(space)
        return
    if is_forced:
        _redraw(plan, space, lanes)
    _plan_probes(plan, run, lanes, branch)
    if event.clock == NO_CLOCK and not is_forced and not branch.is_away:
        _call_for_twins(plan, space, place)


@inlined
def _redraw(plan: Plan, space: Workspace, lanes: Lanes) -> None:
    for group in range(len(plan.is_redrawn)):
        end = plan.group_firsts[group + 1] if plan.is_redrawn[group] else 0
        for clock in range(plan.group_firsts[group], end):
            if space.run.clocks[clock].status != OFF:
                timers.redraw(space.run, lanes, np.uint32(clock))
                space.totals[0].effort += 1


@inlined
def _call_for_twins(plan: Plan, space: Workspace, place: Place) -> None:
    """At the start of a period, share a weight that is too large for it among copies."""
    depth = space.totals[0].depth
    branch = space.branches[depth]
    branch.moment = space.run.path[0].now
    wanted = branch.weight / plan.weights[place.cell * len(plan.period_ends) + branch.period]
    wanted *= plan.haste[_climb_of(plan, space.run, branch, place.rank)]
    if wanted >= 2 and 0 < depth < len(space.branches) - 1:
        branch.waiting = int(min(wanted, _MOST_TWINS)) - 1
        branch.weight /= branch.waiting + 1
        branch.waiting_weight = branch.weight
        branch.waiting_box = branch.box
        branch.clock = NO_CLOCK


@inlined
def _is_in_a_box(space: Workspace, depth: int, box: int) -> bool:
    """Whether a cell is in the box of the branch at this depth, or in that of an ancestor."""
    while depth >= 0 and not is_within(box, space.branches[depth].box):
        depth = space.branches[depth].outer
    return depth >= 0


@inlined
def _start_branch(space: Workspace) -> Any:
    totals = space.totals[0]
    parent = space.branches[totals.depth]
    parent.waiting -= 1
    copy_words(space.saved[totals.depth], space.run.words)
    totals.effort += 2 * len(space.run.words) // WORDS_PER_EVENT
    totals.depth += 1
    branch = space.branches[totals.depth]
    _begin(branch, parent.waiting_weight)
    branch.box = parent.waiting_box if totals.depth + 1 < len(space.branches) else EVERY_CELL
    branch.elder = parent.elder if parent.clock == NO_CLOCK else totals.depth - 1
    branch.outer = branch.elder
    while branch.outer >= 0 and is_within(space.branches[branch.outer].box, branch.box):
        branch.outer = space.branches[branch.outer].outer
    branch.slot = parent.waiting_slot
    branch.climb = parent.waiting_climb
    branch.began = min(parent.began, space.run.path[0].epoch + parent.moment)
    return branch


@inlined
def _end_branch(space: Workspace) -> None:
    totals = space.totals[0]
    branch = space.branches[totals.depth]
    totals.depth -= 1
    if branch.elder == totals.depth:  # a twin's earnings count as those of the first one
        space.slots[branch.slot].earned += abs(branch.earned)
        space.climbs[branch.climb].earned += abs(branch.earned)
        space.climbs[branch.climb].squares += branch.earned * branch.earned
    space.branches[totals.depth].earned += branch.earned
    copy_words(space.run.words, space.saved[totals.depth])


@inlined
def _plan_probes(plan: Plan, run: Simulation, lanes: Lanes, branch: Any) -> None:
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
def _try_next_rise(plan: Plan, space: Workspace, lanes: Lanes) -> None:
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
    if _is_in_a_box(space, space.totals[0].depth, place.box):
        return

    branch.clock = clock
    branch.outcome = outcome
    branch.moment = run.agenda.dues[clock]
    if is_probe:
        factor *= _force(run, lanes, branch)
    if factor > 0:
        branch.waiting_box = place.box
        branch.waiting_slot = place.cell * len(plan.period_ends) + branch.period
        branch.waiting_climb = _climb_of(plan, run, branch, place.rank)
        _call_for_branches(plan, space, lanes, factor, is_probe)


@inlined
def _climb_of(plan: Plan, run: Simulation, branch: Any, rank: int) -> int:
    """The place in the table of haste, at the branch's `moment`."""
    return rank * BINS + bin_of((run.path[0].epoch + branch.moment - branch.began) / plan.time_unit)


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


@inlined
def _call_for_branches(
    plan: Plan, space: Workspace, lanes: Lanes, factor: float, is_probe: bool
) -> None:
    """Their weights add up to `factor` times the parent's on average, and none is above its."""
    depth = space.totals[0].depth
    branch = space.branches[depth]
    weight = branch.weight * factor
    due = weight / plan.weights[branch.waiting_slot]
    space.climbs[branch.waiting_climb].branches += due
    wanted = max(due * plan.haste[branch.waiting_climb], factor)
    count = min(wanted, max(_MOST_BRANCHES, factor))
    # Systematic rounding: from a random start, each fraction is carried to the depth's next rise.
    credit = space.credits[depth]
    if math.isnan(credit):
        credit = next_uniform(lanes, 0)
    branch.waiting = int(credit + count)
    space.credits[depth] = credit + count - branch.waiting
    branch.waiting_weight = weight / count
    slot = space.slots[branch.waiting_slot]
    slot.rises += 1
    slot.weight += weight
    if is_probe:
        demand = space.demands[branch.rank, branch.group]
        demand.rises += 1
        if plan.weights[branch.waiting_slot] < math.inf:
            demand.branches += wanted
            demand.squares += wanted * wanted


LOOP = unsplit_loop(_start, _advance)
