"""Long-run rewards of a large chain, by iteration or by elimination. Neither subtracts.

A path that exits starts again at the source, so ratios of rewards also give where a path ends and
how long it takes. Elimination suits a few long dimensions. With many short ones it fills up, but
then the chain soon forgets its start, and iteration is quick.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats, Integers, log_add, log_of, log_sum
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.solvers.dissection import Ordering, dissect, first_plane
from rare_sim.solvers.frontal import Divergent, Walk, absorption, leaf_size
from rare_sim.solvers.gth import log_stationary_law
from rare_sim.solvers.rates import Rates
from rare_sim.solvers.subchain import Subchain
from rare_sim.solvers.wide import SAFE_RANGE, logs, widened

_TOLERANCE = 1e-10
_NEGLIGIBLE = 1e-290  # flushed to 0, since arithmetic on subnormal numbers is slow
_MOST_DENSE = 128
_HUB_MOVES = 64
_MOST_HUBS = 1000
_LARGEST_FRONT = 6000
# On an ordinary core.
_STATE_SECONDS = 3e-6
_CUBE_SECONDS = 5e-10
_WIDE_SLOWDOWN = 12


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
    """Each reward for a unit of time. None if that would take over about `seconds`."""
    chain = problem.chain
    if chain.size <= _MOST_DENSE:
        return _by_dense_matrix(problem)
    least = chain.size * _STATE_SECONDS
    trial = _trial_seconds(problem, least, seconds) if least > 0.01 else 0.0
    for is_wide in (False, True):
        slowdown = _WIDE_SLOWDOWN if is_wide else 1
        iteration = _Iteration(problem, is_wide)
        found = iteration.run(min(trial, seconds / slowdown)) if trial else None
        if found is None:
            ordering = _ordering(problem.variables, chain.origins, chain.targets, is_wide)
            sizes = ordering[1].sizes.astype(float)
            cost = least + (sizes**3).sum() * _CUBE_SECONDS
            is_feasible = cost * slowdown < seconds and sizes.max() <= _LARGEST_FRONT
            if cost > 0.1 or not is_feasible:
                found = iteration.run(cost / 4 if is_feasible else seconds / slowdown)
            if found is None and is_feasible:
                source = problem.source if chain.exits.any() else iteration.likeliest()
                found = _by_elimination(problem._replace(source=source), *ordering, is_wide)
        if found is None or is_wide or _is_safe(problem, found):
            return found
    return None


def _by_dense_matrix(problem: LongRun) -> Floats:
    """About as quick for a small chain, and a first run has far less to compile."""
    chain = problem.chain
    moves = Rates(chain.size, chain.origins, chain.targets, chain.rates).dense()
    moves[:, problem.source] += chain.exits
    log_law = log_stationary_law(moves)
    return np.array([log_sum(log_law + log_of(reward)) for reward in problem.rewards])


def _trial_seconds(problem: LongRun, least: float, seconds: float) -> float:
    """Ordering takes time and memory too, so its first cut decides how long iteration is tried."""
    plane = first_plane(problem.variables)
    return max(least / 3, min(plane**3 * _CUBE_SECONDS / 2, seconds / 3))


def _is_safe(problem: LongRun, found: Floats) -> bool:
    """Whether doubles were enough. What underflows is lost at most once for each move."""
    leaving = problem.chain.leaving
    floor = math.log(leaving.max() / leaving.min() / SAFE_RANGE)
    tops = [reward.max() for reward in problem.rewards[: problem.needed]]
    return all(
        not top or log > floor + math.log(top) for log, top in zip(found, tops, strict=False)
    )


class _Iteration:
    """Gauss–Seidel sweeps from two starts at once: the source, and all states alike.

    It ends when the two agree. Where mass is all but trapped in some region, they never do.
    """

    def __init__(self, problem: LongRun, is_log: bool) -> None:
        self._problem, self._is_log, self._sweeps = problem, is_log, 0
        self._masses = np.zeros((problem.chain.size, 2))
        self._masses[problem.source, 0] = 1
        self._masses[:, 1] = problem.chain.leaving.min() / problem.chain.leaving
        self._chain = problem.chain
        if is_log:
            self._masses = log_of(self._masses)
            self._chain = Subchain(*problem.chain[:2], *map(log_of, problem.chain[2:]))

    def likeliest(self) -> int:
        masses, leaving = self._masses[:, 0], self._chain.leaving
        return int((masses + leaving if self._is_log else masses * leaving).argmax())

    def run(self, seconds: float) -> Floats | None:
        """Until about so many seconds are spent in all."""
        problem, exits = self._problem, np.flatnonzero(self._problem.chain.exits)
        while self._sweeps * problem.chain.sweep_seconds < seconds:
            count = 2 * max(min(self._sweeps // 16, round(0.1 / problem.chain.sweep_seconds)), 4)
            sweep = _sweep_logs if self._is_log else _sweep
            sweep(self._chain, exits, problem.source, self._masses, count)
            self._sweeps += count
            if (found := self._agreed_logs() if self._is_log else self._agreed()) is not None:
                return found
        return None

    def _agreed(self) -> Floats | None:
        masses, problem = self._masses, self._problem
        one, other = masses[:, 0], masses[:, 1]
        one /= one.sum()
        other /= other.sum()
        if not (gaps := abs(one - other)).sum() <= _TOLERANCE:
            return None
        means = np.array([reward @ one for reward in problem.rewards])
        errors = np.array([reward @ gaps for reward in problem.rewards[: problem.needed]])
        return log_of(means) if (errors <= _TOLERANCE * means[: len(errors)]).all() else None

    def _agreed_logs(self) -> Floats | None:
        self._masses -= [log_sum(column) for column in self._masses.T]
        with np.errstate(invalid="ignore"):
            if not np.ptp(self._masses[:, 0] - self._masses[:, 1]) <= 10 * _TOLERANCE:
                return None
        return np.array([log_sum(self._masses[:, 0] + log_of(x)) for x in self._problem.rewards])


@inlined
def _turn(sweep: int, step: int, size: int) -> Any:
    """Sweeps go forward and backward in turn."""
    return np.uint64(size - 1 - step if sweep % 2 else step)


@kernel
def _sweep(chain: Subchain, exits: Integers, source: int, masses: Floats, count: int) -> None:
    """The source keeps half of its old mass, so that the iteration can neither die nor cycle."""
    for sweep in range(count):
        for step in range(len(masses)):
            state, one, other = _turn(sweep, step, len(masses)), 0.0, 0.0
            for move in range(
                np.uint64(chain.firsts[state]), np.uint64(chain.firsts[state + np.uint64(1)])
            ):
                origin, rate = np.uint32(chain.origins[move]), chain.rates[move]
                one, other = one + rate * masses[origin, 0], other + rate * masses[origin, 1]
            stay = 1 / chain.leaving[state]
            if state == source:
                for last in exits:
                    one += chain.exits[last] * masses[last, 0]
                    other += chain.exits[last] * masses[last, 1]
                one, other = one + masses[state, 0] / stay, other + masses[state, 1] / stay
                stay /= 2
            one, other = one * stay, other * stay
            masses[state, 0] = one if one > _NEGLIGIBLE else 0.0
            masses[state, 1] = other if other > _NEGLIGIBLE else 0.0


@kernel
def _sweep_logs(chain: Subchain, exits: Integers, source: int, masses: Floats, count: int) -> None:
    for sweep in range(2 * count):
        for step in range(len(masses)):
            state, start, flow = (
                np.int64(_turn(sweep // 2, step, len(masses))),
                sweep % 2,
                -math.inf,
            )
            for move in range(chain.firsts[state], chain.firsts[state + 1]):
                flow = log_add(flow, chain.rates[move] + masses[chain.origins[move], start])
            if state == source:
                for last in exits:
                    flow = log_add(flow, chain.exits[last] + masses[last, start])
                flow = log_add(flow, masses[state, start] + chain.leaving[state]) - math.log(2)
            masses[state, start] = flow - chain.leaving[state]


def _ordering(
    variables: Any, origins: Integers, targets: Integers, is_wide: bool
) -> tuple[Integers, Ordering]:
    """Nested dissection, on axes that no move changes by more than 1.

    States that very many moves lead to, as after a reset, would spoil every axis. They come last.
    """
    size = variables.shape[1]
    entries = np.bincount(targets, minlength=size)[:size]
    hubs = np.flatnonzero(entries > _HUB_MOVES)
    is_plain = np.arange(size + 1) < size
    is_plain[hubs[np.argsort(-entries[hubs], kind="stable")[:_MOST_HUBS]]] = False
    kept = is_plain[origins] & is_plain[targets]
    origins, targets = origins[kept], targets[kept]
    axes, jumps = [], []
    for values in np.ascontiguousarray(variables, np.int64):
        jumps.append(abs(values[origins] - values[targets]).max(initial=1))
        axes.append(values // jumps[-1])
    if max(jumps) > 1 and len(origins):  # the distance from any state is such an axis too
        from scipy import sparse
        from scipy.sparse import csgraph

        graph = sparse.csr_matrix((np.ones(len(origins)), (origins, targets)), (size, size))
        for landmark in (origins[0], targets[-1]):
            steps = csgraph.dijkstra(graph, directed=False, indices=landmark, unweighted=True)
            axes.append(np.where(np.isfinite(steps), steps, -1).astype(np.int64))
    coordinates, plain = np.array(axes), np.flatnonzero(is_plain)
    points, sizes, children = dissect(coordinates[:, plain], leaf_size(is_wide))
    points = np.append(plain[points], np.flatnonzero(~is_plain[:size]))
    return coordinates, Ordering(
        points, np.append(sizes, size - len(plain)), np.append(children, 1)
    )


def _by_elimination(
    problem: LongRun, coordinates: Integers, ordering: Ordering, is_wide: bool
) -> Floats:
    """One excursion from the source. Its own place in the fronts is a state that just ends."""
    chain, source, size = problem.chain, problem.source, problem.chain.size
    numbers, end = np.arange(size), size + 1
    numbers[source] = size
    targets: list[Any] = [np.where(chain.targets == source, end, chain.targets), [end]]
    origins: list[Any] = [numbers[chain.origins], [source]]
    weights = [chain.rates, np.ones(1)]
    for sink, values in enumerate([chain.exits, np.ones(size), *problem.rewards], end):
        earning = np.flatnonzero(values)
        origins.append(numbers[earning])
        targets.append(np.full(len(earning), sink))
        weights.append(values[earning])
    rates, count = np.concatenate(weights), len(problem.rewards) + 1
    moves = np.concatenate(origins), np.concatenate(targets), widened(rates) if is_wide else rates
    try:
        found: Floats = logs(
            absorption(
                Walk(coordinates, *moves, 1 + count, count), is_chain=True, ordering=ordering
            )
        )
    except Divergent:
        return np.full(len(problem.rewards), math.nan)
    # A source that is hardly ever met again leaves doubles no room.
    is_lost = not is_wide and not found[1] - found[0] + math.log(chain.leaving.max()) < math.log(
        SAFE_RANGE
    )
    return found[2:] - (math.nan if is_lost else found[1])
