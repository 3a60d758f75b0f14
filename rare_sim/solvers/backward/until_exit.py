"""What a path from each state earns until it exits, by elimination or by iteration.

Neither subtracts. With the rate into a target as the earning, that is the chance to end there.
"""

import math
from typing import Any

import numpy as np

from rare_sim.cancellation import checkpoint
from rare_sim.numerics import scipy
from rare_sim.numerics.arrays import Floats
from rare_sim.solvers.chain_ordering import ChainOrdering, order_chain
from rare_sim.solvers.frontal import Divergent, Walk, earnings_by_state, leaf_size
from rare_sim.solvers.gauss_seidel import GaussSeidel
from rare_sim.solvers.gth import occupation
from rare_sim.solvers.long_run import (
    MOST_DENSE,
    QUICK_ELIMINATION_SECONDS,
    WIDE_SLOWDOWN,
    seconds_to_eliminate,
)
from rare_sim.solvers.rates import Rates
from rare_sim.solvers.subchain import Subchain
from rare_sim.solvers.wide import SAFE_RANGE, Numbers, Wide, logs, widened

_TOLERANCE = 1e-10
_NEGLIGIBLE = 1e-290  # flushed to 0, since arithmetic on subnormal numbers is slow
_SWEEPS_TO_FIND_A_HUB = 30
_SWEEPS_BETWEEN_TESTS = 16
_COLUMNS = 4  # of the iteration


def log_totals(
    chain: Subchain, log_earnings: Floats, variables: Any, seconds: float
) -> Floats | None:
    """The logs of the totals, or None if they would take over about `seconds`.

    Earnings are for each unit of time. Every state must lead to an exit and to some earning.
    `variables` has a row for each variable of the states.
    """
    top: float = log_earnings.max()
    found: Floats | None = _in_doubles(chain, np.exp(log_earnings - top), variables, seconds)
    if found is None:
        return None
    if ((found > 1 / SAFE_RANGE) & (found < SAFE_RANGE)).all():
        return np.log(found) + top
    if chain.size <= MOST_DENSE:
        wide = occupation(widened(_dense(chain)), widened(chain.exits)) @ Wide(log_earnings)
    else:
        order = order_chain(chain, variables, leaf_size(is_wide=True))
        if seconds_to_eliminate(order.ordering) * WIDE_SLOWDOWN > seconds:
            return None
        wide = _by_elimination(chain, Wide(log_earnings), order)
    log_values: Floats = logs(wide)
    return log_values


def _dense(chain: Subchain) -> Floats:
    return Rates(chain.size, chain.origins, chain.targets, chain.rates).dense()


def _in_doubles(chain: Subchain, earnings: Floats, variables: Any, seconds: float) -> Numbers:
    """NaN where doubles fall short, and None if time does."""
    if chain.size <= MOST_DENSE:
        with np.errstate(all="ignore"):
            return occupation(_dense(chain), chain.exits) @ earnings
    order = order_chain(chain, variables, leaf_size(is_wide=False))
    elimination_seconds = seconds_to_eliminate(order.ordering)
    if elimination_seconds > QUICK_ELIMINATION_SECONDS:
        found = by_iteration(chain, earnings, min(elimination_seconds / 4, seconds))
        if found is not None or elimination_seconds > seconds:
            return found
    try:
        return _by_elimination(chain, earnings, order)
    except Divergent:
        return np.full(chain.size, math.nan)


def _by_elimination(chain: Subchain, earnings: Numbers, order: ChainOrdering) -> Numbers:
    """The walk's source is not needed, and just ends."""
    states = np.arange(chain.size)
    source = chain.size
    end = source + 1
    walk = Walk(
        coordinates=order.coordinates,
        origins=np.concatenate([chain.origins, states, [source], states]),
        targets=np.concatenate([chain.targets, np.repeat([end, end + 1], [end, chain.size])]),
        weights=np.hstack([chain.rates, chain.exits, np.ones(1), earnings]),
        sinks=2,
        rewards=1,
    )
    return earnings_by_state(walk, order.ordering)


def by_iteration(chain: Subchain, earnings: Floats, seconds: float) -> Floats | None:
    """Bounds from below and above, until they meet. None if that takes over about `seconds`.

    Paths are followed only until they exit or reach a *hub*, the state that is entered most often.
    So rare exits do not slow it down. A path that is still on its way will earn no more than the
    largest ratio, in any state, of what is earned so far to the chance of having ended.
    """
    hub = _find_hub(chain)
    chances = chain.rates / chain.leaving[chain.origins]
    to_hub = chain.targets == hub
    matrix = scipy.sparse.csr_matrix(
        (chances * ~to_hub, (chain.origins, chain.targets)), (chain.size, chain.size)
    )
    # The columns: what is earned so far, and the chances to have exited, to be at the hub, and
    # to be still on the way.
    first_steps = np.zeros((chain.size, _COLUMNS))
    first_steps[:, 0] = earnings / chain.leaving
    first_steps[:, 1] = chain.exits / chain.leaving
    first_steps[:, 2] = np.bincount(chain.origins, chances * to_hub, chain.size)
    columns = np.zeros_like(first_steps)
    columns[:, 3] = 1.0
    round_seconds = _COLUMNS * _SWEEPS_BETWEEN_TESTS * chain.sweep_seconds
    for _ in range(math.ceil(seconds / round_seconds)):
        checkpoint()
        for _ in range(_SWEEPS_BETWEEN_TESTS):
            columns = matrix @ columns
            columns += first_steps
        columns[columns < _NEGLIGIBLE] = 0
        low, high = _bounds(columns, hub)
        if (high <= low * (1 + _TOLERANCE)).all():
            return low
    return None


def _find_hub(chain: Subchain) -> int:
    sweeps = GaussSeidel(chain, 0, [], needed=0, is_log=False)
    sweeps.log_means(_SWEEPS_TO_FIND_A_HUB * chain.sweep_seconds)
    return sweeps.likeliest()


def _bounds(columns: Floats, hub: int) -> tuple[Floats, Floats]:
    """On each state's total. They are NaN or infinite until every state has an end in sight."""
    earned, exited, returned, pending = columns.T
    with np.errstate(all="ignore"):
        most_earned = earned + pending * (earned / (exited + returned)).max()
        least_at_hub = earned[hub] / (exited[hub] + pending[hub])
        most_at_hub = most_earned[hub] / exited[hub]
        return earned + returned * least_at_hub, most_earned + (returned + pending) * most_at_hub
