"""The changes of measure that a mixture is made of: one for each cause of a late request."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace

from rare_sim.models.queue.stations.importance import hazards
from rare_sim.models.queue.stations.importance.causes import Causes, Way
from rare_sim.models.queue.stations.importance.congestion import Congestion
from rare_sim.models.queue.stations.importance.regimes import (
    Cause,
    Group,
    Queues,
    Regime,
    RegimeWriter,
)
from rare_sim.models.queue.system import OF_ALL_ARRIVALS

_REACHES = (1.0, 0.92, 0.75)
_OWN_TILT_WITHIN = 1.25  # a queue whose decay is this near the least keeps its own tilt
_RELEVANT_WITHIN = 3.0  # and one beyond this adds little to the time
_MOST_SETS_OF_COPIES = 256


def groups_of(causes: Causes, strength: float) -> list[Group]:
    """The first tilts nothing. All tilts are `strength` times the theory's."""
    groups = []
    for stage, ways in enumerate(causes.stages):
        groups.append(Group(stage, Cause.NOTHING, regimes=[Regime()]))
        if causes.has_own_service:
            groups += _own_groups(causes, stage, ways, strength)
        groups += _queue_groups(causes, stage, ways, strength)
    return groups


def _parts(way: Way) -> list[Way]:
    """Those that suffice for a hold-up: one visit, or all that must be slow together."""
    together = tuple(delay for delay in way if delay.share < 1)
    return [(delay,) for delay in way if delay.share == 1] + [together] * bool(together)


def _own_groups(causes: Causes, stage: int, ways: list[Way], strength: float) -> list[Group]:
    decay = strength * causes.saddle[0]
    groups: dict[Hashable, Group] = {}

    def add(cause: Cause, way: Way, reach: float = 0.0) -> None:
        key = cause, reach, frozenset(Counter(causes.visit(delay.node) for delay in way).items())
        writer = RegimeWriter(causes, groups.setdefault(key, Group(stage, cause, reach=reach)))
        for delay in way:
            tilts = {Cause.FROZEN_SERVICE: math.inf, Cause.LONG_SERVICE: 0.0}
            writer.own_visit(delay.node, tilts.get(cause, decay * delay.share))
        if len(way) == 1 and is_interruptible(way):
            writer.interruptions(causes.visit(way[0].node).station, decay)

    def is_interruptible(part: Way) -> bool:
        stations = (causes.network.stations[causes.visit(delay.node).station] for delay in part)
        return any(station.interrupts for station in stations)

    def can_last(part: Way) -> bool:
        visits = [causes.visit(delay.node) for delay in part]
        times = [causes.horizon / causes.stretch(visit.station) / 2 for visit in visits]
        hazard = sum(hazards.hazard_at(x.service, t) for x, t in zip(visits, times, strict=True))
        return hazard < decay * causes.horizon + 3

    for way in ways:
        add(Cause.OWN_SERVICE, way)
    for part in filter(can_last, dict.fromkeys(part for way in ways for part in _parts(way))):
        if is_interruptible(part):
            add(Cause.FROZEN_SERVICE, part)
            continue
        is_last = stage + 1 == len(causes.stages) and part in ways
        for reach in _REACHES[:1] if is_last else _REACHES:
            add(Cause.LONG_SERVICE, part, reach)
    return list(groups.values())


def _queue_groups(causes: Causes, stage: int, ways: list[Way], strength: float) -> Iterator[Group]:
    nodes = sorted({delay.node for way in ways for delay in way})
    kinds = [Cause.QUEUES, Cause.QUEUES_AHEAD] if stage else [Cause.QUEUES]
    for copies in _slowed_stations(causes, ways):
        own_nodes = [node for node in nodes if causes.visit(node).station in copies]
        for congestion, weight in _tilted(causes, copies):
            congestion = congestion.times(strength)
            for cause, hastens in itertools.product(kinds, _ways_of_leaving(causes)):
                group = Group(stage, cause, weight, congestion.information_rate)
                for queues in _sets_of_copies(causes, copies):
                    writer = RegimeWriter(causes, group)
                    writer.others(congestion, queues)
                    writer.own_stay(congestion, queues, own_nodes, hastens)
                    if cause is Cause.QUEUES_AHEAD:
                        writer.own_approach(stage, strength * causes.saddle[0])
                yield group


def _ways_of_leaving(causes: Causes) -> tuple[bool, ...]:
    """Whether it helps the event along if the tagged request gives up sooner. Both may."""
    if causes.network.classes[causes.class_number].patience and causes.measure in OF_ALL_ARRIVALS:
        return False, True
    return (causes.measure == "abandonment",)


def _slowed_stations(causes: Causes, ways: list[Way]) -> list[dict[int, int]]:
    """Sets of stations, with the number of copies of each, whose queues can hold a request up."""
    found = {}
    for part in (part for way in ways for part in _parts(way)):
        visits = Counter(causes.visit(delay.node).station for delay in part)
        queued = [number for number in visits if not causes.network.stations[number].is_unlimited]
        copies = {number: causes.slowed_copies(number, visits[number]) for number in queued}
        one_each = {number: causes.slowed_copies(number) for number in queued}
        is_random = any(causes.network.stations[number].balance == "random" for number in queued)
        for one in (copies, one_each) if is_random else (copies,):
            found[tuple(sorted(one.items()))] = one
    return [copies for copies in found.values() if copies]


def _tilted(causes: Causes, copies: dict[int, int]) -> Iterator[tuple[Congestion, float]]:
    """Those that matter, each at the tilt that suits the whole route, and with a weight."""
    found = causes.congestions(copies)
    least = causes.saddle[0] if causes.has_own_service else min(one.decay for one in found)
    least = max(least, 1 / causes.horizon)
    for congestion in found:
        ratio = max(congestion.decay / least, 1.0)
        if ratio <= _OWN_TILT_WITHIN:
            yield congestion, 1.0
        elif ratio <= _RELEVANT_WITHIN:
            yield congestion.with_decay(least), 0.25 / (ratio - 1)
    if found[0].blocking:  # lower classes may be what fills the servers
        yield replace(found[0], counts_all=True).likeliest(), 0.5


def _sets_of_copies(causes: Causes, copies: dict[int, int]) -> list[Queues]:
    """If there are too many ways to choose them, all the copies are slowed at once."""
    every = {number: range(causes.network.stations[number].copies) for number in copies}
    count = math.prod(math.comb(len(every[number]), copies[number]) for number in copies)
    if count > _MOST_SETS_OF_COPIES and max(copies.values()) > 1:
        return [{number: tuple(every[number]) for number in copies}]
    choices = [itertools.combinations(every[number], copies[number]) for number in copies]
    return [dict(zip(copies, one, strict=True)) for one in itertools.product(*choices)]
