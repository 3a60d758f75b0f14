"""The law of a leap: several events of a two-node tandem, drawn at once while its rates are fixed.

Over k events, a queue of k or more is never idle. So the law of a leap depends only on k and on the
two queue lengths, cut off at k. Its outcome counts the moves of each kind and the events during
which each server was idle, which is all that the likelihood ratio needs. `pair.py` draws the leaps.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.jackson.network import TandemRates
from rare_sim.models.jackson.tilt import Zone
from rare_sim.numerics.arrays import Flags, Floats, Integers
from rare_sim.sampling.alias import AliasTable, alias_table

SHORT = 8  # the most events in a short leap, which can start anywhere
LONG = 16  # the events in a long leap, which needs as many customers in one of the queues
BASE = SHORT + 1  # of a short leap's row, whose digits run from 0 to SHORT
LONG_ROW = BASE**3 + LONG  # that of a long leap with both queues long
ROWS_PER_ZONE = LONG_ROW + LONG + 1

# A drawn outcome is one word. Its low fields hold each queue's gain plus LONG, and the
# number of events. The bits above them index `LeapTable.log_ratios`.
GAIN_BITS = 6
EVENTS_BITS = 5
FIRST_GAIN_SHIFT = 0
SECOND_GAIN_SHIFT = GAIN_BITS
EVENTS_SHIFT = 2 * GAIN_BITS
INDEX_SHIFT = EVENTS_SHIFT + EVENTS_BITS

_WORD_BITS = 32
_RATIO_DECIMALS = 12  # log ratios that differ by less differ by rounding alone
# Whether an arrival, a service at node 1 and a service at node 2 can happen.
_POSSIBLE_MOVES = np.array(
    [
        [1, 1, 1],  # while both servers are busy
        [1, 0, 1],  # while server 1 is idle
        [1, 1, 0],  # while server 2 is idle
    ]
)
_LOG_OF_ZERO = -1e5  # finite, so that a count of 0 times this is 0


class LeapTable(NamedTuple):
    """Each zone has ROWS_PER_ZONE rows. The lengths of the queues are cut off at k.

    A short leap's row has three digits in base BASE: k and the two lengths. With k = 0 nothing
    moves. A long leap's row is LONG_ROW plus the first length less the second.
    """

    moves: AliasTable
    log_ratios: Floats  # the log likelihood ratio of each outcome; empty without a tilt


class _Outcomes(NamedTuple):
    """Outcomes of leaps, as parallel arrays. No field exceeds LONG."""

    first_start: Integers  # the length of queue 1 before the leap
    second_start: Integers
    arrivals: Integers
    first_services: Integers
    second_services: Integers
    first_idle: Integers  # the events during which server 1 was idle
    second_idle: Integers

    @property
    def events(self) -> Integers:
        return self.arrivals + self.first_services + self.second_services

    @property
    def first_gain(self) -> Integers:
        return self.arrivals - self.first_services

    @property
    def second_gain(self) -> Integers:
        return self.first_services - self.second_services

    def where(self, is_kept: Flags) -> "_Outcomes":
        return _Outcomes._make(field[is_kept] for field in self)


class _Leaps(NamedTuple):
    """Every outcome of every leap, as parallel arrays. Nothing here depends on the rates."""

    rows: Integers  # within a zone
    words: Integers  # the low fields of the drawn word
    orderings: Floats  # the number of event sequences with this outcome
    kinds: Integers  # the outcome's row of `exponents`, which many share
    exponents: Integers  # of each of `_log_factors`, in the probability of one ordering


def leap_table(zones: Sequence[Zone]) -> LeapTable:
    """The law of every leap under each zone's tilted rates, and its likelihood ratios.

    Outcomes with the same end and the same ratio are merged, so that the rows fit the cache.
    """
    leaps = _all_leaps()
    entries = []
    log_ratios = np.empty(0)
    for number, zone in enumerate(zones):
        log_factors = _log_factors(zone.tilted)
        own_ratios = leaps.exponents @ (_log_factors(zone.original) - log_factors)
        distinct, indices = np.unique(own_ratios.round(_RATIO_DECIMALS), return_inverse=True)
        words = leaps.words | (len(log_ratios) + indices[leaps.kinds]) << INDEX_SHIFT
        keys, merged_into = np.unique(leaps.rows << _WORD_BITS | words, return_inverse=True)
        rows, words = divmod(keys, 1 << _WORD_BITS)
        probabilities = leaps.orderings * np.exp(leaps.exponents @ log_factors)[leaps.kinds]
        merged = np.bincount(merged_into, probabilities)
        entries.append((number * ROWS_PER_ZONE + rows, words, merged))
        log_ratios = np.append(log_ratios, distinct)
    assert len(log_ratios) << INDEX_SHIFT <= 1 << _WORD_BITS
    return LeapTable(alias_table(entries), log_ratios if log_ratios.any() else np.empty(0))


def _log_factors(matrix: Floats) -> Floats:
    """The logs of the three rates, and of one over the total rate in each of `_POSSIBLE_MOVES`.

    An event has the probability rate / total rate, so a sequence's is a product of these factors.
    """
    rates = np.array(TandemRates.of(matrix))
    totals = _POSSIBLE_MOVES @ rates
    log_rates, log_totals = np.log(np.maximum([rates, totals], 1e-300) / rates.max())
    return np.append(np.where(rates > 0, log_rates, _LOG_OF_ZERO), -log_totals)


@functools.cache
def _all_leaps() -> _Leaps:
    """List the outcomes of every leap, by adding one event at a time."""
    parts = []
    outcomes, orderings = _before_any_event(*divmod(np.arange(BASE**2), BASE))
    for events in range(BASE):
        if events:
            outcomes, orderings = _after_one_more_event(outcomes, orderings)
        is_needed = (outcomes.first_start <= events) & (outcomes.second_start <= events)
        rows = (events * BASE + outcomes.first_start) * BASE + outcomes.second_start
        parts.append((rows[is_needed], orderings[is_needed], *outcomes.where(is_needed)))
    leads = np.arange(-LONG, LONG + 1)
    outcomes, orderings = _before_any_event(LONG + leads.clip(max=0), LONG - leads.clip(min=0))
    for _ in range(LONG):
        outcomes, orderings = _after_one_more_event(outcomes, orderings)
    parts.append((LONG_ROW + outcomes.first_start - outcomes.second_start, orderings, *outcomes))
    rows, orderings, *fields = map(np.concatenate, zip(*parts, strict=True))
    return _leaps_of(rows, _Outcomes._make(fields), orderings)


def _before_any_event(first_start: Integers, second_start: Integers) -> tuple[_Outcomes, Floats]:
    zero = np.zeros_like(first_start)
    outcomes = _Outcomes(
        first_start,
        second_start,
        arrivals=zero,
        first_services=zero,
        second_services=zero,
        first_idle=zero,
        second_idle=zero,
    )
    return outcomes, np.ones(len(zero))


def _after_one_more_event(outcomes: _Outcomes, orderings: Floats) -> tuple[_Outcomes, Floats]:
    """The distinct outcomes one event later, and the number of event sequences that give each."""
    is_first_busy = outcomes.first_start + outcomes.first_gain > 0
    is_second_busy = outcomes.second_start + outcomes.second_gain > 0
    is_empty = ~is_first_busy & ~is_second_busy
    waited = outcomes._replace(
        first_idle=outcomes.first_idle + np.where(is_first_busy, 0, 1),
        second_idle=outcomes.second_idle + np.where(is_second_busy, 0, 1),
    )
    branches = [
        (outcomes, is_empty),  # a path that has emptied the network is over
        (waited._replace(arrivals=waited.arrivals + 1), ~is_empty),
        (waited._replace(first_services=waited.first_services + 1), is_first_busy),
        (waited._replace(second_services=waited.second_services + 1), is_second_busy),
    ]
    # Written as one number each, equal outcomes are quick to merge.
    shape = (LONG + 1,) * len(outcomes)
    keys = [np.ravel_multi_index(after.where(can_happen), shape) for after, can_happen in branches]
    counts = [orderings[can_happen] for _, can_happen in branches]
    distinct, merged_into = np.unique(np.concatenate(keys), return_inverse=True)
    merged_counts = np.bincount(merged_into, np.concatenate(counts)).astype(float)
    return _Outcomes._make(np.unravel_index(distinct, shape)), merged_counts


def _leaps_of(rows: Integers, outcomes: _Outcomes, orderings: Floats) -> _Leaps:
    words = (outcomes.first_gain + LONG) << FIRST_GAIN_SHIFT
    words |= (outcomes.second_gain + LONG) << SECOND_GAIN_SHIFT
    words |= outcomes.events << EVENTS_SHIFT
    both_busy = outcomes.events - outcomes.first_idle - outcomes.second_idle
    moves = [outcomes.arrivals, outcomes.first_services, outcomes.second_services]
    exponents = [*moves, both_busy, outcomes.first_idle, outcomes.second_idle]
    shape = (LONG + 1,) * len(exponents)
    distinct, kinds = np.unique(np.ravel_multi_index(exponents, shape), return_inverse=True)
    return _Leaps(rows, words, orderings, kinds, np.column_stack(np.unravel_index(distinct, shape)))
