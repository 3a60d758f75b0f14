"""Learn a value function from trials of climbs, whose goal rises to the target.

Goals are measured in usual steps of the score from the origin, up to the target's depth.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from rare_sim.models.markov.guided.climbs.bulk import Bulk
from rare_sim.models.markov.guided.climbs.fitting import Evidence, Fit, improved
from rare_sim.models.markov.guided.climbs.kernel import STRETCH_STEPS
from rare_sim.models.markov.guided.climbs.paths import Paths
from rare_sim.models.markov.guided.climbs.trials import ClimbTrial, run_trial
from rare_sim.models.markov.guided.climbs.value_function import first_guess
from rare_sim.models.markov.guided.excursions import Excursions
from rare_sim.models.markov.guided.learning import AT_TARGET, NEVER
from rare_sim.sampling.streams import pilot_stream

_FIRST_GOAL = 12
_BEYOND_BULK = 4  # steps, by which the first goal clears the usual states
_FIRST_ROUNDS = 3  # at that goal
_GROWTH = 1.4
_SPARE_ROUNDS = 12  # in all, for goals that are not yet mastered
_SOUND_SPREAD = 3.0  # between the quartiles of the log weights
_FEWEST_LAST_ROUNDS = 3  # at the target
_MOST_LAST_ROUNDS = 20
_COST_WORTH_A_ROUND = 400  # as a climb's events times its relative variance
_FIRST_EVENTS = 300.0
_FIRST_DAMPING = 0.1
_FLOOR_JUMPS = 0.1  # that the floor causes on a climb
_HARM = 0.7  # as a fall in the mean log weight
_LOG_NEGLIGIBLE = 8.0  # a weight that is so far below the others counts as no lower


class ClimbLearner:
    """`_kept` is the last trial that was no worse than the one before."""

    def __init__(self, plain: Excursions, bulk: Bulk, bundle: int) -> None:
        """Each start of a trial is drawn from a `bundle` of so many cycles."""
        self._plain = plain
        self._tilted = replace(plain, alternative=0, steps=STRETCH_STEPS, unit=bulk.score_step)
        self._bulk = bulk
        self._bundle = bundle
        self._streams = pilot_stream(13)
        self._first_score = plain.first_score
        self._depth = -self._first_score / bulk.score_step
        steps = (plain.scores(bulk.states.T) - self._first_score) / bulk.score_step
        self._first_goal = max(_FIRST_GOAL, float(np.quantile(steps, 0.99)) + _BEYOND_BULK)
        random = np.random.default_rng(self._streams.spawn(1)[0])
        self._fit = Fit(first_guess(plain.origin, bulk.states, steps, random), _FIRST_DAMPING)
        self._evidence: list[Evidence] = []
        self._kept: ClimbTrial | None = None

    def learn(self) -> ClimbTrial | None:
        """The best trial at the target, or None if the climbs do not get there."""
        goals = [min(self._first_goal, self._depth)] * _FIRST_ROUNDS
        while goals[-1] < self._depth:
            goals.append(min(math.ceil(goals[-1] * _GROWTH), self._depth))
        spare_rounds = _SPARE_ROUNDS
        for goal, following in itertools.pairwise(goals):
            trial = self._try(goal)
            self._refit(trial)
            while following > goal and spare_rounds and not _is_sound(trial):
                spare_rounds -= 1
                trial = self._try(goal)
                self._refit(trial)
        best = self._try(self._depth)
        trial = best
        for rounds in range(1, _MOST_LAST_ROUNDS + 1):
            self._refit(trial)
            trial = self._try(self._depth)
            if _gain(trial, best) > math.log(trial.events / best.events):
                best = trial
            is_cheap = best.events * best.variance < rounds * _COST_WORTH_A_ROUND
            if is_cheap and rounds >= _FEWEST_LAST_ROUNDS:
                break
        return best if best.weights.hits else None

    def _try(self, goal: float) -> ClimbTrial:
        value = self._fit.value
        events = self._kept.events if self._kept else _FIRST_EVENTS
        change = self._tilted.change._replace(floor=_FLOOR_JUMPS / events, miss_factor=NEVER)
        log_unit = float(value.logs(value.features(self._bulk.states, goal)).mean())
        paths = Paths(
            self._plain, replace(self._tilted, change=change), value, float(goal), log_unit
        )
        score = self._first_score + (goal - 1e-3) * self._bulk.score_step
        score = AT_TARGET if goal == self._depth else score
        return run_trial(paths, self._streams.spawn(1)[0], score, self._bundle, events)

    def _refit(self, trial: ClimbTrial) -> None:
        """A step that has done harm is taken again, shorter, and with what its trial has shown."""
        kept = self._kept
        if kept and _is_worse(trial, kept):
            self._fit = Fit(kept.paths.value, 10 * self._fit.damping)
            self._evidence = [*self._evidence[-3:-1], trial.evidence, kept.evidence]
        else:
            self._kept = trial
            self._evidence = [*self._evidence[-1:], trial.evidence]
        self._fit = improved(self._fit, self._tilted, self._evidence)


def _is_worse(trial: ClimbTrial, kept: ClimbTrial) -> bool:
    if trial.paths.goal == kept.paths.goal:
        return _gain(trial, kept) < -_HARM
    return _hit_rate(trial) < min(0.3, 0.7 * _hit_rate(kept))


def _is_sound(trial: ClimbTrial) -> bool:
    """Whether most climbs hit, with weights that are alike enough to build on."""
    low, high = np.quantile(trial.weights.log_weights, [0.25, 0.75], method="nearest")
    return bool(low > high - _SOUND_SPREAD)


def _hit_rate(trial: ClimbTrial) -> float:
    return trial.weights.hits / len(trial.weights.log_weights)


def _gain(trial: ClimbTrial, other: ClimbTrial) -> float:
    """In the mean log weight, which is the log of the answer only if all weights are equal."""
    own = trial.weights.log_weights
    others = other.weights.log_weights
    both = np.concatenate([own, others])
    if both.max() == -math.inf:
        return 0.0
    low = np.quantile(both[both > -math.inf], 0.9) - _LOG_NEGLIGIBLE
    return float(np.maximum(own, low).mean() - np.maximum(others, low).mean())
