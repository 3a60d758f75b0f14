"""The proposal that theory suggests for a row, before any pilot."""

import math
from typing import NamedTuple

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.importance.causes import Causes
from rare_sim.models.queue.stations.importance.congestion import Congestion
from rare_sim.models.queue.stations.importance.groups import groups_of
from rare_sim.models.queue.stations.importance.proposal import first_mixture, tilts_of
from rare_sim.models.queue.stations.importance.regimes import Group
from rare_sim.models.queue.stations.network import Fork, Network, Visit
from rare_sim.models.queue.stations.simulator.branching import Plan
from rare_sim.models.queue.stations.simulator.mixture import TIME_BINS
from rare_sim.models.queue.stations.simulator.run import Proposal
from rare_sim.models.queue.stations.simulator.state import FORMS
from rare_sim.models.queue.system import TIMES
from rare_sim.numerics.arrays import Flags, Floats

_MOST_TABLE_ENTRIES = 2**23
_RATIO_BINS = 96
_NARROWEST_BIN = 0.75
_GAIN_BETWEEN_LOOKS = 0.7  # of the log ratio
_LEAST_LEADING_WEIGHT = 0.25  # of a group that the looks must keep up with
_TAGS_AT_A_LOOK = 0.3
_RAREST = 600.0
_LEAST_START_WEIGHT = 1e-4


class Guess(NamedTuple):
    proposal: Proposal
    is_memoryless: Flags  # by table


def first_guess(causes: Causes, subject: Subject, strength: float) -> Guess:
    """All tilts are `strength` times the theory's."""
    rules = causes.tables.rules
    sources = FORMS * rules.sources
    if (len(rules.nodes) + rules.stations["copies"].sum()) * sources > _MOST_TABLE_ENTRIES:
        raise OutOfReach("there are too many branches and copies for is")
    groups = groups_of(causes, strength)
    rarity = min(causes.log_rarity, _RAREST)
    plan = _plan(causes, subject, groups, ceiling=strength * rarity + 3)._replace(log_unit=-rarity)
    return Guess(
        Proposal(tilts_of(groups, sources), first_mixture(groups, rarity), plan),
        np.array([key in group.memoryless for group in groups for key in group.factors], bool),
    )


def _plan(causes: Causes, subject: Subject, groups: list[Group], ceiling: float) -> Plan:
    network = causes.tables.network
    one = network.classes[subject.class_number]
    rates = [x.information_rate for x in groups if x.weight >= _LEAST_LEADING_WEIGHT]
    shortest = min(causes.horizon / (5 * ceiling), 2 / causes.network.event_rate)
    spacing = max(_GAIN_BETWEEN_LOOKS / max([*rates, 3 / causes.horizon]), shortest)
    is_inserted = one.is_poisson or subject.measure == "tail" or not network.queued_part(one.route)
    offers = 1 if is_inserted else spacing * one.arrivals.rate
    return Plan(
        class_number=subject.class_number,
        is_inserted=is_inserted,
        unreachable_stage=_unreachable_stage(network, subject.class_number),
        horizon=causes.horizon,
        time_allowed=subject.level if subject.measure in TIMES else math.inf,
        early_spacing=spacing,
        late_spacing=causes.horizon / (2 * TIME_BINS),
        start_chance=1.0,
        start_weights=_start_weights(network, subject, causes.horizon),
        tag_weights=_tag_weights(network, subject),
        tags=np.full(_RATIO_BINS, _TAGS_AT_A_LOOK / offers),
        bin_width=max(1.5 * ceiling / _RATIO_BINS, _NARROWEST_BIN),
        ceiling=ceiling,
        log_unit=0.0,
    )


def _unreachable_stage(network: Network, class_number: int) -> int:
    """The last that has queues, if the request joins them all at once and keeps its place."""

    def keeps_place(step: Visit | Fork) -> bool:
        if isinstance(step, Fork):
            return all(len(branch) == 1 and keeps_place(branch[0]) for branch in set(step.branches))
        return not Congestion(network, class_number, {step.station: 1}, cap=0).overtaking

    route = network.queued_part(network.classes[class_number].route)
    return len(route) - keeps_place(route[-1]) if route else 0


def _tag_weights(network: Network, subject: Subject) -> Floats:
    """By interval. A request belongs to the one in which it arrives."""
    day = network.day
    if not day:
        return np.ones(1)
    weights = np.ones(len(day)) if subject.measure == "tail" else day.rates[subject.class_number]
    if subject.interval:
        weights = weights * (np.arange(1, len(day) + 1) == subject.interval)
    relative: Floats = weights / weights.max()
    return relative


def _start_weights(network: Network, subject: Subject, horizon: float) -> Floats:
    """They fall with the time by which an interval comes before the one that is asked about."""
    day = network.day
    if not day or not subject.interval:
        return np.ones(len(day or [0]))
    between = ((subject.interval - 1 - np.arange(len(day))) % len(day) - 1).clip(0)
    reach = 4 * max(horizon, *(flow.visit.service.mean for flow in network.flows[0]))
    weights: Floats = np.exp(-between * day.length / reach).clip(_LEAST_START_WEIGHT)
    return weights
