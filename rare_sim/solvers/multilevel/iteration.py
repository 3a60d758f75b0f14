"""Cycles from two first guesses, until both give every state the same probability.

That an iteration has stopped moving proves nothing, since it may be blind to some error. But then
it keeps whatever its first guess had of that error, and the two disagree.
"""

import math
from operator import methodcaller
from typing import Any

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.sharing import shared_map
from rare_sim.solvers.multilevel.anderson import Anderson
from rare_sim.solvers.multilevel.cycle import Step, cycle
from rare_sim.solvers.multilevel.hierarchy import first_level, steps_from
from rare_sim.solvers.multilevel.marginals import log_guess
from rare_sim.solvers.subchain import Moves, Subchain, restarting

# These four are ranges, over all states, of the logarithm of a ratio.
_AGREEMENT = 1e-9  # between the two answers
_TOLERANCES = (3e-11, 2e-12)  # of one cycle's change; the second is tried if the answers disagree
_NEARLY_LINEAR = 1.0  # a change from which on cycles can be extrapolated
_OUTDATED = 10.0  # a change since the states were grouped, after which that is done again

# After each correction. Far from the answer, corrections overshoot unless they are well smoothed.
_FAR_SWEEPS = 7
_NEAR_SWEEPS = 2

_LEAST_FLOW = 1e-290  # in its target's unit; a smaller one may have lost digits to underflow
_PATIENCE = 60  # cycles, in which the change must halve
_MOST_MOVES = 2**24  # each takes about 200 bytes

# Times are in units of `Subchain.sweep_seconds`.
_DESCENT_COST = 2.5
_SWEEP_COST = 0.6
_GROUPING_COST = 30
_USUAL_COST = 1800  # of everything


def usual_seconds(chain: Subchain) -> float:
    """About how long `log_law` takes on one thread; infinite if the memory would be too much."""
    return _USUAL_COST * chain.sweep_seconds if len(chain.rates) <= _MOST_MOVES else math.inf


def log_law(chain: Subchain, source: int, variables: Any, seconds: float) -> Floats | None:
    """The logs of the long-run probabilities, if every exit leads back to the `source`.

    None if they do not settle, or not in about so many `seconds` of one thread. Every state must
    lead to the source. `variables` has a row for each variable of the states.
    """
    restarted = restarting(chain, source)
    reverse = Moves(restarted.firsts, restarted.origins, restarted.rates)
    if not reverse.reaching(np.arange(chain.size) == source).all():
        return None  # some probabilities are 0, and their ratios would never settle
    log_leaving = np.log(restarted.leaving)
    guess = log_guess(chain, variables) + log_leaving
    runs = [_Run(restarted, logs, seconds / 2) for logs in (guess, _disturbed(guess, variables))]
    for tolerance in _TOLERANCES:
        with np.errstate(all="ignore"):
            one, other = shared_map(methodcaller("settled", tolerance), runs)
        if one is None or other is None:
            return None
        if np.ptp(one - other) <= _AGREEMENT:
            log_masses = (one + other) / 2 - log_leaving
            log_masses -= log_masses.max()
            law: Floats = log_masses - math.log(np.exp(log_masses).sum())
            return law
    return None


def _disturbed(logs: Floats, variables: Any) -> Floats:
    """With noise in each state, and a slope along each variable, which no region averages out."""
    generator = np.random.default_rng(0)
    disturbed = logs + generator.random(len(logs))
    for values in variables:
        slope = generator.normal() / max(np.ptp(values), 1)
        disturbed += slope * (values - values[0])
    return disturbed


class _Run:
    """The flow out of each state is exp(`_logs`) × 2 ** `_exponents`, up to a common factor."""

    def __init__(self, chain: Subchain, log_flows: Floats, seconds: float) -> None:
        self._chain = chain
        self._logs = log_flows
        self._exponents = np.zeros(chain.size, np.int32)
        self._budget = seconds / chain.sweep_seconds

    def settled(self, tolerance: float) -> Floats | None:
        """The log flows, once a cycle changes none by more than the tolerance."""
        steps: list[Step] = []
        anderson = Anderson(self._chain.size)
        width = goal = math.inf
        idle_cycles = 0
        while self._budget > 0 and idle_cycles < _PATIENCE:
            if not steps or np.ptp(self._logs) > _OUTDATED:
                steps.clear()  # to free their memory first
                steps = self._regrouped()
                anderson.forget()
            improved = self._cycled(steps, _FAR_SWEEPS if width > _NEARLY_LINEAR else _NEAR_SWEEPS)
            change = improved - self._logs
            change -= change.mean()
            width = np.ptp(change)
            if not math.isfinite(width):
                return None
            if width <= tolerance:
                log_flows: Floats = improved + self._exponents * math.log(2)
                return log_flows if all(map(_is_sound, steps)) else None
            if width > _NEARLY_LINEAR:
                anderson.forget()
            self._logs = anderson.next_point(improved, change)
            idle_cycles += 1
            if width < goal:
                goal = width / 2
                idle_cycles = 0
        return None

    def _regrouped(self) -> list[Step]:
        """Move the bulk of each flow into its exponent, and group the states by those flows."""
        shifts = np.rint(self._logs / math.log(2)).astype(np.int32)
        self._exponents += shifts
        level = first_level(self._chain, np.exp(self._logs - shifts * math.log(2)), self._exponents)
        steps = steps_from(level)
        self._logs = np.log(level.factors)
        self._budget -= _GROUPING_COST
        return steps

    def _cycled(self, steps: list[Step], sweeps: int) -> Floats:
        factors = steps[0].fine.factors
        np.exp(self._logs, out=factors)
        cycle(steps, sweeps)
        passes = _moves_visited(steps) / len(self._chain.rates)
        self._budget -= passes * (_DESCENT_COST + sweeps * _SWEEP_COST)
        logs: Floats = np.log(factors)
        logs -= logs.mean()
        return logs


def _moves_visited(steps: list[Step]) -> int:
    """In one cycle, on all levels."""
    count = 0
    for step in reversed(steps):
        count = len(step.fine.origins) + step.visits * count
    return count


def _is_sound(step: Step) -> bool:
    """Whether doubles had the range, and the coarse level was at rest, not undone by a sweep."""
    coarse = step.coarse
    least_flow = min(level.flows[:-1].min(initial=1) for level in (step.fine, coarse))
    return bool(least_flow > _LEAST_FLOW and np.ptp(np.log(coarse.factors)) <= _AGREEMENT)
