"""Excursions from one origin, each of which is led to one alternative of the target."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rare_sim.models.markov.guided.excursions import Excursions
from rare_sim.models.markov.guided.learning import Learner
from rare_sim.numerics.arrays import Floats, Integers, log_sum
from rare_sim.sampling.excursions import Stretch

_LEARNING_EFFORT = 2**28
_FIRST_DEPTH = 12
_LOG_NEGLIGIBLE = 9.0  # a first estimate so far below the largest is not worth more learning
_FIRST_ESTIMATE_ERROR = 1.3  # as a factor of its log
_LOG_RARE = -9.0
_DEFENSIVE_PROBABILITY = 0.05  # which all alternatives share alike
_SETUP_EVENTS = 4  # what it costs to begin and to end a path


class Mixture(NamedTuple):
    alternatives: list[Excursions]
    probabilities: Floats
    effort: float  # of one excursion
    unreached: int  # alternatives
    evenness: float  # the effective hits for each path, in the trial of the likeliest alternative

    def draw(
        self,
        stream: np.random.SeedSequence,
        replications: Integers,
        deadlines: Floats,
        log_factor: float = 0.0,
    ) -> Stretch:
        """One excursion for each of the `replications`, with the time that it has left."""
        choosing, *streams = stream.spawn(1 + len(self.alternatives))
        generator = np.random.default_rng(choosing)
        chosen = generator.choice(len(self.alternatives), len(deadlines), p=self.probabilities)
        log_rewards = np.empty(len(deadlines))
        is_negative = np.empty(len(deadlines), bool)
        events = 0
        for number in np.unique(chosen):
            own = chosen == number
            run = self.alternatives[number].start(streams[number], deadlines[own])
            memory = run.advance().memory
            log_rewards[own] = memory.log_rewards - np.log(self.probabilities[number])
            is_negative[own] = memory.is_negative
            events += int(memory.counters["events"][0])
        return Stretch(
            events,
            replications,
            log_rewards=log_rewards[:, None] + log_factor,
            is_negative=is_negative,
        )


def learn_mixture(plain: Excursions, alternatives: int, deadlines: Floats) -> Mixture:
    """Learn a change of measure for each alternative, and choose each by its root mean square."""
    learners = _trained_learners(plain, alternatives, deadlines)
    log_sizes = np.array([learner.latest.log_mean(2) / 2 for learner in learners])
    probabilities = np.ones(alternatives)
    if log_sizes.max() > -math.inf:
        in_proportion = np.exp(log_sizes - log_sum(log_sizes))
        probabilities = in_proportion + _DEFENSIVE_PROBABILITY / alternatives
    probabilities /= probabilities.sum()
    log_estimate = log_sum(np.array([learner.latest.log_mean() for learner in learners]))
    efforts = [(one.latest.events + _SETUP_EVENTS) * one.excursions.step_cost for one in learners]
    return Mixture(
        alternatives=[with_roulette(learner.excursions, log_estimate) for learner in learners],
        probabilities=probabilities,
        effort=float(probabilities @ efforts),
        unreached=int((log_sizes == -math.inf).sum()),
        evenness=learners[probabilities.argmax()].latest.evenness,
    )


def _trained_learners(plain: Excursions, alternatives: int, deadlines: Floats) -> list[Learner]:
    """All learn the first steps. Those that then seem to matter share the remaining effort."""
    learners = [
        Learner(replace(plain, alternative=number), deadlines, key=number)
        for number in range(alternatives)
    ]
    for learner in learners:
        learner.learn(_FIRST_DEPTH, _LEARNING_EFFORT / 4 / alternatives)
    log_guesses = np.array([one.latest.log_mean() * one.depth / one.reached for one in learners])
    is_major = log_guesses > _FIRST_ESTIMATE_ERROR * log_guesses.max() - _LOG_NEGLIGIBLE
    effort = _LEARNING_EFFORT / max(is_major.sum(), 1)
    for learner, deserves_effort in zip(learners, is_major, strict=True):
        learner.learn(math.inf, effort if deserves_effort else 0.0)
    return learners


def with_roulette(excursions: Excursions, log_estimate: float) -> Excursions:
    """Thin out the paths on their way back from a rare target."""
    if log_estimate >= _LOG_RARE:
        return excursions
    # Over such a fall of the score, the chance to return to the target drops some hundred times.
    fall = 5 * excursions.first_score / log_estimate
    return replace(excursions, fall=max(fall, 4 * excursions.unit))
