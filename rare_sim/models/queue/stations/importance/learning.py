"""A better proposal from what a pilot has counted.

This is a step of the cross-entropy method: each chance and each hazard rate moves towards how often
it came up on the way to late requests. Each keeps a part of its first guess, so that no cause is
forgotten for having been missed by a pilot.
"""

import math

import numpy as np

from rare_sim.models.queue.stations.importance.hazards import LEAST_FACTOR
from rare_sim.models.queue.stations.importance.proposal import PLAIN_END, bins_of
from rare_sim.models.queue.stations.simulator.branching import (
    COST,
    SQUARES,
    TRIES,
    WORTH,
    PilotCounts,
    Plan,
)
from rare_sim.models.queue.stations.simulator.mixture import EARLY_LOOK, FIRST_ENTRY, Mixture
from rare_sim.models.queue.stations.simulator.run import Run
from rare_sim.models.queue.stations.simulator.tilts import BAND_EDGES, BANDS, BINS, FACTOR, Tilts
from rare_sim.numerics.arrays import Flags, Floats

_FIRST_GUESS = 0.12  # its part in each chance
_PRIOR_PATHS = 3.0  # the weight of the last chances, in late requests
_PRIOR_ENDS = 12.0  # that of the last factors, in ends of delays
_LARGEST_CHANGE = 4.0
_LOOKS_BEYOND_USUAL = 4.0
_WORTH_ABOVE_CEILING = 0.06
_FEWEST_TAGS = 0.02  # against the bin that has most
_TAG_FALL = 0.6  # at most, for each unit of the log ratio
_SPREAD_OF_EXCURSIONS = 1.2  # their coefficient of variation, with any number of tags


def effective_hits(pilot: Run) -> float:
    """In excursions."""
    progress = pilot.progress
    squares = progress["squares"] + progress["own_total"] ** 2
    return float(progress["total"] ** 2 / squares) if progress["total"] else 0.0


def _per_hit(pilot: Run) -> float:
    """The factor that turns weights into numbers of late requests."""
    return effective_hits(pilot) / float(pilot.progress["total"])


def better_mixture(mixture: Mixture, first: Mixture, pilot: Run) -> Mixture:
    counts = pilot.branching.counts
    scale = _per_hit(pilot)

    def blended(hits: Floats, trials: Floats, last: Floats, guess: Floats) -> Floats:
        learned = (scale * hits + _PRIOR_PATHS * last) / (scale * trials + _PRIOR_PATHS)
        chances: Floats = (1 - _FIRST_GUESS) * learned + _FIRST_GUESS * guess
        return chances

    came, left = np.moveaxis(counts.leaves, -1, 0)
    leaves = blended(left, came, mixture.leaves, first.leaves)
    leaves[FIRST_ENTRY:] = first.leaves[FIRST_ENTRY:]
    moved = counts.moves.sum(axis=-1, keepdims=True)

    entries = counts.starts + counts.moves[EARLY_LOOK].sum(axis=0)
    usual_looks = 1 / (_LOOKS_BEYOND_USUAL * mixture.ends)
    looks = (scale * came[EARLY_LOOK] + _PRIOR_PATHS * usual_looks) / (
        scale * entries + _PRIOR_PATHS
    )
    # Where a regime tilts little, any length suits the late requests, so it must not keep growing.
    ends = np.clip(1 / (_LOOKS_BEYOND_USUAL * looks), first.ends / 2, PLAIN_END)
    return mixture._replace(
        starts=blended(
            counts.starts, counts.starts.sum(keepdims=True), mixture.starts, first.starts
        ),
        ends=np.where(first.ends == PLAIN_END, PLAIN_END, ends),
        leaves=leaves,
        moves=blended(counts.moves, moved, mixture.moves, first.moves),
    )


def better_tilts(tilts: Tilts, is_memoryless: Flags, pilot: Run) -> Tilts:
    """The age of a memoryless delay does not matter, so all its bands get one correction."""
    counts = _per_hit(pilot) * pilot.branching.counts.exposures.reshape(-1, BANDS, 2)
    counts[is_memoryless] = counts[is_memoryless].sum(axis=1, keepdims=True)
    ended, expected = np.moveaxis(counts + _PRIOR_ENDS, -1, 0)
    corrections = (ended / expected).clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    corrections[tilts.reaches > 0] = 1
    factors = tilts.bins[:, FACTOR].reshape(-1, BINS)
    factors = factors * np.repeat(corrections, np.diff(BAND_EDGES), axis=1)
    return tilts._replace(bins=bins_of(factors.clip(LEAST_FACTOR, 1 / LEAST_FACTOR)))


def better_plan(plan: Plan, pilot: Run) -> Plan:
    counts = pilot.branching.counts
    worth_above = counts.ratios[::-1, WORTH].cumsum()[::-1]
    highest = np.flatnonzero(worth_above >= _WORTH_ABOVE_CEILING * worth_above[0])[-1]
    mean = pilot.progress["total"] / pilot.progress["excursions"]
    return plan._replace(
        start_weights=_start_weights(plan, counts, _per_hit(pilot)),
        tags=_tags(plan, pilot),
        ceiling=float((highest + 1) * plan.bin_width),
        log_unit=plan.log_unit + math.log(mean),
    )


def _start_weights(plan: Plan, counts: PilotCounts, scale: float) -> Floats:
    last = plan.start_weights / plan.start_weights.sum()
    weights = scale * counts.start_intervals * (1 - _FIRST_GUESS)
    weights += (_PRIOR_PATHS + _FIRST_GUESS * scale * counts.start_intervals.sum()) * last
    relative: Floats = (weights / weights.max()).clip(1e-4)
    return relative


def _tags(plan: Plan, pilot: Run) -> Floats:
    """Neyman's allocation: the more where tags vary most, against their cost and an excursion's."""
    progress = pilot.progress
    ratios = pilot.branching.counts.ratios
    tries = ratios[:, TRIES].clip(1)
    costs = (ratios[:, COST] + progress["tag_events"] / tries.sum()) / (tries + 1)
    excursion_cost = (progress["events"] - progress["tag_events"]) / progress["excursions"]
    spread = _SPREAD_OF_EXCURSIONS * progress["total"] / progress["excursions"]
    tags = np.sqrt(ratios[:, SQUARES] / tries * excursion_cost / costs) / spread
    distances = abs(np.arange(len(tags)) - np.arange(len(tags))[:, None]) * plan.bin_width
    smoothed = (tags * _TAG_FALL**distances).max(axis=1)
    is_below = np.arange(len(tags)) < tags.argmax()
    floors = _FEWEST_TAGS * tags.max() * np.where(is_below, 1, 0.01)
    found: Floats = np.maximum(smoothed, floors)
    return found
