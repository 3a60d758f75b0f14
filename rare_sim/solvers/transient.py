"""A large chain at a fixed time: by uniformization, or by a method for stiff chains.

Times in seconds come from formulas, not from a clock, so that every machine chooses alike.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.solvers import stiff
from rare_sim.solvers.horizon import Horizon
from rare_sim.solvers.stepping import Stepper
from rare_sim.solvers.uniformization import log_mixtures, log_poisson
from rare_sim.solvers.wide import SAFE_RANGE

_LOG_SLOWDOWN = 15  # of a step in logarithms, against one in doubles
_SETTLED = 1e-9  # the relative error that is allowed for taking a law's shape as final
_SETTLING_STEPS = 40_000
_MOST_SETTLING_STEPS = 10**7
# Uniformization is not worth replacing by squaring, or by implicit steps, below so many seconds.
_WORTH_SQUARING = 0.02
_WORTH_IMPLICIT_STEPS = 0.3
_WORTH_A_TRIAL = 0.05  # seconds of a stiff method, above which uniformization has a try first


def log_values(problem: Horizon, seconds: float) -> Floats | None:
    """The logs of the rewards' means, or None if they would take over about `seconds`."""
    uniformization = _Uniformization(problem, in_logs=False)
    found = _by_a_shortcut(problem, uniformization, seconds)
    sweep_seconds = problem.chain.sweep_seconds
    uniform_seconds = problem.steps * sweep_seconds
    if found is None:
        # Beyond the time allowed, the only hope is that the chain settles.
        hopeful_seconds = min(seconds, _MOST_SETTLING_STEPS * sweep_seconds)
        found = uniformization.run(seconds if uniform_seconds <= seconds else hopeful_seconds)
    if found is None or _is_above(problem, found, 1 / SAFE_RANGE):
        return found
    if uniform_seconds * _LOG_SLOWDOWN > seconds:
        return None  # in logarithms, no step can be spared
    return _Uniformization(problem, in_logs=True).run(seconds / _LOG_SLOWDOWN)


def _by_a_shortcut(
    problem: Horizon, uniformization: "_Uniformization", seconds: float
) -> Floats | None:
    """The values without uniformizing all the way, or None if that is no gain or not accurate."""
    sweep_seconds = problem.chain.sweep_seconds
    uniform_seconds = (problem.steps + 30) * sweep_seconds
    squaring_seconds = stiff.squaring_seconds(problem)
    stiff_seconds = squaring_seconds
    if uniform_seconds > _WORTH_IMPLICIT_STEPS:
        stiff_seconds = min(squaring_seconds, stiff.implicit_seconds(problem))
    if uniform_seconds <= max(stiff_seconds, _WORTH_SQUARING):
        return None

    if stiff_seconds > _WORTH_A_TRIAL:
        # Many chains settle long before the horizon, and then uniformization ends there.
        trial_seconds = stiff_seconds / 2
        if stiff_seconds < squaring_seconds:
            trial_seconds = max(trial_seconds, _SETTLING_STEPS * sweep_seconds)
        found = uniformization.run(min(trial_seconds, seconds))
        if found is not None:
            return found

    if squaring_seconds <= min(3 * stiff_seconds, seconds):
        law, totals = stiff.by_squaring(problem)
        found = log_of(np.where(problem.is_cumulative, totals, np.array(problem.rewards) @ law))
        return found if _is_above(problem, found, stiff.SMALLEST_SQUARED) else None
    if stiff_seconds < seconds and not problem.is_discrete:
        found = stiff.log_by_implicit_steps(problem, min(uniform_seconds / 2, seconds))
        if found is not None and _is_above(problem, found, 1 / SAFE_RANGE):
            return found
    return None


def law_at(problem: Horizon, seconds: float) -> Floats | None:
    """The law at the time, or None if it would take too long. Entries below 1e-125 may be lost."""
    steps = problem.steps
    if not problem.is_discrete:
        steps += 25 * math.sqrt(problem.steps) + 120  # far into the Poisson law's tail
    uniform_seconds = steps * problem.chain.sweep_seconds
    squaring_seconds = stiff.squaring_seconds(problem)
    if min(uniform_seconds, squaring_seconds) > seconds:
        return None
    if uniform_seconds > max(squaring_seconds, _WORTH_SQUARING):
        law, _ = stiff.by_squaring(problem)
        return law
    stepper = Stepper(problem, in_logs=False)
    mixture = np.zeros(problem.chain.size)
    while stepper.done <= steps:
        counts = np.arange(stepper.done, stepper.done + stepper.chunk, dtype=float)
        if problem.is_discrete:
            weights = (counts == steps).astype(float)
        else:
            weights = np.exp(log_poisson(problem.steps, counts))
        stepper.take_mixing(weights, mixture)
    return mixture


def _log_bounds(problem: Horizon) -> Floats:
    """The logs of the largest values that the rewards could have."""
    tops = np.array([reward.max() for reward in problem.rewards])
    return log_of(tops * np.where(problem.is_cumulative, problem.time, 1))


def _is_above(problem: Horizon, found: Floats, floor: float) -> bool:
    """Whether each needed value is at least `floor` times its bound."""
    return bool((found >= _log_bounds(problem) + math.log(floor))[: problem.needed].all())


class _Snapshot(NamedTuple):
    steps: int
    law: Floats


class _Uniformization:
    """Uniformization that can be paused. It takes no step until it is first run."""

    def __init__(self, problem: Horizon, in_logs: bool) -> None:
        self._problem = problem
        self._in_logs = in_logs
        self._log_sums = np.full(len(problem.rewards), -math.inf)  # of the rewards so far
        self._rounds = self._chunks()
        self._spent = 0.0
        self._found: Floats | None = None

    def run(self, seconds: float) -> Floats | None:
        """Go on until the values are known, or about so many seconds are spent in all."""
        while self._found is None and self._spent <= seconds:
            self._found = next(self._rounds)
        return self._found

    def _chunks(self) -> Iterator[Floats | None]:
        """After each chunk of steps, the logs of the values if they are known by then."""
        problem = self._problem
        stepper = Stepper(problem, self._in_logs)
        first = self._take_steps(stepper)
        earlier = _Snapshot(stepper.done, stepper.law.copy())
        attempts = self._discrete_values if problem.is_discrete else self._mixed_values
        for found in attempts(stepper, first):
            is_time_to_compare = stepper.done >= 1.125 * earlier.steps + 64
            if found is None and is_time_to_compare and not self._in_logs:
                latest = _Snapshot(stepper.done, stepper.law.copy())
                found = _log_settled(problem, earlier, latest, self._log_sums)
                earlier = latest
            self._spent = stepper.done * problem.chain.sweep_seconds
            yield found

    def _take_steps(self, stepper: Stepper) -> Floats:
        """The logs of the values before each of some more steps."""
        values = stepper.take()
        earned = values - math.log(self._problem.pace)
        sums = np.logaddexp.accumulate(np.vstack([self._log_sums, earned]))
        self._log_sums = sums[-1]
        return np.where(self._problem.is_cumulative, sums[:-1], values)

    def _discrete_values(self, stepper: Stepper, values: Floats) -> Iterator[Floats | None]:
        """None for each chunk until the last step is passed, and then that step's values."""
        while stepper.done <= self._problem.steps:
            values = self._take_steps(stepper)
            yield None
        yield values[round(self._problem.steps) - stepper.done]

    def _mixed_values(self, stepper: Stepper, first: Floats) -> Iterator[Floats | None]:
        """For each chunk, the Poisson mixture if later steps cannot change it, and else None."""
        problem = self._problem
        bounds = _log_bounds(problem)
        floors = bounds - (math.inf if self._in_logs else math.log(SAFE_RANGE))

        def take_steps(done: int) -> Floats:
            return self._take_steps(stepper) if done else first[1:]

        for _, mixture, margin in log_mixtures(problem.steps, first[0], take_steps):
            is_final = margin + bounds <= np.maximum(mixture, floors)
            yield mixture if is_final[: problem.needed].all() else None


def _log_settled(
    problem: Horizon, earlier: _Snapshot, latest: _Snapshot, log_sums: Floats
) -> Floats | None:
    """The logs of the values if the law has kept its shape, so that the rest is a plain decay."""
    mass = latest.law.sum()
    if not mass > 1 / SAFE_RANGE:
        return None
    loss = problem.chain.exits @ latest.law / mass / problem.pace  # in one step
    is_near_the_end = latest.steps + 1000 > (1 - loss) * problem.steps / 2
    if is_near_the_end or not _has_kept_its_shape(problem, earlier, latest):
        return None
    log_keep = math.log1p(-loss)
    log_decay_per_step = log_keep if problem.is_discrete else -loss
    log_decay = problem.steps * log_decay_per_step - latest.steps * log_keep
    steps_left = -math.expm1(log_decay) / loss if loss else problem.steps - latest.steps
    log_means = log_of(np.array([reward @ latest.law for reward in problem.rewards]))
    log_totals = np.logaddexp(log_sums, log_means + math.log(steps_left / problem.pace))
    return np.where(problem.is_cumulative, log_totals, log_means + log_decay)


def _has_kept_its_shape(problem: Horizon, earlier: _Snapshot, latest: _Snapshot) -> bool:
    """Whether no state has gained, and neither the law nor a needed reward has moved."""
    mass = latest.law.sum()
    changes = latest.law / mass - earlier.law / earlier.law.sum()
    tolerance = max(_SETTLED * (latest.steps - earlier.steps) / problem.steps, 1e-13)
    allowed = tolerance * latest.law / mass
    if (changes > allowed + 1e-280).any():
        return False
    weightings = [np.ones(len(changes)), *problem.rewards[: problem.needed]]
    return not any(weights @ abs(changes) > weights @ allowed for weights in weightings)
