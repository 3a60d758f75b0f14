"""The chance of the target by the horizon, by uniformization."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from rare_sim.models.contract import OutOfReach
from rare_sim.models.markov.space import IS_TARGET, Space
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import kernel
from rare_sim.numerics.weights import log_add

_LOG_TOLERANCE = math.log(1e-13)
_MOVE_SECONDS = 1.5e-9
_NEGLIGIBLE = 1e-300


def log_within(space: Space, horizon: float, seconds: float) -> float:
    """Poisson terms are added until all the rest could not matter."""
    size = len(space.kinds)
    moves = sparse.csr_matrix((space.rates, space.targets, space.firsts), (size, size))
    leaving = np.asarray(moves.sum(axis=1)).ravel()
    pace = float(leaving.max())
    mean, most_steps = pace * horizon, seconds / (_MOVE_SECONDS * (moves.nnz + size + 20))
    if mean > most_steps:
        raise OutOfReach(
            f"exact would need {mean:.2g} steps over {size:,} states; "
            "use method cross_entropy, or a shorter horizon"
        )
    is_target = space.kinds == IS_TARGET
    stays = sparse.diags(np.where(is_target, 0, pace - leaving))
    into = ((moves + stays) / pace).T.tocsr()
    # States are in the order of their discovery, so a few steps reach only the first of them.
    reach = np.maximum.accumulate(np.append(0, space.targets))[space.firsts[1:]]
    laws = np.zeros((2, size))
    laws[0, 0] = 1
    found = _sum_steps(
        into.indptr,
        into.indices,
        into.data,
        np.flatnonzero(is_target),
        reach,
        laws,
        mean,
        int(2 * most_steps),
    )
    if not found > math.log(_NEGLIGIBLE) + 50:
        raise OutOfReach("the value is too far out for exact; use method cross_entropy")
    return min(found, 0.0)


@kernel
def _sum_steps(
    firsts: Any,
    origins: Any,
    chances: Floats,
    goals: Any,
    reach: Any,
    laws: Floats,
    mean: float,
    most_steps: int,
) -> float:
    total, hit, last = -math.inf, 0.0, 0
    for step in range(1, most_steps):
        old, new = laws[(step - 1) % 2], laws[step % 2]
        last = max(last, reach[last])
        for state in range(last + 1):
            mass = 0.0
            for move in range(firsts[state], firsts[state + 1]):
                mass += chances[np.uint64(move)] * old[np.uint64(origins[np.uint64(move)])]
            new[state] = mass if mass > _NEGLIGIBLE else 0.0
        for goal in goals:
            hit += new[goal]
        log_term = step * math.log(mean) - mean - math.lgamma(step + 1)
        total = log_add(total, log_term + math.log(hit))
        if step > mean:
            log_rest = log_term + math.log(mean / (step - mean))
            if log_rest < max(total, math.log(_NEGLIGIBLE)) + _LOG_TOLERANCE:
                return total
    return math.nan
