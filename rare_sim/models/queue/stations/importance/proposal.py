"""Groups of regimes as the simulator's tables, with a first guess at how to mix them."""

import itertools
from collections.abc import Sequence

import numpy as np

from rare_sim.models.queue.stations.importance.regimes import Cause, Group
from rare_sim.models.queue.stations.simulator.mixture import (
    EARLY_LOOK,
    ENTRY,
    FIRST_ENTRY,
    LATE_LOOK,
    TAGGING,
    TIME_BINS,
    Mixture,
)
from rare_sim.models.queue.stations.simulator.rules import NONE
from rare_sim.models.queue.stations.simulator.tilts import BAND_EDGES, BINS, EDGES, Tilts
from rare_sim.numerics.arrays import Floats

PLAIN_END = 0.5  # the chance that an excursion without a tilt ends at a look
_ENTERED = {
    Cause.NOTHING: 0.1,
    Cause.OWN_SERVICE: 0.4,
    Cause.FROZEN_SERVICE: 0.25,
    Cause.LONG_SERVICE: 0.4,
    Cause.QUEUES: 0.25,
    Cause.QUEUES_AHEAD: 0.0,
}


def bins_of(factors: Floats) -> Floats:
    """From a row of factors for each table."""
    hazards = (factors * np.diff(EDGES)).cumsum(axis=1)
    columns = [
        np.broadcast_to(EDGES[:-1], factors.shape),
        np.pad(hazards[:, :-1], ((0, 0), (1, 0))),
        factors,
        np.log(factors),
    ]
    return np.stack(columns, axis=-1).reshape(-1, len(columns))


def tilts_of(groups: Sequence[Group], sources: int) -> Tilts:
    """The tables of delays are numbered group by group."""
    factors = [np.ones((0, BINS))]
    chances = [np.zeros(0)]
    log_ratios = [np.zeros(0)]
    regimes = sum(len(group.regimes) for group in groups)
    tables = np.full((regimes + 1, sources), NONE)
    rows = iter(tables)
    used_chances = 0
    for group in groups:
        numbers = dict(zip(group.factors, itertools.count(len(factors) - 1)))
        factors += group.factors.values()
        for regime, row in zip(group.regimes, rows, strict=False):
            row[list(regime.delays)] = [numbers[key] for key in regime.delays.values()]
            for source, (tilted, own) in regime.choices.items():
                row[source] = used_chances
                used_chances += len(own)
                chances.append(tilted.cumsum() / tilted.cumsum()[-1])
                log_ratios.append(np.log(tilted.clip(1e-300) / own.clip(1e-300)))
    charged_sources, charged_regimes = np.nonzero(tables.T != NONE)
    return Tilts(
        tables=tables,
        first_charges=charged_sources.searchsorted(np.arange(sources + 1)),
        charged_regimes=np.ascontiguousarray(charged_regimes),
        charged_tables=tables[charged_regimes, charged_sources],
        bins=bins_of(np.vstack(factors)),
        reaches=np.array([group.reach for group in groups for _ in group.factors], float),
        band_edges=BAND_EDGES,
        chances=np.concatenate(chances),
        log_ratios=np.concatenate(log_ratios),
    )


def first_mixture(groups: Sequence[Group], rarity: float) -> Mixture:
    """A hold-up moves only forward along the route. `rarity` is minus the log of the answer."""
    stages = np.array([group.stage for group in groups])
    causes = np.array([group.cause for group in groups])
    weights = np.array([group.weight for group in groups])
    is_filling = causes == Cause.QUEUES_AHEAD
    is_queue = (causes == Cause.QUEUES) | is_filling
    is_plain = causes == Cause.NOTHING
    ahead = stages - stages[:, None]  # of each column's group, from each row's
    alike = ((ahead == 0) & (causes == causes[:, None])) @ weights
    entered = np.array([_ENTERED[cause] for cause in causes]) * weights / alike
    queues_ahead = (ahead >= 0) * is_queue * weights * (1 - np.eye(len(groups)))

    moves = np.zeros((ENTRY + 1, len(groups), len(groups)))
    moves[EARLY_LOOK] = queues_ahead
    moves[LATE_LOOK] = (ahead == 0) * entered + 0.5 * _normalised(queues_ahead)
    moves[TAGGING] = moves[LATE_LOOK]
    on_arrival = (ahead == 0) * entered * np.where(is_queue, 10, 1)
    moves[ENTRY] = np.where(is_filling[:, None], on_arrival, (ahead == 1) * entered)
    leaves = np.zeros((FIRST_ENTRY + stages.max() + 1, len(groups)))
    leaves[EARLY_LOOK] = is_queue * queues_ahead.any(axis=1) / (2 * rarity + 10)
    leaves[TAGGING] = np.where(is_plain, 0.9, 0.2)
    leaves[LATE_LOOK:FIRST_ENTRY] = 0.03
    leaves[FIRST_ENTRY - TIME_BINS // 4 : FIRST_ENTRY, causes == Cause.FROZEN_SERVICE] = 0.15
    leaves[FIRST_ENTRY:] = stages - is_filling < np.arange(stages.max() + 1)[:, None]

    build_ups = np.where(weights < 0.5, np.minimum(4 * weights, rarity), rarity + 2)  # in log ratio
    starts = is_queue * weights
    starts[0] = max(0.3 * starts.sum(), 0.01)
    sizes = [len(group.regimes) for group in groups]
    return Mixture(
        groups=np.repeat(np.arange(len(groups)), sizes),
        first_regimes=np.cumsum([0, *sizes]),
        starts=starts / starts.sum(),
        ends=np.where(is_queue, 1 / (6 * build_ups + 4), PLAIN_END),
        leaves=leaves,
        moves=_normalised(moves),
        flows=np.zeros(0),
    )


def _normalised(weights: Floats) -> Floats:
    """Along the last axis, unless all are 0."""
    chances: Floats = weights / weights.sum(axis=-1, keepdims=True).clip(1e-300)
    return chances
