"""Changes of measure in compiled code, and the likelihood ratio of each, kept as the path unfolds.

A **regime** is one change of measure. It multiplies the hazard rate of some delays, by a factor
that depends on the hazard so far, and gives some choices other chances. A path is drawn under one
regime at a time, but every draw is charged to all the regimes that tilt its source.
"""

from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.stations.simulator.rules import NONE
from rare_sim.models.queue.stations.simulator.state import State
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import called, inlined

# A factor is constant in each bin of the hazard. The leading bits of a double number the bins.
_BIN_BITS = 48
_LOWEST = 2.0**-7
_LOWEST_BITS = int(np.float64(_LOWEST).view(np.int64))
BINS = 256
EDGES = np.append(0, (_LOWEST_BITS + (np.arange(BINS) << _BIN_BITS)).view(np.float64))
# Pilots learn one correction for each band of bins.
BAND_EDGES = EDGES.searchsorted([0, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, np.inf]).clip(0, BINS)
BANDS = len(BAND_EDGES) - 1
# The columns of a bin: its lower edge, the tilted hazard there, the factor and its logarithm.
EDGE, TILTED_HAZARD, FACTOR, LOG_FACTOR = range(4)


class Tilts(NamedTuple):
    """A table is a row of `bins` for a delay, and the start of some `chances` for a choice."""

    tables: Integers  # by regime and source; the last row is that of the model's own law
    first_charges: Integers  # by source, into the next two
    charged_regimes: Integers
    charged_tables: Integers
    bins: Floats
    reaches: Floats  # by table; if not 0, a tagged service lasts this share of the time left
    band_edges: Integers
    chances: Floats  # cumulative
    log_ratios: Floats  # of the chances, to the model's own


@inlined
def table_of(tilts: Tilts, state: State, source: int) -> int:
    return int(tilts.tables[np.uint64(state.head[0].regime), np.uint64(source)])


@inlined
def is_charged(tilts: Tilts, source: int) -> bool:
    return bool(tilts.first_charges[np.uint64(source)] < tilts.first_charges[np.uint64(source + 1)])


@inlined
def _bin_of(hazard: float) -> int:
    bits = int(np.float64(hazard).view(np.int64)) - _LOWEST_BITS
    return min(max((bits >> _BIN_BITS) + 1, 0), BINS - 1)


@inlined
def _tilted_hazard(tilts: Tilts, table: int, number: int, hazard: float) -> float:
    """`number` is the hazard's bin."""
    row = np.uint64(table * BINS + number)
    beyond = hazard - tilts.bins[row, EDGE]
    return float(tilts.bins[row, TILTED_HAZARD] + beyond * tilts.bins[row, FACTOR])


@inlined
def final_hazard(tilts: Tilts, table: int, known: float, exponential: float) -> float:
    """The hazard at which a delay ends under the table, if it has outlasted the `known` one."""
    if table == NONE:
        return known + exponential
    wanted = _tilted_hazard(tilts, table, _bin_of(known), known) + exponential
    row = np.uint64(table * BINS)
    half = np.uint64(BINS // 2)
    while half:
        row += half * np.uint64(tilts.bins[row + half, TILTED_HAZARD] <= wanted)
        half >>= np.uint64(1)
    beyond = (wanted - tilts.bins[row, TILTED_HAZARD]) / tilts.bins[row, FACTOR]
    return float(max(tilts.bins[row, EDGE] + beyond, known))


@called
def charge_delay(
    tilts: Tilts, state: State, source: int, low: float, high: float, has_ended: bool
) -> None:
    """For a delay that has lasted from one cumulative hazard to another."""
    low_bin = _bin_of(low)
    high_bin = _bin_of(high)
    for entry in range(tilts.first_charges[source], tilts.first_charges[source + 1]):
        table = tilts.charged_tables[np.uint64(entry)]
        tilted = _tilted_hazard(tilts, table, high_bin, high)
        tilted -= _tilted_hazard(tilts, table, low_bin, low)
        log_factor = tilts.bins[np.uint64(table * BINS + high_bin), LOG_FACTOR]
        regime = np.uint64(tilts.charged_regimes[np.uint64(entry)])
        state.log_gains[regime] += high - low - tilted + log_factor * has_ended
    if len(state.exposures) and table_of(tilts, state, source) != NONE:
        _expose(tilts, state, table_of(tilts, state, source), low, high, has_ended)


@inlined
def _expose(
    tilts: Tilts, state: State, table: int, low: float, high: float, has_ended: bool
) -> None:
    """Add to each band the ends that the table expects there, and any that has happened."""
    high_bin = _bin_of(high)
    reached = _tilted_hazard(tilts, table, _bin_of(low), low)
    for band in range(BANDS):
        place = 2 * (table * BANDS + band)
        beyond = tilts.band_edges[band + 1]
        if high_bin < beyond:
            state.exposures[place] += has_ended
            state.exposures[place + 1] += _tilted_hazard(tilts, table, high_bin, high) - reached
            return
        top = max(tilts.bins[table * BINS + beyond, TILTED_HAZARD], reached)
        state.exposures[place + 1] += top - reached
        reached = top


@inlined
def outcome_at(chances: Floats, uniform: float) -> int:
    """For cumulative chances."""
    outcome = 0
    while chances[np.uint64(outcome)] < uniform:
        outcome += 1
    return outcome


@inlined
def choose(tilts: Tilts, state: State, source: int, uniform: float, plain_outcome: int) -> int:
    """The outcome under the path's regime, given the one that the model's own law would give."""
    table = table_of(tilts, state, source)
    outcome = plain_outcome if table == NONE else outcome_at(tilts.chances[table:], uniform)
    for entry in range(tilts.first_charges[source], tilts.first_charges[source + 1]):
        log_ratio = tilts.log_ratios[tilts.charged_tables[entry] + outcome]
        state.log_gains[tilts.charged_regimes[entry]] += log_ratio
    return outcome
