"""A change of measure, stated source by source. Like ones form a group."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from rare_sim.laws.arrivals import Markovian
from rare_sim.laws.law import Law
from rare_sim.models.queue.stations.importance import hazards
from rare_sim.models.queue.stations.importance.causes import Causes
from rare_sim.models.queue.stations.importance.congestion import Congestion
from rare_sim.models.queue.stations.simulator.rules import NONE, jump_chances
from rare_sim.models.queue.stations.simulator.state import AHEAD, BEFORE, BEHIND, OWN
from rare_sim.models.queue.system import OF_ALL_ARRIVALS
from rare_sim.numerics.arrays import Floats

_LONG_ODDS = 19.0  # with which the tagged request goes where a regime holds it up
_APPROACH = 0.9  # of the tilt, so that a service on the way does not take all of the time
_MILDER = 0.3  # the tilt of those who interrupt a long service, against that of a backlog

Queues = Mapping[int, tuple[int, ...]]  # by station, some of its copies


class Cause(Enum):
    NOTHING = auto()
    OWN_SERVICE = auto()  # under an exponential tilt
    FROZEN_SERVICE = auto()  # which lasts until the regime is left
    LONG_SERVICE = auto()  # which reaches some way to the deadline, and cannot be interrupted
    QUEUES = auto()
    QUEUES_AHEAD = auto()  # which later arrivals fill while the request is still on its way there


@dataclass
class Regime:
    """By source: the key of a delay's table in the group, or a choice's tilted and own chances."""

    delays: dict[int, Hashable] = field(default_factory=dict)
    choices: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)


@dataclass
class Group:
    """Regimes that are alike but for their copies or branches. They share their tables."""

    stage: int
    cause: Cause
    weight: float = 1.0  # against the others of its cause
    information_rate: float = 0.0
    reach: float = 0.0  # of a long service, as a share of the time left
    regimes: list[Regime] = field(default_factory=list)
    factors: dict[Hashable, Floats] = field(default_factory=dict)
    memoryless: set[Hashable] = field(default_factory=set)


class RegimeWriter:
    """Adds a regime to a group, and states its tilts."""

    def __init__(self, causes: Causes, group: Group) -> None:
        self._causes = causes
        self._rules = causes.tables.rules
        self._group = group
        self._regime = Regime()
        group.regimes.append(self._regime)

    def _delay(
        self, form: int, source: int, key: Hashable, law: Law | None, factors: Floats
    ) -> None:
        """Without a `law`, the delay is exponential."""
        if law and not law.variance:
            return
        self._regime.delays[form * self._rules.sources + source] = form, key
        self._group.factors[form, key] = factors
        if not law or law.is_exponential:
            self._group.memoryless.add((form, key))

    def _choice(self, form: int, source: int, chances: Floats, factors: Floats) -> None:
        tilted = chances * factors
        self._regime.choices[form * self._rules.sources + source] = tilted / tilted.sum(), chances

    def _include(self, form: int, node: int, factor: float) -> None:
        chance = self._rules.nodes["probability"][node]
        if chance < 1 and factor != 1:
            source = self._rules.nodes["inclusion_source"][node]
            self._choice(form, source, np.array([chance, 1 - chance]), np.array([factor, 1]))

    def _send_to(self, form: int, node: int, copies: tuple[int, ...], factor: float) -> None:
        station = self._causes.network.stations[self._causes.visit(node).station]
        if station.balance == "random" and len(copies) < station.copies:
            factors = np.ones(station.copies)
            factors[list(copies)] = factor
            source = self._rules.nodes["copy_source"][node]
            self._choice(form, source, np.full(station.copies, 1 / station.copies), factors)

    def own_visit(self, node: int, tilt: float, copies: tuple[int, ...] = ()) -> None:
        """The tagged request goes there, and its service is tilted."""
        self._own_service(node, tilt, copies)
        while node != NONE:
            chance = self._rules.nodes["probability"][node]
            self._include(OWN, node, max(_LONG_ODDS * (1 - chance) / chance, 1))
            node = self._rules.nodes["fork"][node]

    def own_approach(self, stage: int, tilt: float) -> None:
        """Whatever time the tagged request takes on its way adds to the wait that it finds."""
        for ways in self._causes.stages[:stage]:
            for delay in ways[0] if len(ways) == 1 else ():
                self._own_service(delay.node, tilt * delay.share * _APPROACH, ())

    def _own_service(self, node: int, tilt: float, copies: tuple[int, ...]) -> None:
        """Tilted in time. An infinite tilt freezes it."""
        causes = self._causes
        visit = causes.visit(node)
        stretch = 1.0 if copies else causes.stretch(visit.station)
        factors = self._group.factors.get((OWN, visit))
        if not tilt:
            factors = hazards.flat(1)
        elif factors is None and tilt == math.inf:
            factors = hazards.frozen(visit.service, causes.horizon / stretch)
        elif factors is None:
            factors = hazards.tilted(visit.service, tilt * stretch, causes.horizon / stretch)
        for copy in copies or range(causes.network.stations[visit.station].copies):
            source = self._rules.nodes["source"][node] + copy
            self._delay(OWN, source, visit, visit.service, factors)

    def own_stay(
        self, congestion: Congestion, queues: Queues, nodes: list[int], hastens: bool
    ) -> None:
        """The tagged request joins the congested queues. If it `hastens`, it gives up sooner."""
        causes = self._causes
        visits = Counter(causes.visit(node).station for node in nodes)
        for node in nodes:
            number = causes.visit(node).station
            station = causes.network.stations[number]
            is_alone = visits[number] <= station.copies
            tilt = congestion.service_tilt(number)
            if is_alone:
                tilt = max(tilt, congestion.decay / max(len(queues), 1))
            is_shared = station.discipline == "processor_sharing"
            self.own_visit(node, math.inf if is_shared and is_alone else tilt, queues[number])
            odds = _LONG_ODDS * station.copies if visits[number] == 1 else 1
            self._send_to(OWN, node, queues[number], odds)
        patience = causes.network.classes[causes.class_number].patience
        if not patience:
            return
        if hastens:
            factors = hazards.tilted(patience, -max(congestion.decay, 0))
        elif causes.measure in OF_ALL_ARRIVALS or not causes.level:
            factors = hazards.flat(1)
        else:
            factors = hazards.frozen(patience, causes.horizon)
        source = self._rules.classes["patience_source"][causes.class_number]
        self._delay(OWN, source, "patience", patience, factors)

    def others(self, congestion: Congestion, queues: Queues) -> None:
        is_ahead = self._group.cause is Cause.QUEUES_AHEAD
        later = congestion.counted if is_ahead else congestion.overtaking
        for form, classes in ((BEFORE, congestion.counted), (BEHIND, later)):
            for number in classes:
                self._arrivals(form, number, congestion)
                self._services(form, number, congestion, queues)
                self._patience(form, number, congestion)
                self._choices(form, number, congestion, queues)
        for number in congestion.blocking:
            self._services(BEFORE, number, congestion, queues)
        for number in (*congestion.counted, *congestion.blocking):
            self._services(AHEAD, number, congestion.ahead, queues)
            self._patience(AHEAD, number, congestion)

    def interruptions(self, station: int, decay: float) -> None:
        """A service is likeliest to take long if it also gets less of the server."""
        causes = self._causes
        if causes.network.stations[station].copies > 1:
            return
        congestion, *_ = causes.congestions({station: 1})
        congestion = congestion.times(min(decay / max(congestion.decay, 1e-300), 1.0) * _MILDER)
        for number in congestion.overtaking:
            self._arrivals(BEHIND, number, congestion)
            self._services(BEHIND, number, congestion, {station: (0,)})

    def _nodes_at(self, class_number: int, queues: Queues) -> list[int]:
        nodes = self._rules.nodes
        is_there = np.isin(nodes["station"], list(queues))
        found: list[int] = np.flatnonzero(
            is_there & (nodes["class_number"] == class_number)
        ).tolist()
        return found

    def _services(self, form: int, number: int, congestion: Congestion, queues: Queues) -> None:
        for node in self._nodes_at(number, queues):
            visit = self._causes.visit(node)
            factors = self._group.factors.get((form, visit))
            if factors is None:
                tilt = congestion.service_tilt(visit.station)
                factors = hazards.tilted(visit.service, tilt, congestion.cap_of(visit))
            for copy in queues[visit.station]:
                source = self._rules.nodes["source"][node] + copy
                self._delay(form, source, visit, visit.service, factors)

    def _choices(self, form: int, number: int, congestion: Congestion, queues: Queues) -> None:
        on_the_way = set()
        for node in self._nodes_at(number, queues):
            visit = self._causes.visit(node)
            if self._causes.network.stations[visit.station].balance == "random":
                factor = math.exp(congestion.log_moment(visit))
                self._send_to(form, node, queues[visit.station], factor)
            while node != NONE:
                on_the_way.add(node)
                node = self._rules.nodes["fork"][node]
        for node in on_the_way:
            step = self._causes.tables.steps[node]
            if step.probability < 1:
                self._include(form, node, math.exp(min(congestion.log_step_factor(step), 30)))

    def _patience(self, form: int, number: int, congestion: Congestion) -> None:
        patience = self._causes.network.classes[number].patience
        if patience and number in congestion.counted:
            factors = hazards.flat(math.exp(-congestion.log_factor(number)))
            source = self._rules.classes["patience_source"][number]
            self._delay(form, source, (number, "patience"), patience, factors)

    def _arrivals(self, form: int, number: int, congestion: Congestion) -> None:
        one = self._causes.network.classes[number]
        of_class = self._rules.classes[number]
        arrivals = one.arrivals
        theta = congestion.gap_tilt(number)
        if not theta:
            return
        if not isinstance(arrivals, Markovian):
            is_poisson = one.is_poisson
            gap = arrivals.gap
            factors = (
                hazards.flat(1 + theta * gap.mean) if is_poisson else hazards.tilted(gap, -theta)
            )
            self._delay(form, of_class["gap_source"], (number, 0), gap, factors)
            return
        chances = jump_chances(arrivals)
        tilted = jump_chances(arrivals.tilt(theta)[0])
        for phase, leaving in enumerate((-arrivals.d0.diagonal()).tolist()):
            factors = hazards.flat(1 + theta / leaving)
            self._delay(form, of_class["gap_source"] + phase, (number, phase), None, factors)
            source = form * self._rules.sources + of_class["jump_source"] + phase
            self._regime.choices[source] = tilted[phase], chances[phase]
