"""From the parameters of `stations`, or of a `queue` with classes, to a network."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from rare_sim.laws.arrivals import Renewal
from rare_sim.laws.distributions import Gamma
from rare_sim.models.queue.arrivals import Arrivals
from rare_sim.models.queue.classes import Customers
from rare_sim.models.queue.parameters import QueueParameters
from rare_sim.models.queue.stations.network import (
    Fork,
    Network,
    RequestClass,
    Route,
    Station,
    Timetable,
    Visit,
)
from rare_sim.models.queue.stations.parameters import StationsParameters, Step
from rare_sim.models.queue.system import arrivals_of
from rare_sim.models.validation.times import Time, law_of


@dataclass
class Blueprint:
    """A network, in which a log of arrivals is Poisson, and the spec's times behind it."""

    network: Network = field(init=False)
    arrivals: list[Arrivals] = field(default_factory=list)
    patience: list[Time | None] = field(default_factory=list)
    services: dict[Visit, Time] = field(default_factory=dict)
    opens: str | None = None

    @classmethod
    def of_stations(cls, parameters: StationsParameters) -> Self:
        self = cls()
        stations = []
        for name, one in parameters.stations.items():
            if one.servers == "unlimited":
                stations.append(Station(name, math.inf))
            else:
                stations.append(Station(name, one.servers, one.copies, one.balance, one.discipline))
        classes = []
        for name, requests in parameters.classes.items():
            route = self._route(requests.route, list(parameters.stations))
            classes.append(RequestClass(name, arrivals_of(requests.arrivals), route))
            self.arrivals.append(requests.arrivals)
            self.patience.append(None)
        self.network = Network(tuple(stations), tuple(classes))
        return self

    @classmethod
    def of_queue(cls, parameters: QueueParameters) -> Self:
        """Its one station has no name, nor has the one class of a queue without classes."""
        self = cls(opens=parameters.opens)
        day = _timetable(parameters)
        given: Mapping[str, Customers | QueueParameters] = {"": parameters}
        given = parameters.classes or given
        classes = []
        for number, (name, one) in enumerate(given.items()):
            visit = self._visit(0, one.service, 1.0)
            patience = law_of(one.patience) if one.patience else None
            process = _mean_arrivals(day, number) if day else arrivals_of(one.arrivals)
            classes.append(RequestClass(name, process, (visit,), patience))
            self.arrivals.append(one.arrivals)
            self.patience.append(one.patience)
        station = Station(
            name="",
            servers=float(day.staff.mean()) if day else parameters.server_count,
            discipline=parameters.discipline or "fcfs",
            places=math.inf if parameters.waiting_places is None else parameters.waiting_places,
        )
        self.network = Network((station,), tuple(classes), day)
        return self

    def _visit(self, station: int, service: Time, probability: float) -> Visit:
        visit = Visit(station, law_of(service), probability)
        self.services[visit] = service
        return visit

    def _route(self, steps: Sequence[Step], stations: list[str]) -> Route:
        route: list[Visit | Fork] = []
        for step in steps:
            probability = step.probability or 1.0
            if step.station is not None and step.service:
                route.append(self._visit(stations.index(step.station), step.service, probability))
                continue
            branches: list[Route] = []
            alike: dict[str, Route] = {}
            for branch in step.branches:
                key = repr([one.as_data() | {"count": None} for one in branch])
                alike[key] = alike.get(key) or self._route(branch, stations)
                branches += [alike[key]] * (branch[0].count or 1)
            route.append(Fork(tuple(branches), step.wait_for or len(branches), probability))
        return tuple(route)


def _timetable(parameters: QueueParameters) -> Timetable | None:
    if not parameters.interval:
        return None
    return Timetable(
        length=parameters.interval,
        rates=parameters.day.counts / parameters.interval,
        staff=np.array(parameters.day.staff, np.int64),
        repeats=parameters.start is None,
    )


def _mean_arrivals(day: Timetable, class_number: int) -> Renewal:
    return Renewal(Gamma(1, float(day.rates[class_number].mean())))
