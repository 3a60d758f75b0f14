"""The chance of the target by the horizon, by uniformization."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from rare_sim.models.markov.space import IS_TARGET, Space
from rare_sim.numerics.arrays import Floats, log_add, log_of
from rare_sim.numerics.jit import kernel
from rare_sim.solvers.uniformization import log_mixtures
from rare_sim.solvers.wide import SAFE_RANGE

_MOVE_SECONDS = 1.5e-9
_CALL_MOVES = 2**23
_NEGLIGIBLE = 1e-300  # flushed to 0, since arithmetic on subnormal numbers is slow


def seconds(space: Space, horizon: float) -> float:
    """On an ordinary core. A formula rather than a clock, so that every machine decides alike."""
    steps = float(space.leaving.max()) * horizon
    return _MOVE_SECONDS * steps * (len(space.rates) + len(space.kinds) + 20)


def log_within(space: Space, horizon: float) -> float:
    is_target, pace = space.kinds == IS_TARGET, float(space.leaving.max())
    stays = sparse.diags(np.where(is_target, 0, pace - space.leaving))
    into = ((space.matrix + stays) / pace).T.tocsr()
    # States are in the order of their discovery, so a few steps reach only the first of them.
    reach = np.maximum.accumulate(np.append(0, space.targets))[space.firsts[1:]]
    chunk = int(min(_CALL_MOVES / (into.nnz + len(reach)) + 1, 32 + pace * horizon / 16, 2**16))

    def solve(is_log: bool) -> float:
        """Doubles give up on a value that is too small for them."""
        chances, laws = into.data, np.eye(1, 2 * len(reach)).reshape(2, -1)
        chances, laws = (log_of(chances), log_of(laws)) if is_log else (chances, laws)
        chain = into.indptr, into.indices, chances, np.flatnonzero(is_target), reach
        log_hits, last = np.full((chunk, 1), -math.inf), np.zeros(1, np.int64)

        def take_steps(done: int) -> Floats:
            _take_steps(*chain, is_log, laws, last, done, log_hits)
            return log_hits

        floor = -math.inf if is_log else -math.log(SAFE_RANGE)
        mixtures = log_mixtures(pace * horizon, np.array([-math.inf]), take_steps)
        found = next(total for _, (total,), margin in mixtures if margin <= max(total, floor))
        return min(float(found), 0.0) if found > floor else solve(is_log=True)

    return solve(is_log=False)


@kernel
def _take_steps(
    firsts: Any,
    origins: Any,
    chances: Floats,
    goals: Any,
    reach: Any,
    is_log: bool,
    laws: Floats,
    last: Any,
    done: int,
    log_hits: Floats,
) -> None:
    """`log_hits` goes on from its last entry. `last` is the furthest state with any mass."""
    log_hit = log_hits[len(log_hits) - 1, 0]
    for step in range(done, done + len(log_hits)):
        old, new = laws[step % 2], laws[1 - step % 2]
        last[0] = max(last[0], reach[last[0]])
        for state in range(last[0] + 1):
            mass = -math.inf if is_log else 0.0
            for move in range(firsts[state], firsts[state + 1]):
                chance, before = chances[np.uint64(move)], old[np.uint64(origins[np.uint64(move)])]
                mass = log_add(mass, chance + before) if is_log else mass + chance * before
            new[state] = mass if is_log or mass > _NEGLIGIBLE else 0.0
        arrived = -math.inf if is_log else 0.0
        for goal in goals:
            arrived = log_add(arrived, new[goal]) if is_log else arrived + new[goal]
        log_hit = log_add(log_hit, arrived if is_log else math.log(arrived))
        log_hits[step - done, 0] = log_hit
