"""What a path from each state earns by a fixed time, by uniformization or by squaring.

A path earns at a rate while it is inside, and a final amount if it is still inside at the time.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rare_sim.cancellation import checkpoint
from rare_sim.numerics import scipy
from rare_sim.numerics.arrays import Floats
from rare_sim.solvers import stiff
from rare_sim.solvers.horizon import Horizon
from rare_sim.solvers.subchain import Moves, Subchain
from rare_sim.solvers.uniformization import log_poisson
from rare_sim.solvers.wide import SAFE_RANGE, Numbers, Wide, exponential_of, logs

_CALL_SECONDS = 1e-5  # of a step, however small the chain
_LOG_SLOWDOWN = 25  # of a step in logarithms, against one in doubles
_WORTH_SQUARING = 0.02  # seconds
_LOG_TOLERANCE = math.log(1e-13)
_LOG_NEGLIGIBLE = math.log(1e-300)
_LEAST_FACTOR = 1e-150  # a product of two such numbers is still a double
_CHUNK = 16  # steps


def log_values(
    chain: Subchain,
    log_earnings: Floats,
    log_finals: Floats,
    time: float,
    is_discrete: bool,
    seconds: float,
) -> Floats | None:
    """The logs of the means, or None if they would take over about `seconds`.

    Every state must lead to some earning or final amount.
    """
    top: float = max(log_earnings.max() + math.log(time), log_finals.max())
    problem = Horizon(chain, np.zeros(0), time, is_discrete, [np.exp(log_earnings - top)])
    log_gains = log_earnings - top - math.log(problem.pace)  # of a step
    log_finals = log_finals - top
    step_seconds = 2 * chain.sweep_seconds + _CALL_SECONDS
    uniform_seconds = problem.steps * step_seconds
    squaring_seconds = stiff.squaring_seconds(problem)
    if uniform_seconds > max(squaring_seconds, _WORTH_SQUARING) and squaring_seconds < seconds:
        values = stiff.values_by_squaring(problem, np.exp(log_finals))
        if values.min() > stiff.SMALLEST_SQUARED:
            return np.log(values) + top
    matrix = _step_matrix(problem)
    slow_seconds = _LOG_SLOWDOWN * chain.sweep_seconds + _CALL_SECONDS
    for exponential, each_seconds in ((np.exp, step_seconds), (Wide, slow_seconds)):
        most = int(seconds / each_seconds)
        if problem.steps > most:
            return None
        steps = _steps(matrix, exponential(log_gains), exponential(log_finals))
        if is_discrete:
            smallest = [matrix.data[matrix.data > 0].min(initial=1.0)]
            smallest += [np.exp(x[x > -math.inf].min(initial=0.0)) for x in (log_gains, log_finals)]
            if exponential is np.exp and min(smallest) < _LEAST_FACTOR:
                continue
            found = _log_last(steps, round(time))
        else:
            found = _log_mixture(itertools.islice(steps, most), problem.steps)
        if found is not None:
            return found + top
    return None


def _step_matrix(problem: Horizon) -> Any:
    """Of the uniformized chain. Each row has its diagonal, so that none is empty."""
    chain = problem.chain
    states = np.arange(chain.size)
    chances = np.append(chain.rates / problem.pace, problem.stays)
    cells = np.append(chain.origins, states), np.append(chain.targets, states)
    return scipy.sparse.csr_matrix((chances, cells), (chain.size, chain.size))


def _steps(matrix: Any, gains: Numbers, values: Numbers) -> Iterator[Numbers]:
    """The values with 0, 1, 2, … steps to go."""
    moves = Moves(matrix.indptr, matrix.indices, matrix.data)
    while True:
        yield values
        checkpoint()
        if isinstance(values, Wide):
            values = Wide(moves.log_flow_into(values.logs)) + gains
        else:
            values = matrix @ values
            values += gains


def _log_last(steps: Iterator[Numbers], count: int) -> Floats | None:
    """After `count` steps. None if a double comes so near to 0 that it could be taken for that."""
    for values in itertools.islice(steps, count + 1):
        if not isinstance(values, Wide) and ((values > 0) & (values < _LEAST_FACTOR)).any():
            return None
    found: Floats = logs(values)
    return found


def _log_mixture(steps: Iterator[Numbers], mean: float) -> Floats | None:
    """After a Poisson number of steps. None if they run out first, or doubles fall short.

    No final amount is above 1, and no step gains over 1 / `mean`.
    """
    mixture: Numbers = 0.0
    for count, (values, log_weight) in enumerate(zip(steps, _log_weights(mean), strict=False)):
        is_wide = isinstance(values, Wide)
        if is_wide or log_weight > _LOG_NEGLIGIBLE:
            mixture = mixture + values * exponential_of(values)(log_weight)
        if count < mean or count % _CHUNK:
            continue
        ratio = mean / (count + 1)  # bounds each later weight over the one before
        log_rest = log_weight + math.log((1 + ratio) / (1 - ratio))
        found: Floats = logs(mixture)
        if log_rest <= found.min() + _LOG_TOLERANCE:
            return found if is_wide or found.min() > -math.log(SAFE_RANGE) else None
        if not is_wide and log_rest < _LOG_NEGLIGIBLE:
            return None
    return None


def _log_weights(mean: float) -> Iterator[float]:
    size = _CHUNK**2
    for first in itertools.count(0, size):
        yield from log_poisson(mean, np.arange(first, first + size, dtype=float)).tolist()
