"""What a run with excursions is given, and what it keeps beside the network's state."""

from typing import Any, NamedTuple

from rare_sim.models.queue.stations.simulator.mixture import (
    Mixture,
)
from rare_sim.numerics.arrays import Floats, Integers, record_type

# The path in hand: the plain run, an excursion, a tagged branch, or a late request on its way out.
PLAIN, EXCURSION, TAGGED, OVERDUE = range(4)
# Why it has stopped between two events.
LOOK, ARRIVAL, NEWS, NEW_FORMS, DEADLINE, BRANCH = range(6)
# What a pilot notes in each bin of the log ratio.
TRIES, COST, SQUARES, WORTH = range(4)

PROGRESS = record_type(
    "path events tags_left ratio_bin start_group start_interval excursion_start tag_start "
    "plain_words excursion_words first_words excursions excursion_events tag_events",
    "credit survival ceiling tag_weight hit_value total squares own_total",
)


class Plan(NamedTuple):
    """What is tagged, and how effort is spent. Weights are in units of exp(`log_unit`)."""

    class_number: int
    is_inserted: bool  # whether a request is added at a look, as Poisson arrivals allow
    unreachable_stage: int  # from which on later arrivals cannot hold the request up
    horizon: float
    time_allowed: float
    early_spacing: float  # the mean time between looks
    late_spacing: float
    start_chance: float
    start_weights: Floats  # by interval
    tag_weights: Floats  # by interval
    tags: Floats  # the mean number at a look, by bin of the log ratio
    bin_width: float
    ceiling: float  # above this log ratio, excursions are thinned out
    log_unit: float


class PilotCounts(NamedTuple):
    """What a pilot notes, with each late request counted by its weight. Other runs note nothing."""

    trail: Integers  # rows of an occasion, the path's group and its next one
    starts: Floats
    start_intervals: Floats
    leaves: Floats  # by occasion and group: how often it came, and how often the group was left
    moves: Floats
    exposures: Floats
    ratios: Floats


class Branching(NamedTuple):
    plan: Plan
    mixture: Mixture
    counts: PilotCounts
    progress: Any
    backups: Floats  # of the plain run, the excursion, and the first state of all
    outcomes: Floats  # by block
