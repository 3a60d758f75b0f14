"""The importance function and the thresholds of `splitting`, from pilot runs."""

import math
from dataclasses import replace

import numpy as np

from rare_sim.models.markov.chain import SCORE
from rare_sim.models.markov.cross_entropy import Learner, linear_importance
from rare_sim.models.markov.paths import Paths, pilot_stream
from rare_sim.models.markov.step import Mode
from rare_sim.numerics.arrays import Floats

_EFFORT, _MOST_EFFORT = 2**16, 2**24
_CHEAP = 1500  # events × squared relative error, at which a better score would not repay its pilots
_FEWEST_SCORES = 60
_AMPLE_HITS = 50
_MOST_STALLS = 5
# Where paths cross one threshold at a time, a look at every third event loses little precision.
_GENTLE, _FEWEST_GENTLE = 1.3, 8  # retrials for each split, and regions
_MOST_THRESHOLDS = 450  # the square of a weight must fit a double


def split_paths(plain: Paths, learned: Learner) -> Paths:
    """By the model's own score, or by one that is fitted to an iterate if that does better."""
    own = replace(plain, mode=Mode(plain.mode.measure, is_scored=True), steps=1)
    if plain.mode.measure == "not_within" and plain.chain.structure.score is None:
        own = replace(own, settings=own.settings._replace(own_share=0.0, time_slope=-1.0))
    cost, best = _calibrated(own)
    is_forced = len(plain.origin) == 1 and not plain.mode.is_timed  # all scores rank alike
    is_wanted = cost > _CHEAP and not (is_forced and cost < math.inf)
    if is_wanted and (iterate := learned(1000 * cost)):  # a tenth of what sampling to 1% takes
        other_cost, other = _calibrated(replace(own, settings=linear_importance(plain, iterate)))
        return other if other_cost < cost else best
    return best


def _calibrated(paths: Paths) -> tuple[float, Paths]:
    """Each pilot reaches some thresholds further than the last. Returns work × variance too."""
    settings, stalls, reached, refinements, has_hits = paths.settings, 0, 0, 0, False
    own = paths.chain.evaluate(paths.origin[:, None]).conditions[SCORE, 0]
    first = settings.own_share * own + settings.slopes @ paths.origin
    found, length, plain_length = (math.inf, paths), 1.0, 0.0
    for number in range(_MOST_THRESHOLDS):
        regions = len(paths.thresholds)
        effort = max(_EFFORT * (1 + regions / 8) ** 2, 500 * length) * 2**stalls
        if has_hits:  # a hundredth of what sampling to 1% will take
            effort = max(effort, min(100 * found[0], _MOST_EFFORT))
        pilot = paths.pilot(pilot_stream(6, number), effort, is_recorded=True)
        if pilot is None:
            break
        tally = pilot.tally
        is_gentle = regions >= _FEWEST_GENTLE and pilot.retrials < _GENTLE
        found = tally.events * tally.relative_error**2, replace(paths, steps=3 if is_gentle else 1)
        length = tally.events / tally.replications
        plain_length = plain_length or length
        is_refined = has_hits and (refinements := refinements + 1) > (found[0] > 10 * _CHEAP)
        if is_refined or stalls > _MOST_STALLS:
            break
        has_hits = has_hits or tally.hits >= _AMPLE_HITS
        scores, weights = pilot.scores.T
        thresholds = _thresholds(scores, weights, first)
        if has_hits and paths.chain.structure.reward is None:
            # Regions that are rarer than the target itself deserve no work
            share = pilot.rewards.mean() / plain_length
            share = math.exp(tally.log_mean) if paths.mode.measure == "stationary" else share
            thresholds = thresholds[: max(int(-math.log2(share)) - 1, 0)]
        is_easy = tally.hits >= 4 * _AMPLE_HITS and found[0] <= 10 * _CHEAP
        if is_easy and abs(len(thresholds) - regions) <= 1:
            break
        stalls = 0 if len(thresholds) > reached or has_hits else stalls + 1
        paths, reached = replace(paths, thresholds=thresholds), max(reached, len(thresholds))
    return found


def _thresholds(scores: Floats, weights: Floats, first: float) -> Floats:
    """One wherever the true number of events above it halves, so that regions share the work."""
    values, counts = np.unique(scores, return_counts=True)
    above = np.bincount(values.searchsorted(scores), weights)[::-1].cumsum()[::-1]
    is_ahead = values > first + 1e-9 * abs(first)
    is_known = is_ahead & (counts[::-1].cumsum()[::-1] >= _FEWEST_SCORES)
    if not is_known.any():
        return np.empty(0)
    regions = np.round(np.log2(above[0] / above[is_known])).astype(int)
    return np.repeat(values[is_known], np.diff(regions, prepend=0))[:_MOST_THRESHOLDS]
