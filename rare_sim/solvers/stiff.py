"""A chain at a time that spans very many of its quickest moves."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rare_sim.cancellation import checkpoint
from rare_sim.numerics import scipy
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.numerics.extrapolation import COUNTS, extrapolated
from rare_sim.numerics.jit import kernel
from rare_sim.solvers.horizon import Horizon
from rare_sim.solvers.subchain import Subchain

SMALLEST_SQUARED = 1e-125  # squaring may have lost terms of a value below this
_MOST_DENSE = 2500
_NEGLIGIBLE = 1e-150  # so that no product is subnormal
_HALVINGS = 8  # of a step of the uniformized chain, after which a short series is exact enough
_TERMS = 8
_PRODUCTS_PER_SECOND = 1e10
_AIM = 1e-8  # for the relative error of implicit steps
_USUAL_SOLVES = 400
_Resolvent = Callable[[Floats], Floats | None]


@dataclass
class _Budget:
    sweeps: float  # that are left


class _Span(NamedTuple):
    """What the chain does over some time. The last state stands for all the exits."""

    transitions: Floats
    earned: Floats  # from each state, with a column for each reward


def squaring_seconds(problem: Horizon) -> float:
    """About how long `by_squaring` takes."""
    if problem.chain.size > _MOST_DENSE:
        return math.inf
    products = math.log2(problem.steps + 1) + _HALVINGS + _TERMS
    return products * problem.chain.size**3 / _PRODUCTS_PER_SECOND


def by_squaring(problem: Horizon) -> tuple[Floats, Floats]:
    """The law at the time, and the rewards added up until then, by squaring a dense matrix."""
    law = np.append(problem.start, 0)
    total = np.zeros(len(problem.rewards))
    for span in _squared_spans(problem):
        total = total + law @ span.earned
        law = law @ span.transitions
    return law[:-1], total


def values_by_squaring(problem: Horizon, finals: Floats) -> Floats:
    """From each state, the first reward until the time, plus the mean of `finals` at that time."""
    values = np.append(finals, 0)
    for span in _squared_spans(problem):
        values = span.earned[:, 0] + span.transitions @ values
    return values[:-1]


def _squared_spans(problem: Horizon) -> Iterator[_Span]:
    """Spans that add up to the time.

    Each row is scaled to the sum 1 after each product, so rounding errors add up and do not double.
    """
    if problem.is_discrete:
        count = round(problem.time)
        power, earned = _one_step(problem)
    else:
        count = 2 ** (max(math.ceil(math.log2(problem.steps)), 0) + _HALVINGS)
        power, earned = _poisson_steps(_one_step(problem), mean=problem.steps / count)
    while count:
        checkpoint()
        power[power < _NEGLIGIBLE] = 0
        power /= power.sum(axis=1, keepdims=True)
        if count % 2:
            yield _Span(power, earned)
        count //= 2
        if count:
            earned = earned + power @ earned
            power = power @ power


def _one_step(problem: Horizon) -> _Span:
    """A step of the uniformized chain."""
    chain = problem.chain
    transitions = np.diag(np.append(problem.stays, 1.0))
    np.add.at(transitions, (chain.origins, chain.targets), chain.rates / problem.pace)
    transitions[:-1, -1] = chain.exits / problem.pace
    earned = np.zeros((chain.size + 1, len(problem.rewards)))
    if problem.rewards:
        earned[:-1] = np.transpose(problem.rewards) / problem.pace
    return _Span(transitions, earned)


def _poisson_steps(step: _Span, mean: float) -> _Span:
    """A Poisson number of steps, whose mean is small."""
    probabilities = np.cumprod([math.exp(-mean), *(mean / np.arange(1, 2 * _TERMS))])
    transitions = np.zeros_like(step.transitions)
    earned = np.zeros_like(step.earned)
    power = np.eye(len(transitions))
    for jumps in range(_TERMS):
        transitions += probabilities[jumps] * power
        earned += probabilities[jumps + 1 :].sum() * (power @ step.earned)
        power = power @ step.transitions
    return _Span(transitions, earned)


def _factoring_seconds(chain: Subchain) -> float:
    """About how long sparse factors and their solves take.

    Breadth-first order makes the matrix a band, which bounds the fill.
    """
    width = float(np.quantile(abs(chain.origins - chain.targets), 0.9)) if len(chain.rates) else 1.0
    return chain.size * (1e-9 * width**2 + 2e-5 + 2e-9 * _USUAL_SOLVES * min(width, 200))


def implicit_seconds(problem: Horizon) -> float:
    """About how long `log_by_implicit_steps` takes."""
    if problem.is_discrete:
        return math.inf
    return min(_factoring_seconds(problem.chain), 20 * _USUAL_SOLVES * problem.chain.sweep_seconds)


def log_by_implicit_steps(problem: Horizon, seconds: float) -> Floats | None:
    """The logs of the values by extrapolation, or None if that takes over about `seconds`.

    k implicit Euler steps give the values at an Erlang time, which are smooth in 1 / k.
    """
    chain = problem.chain
    rewards = np.array(problem.rewards)
    budget = _Budget(sweeps=seconds / chain.sweep_seconds)
    is_factored = _factoring_seconds(chain) < seconds
    known: dict[int, Floats] = {}
    best = np.full(len(rewards), math.inf)
    for count in COUNTS:
        if is_factored and count > _USUAL_SOLVES * seconds / _factoring_seconds(chain):
            break
        rate = count / problem.time
        resolvent = _factored(chain, rate) if is_factored else _iterated(chain, rate, budget)
        law = problem.start
        times = np.zeros(chain.size)
        for _ in range(count):
            checkpoint()
            stays = resolvent(law)
            if stays is None:
                return None
            law = rate * stays
            times = times + stays
        values = np.where(problem.is_cumulative, rewards @ times, rewards @ law)
        known[count] = log_of(values.clip(1e-300))
        earlier = best
        best = extrapolated(known)
        if abs(best - earlier)[: problem.needed].max() < _AIM:
            best[problem.needed :] = known[count][problem.needed :]
            return best
    return None


def _factored(chain: Subchain, rate: float) -> _Resolvent:
    """Maps a law to the mean time in each state until an exponential time, by sparse LU.

    Without pivoting, the factors of an M-matrix solve by additions alone.
    """
    moves = scipy.sparse.csr_matrix(
        (chain.rates, chain.origins, chain.firsts), shape=(chain.size, chain.size), copy=True
    )
    matrix = (scipy.sparse.diags(chain.leaving + rate) - moves).tocsc()
    factors = scipy.sparse.linalg.splu(
        matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )

    def solve(law: Floats) -> Floats:
        stays: Floats = factors.solve(law)
        # Rounding in the pivots acts as a small leak, which the balance of mass takes out again.
        return stays * float(law.sum() / max(rate * stays.sum() + chain.exits @ stays, 1e-300))

    return solve


def _iterated(chain: Subchain, rate: float, budget: _Budget) -> _Resolvent:
    """The same map by Gauss–Seidel sweeps, each solve starting from the last one's answer."""
    stays = np.zeros(chain.size)

    def solve(law: Floats) -> Floats | None:
        while budget.sweeps > 0:
            budget.sweeps -= 2
            if _relax(chain, rate, law, stays) < 1e-12:
                return stays.copy()
        return None

    return solve


@kernel
def _relax(chain: Subchain, rate: float, law: Floats, stays: Floats) -> float:
    """A Gauss–Seidel sweep each way. Returns the largest relative change."""
    change = 0.0
    for step in range(2 * len(law)):
        state = step if step < len(law) else 2 * len(law) - 1 - step
        flow = law[state]
        for move in range(chain.firsts[state], chain.firsts[state + 1]):
            flow += chain.rates[np.uint64(move)] * stays[np.uint32(chain.origins[np.uint64(move)])]
        stay = flow / (chain.leaving[state] + rate) if flow > 1e-280 else 0.0
        if abs(stay - stays[state]) > change * (stay + 1e-250):
            change = abs(stay - stays[state]) / (stay + 1e-250)
        stays[state] = stay
    return change
