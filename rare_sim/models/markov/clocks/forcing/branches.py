"""How many branches start, with what weights, and how they end. See `kernel`."""

import math
from typing import Any

from rare_sim.models.markov.clocks.events import (
    NO_CLOCK,
)
from rare_sim.models.markov.clocks.forcing.cells import EVERY_CELL, Place, is_within
from rare_sim.models.markov.clocks.forcing.haste import BINS, bin_of
from rare_sim.models.markov.clocks.forcing.records import Plan, Workspace
from rare_sim.models.markov.clocks.process import WORDS_PER_EVENT
from rare_sim.models.markov.clocks.records import (
    Simulation,
)
from rare_sim.numerics.arrays import copy_words
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.streams import Lanes, next_uniform

_MOST_BRANCHES = 128.0  # from one probe
_MOST_TWINS = 16.0


@inlined
def begin(branch: Any, weight: float) -> None:
    branch.weight = weight
    branch.is_away = False
    branch.rank = 0
    branch.earned = 0.0
    branch.probe = math.inf
    branch.outcomes = 0
    branch.waiting = 0


@inlined
def is_in_a_box(space: Workspace, depth: int, box: int) -> bool:
    """Whether a cell is in the box of the branch at this depth, or in that of an ancestor."""
    while depth >= 0 and not is_within(box, space.branches[depth].box):
        depth = space.branches[depth].outer
    return depth >= 0


@inlined
def climb_of(plan: Plan, run: Simulation, branch: Any, rank: int) -> int:
    """The place in the table of haste, at the branch's `moment`."""
    return rank * BINS + bin_of((run.path[0].epoch + branch.moment - branch.began) / plan.time_unit)


@inlined
def call_for_branches(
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


@inlined
def call_for_twins(plan: Plan, space: Workspace, place: Place) -> None:
    """At the start of a period, share a weight that is too large for it among copies."""
    depth = space.totals[0].depth
    branch = space.branches[depth]
    branch.moment = space.run.path[0].now
    wanted = branch.weight / plan.weights[place.cell * len(plan.period_ends) + branch.period]
    wanted *= plan.haste[climb_of(plan, space.run, branch, place.rank)]
    if wanted >= 2 and 0 < depth < len(space.branches) - 1:
        branch.waiting = int(min(wanted, _MOST_TWINS)) - 1
        branch.weight /= branch.waiting + 1
        branch.waiting_weight = branch.weight
        branch.waiting_box = branch.box
        branch.clock = NO_CLOCK


@inlined
def start_branch(space: Workspace) -> Any:
    totals = space.totals[0]
    parent = space.branches[totals.depth]
    parent.waiting -= 1
    copy_words(space.saved[totals.depth], space.run.words)
    totals.effort += 2 * len(space.run.words) // WORDS_PER_EVENT
    totals.depth += 1
    branch = space.branches[totals.depth]
    begin(branch, parent.waiting_weight)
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
def end_branch(space: Workspace) -> None:
    totals = space.totals[0]
    branch = space.branches[totals.depth]
    totals.depth -= 1
    if branch.elder == totals.depth:  # a twin's earnings count as those of the first one
        space.slots[branch.slot].earned += abs(branch.earned)
        space.climbs[branch.climb].earned += abs(branch.earned)
        space.climbs[branch.climb].squares += branch.earned * branch.earned
    space.branches[totals.depth].earned += branch.earned
    copy_words(space.run.words, space.saved[totals.depth])
