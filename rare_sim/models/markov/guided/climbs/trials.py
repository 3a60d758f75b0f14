"""A trial of a value function: some recorded climbs, and the evidence that they give for a fit."""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.guided.climbs.fitting import Anchors, Evidence
from rare_sim.models.markov.guided.climbs.kernel import STRETCH_STEPS, WeightWindow
from rare_sim.models.markov.guided.climbs.paths import Paths, Starts
from rare_sim.models.markov.guided.climbs.residuals import Stretches
from rare_sim.numerics.arrays import Flags, Floats, Integers
from rare_sim.sampling.cross_entropy import Trial

_EVENTS = 2**18
_FEWEST_CLIMBS = 64
_MOST_CLIMBS = 256
_PATIENCE = 4  # times the events that a trial is expected to take
_LOST = WeightWindow(low=-30.0, aim=math.inf, high=math.inf)  # so low a promise ends a climb
_STRETCHES = 1000  # that are fitted
_WAYS = 300  # the states among them that anchor the fit
_WAY_WEIGHT = 0.1  # against the ends'
_CEILINGS = 200  # states of the climbs that missed
_CEILING_WEIGHT = 0.3  # against the ends', if all climbs missed
_LOG_OVERRATED = 3.0  # by which the value is lowered there
_VARIANCE_OF_STARTS = 0.3
_LEAST_SPREAD = 3.0
_GOAL_SPREAD = 0.3  # as a part of the goal


class ClimbTrial(NamedTuple):
    paths: Paths
    weights: Trial  # of the climbs from one cycle's marks, as if all cycles were alike
    events: float  # of a usual hit
    evidence: Evidence

    @property
    def variance(self) -> float:
        """Relative to the square of the mean, and with an allowance for that of the starts."""
        evenness = self.weights.evenness
        return 1 / evenness - 1 + _VARIANCE_OF_STARTS if evenness else math.inf


def run_trial(
    paths: Paths, stream: np.random.SeedSequence, score: float, bundle: int, events: float
) -> ClimbTrial:
    """Of climbs to this `score`, from bundles of so many cycles. A hit takes about `events`."""
    mark_stream, climb_stream, choosing = stream.spawn(3)
    count = int(np.clip(_EVENTS / events, _FEWEST_CLIMBS, _MOST_CLIMBS))
    marks = paths.marks(mark_stream, count, bundle)
    starts = Starts(marks.starts.states, marks.starts.log_weights - marks.log_importances)
    effort = _PATIENCE * max(_EVENTS, count * events)
    run = paths.climbs(climb_stream, starts, score, _LOST, int(effort / STRETCH_STEPS))
    memory = run.advance(effort).memory
    log_rewards = np.fmax(memory.log_rewards, -math.inf)  # NaN if unfinished
    is_hit = log_rewards > -math.inf
    if is_hit.any():
        events = float(np.median(memory.events[is_hit])) + 1
    random = np.random.default_rng(choosing)
    chosen = _chosen(paths, memory.more, log_rewards, random)
    ceilings = _ceilings(paths, memory.more, is_hit, random)
    log_importance = math.log(np.exp(marks.log_importances).mean())
    return ClimbTrial(
        paths=paths,
        weights=Trial(log_rewards + log_importance, transitions=None),
        events=events,
        evidence=_evidence(paths, memory.more, log_rewards, chosen, ceilings, events),
    )


def _chosen(paths: Paths, more: Any, log_rewards: Floats, random: np.random.Generator) -> Integers:
    """The stretches to fit. A climb that has lost its way must not crowd out the others."""
    stretches = more.stretches[: more.stretch_count[0]]
    features = paths.value.features(more.stretch_states[: len(stretches), :, 0], paths.goal)
    log_values = np.minimum(paths.value.logs(features), 0)
    promises = stretches["log_weight"] + log_values - paths.log_unit
    of_hits = log_rewards[log_rewards > -math.inf] - paths.log_unit
    usual = min(np.median(of_hits), 0) if len(of_hits) else _LOST.low
    chances = np.exp(np.minimum(promises - usual + 1, 0) / 2) * (stretches["steps"] > 0)
    by_path = np.bincount(stretches["path"], chances)
    most = 3 * np.median(by_path[by_path > 0])
    chances *= (most / np.maximum(by_path, most))[stretches["path"]]
    order = np.argsort(-chances / random.exponential(size=len(chances)), kind="stable")
    return order[: min(_STRETCHES, np.count_nonzero(chances))]


def _ceilings(paths: Paths, more: Any, is_hit: Flags, random: np.random.Generator) -> Anchors:
    """Where climbs went astray, the value is too high; and as a probability it is at most 1.

    Residuals cannot show this. A function that grows along the wrong queue may be harmonic too.
    """
    stretches = more.stretches[: more.stretch_count[0]]
    astray = np.flatnonzero((stretches["steps"] > 0) & ~is_hit[stretches["path"]])
    states = more.stretch_states[random.permutation(astray)[:_CEILINGS], :, 0]
    logs = paths.value.logs(paths.value.features(states, paths.goal))
    weight = _CEILING_WEIGHT * math.sqrt(1 - is_hit.mean())
    return _anchors(paths, states, np.minimum(logs, 0) - _LOG_OVERRATED, weight)


def _evidence(
    paths: Paths, more: Any, log_rewards: Floats, chosen: Integers, ceilings: Anchors, events: float
) -> Evidence:
    """Its squares are weighted so that they add up to about those of one climb."""
    stretches = more.stretches[chosen]
    states = more.stretch_states[chosen]
    firsts = states[:, :, 0]
    is_hit = log_rewards > -math.inf
    ways = np.flatnonzero(is_hit[stretches["path"]])[:_WAYS]
    ahead = log_rewards[stretches["path"][ways]] - stretches["log_weight"][ways]
    spreads = np.maximum(firsts.std(axis=0), _LEAST_SPREAD)
    return Evidence(
        stretches=Stretches(paths.goal, states, stretches["steps"].copy()),
        log_discounts=stretches["log_discount"],
        stretch_weights=np.full(len(chosen), math.sqrt(events / STRETCH_STEPS / len(chosen))),
        ends=_anchors(paths, more.states[is_hit], np.zeros(is_hit.sum()), weight=1.0),
        ways=_anchors(paths, firsts[ways], ahead, _WAY_WEIGHT),
        ceilings=ceilings,
        spreads=np.append(spreads, [_GOAL_SPREAD * paths.goal, 1]),
    )


def _anchors(paths: Paths, states: Floats, logs: Floats, weight: float) -> Anchors:
    weights = np.full(len(logs), weight / math.sqrt(max(len(logs), 1)))
    return Anchors(paths.value.features(states, paths.goal), logs, weights)
