"""The long-run law of a large chain by Gauss–Seidel sweeps, which never subtract.

A path that exits starts again at the source. The sweeps run from two first guesses at once: all
mass at the source, and the same flow out of every state. They end when the two agree, which they
never do where mass is all but trapped in some region.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats, Integers, log_add, log_of, log_sum
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.numerics.sharing import shared_map
from rare_sim.solvers.subchain import Subchain

_TOLERANCE = 1e-10
_NEGLIGIBLE = 1e-290  # flushed to 0, since arithmetic on subnormal numbers is slow
_CALL_SECONDS = 0.1
_FEWEST_TO_SHARE = 2**20  # moves
_WIDEST_BORDER = 0.1  # of the states; a wider one costs a single thread too much
_FIRST_LOOK = 8  # sweeps
_FALLS_NEEDED = 3  # by a factor of e, at the present pace; the pace often rises after those
_NEARLY_MET = 1e-6  # states


class _Order(NamedTuple):
    """Lists of states. No move leads from one of the `halves` to the other."""

    halves: list[Any]  # none if they would not pay
    rest: Any


class GaussSeidel:
    """The first `needed` rewards must agree in relative terms. If `is_log`, it keeps logarithms."""

    def __init__(
        self, chain: Subchain, source: int, rewards: Sequence[Floats], needed: int, is_log: bool
    ) -> None:
        self._chain = chain
        self._source = source
        self._rewards = rewards
        self._needed = needed
        self._is_log = is_log
        self._exits = np.flatnonzero(chain.exits)
        self._sweep_seconds = chain.sweep_seconds
        self._sweeps = 0
        self._distance = math.inf
        self._pace = math.inf  # at which the log of the distance falls with each sweep
        self._masses = np.zeros((chain.size, 2))  # a column for each first guess
        self._gaps = np.empty(chain.size)  # between the two
        self._masses[source, 0] = 1
        self._masses[:, 1] = chain.leaving.min() / chain.leaving
        if is_log:
            self._masses = log_of(self._masses)
            self._chain = chain._replace(
                rates=log_of(chain.rates),
                leaving=log_of(chain.leaving),
                loops=log_of(chain.loops),
                exits=log_of(chain.exits),
            )

    def likeliest(self) -> int:
        """The state that is entered most often, as far as the sweeps have got."""
        masses = self._masses[:, 0]
        leaving = self._chain.leaving
        flows = masses + leaving if self._is_log else masses * leaving
        return int(flows.argmax())

    def log_means(self, seconds: float) -> Floats | None:
        """Each reward for a unit of time. None once about so many seconds are spent in all."""
        while self._sweeps * self._sweep_seconds < seconds:
            pairs = max(min(self._sweeps // 16, round(_CALL_SECONDS / self._sweep_seconds)), 4)
            self._sweep(2 * pairs)
            found = self._agreed_logs() if self._is_log else self._agreed()
            if found is not None:
                return found
        return None

    def log_means_if_promising(self, seconds: float) -> Floats | None:
        """As `log_means`, but it gives up once the two guesses close in too slowly for that."""
        most_sweeps = seconds / self._sweep_seconds
        while self._sweeps < most_sweeps:
            before = self._sweeps
            if self._pace * (most_sweeps - before) < _FALLS_NEEDED:
                break
            sweeps = min(before + max(before // 2, _FIRST_LOOK), most_sweeps)
            found = self.log_means(sweeps * self._sweep_seconds)
            if found is not None or self._sweeps == before:
                return found
            self._measure_pace(self._sweeps - before)
        return None

    def _measure_pace(self, sweeps: int) -> None:
        """The distance is how far one guess's mass lies from the other's, in numbers of states."""
        one, other = (np.exp(self._masses) if self._is_log else self._masses).T
        distance = float(abs(np.cumsum(one - other)).sum())
        self._pace = math.inf
        if distance > _NEARLY_MET:
            self._pace = math.log(self._distance / distance) / sweeps
        self._distance = max(distance, _NEARLY_MET)

    @functools.cached_property
    def _order(self) -> _Order:
        """A large chain is swept in two halves at once, and then along their border."""
        chain = self._chain
        states = np.arange(chain.size, dtype=np.int32)
        if len(chain.rates) < _FEWEST_TO_SHARE:
            return _Order([], states)
        middle = chain.size // 2
        crossing = chain.origins < middle
        crossing[: chain.firsts[middle]] ^= True
        is_border = states == self._source  # which also takes in the exits
        is_border[np.searchsorted(chain.firsts, np.flatnonzero(crossing), "right") - 1] = True
        if is_border.mean() > _WIDEST_BORDER:
            return _Order([], states)
        inner = states[~is_border]
        return _Order(np.split(inner, [inner.searchsorted(middle)]), states[is_border])

    def _sweep(self, count: int) -> None:
        chosen = _sweep_logs if self._is_log else _sweep_doubles
        sweep = functools.partial(chosen, self._chain, self._exits, self._source, self._masses)
        halves, rest = self._order
        if halves:
            for number in range(count):
                shared_map(functools.partial(sweep, number, number + 1), halves)
                sweep(number, number + 1, rest)
        else:
            sweep(0, count, rest)
        self._sweeps += count

    def _agreed(self) -> Floats | None:
        if not _normalise(self._masses, self._gaps) <= _TOLERANCE:  # or NaN
            return None
        one = self._masses[:, 0]
        for reward in self._rewards[: self._needed]:
            if not reward @ self._gaps <= _TOLERANCE * (reward @ one):
                return None
        return log_of(np.array([reward @ one for reward in self._rewards]))

    def _agreed_logs(self) -> Floats | None:
        self._masses -= [log_sum(column) for column in self._masses.T]
        one, other = self._masses.T
        with np.errstate(invalid="ignore"):
            if not np.ptp(one - other) <= 10 * _TOLERANCE:  # or NaN
                return None
        return np.array([log_sum(one + log_of(reward)) for reward in self._rewards])


@kernel
def _normalise(masses: Floats, gaps: Floats) -> float:
    """Make each guess add up to 1, fill in the `gaps` between them, and return the gaps' sum."""
    one = 0.0
    other = 0.0
    for state in range(len(gaps)):
        one += masses[state, 0]
        other += masses[state, 1]
    total = 0.0
    for state in range(len(gaps)):
        masses[state, 0] /= one
        masses[state, 1] /= other
        gaps[state] = abs(masses[state, 0] - masses[state, 1])
        total += gaps[state]
    return total


@inlined
def _state_at(sweep: int, step: int, states: Any) -> Any:
    """Sweeps go forward and backward in turn."""
    return np.uint64(states[np.uint64(len(states) - 1 - step if sweep % 2 else step)])


@kernel
def _sweep_doubles(
    chain: Subchain, exits: Integers, source: int, masses: Floats, first: int, end: int, states: Any
) -> None:
    """The source keeps half of its old mass, so that the iteration can neither die nor cycle.

    Indices are unsigned, which spares a test for negative ones at each look-up.
    """
    for sweep in range(first, end):
        for step in range(len(states)):
            state = _state_at(sweep, step, states)
            first_move = np.uint64(chain.firsts[state])
            end_move = np.uint64(chain.firsts[state + np.uint64(1)])
            one = 0.0
            other = 0.0
            for move in range(first_move, end_move):
                origin = np.uint32(chain.origins[move])
                one += chain.rates[move] * masses[origin, 0]
                other += chain.rates[move] * masses[origin, 1]
            stay = 1 / chain.leaving[state]
            if state == source:
                for last in exits:
                    one += chain.exits[last] * masses[last, 0]
                    other += chain.exits[last] * masses[last, 1]
                one += masses[state, 0] / stay
                other += masses[state, 1] / stay
                stay /= 2
            one *= stay
            other *= stay
            masses[state, 0] = one if one > _NEGLIGIBLE else 0.0
            masses[state, 1] = other if other > _NEGLIGIBLE else 0.0


@kernel
def _sweep_logs(
    chain: Subchain, exits: Integers, source: int, masses: Floats, first: int, end: int, states: Any
) -> None:
    """As `_sweep_doubles`, where the rates and the masses are logarithms."""
    for sweep in range(first, end):
        for guess in range(2):
            for step in range(len(states)):
                state = np.int64(_state_at(sweep, step, states))
                flow = -math.inf
                for move in range(chain.firsts[state], chain.firsts[state + 1]):
                    flow = log_add(flow, chain.rates[move] + masses[chain.origins[move], guess])
                if state == source:
                    for last in exits:
                        flow = log_add(flow, chain.exits[last] + masses[last, guess])
                    flow = log_add(flow, masses[state, guess] + chain.leaving[state]) - math.log(2)
                masses[state, guess] = flow - chain.leaving[state]
