"""A factor for each transition's rate, learned by the cross-entropy method.

After de Boer, Kroese and Rubinstein, "A fast cross-entropy method for estimating buffer overflows
in queueing networks". The best tenth of the paths set a goal. A factor is how often paths to that
goal take the transition, over how often its rate would have it, and the goal rises to the target.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rare_sim.models.contract import OutOfReach
from rare_sim.models.markov.paths import Paths, pilot_stream
from rare_sim.models.markov.step import Mode, Steering
from rare_sim.numerics.arrays import Floats
from rare_sim.sampling.streams import LANES

_PATHS = 2**13
_EFFORT = 2**23
_ELITE = 0.1
_FEWEST_ELITE = 20
_MOST_ROUNDS = 60
_MOST_STALLS = 6
_FINAL_ROUNDS = 3
_WIDEST_FACTOR = 1e15


class Lesson(NamedTuple):
    """The means are of one path to the last goal."""

    factors: Floats
    counts: Floats
    exposures: Floats  # rate × time
    time: float


def learn(plain: Paths) -> Lesson | None:
    """None if the paths do not end."""
    paths = replace(
        plain, mode=Mode(plain.mode.measure, True, True, True), steps=min(plain.steps, 4)
    )
    rules, effort = len(plain.steering.factors), _EFFORT / plain.step_cost
    goal, stalls, finals, lesson = -math.inf, 0, 0, None
    for number in range(_MOST_ROUNDS):
        batch = paths.pilot(pilot_stream(3, number), effort, _PATHS)
        if batch is None:
            break
        best = np.sort(batch.lessons[:, 0])[::-1]
        # Where scores tie, the goal must still rise if enough paths have passed it.
        better = best[best > goal]
        elite = min(int(_ELITE * len(best)), len(better))
        is_final = best[min(_FEWEST_ELITE, len(best) - 1)] == math.inf and (
            finals or better[elite - 1] == math.inf
        )
        stalls = 0 if elite >= _FEWEST_ELITE or is_final else stalls + 1
        if not is_final and not stalls:
            goal = float(better[elite - 1]) if math.isfinite(better[elite - 1]) else goal
            aimed = replace(paths, steering=paths.steering._replace(goal=goal))
            batch = aimed.pilot(pilot_stream(4, number), effort, _PATHS)
        if batch is None or stalls > _MOST_STALLS:
            break
        weights = np.ones(len(batch.rewards))
        if not stalls and (top := batch.rewards.max()) > -math.inf:
            weights = _tempered(batch.rewards - top)
        counts, exposures = np.split(weights @ batch.lessons[:, 1:] / weights.sum(), 2)
        # Every transition keeps a chance where it is enabled, so that no route goes unseen.
        enabled = weights @ (batch.lessons[:, 1 + rules :] > 0) / weights.sum()
        floor = min(0.05, 0.5 / rules) * enabled
        factors = np.divide(counts + floor, exposures, out=np.ones(rules), where=exposures > 0)
        factors = factors.clip(1 / _WIDEST_FACTOR, _WIDEST_FACTOR)
        paths = replace(paths, steering=paths.steering._replace(factors=factors))
        lesson = Lesson(factors, counts, exposures, float(weights @ batch.lengths / weights.sum()))
        if (finals := finals + bool(is_final)) == _FINAL_ROUNDS:
            break
    return lesson


def _tempered(log_weights: Floats) -> Floats:
    """Flattened until they are worth some tens of paths: a lesson from one path is mere noise."""
    weights = np.exp(log_weights)
    enough = min(50, np.isfinite(log_weights).sum() / 2)
    while weights.sum() ** 2 < enough * (weights @ weights):
        log_weights = log_weights * 0.8
        weights = np.exp(log_weights)
    return weights


def tilted_paths(plain: Paths, lesson: Lesson | None) -> Paths:
    if lesson is None:
        raise OutOfReach("tilted paths do not end; use method splitting")
    steering = plain.steering._replace(factors=lesson.factors)
    return replace(plain, mode=Mode(plain.mode.measure, is_tilted=True), steering=steering, steps=4)


def linear_score(plain: Paths, lesson: Lesson) -> Steering:
    """θ · state − κ time, where exp(θ · change) fits the factors and κ makes it a martingale."""
    chain, (firsts, changed) = plain.chain, plain.chain.changes
    tilted = tilted_paths(plain, lesson)
    states = tilted.advance(tilted.new_batch(pilot_stream(5), _PATHS), 2**14).rows[:, :LANES]
    outlook = chain.outlook(states)
    changes = np.zeros((len(lesson.factors), len(plain.origin)))
    for rule, is_enabled in enumerate(outlook.rates > 0):
        for update in range(firsts[rule], firsts[rule + 1]) if is_enabled.any() else ():
            steps = outlook.updates[update] - states[changed[update]]
            changes[rule, changed[update]] = np.nan_to_num(steps[is_enabled]).mean()
    trust = np.sqrt(lesson.counts)
    slopes = np.linalg.lstsq(changes * trust[:, None], np.log(lesson.factors) * trust, rcond=1e-3)[
        0
    ]
    ageing = (
        (lesson.counts - lesson.exposures).sum() / (lesson.time or 1)
        if plain.mode.measure == "within"
        else 0.0
    )
    return plain.steering._replace(slopes=slopes, own_share=0.0, ageing=max(float(ageing), 0.0))
