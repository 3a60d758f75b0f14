"""Where a path ends and how long it takes: by elimination, or by pushing its mass along.

Elimination suits a few long dimensions. With many short ones it fills up, but paths are short.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rare_sim.models.contract import OutOfReach
from rare_sim.models.markov.space import IS_STOP, IS_TARGET, Space
from rare_sim.numerics.arrays import Flags, Floats, Integers, log_add, log_of, log_sum
from rare_sim.numerics.jit import kernel
from rare_sim.solvers.dissection import Front, dissect
from rare_sim.solvers.frontal import Divergent, Walk, absorption
from rare_sim.solvers.wide import SAFE_RANGE, Wide, logs, widened

_HIT, _STOPPED, _BACK, _TIME, _TIME_IN_TARGET = range(5)
_TOLERANCE = 1e-12
_HUB_MOVES = 64
_MOST_HUBS = 1000
_LARGEST_FRONT = 6000
# On an ordinary core. Formulas rather than a clock, so that every machine decides alike.
_MOVE_SECONDS = 2e-9
_STATE_SECONDS = 3e-6
_CUBE_SECONDS = 5e-10
_WIDE_SLOWDOWN = 12


class Excursions(NamedTuple):
    """They leave `source`, and go on while they are `inside`."""

    space: Space
    source: int
    inside: Flags
    ends_in_target: bool


def log_totals(paths: Excursions, seconds: float) -> tuple[float, float, float, float]:
    """Until it is back: the chances of the target and of a stop, its time, and that in target."""
    space, inside = paths.space, paths.inside.copy()
    inside[paths.source] = False
    size, is_target = int(inside.sum()), space.kinds == IS_TARGET
    # The inside comes first, then the source, and then the ends.
    numbers = np.where(inside, inside.cumsum() - 1, size + 1 + np.where(is_target, _HIT, _STOPPED))
    if space.kinds[paths.source] != IS_STOP:
        numbers[paths.source] = size + 1 + _BACK
    own = np.where(inside, numbers, -1)
    own[paths.source] = size
    origins = np.repeat(own, np.diff(space.firsts))
    kept = origins >= 0
    moves = origins[kept], numbers[space.targets[kept]], space.rates[kept]
    in_target = np.append(is_target[inside], is_target[paths.source])

    coordinates, fronts = _ordering(space.states[inside].T, *moves[:2])
    sizes = np.array([len(front.points) for front in fronts], float)
    cost = size * _STATE_SECONDS + (sizes**3).sum() * _CUBE_SECONDS
    log_rates = np.log([(leaving := space.leaving[own >= 0]).min(), leaving.max()])
    for is_wide in (False, True):
        slowdown = _WIDE_SLOWDOWN if is_wide else 1
        is_feasible = cost * slowdown < seconds and sizes.max() <= _LARGEST_FRONT
        sweeps = (cost / 10 if is_feasible else seconds / slowdown) / _MOVE_SECONDS / len(moves[2])
        found = None
        if cost > 0.1:
            found = _by_pushing(*moves, in_target, int(sweeps), paths.ends_in_target, is_wide)
        if found is None and is_feasible:
            found = _by_elimination(coordinates, fronts, *moves, in_target, is_wide)
        if found is None:
            break
        # What underflows in one step is lost at most once for each step of a path.
        wanted = found[_HIT] if paths.ends_in_target else found[_TIME_IN_TARGET] + log_rates[0]
        if is_wide or wanted - found[_TIME] - log_rates[1] > -math.log(SAFE_RANGE):
            return found[_HIT], found[_STOPPED], found[_TIME], found[_TIME_IN_TARGET]
    raise OutOfReach(f"{size:,} states are too entangled for exact")


def _ordering(variables: Any, origins: Integers, targets: Integers) -> tuple[Integers, list[Front]]:
    """Nested dissection, on axes that no move changes by more than 1.

    States that very many moves lead to, as after a reset, would spoil every axis. They come last.
    """
    size = variables.shape[1]
    entries = np.bincount(targets, minlength=size)[:size]
    hubs = np.flatnonzero(entries > _HUB_MOVES)
    is_plain = np.arange(max(targets.max(), size) + 1) < size
    is_plain[hubs[np.argsort(-entries[hubs], kind="stable")[:_MOST_HUBS]]] = False
    kept = is_plain[origins] & is_plain[targets]
    origins, targets = origins[kept], targets[kept]
    axes, jumps = [], []
    for values in np.ascontiguousarray(variables, np.int64):
        jumps.append(abs(values[origins] - values[targets]).max(initial=1))
        axes.append(values // jumps[-1])
    if max(jumps) > 1:  # the distance from any state is such an axis too
        graph = sparse.csr_matrix((np.ones(len(origins)), (origins, targets)), (size, size))
        for landmark in (origins[0], targets[-1]):
            steps = csgraph.dijkstra(graph, directed=False, indices=landmark, unweighted=True)
            axes.append(np.where(np.isfinite(steps), steps, -1).astype(np.int64))
    coordinates, plain = np.array(axes), np.flatnonzero(is_plain)
    fronts = [Front(plain[points], children) for points, children in dissect(coordinates[:, plain])]
    return coordinates, [*fronts, Front(np.flatnonzero(~is_plain[:size]), 1)]


def _by_elimination(
    coordinates: Integers,
    fronts: list[Front],
    origins: Integers,
    targets: Integers,
    rates: Floats,
    in_target: Flags,
    is_wide: bool,
) -> Floats:
    size, timed = len(in_target), np.flatnonzero(in_target)
    rewards = np.repeat([size + _TIME, size + _TIME_IN_TARGET], [size, len(timed)])
    origins = np.concatenate([origins, np.arange(size), timed])
    targets = np.append(targets, rewards)
    weights = np.append(rates, np.ones(len(rewards)))
    walk = Walk(coordinates, origins, targets, weights, sinks=5, rewards=2)
    if is_wide:
        walk = walk._replace(weights=widened(weights))
    try:
        found: Floats = logs(absorption(walk, is_chain=True, fronts=fronts))
    except Divergent:
        return np.full(5, np.nan)
    return found - log_sum(found[:_TIME]) if found[:_TIME].max() > -np.inf else found * np.nan


def _by_pushing(
    origins: Integers,
    targets: Integers,
    rates: Floats,
    in_target: Flags,
    sweeps: int,
    ends_in_target: bool,
    is_log: bool,
) -> Floats | None:
    """The mass that is still on its way bounds the error. None if it stays too large."""
    size = len(in_target)
    matrix = sparse.csr_matrix((rates, (origins, targets)), (size, size + _TIME))
    leaving = np.bincount(origins, rates, size).astype(float)
    log_slowest = math.log(leaving.min())
    arrays = [matrix.data, leaving, np.eye(1, size + _TIME, size - 1)[0], np.zeros(size)]
    rates, leaving, mass, times = map(log_of, arrays) if is_log else arrays

    def log_total(values: Floats) -> float:
        return float(logs((Wide(values) if is_log else values).sum()))

    for _ in range(0, sweeps, 8):
        _push(matrix.indptr, matrix.indices, rates, leaving, mass, times, is_log)
        found = np.array(list(map(log_total, [*mass[size:, None], times, times[in_target]])))
        # What is left of the time is at least one stay in the slowest state.
        wanted = found[_HIT] if ends_in_target else found[_TIME_IN_TARGET] + log_slowest
        floor = -math.inf if is_log else -math.log(SAFE_RANGE)
        least = max(min(wanted, found[_TIME] + log_slowest, 0), floor)
        if log_total(mass[:size]) <= least + math.log(_TOLERANCE):
            return found
    return None


@kernel
def _push(
    firsts: Any,
    targets: Any,
    rates: Floats,
    leaving: Floats,
    mass: Floats,
    times: Floats,
    is_log: bool,
) -> None:
    """Eight Gauss–Seidel sweeps, out from the source and back."""
    size = len(times)
    for sweep in range(8):
        for step in range(size):
            state = size - 1 - step if sweep % 2 else step
            if is_log:
                time, mass[state] = mass[state] - leaving[state], -math.inf
                times[state] = log_add(times[state], time)
                for move in range(firsts[state], firsts[state + 1]):
                    mass[targets[move]] = log_add(mass[targets[move]], time + rates[move])
            elif mass[state] > 1e-300:  # subnormal numbers are slow
                time, mass[state] = mass[state] / leaving[state], 0.0
                times[state] += time
                for move in range(firsts[state], firsts[state + 1]):
                    mass[np.uint64(targets[np.uint64(move)])] += time * rates[np.uint64(move)]
