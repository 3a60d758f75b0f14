"""A network as the tables that the simulator reads.

Every random quantity has a numbered **source**: the service of a step at one copy, the choice of
that copy, a class's next gap, and so on. A change of measure is stated source by source.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rare_sim.laws.arrivals import Markovian
from rare_sim.laws.distributions import Gamma
from rare_sim.laws.law import Law
from rare_sim.laws.tabulation import tabulated
from rare_sim.models.queue.stations.network import (
    BALANCERS,
    DISCIPLINES,
    Fork,
    Network,
    Route,
    Visit,
)
from rare_sim.models.queue.stations.stability import backlogged_visit, starvations
from rare_sim.numerics.arrays import Floats, Integers, record_type
from rare_sim.sampling.clocks.delays import Delays

FCFS, PRIORITY, PREEMPTIVE, SHARING = range(len(DISCIPLINES))
RANDOM, ROUND_ROBIN, LEAST_BUSY = range(len(BALANCERS))
NONE = -1  # in place of a number
FIXED_LAW, EXPONENTIAL_LAW = range(2)  # of the mean 1

# A step of a route. A fork has no station, and its branches begin at `Rules.branches`.
# `after` is the next step, and `fork` the one that it is inside. A step in no fork has a `stage`,
# its place in the route. The `source` of a service is that of the first copy.
#   is_starved  It drops its jobs, since they would pile up.
#   is_idle     It drops all but the tagged request, since from there on they meet no other.
#   is_awaited  No fork can end without it.
_NODE = record_type(
    "class_number station after fork stage first_branch branches needed law source "
    "inclusion_source copy_source is_starved is_idle is_awaited",
    "scale probability",
)
# At a `backlog` node, jobs are always waiting.
_STATION = record_type("first_queue copies balance discipline backlog", "servers places room")
# A Markovian class has a source of gaps and one of jumps for each of its phases.
_CLASS = record_type(
    "first_node gap_law gap_source phases first_phase jump_source patience_law patience_source "
    "first_logged beyond_logged",
    "patience_scale",
)


class Log(NamedTuple):
    """Requests to replay, class after class. A class's steps are columns, from its first node."""

    moments: Floats
    services: Floats
    patience: Floats


class Rules(NamedTuple):
    nodes: Any
    branches: Integers
    stations: Any
    classes: Any
    delays: Delays
    gap_scales: Floats  # a row for each class, by phase or by interval
    jumps: Floats  # a row for each phase: cumulative chances of silent jumps, and then of arrivals
    staff: Floats  # empty without a day
    interval_length: float
    repeats: bool
    sources: int
    log: Log


@dataclass
class Tables:
    """The rules, with the step that each of their nodes stands for."""

    network: Network
    steps: list[Visit | Fork] = field(default_factory=list)
    _nodes: list[dict[str, float]] = field(default_factory=list)
    _branches: list[int] = field(default_factory=list)
    _laws: dict[Law | None, int] = field(default_factory=lambda: {None: 0, Gamma(1, 1): 1})
    _sources: int = 0

    def __post_init__(self) -> None:
        network = self.network
        classes = _records(_CLASS, [self._class(number) for number in range(len(network.classes))])
        nodes = _records(_NODE, self._nodes)
        stations = _stations(network)
        self._mark_starved(nodes, stations)
        processes = [one.arrivals for one in network.classes]
        classes["first_phase"] = np.cumsum(classes["phases"]) - classes["phases"]
        day = network.day
        self.rules = Rules(
            nodes=nodes,
            branches=np.array(self._branches, np.int64),
            stations=stations,
            classes=classes,
            delays=tabulated(list(self._laws)),
            gap_scales=self._gap_scales(),
            jumps=_jumps([one for one in processes if isinstance(one, Markovian)]),
            staff=day.staff.astype(float) if day else np.zeros(0),
            interval_length=day.length if day else math.inf,
            repeats=not day or day.repeats,
            sources=self._sources,
            log=Log(np.zeros(0), np.zeros((0, 1)), np.zeros(0)),
        )

    def _new_sources(self, count: int) -> int:
        self._sources += count
        return self._sources - count

    def _law(self, law: Law) -> tuple[int, float]:
        """Its number and scale."""
        if law.is_exponential:
            return EXPONENTIAL_LAW, law.mean
        if not law.variance:
            return FIXED_LAW, law.mean
        return self._laws.setdefault(law, len(self._laws)), 1.0

    def _class(self, number: int) -> dict[str, float]:
        one = self.network.classes[number]
        arrivals = one.arrivals
        phases = arrivals.phases if isinstance(arrivals, Markovian) else 0
        patience_law, patience_scale = self._law(one.patience) if one.patience else (NONE, 0.0)
        return {
            "first_node": self._add_route(one.route, number, NONE),
            "gap_law": (
                EXPONENTIAL_LAW if isinstance(arrivals, Markovian) else self._law(arrivals.gap)[0]
            ),
            "gap_source": self._new_sources(max(phases, 1)),
            "phases": phases,
            "jump_source": self._new_sources(phases),
            "patience_law": patience_law,
            "patience_scale": patience_scale,
            "patience_source": self._new_sources(1),
        }

    def _add_route(self, route: Route, class_number: int, fork: int) -> int:
        """Returns its first node. The others follow that one."""
        first = len(self._nodes)
        outer = self._nodes[fork] if fork != NONE else None
        for place, step in enumerate(route):
            self.steps.append(step)
            self._nodes.append(
                {
                    "class_number": class_number,
                    "after": first + place + 1 if place + 1 < len(route) else NONE,
                    "fork": fork,
                    "stage": place if fork == NONE else NONE,
                    "is_awaited": not outer or outer["awaits_all"],
                    "probability": step.probability,
                    "inclusion_source": self._new_sources(1),
                }
            )
        for node, step in enumerate(route, first):
            if isinstance(step, Visit):
                self._nodes[node] |= self._visit(step)
                continue
            needs_all = step.needed == len(step.branches)
            self._nodes[node]["awaits_all"] = self._nodes[node]["is_awaited"] and needs_all
            heads = [self._add_route(branch, class_number, node) for branch in step.branches]
            self._nodes[node] |= {
                "station": NONE,
                "first_branch": len(self._branches),
                "branches": len(heads),
                "needed": step.needed,
            }
            self._branches += heads
        return first

    def _visit(self, visit: Visit) -> dict[str, float]:
        law, scale = self._law(visit.service)
        return {
            "station": visit.station,
            "law": law,
            "scale": scale,
            "source": self._new_sources(self.network.stations[visit.station].copies),
            "copy_source": self._new_sources(1),
        }

    def _mark_starved(self, nodes: Any, stations: Any) -> None:
        is_patient = np.array([one.patience is None for one in self.network.classes])
        for starvation in starvations(self.network):
            is_behind = nodes["class_number"] >= starvation.first
            is_there = nodes["station"] == starvation.station
            nodes["is_starved"] |= is_behind & is_there & is_patient[nodes["class_number"]]
            if visit := backlogged_visit(self.network, starvation):
                stations["backlog"][starvation.station] = self.steps.index(visit)

    def _gap_scales(self) -> Floats:
        network = self.network
        if network.day:
            with np.errstate(divide="ignore"):
                return 1 / network.day.rates
        scales = np.ones((len(network.classes), max(x.arrivals.phases for x in network.classes)))
        for row, one in zip(scales, network.classes, strict=True):
            if isinstance(one.arrivals, Markovian):
                row[: one.arrivals.phases] = -1 / one.arrivals.d0.diagonal()
            else:
                row[0] = self._law(one.arrivals.gap)[1]
        return scales


def jump_chances(process: Markovian) -> Floats:
    """A row for each phase: of silent jumps to each phase, and then of those with an arrival."""
    rates = np.hstack([process.silent, process.arriving])
    chances: Floats = rates / rates.sum(axis=1, keepdims=True)
    return chances


def _jumps(processes: list[Markovian]) -> Floats:
    width = 2 * max((process.phases for process in processes), default=1)
    rows = [np.zeros((0, width))]
    for process in processes:
        sums = jump_chances(process).cumsum(axis=1)
        rows.append(np.pad(sums / sums[:, -1:], ((0, 0), (0, width - sums.shape[1])), "edge"))
    return np.vstack(rows)


def _stations(network: Network) -> Any:
    records = _records(
        _STATION,
        [
            {
                "copies": station.copies,
                "balance": BALANCERS.index(station.balance),
                "discipline": FCFS
                if station.is_unlimited
                else DISCIPLINES.index(station.discipline),
                "backlog": NONE,
                "servers": station.servers,
                "places": station.places,
                "room": station.room,
            }
            for station in network.stations
        ],
    )
    records["first_queue"] = records["copies"].cumsum() - records["copies"]
    return records


def _records(layout: np.dtype[Any], rows: list[dict[str, float]]) -> Any:
    assert layout.names
    return np.array([tuple(row.get(name, 0) for name in layout.names) for row in rows], layout)


def without_idle_steps(tables: Tables) -> Rules:
    """For a run in which only the tagged request is counted."""
    network = tables.network
    nodes = tables.rules.nodes.copy()
    gap_scales = tables.rules.gap_scales.copy()
    for number, one in enumerate(network.classes):
        first = tables.rules.classes["first_node"][number]
        queued = len(network.queued_part(one.route))
        nodes["is_idle"][first + queued : first + len(one.route)] = True
        if not queued:
            gap_scales[number] = math.inf
    return tables.rules._replace(nodes=nodes, gap_scales=gap_scales)
