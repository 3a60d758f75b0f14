"""Long-run rewards of a large chain, by elimination, sweeps or aggregation. None subtracts.

A path that exits starts again at the source, so ratios of rewards also give where a path ends and
how long it takes. Elimination suits one or two long dimensions, and fills up with more. Sweeps suit
a chain that soon forgets its start. Multilevel aggregation takes about the same time for each move
of any chain, and serves where the other two are slower.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.sharing import shared_map
from rare_sim.solvers.chain_ordering import ChainOrdering, order_chain
from rare_sim.solvers.dissection import Ordering, first_plane
from rare_sim.solvers.frontal import Divergent, Walk, absorption, leaf_size
from rare_sim.solvers.gauss_seidel import GaussSeidel
from rare_sim.solvers.gth import log_stationary_law
from rare_sim.solvers.multilevel import iteration as multilevel
from rare_sim.solvers.multilevel.marginals import log_guess
from rare_sim.solvers.rates import Rates
from rare_sim.solvers.subchain import Subchain
from rare_sim.solvers.wide import SAFE_RANGE, Wide, logs, widened

MOST_DENSE = 128  # states
LARGEST_FRONT = 6000
# On an ordinary core.
_STATE_SECONDS = 3e-6
_CUBE_SECONDS = 5e-10
WIDE_SLOWDOWN = 12
# A way into a region may underflow, and so lose all the time that is spent there. Time is counted
# in so small a unit that it overflows first, wherever that loss could reach 1 / SAFE_RANGE.
_OVERFLOWING_CLOCK = 1e10 * SAFE_RANGE
# An ordering, and an elimination, that are too quick to try iteration first.
_QUICK_ORDERING_SECONDS = 0.01
QUICK_ELIMINATION_SECONDS = 0.1
_SLOW_ELIMINATION_SECONDS = 0.5  # a quicker one is not worth the compiling of another solver
# Multiples of aggregation's usual time: for sweeps that are on their way, and for itself.
_SWEEPS_MARGIN = 1.5
_AGGREGATION_MARGIN = 3


class LongRun(NamedTuple):
    """`rewards` are not negative, and the first `needed` are wanted however small they are.

    `variables` has a row for each variable of the states, which suggests how to cut them apart.
    """

    chain: Subchain
    source: int
    rewards: Sequence[Floats]
    needed: int
    variables: Any


def log_means(problem: LongRun, seconds: float) -> Floats | None:
    """The log of each reward for a unit of time. None if that would take over about `seconds`."""
    if problem.chain.size <= MOST_DENSE:
        return _by_dense_matrix(problem)
    choice = _Choice(problem, seconds)
    found = choice.by_quickest_way(is_wide=False)
    if found is None or found is choice.aggregated or _fits_doubles(problem, found):
        return found
    return choice.by_quickest_way(is_wide=True)


def _by_dense_matrix(problem: LongRun) -> Floats:
    """About as quick for a small chain, and a first run has far less to compile."""
    chain = problem.chain
    moves = Rates(chain.size, chain.origins, chain.targets, chain.rates).dense()
    moves[:, problem.source] += chain.exits
    return _log_means_under(log_stationary_law(moves), problem.rewards)


class _Choice:
    """Sweeps are tried first, for a part of what the next way would cost.

    Aggregation has any range, so it is tried at most once, and `aggregated` keeps its answer.
    """

    def __init__(self, problem: LongRun, seconds: float) -> None:
        self._problem = problem
        self._seconds = seconds
        self._aggregation_seconds = multilevel.usual_seconds(problem.chain)
        self.aggregated: Floats | None = None
        # Ordering takes time and memory too, so at first its first cut tells what is to come.
        self._least_elimination_seconds = self._trial_seconds = 0.0
        ordering_seconds = problem.chain.size * _STATE_SECONDS
        if ordering_seconds > _QUICK_ORDERING_SECONDS:
            cut_seconds = first_plane(problem.variables) ** 3 * _CUBE_SECONDS
            self._least_elimination_seconds = ordering_seconds + cut_seconds
            self._trial_seconds = max(ordering_seconds / 3, min(cut_seconds / 2, seconds / 3))

    def by_quickest_way(self, is_wide: bool) -> Floats | None:
        """Times are those with doubles. Wide numbers are slower by `slowdown`."""
        problem = self._problem
        chain = problem.chain
        slowdown = WIDE_SLOWDOWN if is_wide else 1
        seconds = self._seconds / slowdown
        sweeps = GaussSeidel(chain, problem.source, problem.rewards, problem.needed, is_log=is_wide)
        found = self._instead_of(self._least_elimination_seconds, sweeps, slowdown)
        if found is None:
            found = sweeps.log_means_if_promising(min(self._trial_seconds, seconds))
        if found is not None:
            return found
        order = order_chain(chain, problem.variables, leaf_size(is_wide))
        elimination_seconds = seconds_to_eliminate(order.ordering)
        found = self._instead_of(elimination_seconds, sweeps, slowdown)
        if found is not None:
            return found
        if elimination_seconds >= seconds:
            return sweeps.log_means(seconds)
        if elimination_seconds > QUICK_ELIMINATION_SECONDS:
            found = sweeps.log_means_if_promising(elimination_seconds / 4)
            if found is not None:
                return found
        if chain.exits.any():
            return _by_elimination(problem, order, is_wide)
        return _by_cycles_from_a_likely_state(problem, sweeps.likeliest(), order, is_wide)

    def _instead_of(
        self, elimination_seconds: float, sweeps: GaussSeidel, slowdown: float
    ) -> Floats | None:
        """If aggregation should be quicker than such an elimination: sweeps, and then that."""
        usual = self._aggregation_seconds
        rival = elimination_seconds * slowdown
        if usual >= min(rival, self._seconds) or rival < _SLOW_ELIMINATION_SECONDS:
            return None
        found = sweeps.log_means_if_promising(min(_SWEEPS_MARGIN * usual, self._seconds) / slowdown)
        if found is None:
            self._aggregation_seconds = math.inf
            allowed = min(max(_AGGREGATION_MARGIN * usual, rival), self._seconds)
            found = self.aggregated = _by_aggregation(self._problem, allowed)
        return found


def _by_aggregation(problem: LongRun, seconds: float) -> Floats | None:
    log_law = multilevel.log_law(problem.chain, problem.source, problem.variables, seconds)
    return None if log_law is None else _log_means_under(log_law, problem.rewards)


def _log_means_under(log_law: Floats, rewards: Sequence[Floats]) -> Floats:
    return np.array([(Wide(log_law) * reward).sum().logs for reward in rewards])


def seconds_to_eliminate(ordering: Ordering) -> float:
    """About how long it takes in doubles; infinite if a front would be too large."""
    fronts = ordering.sizes.astype(float)
    if fronts.max() > LARGEST_FRONT:
        return math.inf
    return len(ordering.points) * _STATE_SECONDS + float((fronts**3).sum()) * _CUBE_SECONDS


def _fits_doubles(problem: LongRun, found: Floats) -> bool:
    """Whether doubles were enough. What underflows is lost at most once for each move."""
    leaving = problem.chain.leaving
    log_floor = math.log(leaving.max() / leaving.min() / SAFE_RANGE)
    for log_mean, reward in zip(found, problem.rewards[: problem.needed], strict=False):
        if reward.any() and not log_mean > log_floor + math.log(reward.max()):
            return False
    return True


def _by_cycles_from_a_likely_state(
    problem: LongRun, source: int, order: ChainOrdering, is_wide: bool
) -> Floats:
    """Without exits any source will do, but doubles need one that is met again soon enough."""
    found = _by_elimination(problem._replace(source=source), order, is_wide)
    if is_wide or not np.isnan(found).any():
        return found
    source = int(log_guess(problem.chain, problem.variables).argmax())
    return _by_elimination(problem._replace(source=source), order, is_wide)


def _by_elimination(problem: LongRun, order: ChainOrdering, is_wide: bool) -> Floats:
    """The rewards of one cycle from the source, over its time. NaN where doubles fall short."""
    clock_rate = 1.0 if is_wide else _OVERFLOWING_CLOCK * float(problem.chain.leaving.max())
    walk = _cycle(problem, order.coordinates, clock_rate)
    if is_wide:
        walk = walk._replace(weights=widened(walk.weights))
    try:
        found: Floats = logs(absorption(walk, is_chain=True, ordering=order.ordering))
    except Divergent:
        return np.full(len(problem.rewards), math.nan)
    log_rates: Floats = found[2:] - (found[1] - math.log(clock_rate))
    return log_rates


def _cycle(problem: LongRun, coordinates: Integers, clock_rate: float) -> Walk:
    """A walk that ends when it exits or is back at the source.

    Its sinks are that end, the time × `clock_rate`, and each reward. The source's own place in
    the fronts is taken by a state that just ends.
    """
    chain = problem.chain
    end = chain.size + 1
    numbers = np.arange(chain.size, dtype=np.int32)
    numbers[problem.source] = chain.size
    targets_of_moves = chain.targets
    targets_of_moves[targets_of_moves == problem.source] = end
    origins: list[Any] = [numbers[chain.origins], np.array([problem.source], np.int32)]
    targets: list[Any] = [targets_of_moves, np.array([end], np.int32)]
    weights = [chain.rates, np.ones(1)]
    sinks = [chain.exits, np.full(chain.size, clock_rate), *problem.rewards]
    for sink, values in enumerate(sinks, end):
        earning = np.flatnonzero(values != 0)
        origins.append(numbers[earning])
        targets.append(np.full(len(earning), sink, np.int32))
        weights.append(values[earning])
    all_weights, all_origins, all_targets = shared_map(np.concatenate, [weights, origins, targets])
    return Walk(
        coordinates=coordinates,
        origins=all_origins,
        targets=all_targets,
        weights=all_weights,
        sinks=len(sinks),
        rewards=len(sinks) - 1,
    )
