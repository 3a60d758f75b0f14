"""A first guess at a chain's long-run law, as a product of one factor for each variable.

Lumped by the value of a variable that moves in steps of 1, the chain is a birth–death chain. Its
rates depend on the guess for the other variables, so each is fitted in turn.
"""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.cancellation import checkpoint
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import kernel
from rare_sim.numerics.sharing import shared_map
from rare_sim.solvers.subchain import Subchain

_ROUNDS = 4
_SHORTEST = 8  # values of a variable; fewer are left to the cycles


class _Counter(NamedTuple):
    """For each state, a variable's value from 0, and the rates at which it rises and falls by 1."""

    values: Integers
    up: Floats
    down: Floats


def log_guess(chain: Subchain, variables: Any) -> Floats:
    """The logs of the probabilities, up to a constant. `variables` has a row for each variable."""
    long = [row for row in variables if _SHORTEST <= np.ptp(row) < chain.size]
    found = shared_map(lambda row: _counter(chain, row), long)
    counters = [counter for counter in found if counter]
    logs = np.zeros(chain.size)
    for _ in range(_ROUNDS):
        for counter in counters:
            checkpoint()
            logs += _log_corrections(counter, logs)[counter.values]
    return logs


def _counter(chain: Subchain, values: Any) -> _Counter | None:
    """None if the variable jumps."""
    counter = _Counter(values.astype(np.int64) - values.min(), *np.zeros((2, chain.size)))
    return counter if _add_steps(chain, counter) else None


def _log_corrections(counter: _Counter, logs: Floats) -> Floats:
    """For each value, the factor that balances the flows to and from the one below it."""
    tops = np.full(counter.values.max() + 1, -np.inf)
    np.maximum.at(tops, counter.values, logs)
    weights = np.exp(logs - tops[counter.values])
    with np.errstate(divide="ignore", invalid="ignore"):
        log_up = tops + np.log(np.bincount(counter.values, weights * counter.up))
        log_down = tops + np.log(np.bincount(counter.values, weights * counter.down))
        log_ratios = log_up[:-1] - log_down[1:]
    return np.append(0.0, np.where(np.isfinite(log_ratios), log_ratios, 0.0).cumsum())


@kernel
def _add_steps(chain: Subchain, counter: _Counter) -> bool:
    for state in range(len(counter.values)):
        for move in range(chain.firsts[state], chain.firsts[state + 1]):
            origin = np.uint32(chain.origins[move])
            step = counter.values[state] - counter.values[origin]
            if abs(step) > 1:
                return False
            counter.up[origin] += chain.rates[move] * (step > 0)
            counter.down[origin] += chain.rates[move] * (step < 0)
    return True
