"""The mixture of changes of measure that paths are drawn from, and its likelihood ratio.

At each **look**, a path may change its regime as a Markov chain does. Like regimes, such as those
of a station's copies, form a group and share their chances. The ratio of the mixture to the model's
own law sums over every sequence of regimes, and over every look at which one could have begun. The
forward recursion of a hidden Markov model keeps that sum up to date.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.queue.stations.simulator.state import State
from rare_sim.numerics.arrays import Floats, Integers, log_add
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.streams import next_uniform

# The kinds of occasions for a change: a look before a request is tagged, the tagging, a look after
# it, and the request's entry into a further stage of its route.
EARLY_LOOK, TAGGING, LATE_LOOK, ENTRY = range(4)
TIME_BINS = 12  # of the horizon. Late looks in each are an occasion of their own.
FIRST_ENTRY = LATE_LOOK + TIME_BINS  # the occasion of entering stage 0, which the others follow
STAYS = -1


class Mixture(NamedTuple):
    groups: Integers  # by regime
    first_regimes: Integers  # by group, and then the number of regimes
    starts: Floats  # by group
    ends: Floats  # by group, the chance that a path ends at an early look
    leaves: Floats  # by occasion and group
    moves: Floats  # by kind of occasion, the group that is left, and the one that is entered
    flows: Floats  # room for a number for each group


@inlined
def kind_of(occasion: int) -> int:
    return ENTRY if occasion >= FIRST_ENTRY else min(occasion, LATE_LOOK)


@inlined
def update_ratio(state: State) -> None:
    """Take in the regimes' gains, so that the masses add up to 1 and `log_ratio` is the whole."""
    largest = -math.inf
    for regime in range(len(state.masses)):
        if state.masses[regime]:
            largest = max(largest, state.log_gains[regime])
    total = 0.0
    for regime in range(len(state.masses)):
        if state.masses[regime]:
            state.masses[regime] *= math.exp(state.log_gains[regime] - largest)
            total += state.masses[regime]
        state.log_gains[regime] = 0.0
    if total:
        for regime in range(len(state.masses)):
            state.masses[regime] /= total
    state.head[0].log_ratio += largest + math.log(total)


@inlined
def spread(mixture: Mixture, state: State, occasion: int) -> None:
    """Move the masses as the regime may change on this occasion."""
    count = len(mixture.starts)
    inflows = mixture.flows
    inflows[:] = 0.0
    for group in range(count):
        survival = 1 - mixture.ends[group] if occasion == EARLY_LOOK else 1.0
        leaving = mixture.leaves[occasion, group]
        outflow = 0.0
        for regime in range(mixture.first_regimes[group], mixture.first_regimes[group + 1]):
            outflow += state.masses[regime] * survival * leaving
            state.masses[regime] *= survival * (1 - leaving)
        if outflow:
            moves = mixture.moves[kind_of(occasion), group]
            for other in range(count):
                inflows[other] += outflow * moves[other]
    _add_masses(mixture, state, inflows, 1.0)


@inlined
def add_start(mixture: Mixture, state: State, weight: float) -> None:
    """A path could have begun at this look, with a chance in proportion to the weight."""
    head = state.head[0]
    log_unit = log_add(head.log_ratio, math.log(weight))
    for regime in range(len(state.masses)):
        state.masses[regime] *= math.exp(head.log_ratio - log_unit)
    _add_masses(mixture, state, mixture.starts, weight * math.exp(-log_unit))
    head.log_ratio = log_unit


@inlined
def _add_masses(mixture: Mixture, state: State, by_group: Floats, factor: float) -> None:
    for group in range(len(mixture.starts)):
        first = mixture.first_regimes[group]
        beyond = mixture.first_regimes[group + 1]
        for regime in range(first, beyond):
            state.masses[regime] += by_group[group] * factor / (beyond - first)


@inlined
def draw_regime(mixture: Mixture, chances: Floats, lanes: Any) -> int:
    """From a group with these chances."""
    left = next_uniform(lanes)
    group = 0
    for other in range(len(chances)):
        if chances[other] and left > 0:
            group = other
            left -= chances[other]
    first = mixture.first_regimes[group]
    size = mixture.first_regimes[group + 1] - first
    return int(first + np.int64(next_uniform(lanes) * size))
