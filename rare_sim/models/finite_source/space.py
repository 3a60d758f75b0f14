"""The Markov chain of a small system, level by level in the number of requests at the server."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rare_sim.cancellation import checkpoint
from rare_sim.models.finite_source.system import Group, System
from rare_sim.models.finite_source.transitions import Source, State, after_request, transitions
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.solvers.rates import Rates

# Solving is timed by a formula, so that every machine decides alike. These are its seconds:
_CUBE_SECONDS = 2e-10  # to eliminate a level, for the cube of its states
_STATE_SECONDS = 5e-5
_TRANSITION_SECONDS = 6e-6
_ENTRY_SECONDS = 2e-8  # for each request in a state that is built, and ten times that for the idle
_COUNTED_LEVELS = 64  # for a lower bound on those seconds


class Space(NamedTuple):
    """The states, sorted by level. A chain that is cut at a level has one state there."""

    states: list[State]
    firsts: Integers  # level n holds the states from `firsts[n]` up to `firsts[n + 1]`
    rates: Rates  # in the order of their origins
    log_start: Floats  # the log chances of the states of level 0
    system: System  # an equivalent one, which these states belong to
    seconds: float  # that solving it takes

    @property
    def top(self) -> int:
        return len(self.firsts) - 2

    @property
    def levels(self) -> Integers:
        """The level of each state."""
        return np.repeat(np.arange(self.top + 1), np.diff(self.firsts))

    def start_with(self, present: int) -> Floats:
        """Each state's chance once so many sources, in a random order, have made a request."""
        chances = defaultdict(float, zip(self.states, np.exp(self.log_start), strict=False))
        for idle in range(self.system.size, self.system.size - present, -1):
            before = chances
            chances = defaultdict(float)
            for state, chance in before.items():
                for source, count in state.idle:
                    chances[after_request(self.system, state, source)] += chance * count / idle
        return np.array([chances[state] for state in self.states], float)

    def block(self, origin: int, target: int) -> Floats:
        """The dense matrix of the rates from one level to another."""
        first_row, end_row = self.firsts[origin : origin + 2]
        first_column, end_column = self.firsts[target : target + 2]
        begin, end = self.rates.origin.searchsorted([first_row, end_row])
        rows = self.rates.origin[begin:end] - first_row
        columns = self.rates.target[begin:end] - first_column
        block = np.zeros((end_row - first_row, end_column - first_column))
        kept = (columns >= 0) & (columns < block.shape[1])
        np.add.at(block, (rows[kept], columns[kept]), self.rates.rate[begin:end][kept])
        return block


class _Placement(NamedTuple):
    """One way to spread a group's sources over the states of their environment."""

    counts: list[tuple[Source, int]]
    log_chance: float


def explore(system: System, top: int | None, seconds: float) -> Space:
    """All states, or those up to level `top`. Raises `OutOfReach` if solving takes too long."""
    system = _equivalent(system, is_stationary=top is None)
    if _least_seconds(system, top, seconds) > seconds:
        raise OutOfReach("there are too many states")
    start = _empty_states(system, seconds)
    states, rates, spent = _search(system, list(start), top, seconds)
    levels = [len(state.queue) for state in states]
    order = np.argsort(levels, kind="stable")
    widths = np.bincount(levels)
    log_start = np.full(widths[0], -math.inf)
    log_start[: len(start)] = list(start.values())
    return Space(
        states=[states[number] for number in order],
        firsts=np.append(0, widths.cumsum()),
        rates=_renumbered(rates, numbers=np.argsort(order)),
        log_start=log_start,
        system=system,
        # The larger of the two that were tested, so that the same limit always lets it through.
        seconds=max(spent, _CUBE_SECONDS * len(start) ** 3),
    )


def _least_seconds(system: System, top: int | None, limit: float) -> float:
    """A lower bound on what `_search` would find, counted only until it passes the `limit`.

    Each mix of the groups' requests is a state, and under `fcfs` so is each order.
    """
    has_orders = system.discipline == "fcfs"
    levels = min(system.size + 1, top or _COUNTED_LEVELS, _COUNTED_LEVELS)
    ones = np.ones(levels)
    factorials = np.append(1.0, np.arange(1.0, levels).cumprod()) if has_orders else ones
    series = np.ones(1)  # the generating function of the widths; with orders, the exponential one
    seconds = 0.0
    for group in system.groups:
        series = np.convolve(series, 1 / factorials[: group.count + 1])[:levels]
        widths = (series * factorials[: len(series)])[1:].round()
        seconds = float((_STATE_SECONDS * widths + _CUBE_SECONDS * widths**3).sum())
        if seconds > limit:
            break
    return seconds


def _search(
    system: System, starts: list[State], top: int | None, seconds: float
) -> tuple[list[State], Rates, float]:
    """Search breadth first. Return the states as found, their rates, and the seconds to solve."""
    states = list(starts)
    numbers = {state: number for number, state in enumerate(states)}
    widths = Counter({0: len(states)})
    origins = []
    targets = []
    rates = []
    spent = 0.0
    for origin, state in enumerate(states):  # the list grows meanwhile
        checkpoint()
        if len(state.queue) == top:
            continue
        for after, rate in transitions(system, state):
            level = len(after.queue)
            if level == top:  # all that matters there is to have arrived
                after = State(server=0, idle=(), queue=(Source(0, 0, 0),) * level)
            spent += _TRANSITION_SECONDS + _ENTRY_SECONDS * (level + 10 * len(after.idle))
            target = numbers.setdefault(after, len(states))
            if target == len(states):
                states.append(after)
                widths[level] += 1
                spent += _STATE_SECONDS + 3 * _CUBE_SECONDS * widths[level] ** 2
            origins.append(origin)
            targets.append(target)
            rates.append(rate)
            if spent > seconds:
                raise OutOfReach("there are too many states")
    return states, Rates(len(states), np.array(origins), np.array(targets), np.array(rates)), spent


def _renumbered(rates: Rates, numbers: Integers) -> Rates:
    """The rates between the states' new `numbers`, sorted by their origins."""
    origins = numbers[rates.origin]
    order = np.argsort(origins, kind="stable")
    return Rates(rates.size, origins[order], numbers[rates.target[order]], rates.rate[order])


def _equivalent(system: System, is_stationary: bool) -> System:
    """A system with the same measures, in the form that the chain needs."""
    if _ignores_order(system, is_stationary):  # a shared server gives a far smaller chain
        return replace(system, discipline="processor_sharing", is_preemptive=False)
    if system.discipline == "polling":  # every source has its own place in the round
        singles = [replace(group, count=1) for group in system.groups for _ in range(group.count)]
        return replace(system, groups=tuple(singles))
    return system


def _ignores_order(system: System, is_stationary: bool) -> bool:
    """Whether the order of the queue cannot matter."""
    if not system.has_exponential_services or system.has_source_environments:
        return False
    if len(system.groups) == 1:
        return True
    is_plain_fcfs = system.discipline == "fcfs" and not system.has_environments
    has_product_form = is_plain_fcfs and system.has_equal_services
    return is_stationary and has_product_form


def _empty_states(system: System, seconds: float) -> dict[State, float]:
    """The states at the start, with their log chances.

    The environments are stationary, and request times have just begun.
    """
    ways = (math.comb(group.count + group.regime_count - 1, group.count) for group in system.groups)
    if len(system.server.law) * math.prod(ways) > (seconds / _CUBE_SECONDS) ** (1 / 3):
        raise OutOfReach("there are too many states")
    options = [list(_placements(number, group)) for number, group in enumerate(system.groups)]
    states = {}
    for server, log_server in enumerate(system.server.log_law):
        for placements in itertools.product(*options):
            idle = tuple(pair for placement in placements for pair in placement.counts)
            log_sources = sum(placement.log_chance for placement in placements)
            states[State(server, idle, queue=())] = log_server + log_sources
    return states


def _placements(number: int, group: Group) -> Iterator[_Placement]:
    """Every placement of the group with this `number`; their chances are multinomial."""
    log_law = group.environment.log_law
    for regimes in itertools.combinations_with_replacement(range(len(log_law)), group.count):
        counts = Counter(regimes).items()
        log_terms = sum(n * log_law[regime] - math.lgamma(n + 1) for regime, n in counts)
        yield _Placement(
            counts=[(Source(number, regime, 0), n) for regime, n in counts],
            log_chance=log_terms + math.lgamma(group.count + 1),
        )
