"""A better `Measure` from one pilot run, by the cross-entropy method."""

import math
from typing import NamedTuple

import numpy as np

from rare_sim.models.markov.guided.measure import Measure
from rare_sim.numerics.arrays import Floats, log_sum

_WIDEST_FACTOR = 1e60
_MOST_TILTS = 12
_MOST_TILT_FACTORS = 1000
_RIDGE = 20.0  # paths' worth of evidence that a step is 0
_SLOPE_RIDGE, _CONSTANT_RIDGE = 3.0, 0.3  # against that of a log factor


class Pilot(NamedTuple):
    """Paths that it had to leave unfinished count as misses."""

    log_weights: Floats
    records: Floats  # see `Memory`
    events: float  # of a path
    last_states: Floats  # of some paths, as columns

    @property
    def hits(self) -> int:
        return int(np.isfinite(self.log_weights).sum())

    def log_mean(self, power: int = 1) -> float:
        return log_sum(power * self.log_weights) - math.log(len(self.log_weights))

    @property
    def lower_bound(self) -> float:
        """Jensen's, for the log of the answer. It is far steadier than the estimate."""
        if not (hits := self.hits):
            return -math.inf
        mean = float(self.log_weights[np.isfinite(self.log_weights)].mean())
        return mean + math.log(hits / len(self.log_weights))

    @property
    def evenness(self) -> float:
        """The effective hits for each path."""
        return math.exp(2 * self.log_mean() - self.log_mean(2)) if self.hits else 0.0

    def weights(self, enough: float) -> Floats:
        """Flattened until they are worth `enough` paths: a fit to one path is mere noise."""
        log_weights = self.log_weights - self.log_weights.max()
        weights: Floats = np.exp(log_weights)
        enough = min(enough, self.hits / 2)
        while weights.sum() ** 2 < enough * (weights @ weights):
            log_weights = log_weights * 0.8
            weights = np.exp(log_weights)
        return weights


def matched_counts(
    change: Measure, pilot: Pilot, least_ratio: float = 0.0
) -> tuple[Measure, float]:
    """Make each transition as frequent, in each zone, as it is on the weighted paths.

    After de Boer and Nicola, "Adaptive state-dependent importance sampling simulation of Markovian
    queueing networks". With a `least_ratio`, only factors that are so far too low are changed.
    Also returns the mean length of those paths.
    """
    factors, weights = change.zone_factors, pilot.weights(100)
    by_zone = pilot.records[:, : 2 * factors.size].reshape(len(weights), len(factors), -1)
    # A zone's weights add up to its effective visitors, however little they add to the answer.
    own = weights[:, None] * by_zone.any(axis=2) + 1e-150
    own *= own.sum(axis=0) / (own**2).sum(axis=0)
    totals = np.einsum("pz,pzr->zr", own.astype(np.float32), by_zone).astype(float)
    counts, means = np.split(totals, 2, axis=1)
    # Within about half a count of its mean, a count says nothing.
    wanted = np.clip(means, counts * (counts + 0.5) / (counts + 1), counts + 0.5)
    is_changed = (means > 0) & (wanted >= least_ratio * (means + 0.2))
    factors = factors * np.divide(wanted, means, out=np.ones_like(wanted), where=is_changed)
    length = weights @ by_zone[:, :, : factors.shape[1]].sum(axis=(1, 2)) / weights.sum()
    factors = factors.clip(1 / _WIDEST_FACTOR, _WIDEST_FACTOR)
    return change._replace(zone_factors=factors, floor=0.3 / max(length, 2)), float(length)


def with_tilts(change: Measure, pilot: Pilot, origin: Floats) -> Measure:
    """One for each variable that moves far, which applies as it does, and one for the rest."""
    moves, rules = pilot.last_states - origin[:, None], change.zone_factors.shape[1]
    most = min(_MOST_TILTS, _MOST_TILT_FACTORS // rules)
    order = np.argsort(-abs(moves).mean(axis=1), kind="stable")[:most]
    if not len(far := order[abs(moves[order]).max(axis=1) >= 1 + (len(origin) > most)]):
        return change
    slopes, signs = np.zeros((len(far) + 1, len(origin) + 1)), np.copysign(0.5, moves.mean(1)[far])
    slopes[np.arange(len(far)), far], slopes[:-1, -1] = signs, -1 - signs * origin[far]
    return change._replace(slopes=slopes, tilt_factors=np.ones((len(slopes), rules)))


def natural_gradient_step(change: Measure, pilot: Pilot, trust: float) -> Measure:
    """For all parameters together: a regression of the weights on the paths' log density gradients.

    The step moves a path's log density by `trust` in the mean square at most.
    """
    zones, paths = change.zone_factors.size, len(pilot.records)
    by_zone = pilot.records[:, : 2 * zones].reshape(paths, len(change.zone_factors), 2, -1)
    surprises = (by_zone[:, :, 0] - by_zone[:, :, 1]).reshape(paths, zones)
    gradients = np.hstack([surprises, pilot.records[:, 2 * zones :]], dtype=float)
    gradients -= gradients.mean(axis=0)
    usual_rate = math.sqrt(pilot.events) / (gradients[:, -1].std() or math.inf)
    gradients[:, -1] *= usual_rate
    stiffness = np.full(change.slopes.shape, _SLOPE_RIDGE)
    stiffness[:, -1] = _CONSTANT_RIDGE
    ridge = np.concatenate([np.ones(zones + change.tilt_factors.size), stiffness.ravel(), [1]])
    weights, fisher = pilot.weights(pilot.hits / 5), gradients.T @ gradients / paths
    ridge = np.diag(_RIDGE * ridge / paths / trust + 0.001 * np.diag(fisher))
    step = np.linalg.solve(fisher + ridge, weights / weights.sum() @ gradients)
    step = (step / math.sqrt(max(step @ fisher @ step / trust, 1))).clip(-1, 1)
    by_factor, by_tilt, by_slope = np.split(step[:-1], [zones, zones + change.tilt_factors.size])
    # A step is too short for a transition that only the floor has made happen.
    change, _ = matched_counts(change, pilot, least_ratio=8)
    return change._replace(
        zone_factors=change.zone_factors * np.exp(by_factor).reshape(change.zone_factors.shape),
        tilt_factors=change.tilt_factors * np.exp(by_tilt).reshape(change.tilt_factors.shape),
        slopes=change.slopes + by_slope.reshape(change.slopes.shape),
        extra_rate=max(change.extra_rate + step[-1] * usual_rate, 0.0),
    )
