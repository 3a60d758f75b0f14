"""A `Measure` from pilot runs, by the cross-entropy method.

The pilots first aim at a goal that rises to the target. Each round makes a transition as frequent,
in each zone, as it is on the weighted paths to the goal. After de Boer and Nicola, "Adaptive
state-dependent importance sampling simulation of Markovian queueing networks".

On long paths small errors add up, so tilts are added, and all is fitted together by natural
gradient steps: a regression of the weights on the gradients of the paths' log densities.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.guided.excursions import Excursions
from rare_sim.models.markov.guided.measure import Measure
from rare_sim.models.markov.paths import pilot_stream
from rare_sim.numerics.arrays import Floats, log_sum

_PATHS = 2048
_MOST_RECORDED = 2**24
_ROUND_EFFORT = 2**22
_MOST_STALLS = 4
_PLAIN_DEPTH = 16  # the steps of a score that is not whole
_FEWEST_HITS = 20
_MOST_FINAL_ROUNDS = 12
_LONG_PATH = 24  # events
_MOST_TILTS = 12
_MOST_LONG_ROUNDS = 12
_EVEN_ENOUGH = 0.4
_TARGET = 1e300  # as a goal
_WIDEST_FACTOR = 1e60


class Round(NamedTuple):
    """What a pilot's paths found. Those that it had to leave unfinished count as misses."""

    log_weights: Floats
    records: Floats
    events: float  # of a path
    last_states: Floats  # of some paths, as columns

    @property
    def hits(self) -> int:
        return int(np.isfinite(self.log_weights).sum())

    def log_mean(self, power: int = 1) -> float:
        return log_sum(power * self.log_weights) - math.log(len(self.log_weights))

    @property
    def fit(self) -> float:
        """A lower bound for the log of the answer, which is far steadier than the estimate."""
        hits = self.log_weights[np.isfinite(self.log_weights)]
        return float(hits.mean() + math.log(len(hits) / len(self.log_weights))) if len(hits) else -math.inf

    @property
    def evenness(self) -> float:
        """The effective hits for each path."""
        return math.exp(2 * self.log_mean() - self.log_mean(2)) if self.hits else 0.0


class Learner:
    """It improves its `excursions`. `latest` is the last pilot, which led to them.

    Goals and zones are measured in steps of the score from the origin, up to the target's `depth`.
    """

    def __init__(self, excursions: Excursions, deadlines: Floats, key: int) -> None:
        """`deadlines` are a sample of the excursions' own."""
        self._deadlines, self._streams = deadlines, pilot_stream(8, key)
        self.excursions, self._first = excursions, excursions.first_score
        self.depth = max(-int(self._first), 1) if self._first % 1 == 0 else _PLAIN_DEPTH
        self.reached, self._unit = 0, -self._first / self.depth or 1.0
        self._goal, self._bounds, self._effort = 0, np.empty(0), 0.0
        self._advancing = np.zeros(len(excursions.change.floor_parts), bool)
        self._look_ahead(excursions.origin[:, None])
        self._set(floor=1.0)
        self.excursions = replace(self.excursions, unit=self._unit)

    def climb(self, depth: float, effort: float) -> None:
        """Raise the goal to `depth`, or the target. Long paths are fitted for about `effort`."""
        stalls, rise, self._effort = 0, max(self.reached // 2, 1), effort
        while self.reached < min(depth, self.depth) and stalls <= _MOST_STALLS:
            self._aim_at(min(self.reached + rise, self.depth))
            if self.reached and not self._is_long and self.latest.log_mean() < -2 * self.reached:
                self._set(floor=max(self.excursions.change.floor, min(3 / self._goal, 1.0)))
            self._run(_PATHS << stalls >> 1)
            self._look_ahead(self.latest.last_states[:, :8])
            if self.latest.hits < _FEWEST_HITS:
                floor = min(4 * self.excursions.change.floor, 2.0)
                self._refit()
                self._set(floor=floor)
                stalls, rise = stalls + (rise == 1), max(rise // 2, 1)
                continue
            self._fit_long() if self.latest.events > _LONG_PATH else self._fit_short()
            self.reached, stalls, rise = self._goal, 0, max(self._goal // (1 + (self._goal < 12)), 1)
        if stalls > _MOST_STALLS:  # the floor alone may still find the target
            self._aim_at(self.depth)
            self._run(_PATHS)
            self.reached = self.depth

    @property
    def _is_long(self) -> bool:
        return self.excursions.steps > 1

    def _look_ahead(self, states: Floats) -> None:
        """Most of the floor goes to transitions towards the target, so that no way there is lost."""
        self._advancing |= self.excursions.advancing(states)
        towards = self._advancing / max(self._advancing.sum(), 1)
        self._set(floor_parts=3 * towards + 1 / len(towards))

    def _set(self, **values: Any) -> None:
        self.excursions = replace(self.excursions, change=self.excursions.change._replace(**values))

    def _aim_at(self, goal: int) -> None:
        """Each new zone starts from the old one that lay likewise between origin and goal."""
        ends, old = np.array([1, 2, 3, 4, 6, 9]), self._goal
        inner = np.linspace(0, goal, 2 + min(goal // 16, 4))[1:-1].round()
        bounds = np.concatenate([[0], ends, inner, goal + 1 - ends[1:]])
        bounds = np.unique(np.arange(goal) if goal <= 12 else bounds)
        places = bounds if min(old, goal) <= 12 else np.interp(bounds, *_landmarks(goal, old))
        sources = np.searchsorted(self._bounds, np.minimum(places, max(old - 1, 0)), "right")
        factors = self.excursions.change.zone_factors[[0, *sources, -1]]
        if old <= 1:  # no path has been in the new zones
            factors[2:-1] = 1
        self._goal, self._bounds = goal, bounds
        self._set(thresholds=self._score(bounds), zone_factors=factors)

    def _score(self, steps: Any) -> Any:
        return self._first + (steps - 1e-3) * self._unit

    def _run(self, paths: int) -> None:
        excursions, (stream,) = self.excursions, self._streams.spawn(1)
        paths = min(paths, _MOST_RECORDED // (2 * excursions.change.zone_factors.size) + 256)
        goal = _TARGET if self._goal == self.depth else self._score(self._goal)
        run = excursions.start(stream, np.resize(self._deadlines, paths) * self._goal / self.depth, goal)
        effort = max(self._effort / 8, _ROUND_EFFORT) / excursions.step_cost
        counters = run.advance(effort).memory.counters[0]
        run.progress["wanted"], count = 0, counters["started"]
        memory = run.advance(4 * effort).memory
        log_weights = np.fmax(memory.log_rewards[:count], -math.inf)
        events = float(counters["events"] / max(count - run.unfinished, 1))
        self.latest = Round(log_weights, memory.records[:count], events, memory.states[:, :100])
        self._effort -= run.progress["spent"] * excursions.step_cost
        found=self.latest
        if DEBUG and found.hits: print(self._goal, len(excursions.change.slopes), found.hits, len(found.log_weights), round(found.events), round(found.evenness,4), round(found.log_mean()/math.log(10),3), round(found.fit/math.log(10),3), found.log_weights[np.isfinite(found.log_weights)].std().round(2))

    def _fit_short(self) -> None:
        """At the target, go on until no further way to it turns up."""
        self._refit()
        for _ in range(_MOST_FINAL_ROUNDS * (self._goal == self.depth)):
            before = self.latest
            self._run(_PATHS)
            self._refit()
            is_steady = abs(self.latest.log_mean() - before.log_mean()) < 0.3
            if is_steady and self.latest.evenness > _EVEN_ENOUGH / 2:
                break

    def _fit_long(self) -> None:
        is_last, goods = self._goal == self.depth, 0
        if not len(self.excursions.change.slopes):
            self._refit()
            if self.latest.evenness > _EVEN_ENOUGH and not is_last:
                return
            self._add_tilts()
            self._run(_PATHS)
        best, trust = (self.latest, self.excursions), 1.0
        for _ in range(_MOST_LONG_ROUNDS * (1 + is_last)):
            if self.latest.hits < _FEWEST_HITS or self.latest.fit < best[0].fit - 0.5:
                (self.latest, self.excursions), trust = best, trust / 4
            best = self.latest, self.excursions
            if self.latest.hits < _FEWEST_HITS:
                return
            goods = goods + 1 if self.latest.evenness > _EVEN_ENOUGH else 0
            if is_last and (goods > 1 or self._effort <= 0):
                return
            change, trust = _step(self.excursions.change, self.latest, trust), min(2 * trust, 1)
            self._refit(least_ratio=8)
            jumps = self.excursions.change.zone_factors / best[1].change.zone_factors
            self._set(zone_factors=change.zone_factors * jumps)
            self._set(tilt_factors=change.tilt_factors, slopes=change.slopes, extra_rate=change.extra_rate)
            if not is_last and (goods or self._effort <= 0):
                return
            self._run(_PATHS)

    def _add_tilts(self) -> None:
        """One for each variable that moves far, which applies as it does, and one for the rest."""
        states, origin = self.latest.last_states, self.excursions.origin
        reach = abs(states - origin[:, None])
        order = np.argsort(-reach.mean(axis=1), kind="stable")[:_MOST_TILTS]
        if len(far := order[reach[order].max(axis=1) >= 2]):
            slopes = np.zeros((len(far) + 1, len(origin) + 1))
            signs = np.where(states.mean(axis=1) < origin, -0.5, 0.5)[far]
            slopes[np.arange(len(far)), far], slopes[:-1, -1] = signs, -1 - signs * origin[far]
            rules = self.excursions.change.zone_factors.shape[1]
            self._set(slopes=slopes, tilt_factors=np.ones((len(slopes), rules)))

    def _refit(self, least_ratio: float = 0.0) -> None:
        """A transition keeps its factor unless its count is further than chance from its mean."""
        if not self.latest.hits:
            return
        factors, weights = self.excursions.change.zone_factors, _tempered(self.latest, 100)
        by_zone = self.latest.records[:, : 2 * factors.size].reshape(len(weights), len(factors), -1)
        # A zone's weights add up to its effective visitors, however little they add to the answer.
        own = weights[:, None] * by_zone.any(axis=2) + 1e-150
        own *= own.sum(axis=0) / (own**2).sum(axis=0)
        totals = np.einsum("pz,pzr->zr", own.astype(np.float32), by_zone).astype(float)
        counts, expected = np.split(totals, 2, axis=1)
        wanted = np.clip(expected, counts * (counts + 0.5) / (counts + 1), counts + 0.5)
        is_moved = (expected > 0) & (wanted > least_ratio * (expected + 0.2))
        ratios = np.divide(wanted, expected, out=np.ones_like(wanted), where=is_moved | (expected > 0) & (not least_ratio))
        factors = (factors * ratios).clip(1 / _WIDEST_FACTOR, _WIDEST_FACTOR)
        length = weights @ by_zone[:, :, : factors.shape[1]].sum(axis=(1, 2)) / weights.sum()
        self._set(zone_factors=factors, floor=0.3 / max(length, 2))
        self.excursions = replace(self.excursions, steps=1 + 3 * int(length > _LONG_PATH))


def _landmarks(goal: int, old: int) -> tuple[list[float], list[float]]:
    margin = min(goal, old, 20) / 2 - 0.5
    return [0, margin, goal - margin, goal], [0, margin, old - margin, old]


def _tempered(found: Round, enough: float) -> Floats:
    """The weights, flattened until they are worth `enough` paths: a fit to one is mere noise."""
    log_weights = found.log_weights - found.log_weights.max()
    weights, enough = np.exp(log_weights), min(enough, found.hits / 2)
    while weights.sum() ** 2 < enough * (weights @ weights):
        log_weights = log_weights * 0.8
        weights = np.exp(log_weights)
    return weights


def _step(change: Measure, found: Round, trust: float) -> Measure:
    """A natural gradient step, which moves a path's log density by `trust` in the mean square at most."""
    zones, paths = change.zone_factors.size, len(found.records)
    by_zone = found.records[:, : 2 * zones].reshape(paths, len(change.zone_factors), 2, -1)
    surprises = (by_zone[:, :, 0] - by_zone[:, :, 1]).reshape(paths, zones)
    gradients = np.hstack([surprises, found.records[:, 2 * zones :]], dtype=float)
    gradients -= gradients.mean(axis=0)
    rate_unit = math.sqrt(found.events) / (gradients[:, -1].std() or math.inf)  # a usual total rate
    gradients[:, -1] *= rate_unit
    weights, fisher = _tempered(found, found.hits / 5), gradients.T @ gradients / paths
    stiffness = np.tile(np.append(np.full(change.slopes.shape[1] - 1, SL), 0.3), len(change.slopes))
    stiffness = np.concatenate([np.ones(zones + change.tilt_factors.size), stiffness, [1]])
    ridge = np.diag(RIDGE * stiffness / paths / trust + 0.001 * np.diag(fisher))
    step = np.linalg.solve(fisher + ridge, weights / weights.sum() @ gradients)
    step = (step / math.sqrt(max(step @ fisher @ step / trust, 1))).clip(-1, 1)
    by_zone, by_tilt, by_slope = np.split(step[:-1], [zones, zones + change.tilt_factors.size])
    return change._replace(
        zone_factors=change.zone_factors * np.exp(by_zone).reshape(change.zone_factors.shape),
        tilt_factors=change.tilt_factors * np.exp(by_tilt).reshape(change.tilt_factors.shape),
        slopes=change.slopes + by_slope.reshape(change.slopes.shape),
        extra_rate=max(change.extra_rate + step[-1] * rate_unit, 0.0),
    )
DEBUG=False; SL=10; RIDGE=20
