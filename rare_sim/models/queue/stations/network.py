"""Stations, classes and their routes, as the methods see them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rare_sim.laws.arrivals import Arrivals, Renewal
from rare_sim.laws.distributions import Gamma
from rare_sim.laws.law import Law
from rare_sim.numerics.arrays import Floats, Integers

DISCIPLINES = ("fcfs", "priority", "preemptive", "processor_sharing")
BALANCERS = ("random", "round_robin", "least_busy")


@dataclass(frozen=True)
class Station:
    """Each copy has so many `servers`, waiting `places`, and `room` in all. Any may be infinite."""

    name: str
    servers: float = 1
    copies: int = 1
    balance: str = "random"
    discipline: str = "fcfs"
    places: float = math.inf
    room: float = math.inf

    @property
    def is_unlimited(self) -> bool:
        return self.servers == math.inf

    @property
    def has_priorities(self) -> bool:
        return self.discipline in ("priority", "preemptive")

    @property
    def interrupts(self) -> bool:
        """Whether others can slow a service that has started."""
        return self.discipline in ("preemptive", "processor_sharing")

    @property
    def turns_away(self) -> bool:
        return min(self.places, self.room) < math.inf


@dataclass(frozen=True, eq=False)
class Visit:
    """A step of a route, at the station of this number. Like branches of a fork share one."""

    station: int
    service: Law
    probability: float = 1.0


@dataclass(frozen=True, eq=False)
class Fork:
    """A step whose branches run side by side, and which ends when the `needed` ones have."""

    branches: tuple["Route", ...]
    needed: int
    probability: float = 1.0


Route = tuple[Visit | Fork, ...]


@dataclass(frozen=True, eq=False)
class RequestClass:
    name: str
    arrivals: Arrivals
    route: Route
    patience: Law | None = None

    @property
    def is_poisson(self) -> bool:
        return isinstance(self.arrivals, Renewal) and self.arrivals.gap.is_exponential


@dataclass(frozen=True, eq=False)
class Timetable:
    """A day at a lone station. It has a row of arrival `rates` for each class."""

    length: float  # of an interval
    rates: Floats
    staff: Integers
    repeats: bool

    def __len__(self) -> int:
        return len(self.staff)


class Flow(NamedTuple):
    """The `rate` at which the class of this number makes a visit, over all of its copies."""

    class_number: int
    visit: Visit
    rate: float

    @property
    def work(self) -> float:
        return self.rate * self.visit.service.mean


@dataclass(frozen=True, eq=False)
class Network:
    """Classes are in order of priority. In a day, arrivals and servers are the day's means."""

    stations: tuple[Station, ...]
    classes: tuple[RequestClass, ...]
    day: Timetable | None = None

    @cached_property
    def flows(self) -> list[list[Flow]]:
        """By station, as they would be if every request were served."""
        found: list[list[Flow]] = [[] for _ in self.stations]
        for number, one in enumerate(self.classes):
            for visit, chance in visits(one.route):
                found[visit.station].append(Flow(number, visit, one.arrivals.rate * chance))
        return found

    @cached_property
    def loads(self) -> Floats:
        """A row for each station, with each class's share of its capacity."""
        loads = np.zeros((len(self.stations), len(self.classes)))
        for row, station, flows in zip(loads, self.stations, self.flows, strict=True):
            capacity = station.servers * station.copies
            for flow in flows:
                row[flow.class_number] += flow.work / capacity if capacity else math.inf
        return loads

    @cached_property
    def class_numbers(self) -> dict[str, int]:
        return {one.name: number for number, one in enumerate(self.classes)}

    @property
    def event_rate(self) -> float:
        """Arrivals and ends of service in a unit of time."""
        arrivals = sum(one.arrivals.rate for one in self.classes)
        return arrivals + sum(flow.rate for flows in self.flows for flow in flows)

    @cached_property
    def queued_event_rate(self) -> float:
        """Without the events after a request's last queue."""
        rate = 0.0
        for one in self.classes:
            if route := self.queued_part(one.route):
                rate += one.arrivals.rate * (1 + sum(chance for _, chance in visits(route)))
        return rate

    @property
    def turns_away(self) -> bool:
        return any(station.turns_away for station in self.stations)

    def queued_part(self, route: Route) -> Route:
        """Without the steps at its end that are all at unlimited servers."""
        while route and all(self.stations[x.station].is_unlimited for x, _ in visits(route[-1:])):
            route = route[:-1]
        return route

    def for_row(self, measure: str, level: float) -> "Network":
        """The network that a row is about: `loss` is blocking with room for `level` customers."""
        if measure != "loss":
            return self
        (station,) = self.stations
        return replace(self, stations=(replace(station, places=math.inf, room=level),))

    def steady(self, number: int | None) -> "Network":
        """For a day, with the rates and staff of the interval of this number, or the busiest."""
        if not self.day:
            return self
        means = [flow.visit.service.mean for flow in self.flows[0]]
        loads = means @ self.day.rates / self.day.staff.clip(0.5)
        interval = number - 1 if number else int(loads.argmax())
        (station,) = self.stations
        rates = self.day.rates[:, interval]
        rates = np.maximum(
            rates, 1e-3 * self.day.rates.mean(axis=1)
        )  # so that each class has a gap
        classes = [
            replace(one, arrivals=Renewal(Gamma(1, rate)))
            for one, rate in zip(self.classes, rates.tolist(), strict=True)
        ]
        staffed = replace(station, servers=max(int(self.day.staff[interval]), 1))
        return Network((staffed,), tuple(classes))


def visits(route: Route, chance: float = 1.0) -> Iterator[tuple[Visit, float]]:
    """Each visit of a route, with the chance that a request makes it."""
    for step in route:
        if isinstance(step, Visit):
            yield step, chance * step.probability
            continue
        for branch in step.branches:
            yield from visits(branch, chance * step.probability)
