"""The `parameters` of `stations`, as a spec gives them. Units have become seconds by now."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

from rare_sim.models.queue import logs, units
from rare_sim.models.queue.arrivals import Arrivals
from rare_sim.models.queue.classes import CLASSES, Discipline, Name, class_notices
from rare_sim.models.queue.parameters import Servers
from rare_sim.models.validation.fields import Count, Positive, Text, faults_within
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.parameters import ModelParameters
from rare_sim.models.validation.section import (
    Before,
    Either,
    Invalid,
    Limits,
    Section,
    Where,
    suggestion,
)
from rare_sim.models.validation.times import Time
from rare_sim.results.rows import Part

_MOST_STEPS = 10_000  # of a route, with each of its like branches counted
_MOST_COPIES = 10_000
_DEEPEST = 8
_EXAMPLE_STEP = "{station: app, service: {distribution: exponential, mean: 0.1}}"


def _servers_or_unlimited(value: Any) -> Any:
    if isinstance(value, str) and value.lower() != "unlimited":
        raise Invalid(f"{value!r} is not a number of servers; give a whole number, or unlimited")
    return value.lower() if isinstance(value, str) else value


class Station(Section):
    """Each of the `copies` has its own queue, and so many `servers`."""

    servers: Annotated[
        Servers | Literal["unlimited"],
        Either(lambda value: isinstance(value, str)),
        Before(_servers_or_unlimited),
    ] = 1
    copies: Annotated[Count, Limits(le=_MOST_COPIES)] = 1
    balance: Literal["random", "round_robin", "least_busy"] = "random"
    discipline: Discipline = "fcfs"


class Step(Section):
    """A `service` at a `station`, or `parallel` branches, each a step or a list of steps.

    The request goes on when all branches have ended, or as many as it should `wait_for`. A branch
    stands for `count` like ones. A step is left out unless its `probability` comes up.
    """

    station: Text | None = None
    service: Time | None = None
    parallel: "Branches | None" = None
    wait_for: Count | None = None
    count: Annotated[Count, Limits(le=_MOST_STEPS)] | None = None
    probability: Annotated[Positive, Limits(le=1)] | None = None

    @property
    def branches(self) -> list[list["Step"]]:
        """As they were written, without their counts."""
        return [one if isinstance(one, list) else [one] for one in self.parallel or []]

    @property
    def width(self) -> int:
        """The number of its branches."""
        return sum(branch[0].count or 1 for branch in self.branches)

    def check(self) -> None:
        self.require_form(("station", "service"), ("parallel",))
        if self.parallel is None and self.wait_for:
            raise Invalid("goes only with parallel; move it beside that key", "wait_for")
        if self.parallel is not None and not (self.parallel and all(self.branches)):
            raise Invalid(f"has an empty list; give steps like {_EXAMPLE_STEP}", "parallel")
        for place, branch in enumerate(self.branches):
            with faults_within("parallel", place):
                _refuse_counts(branch, first=1)
        if (self.wait_for or 0) > self.width:
            fault = f"there are only {self.width} branches"
            raise Invalid(f"{fault}; give a number from 1 to {self.width}", "wait_for")


def _as_branches(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


Branch = Annotated[Step | list[Step], Either(lambda value: isinstance(value, list))]
Branches = Annotated[list[Branch], Before(_as_branches, accepts=list[Branch] | Step)]


def _refuse_counts(route: Sequence[Step], first: int) -> None:
    for place, step in enumerate(route[first:], first):
        if step.count:
            remedy = "put it in the first step of a branch of parallel"
            raise Invalid(f"this repeats a parallel branch; {remedy}", place, "count")


def steps_of(route: Sequence[Step], where: Where = ()) -> Iterator[tuple[Where, Step]]:
    """Every step as it was written, with its place."""
    for place, step in enumerate(route):
        yield from _with_inner_steps(step, (*where, place))


def _with_inner_steps(step: Step, where: Where) -> Iterator[tuple[Where, Step]]:
    yield where, step
    for number, branch in enumerate(step.parallel or []):
        if isinstance(branch, list):
            yield from steps_of(branch, (*where, "parallel", number))
        else:
            yield from _with_inner_steps(branch, (*where, "parallel", number))


def _size(route: Sequence[Step]) -> int:
    inner = (branch for step in route for branch in step.branches)
    return len(route) + sum((branch[0].count or 1) * _size(branch) for branch in inner)


class Requests(Section):
    """A class of `stations`."""

    arrivals: Arrivals
    route: list[Step]

    def check(self) -> None:
        if not self.route:
            raise Invalid(f"the route is empty; give it a step, like {_EXAMPLE_STEP}", "route")
        with faults_within("route"):
            _refuse_counts(self.route, first=0)
        for key in ("counts", "period"):
            if getattr(self.arrivals, key) is not None:
                remedy = "give a rate, or use the model queue, which takes classes too"
                raise Invalid(f"stations have no day of intervals; {remedy}", "arrivals", key)
        for where, _ in steps_of(self.route, ("route",)):
            if where.count("parallel") > _DEEPEST:
                raise Invalid(f"is inside over {_DEEPEST} parallel steps; flatten them", *where)
        if _size(self.route) > _MOST_STEPS:
            raise Invalid(f"has over {_MOST_STEPS:,} steps; give fewer branches", "route")

    @property
    def _readings(self) -> dict[Where, dict[str, Time]]:
        """Each measured service is read beside the arrivals, so that their rows pair up."""
        found: dict[Where, dict[str, Time]] = {}
        for where, step in steps_of(self.route, ("route",)):
            if step.service and step.service.file:
                found[where] = {"arrivals": self.arrivals, "service": step.service}
        return found or {(): {"arrivals": self.arrivals}}

    def read_files(self, files: Files | None) -> None:
        for where, times in self._readings.items():
            try:
                logs.read(times, files)
            except Invalid as fault:
                raise _placed(fault, where) from None

    def notices(self) -> list[str]:
        return [line for times in self._readings.values() for line in logs.notices(times)]

    def warnings(self) -> Iterator[Invalid]:
        for where, times in self._readings.items():
            yield from (_placed(doubt, where) for doubt in logs.warnings(times))


def _placed(fault: Invalid, step: Where) -> Invalid:
    return Invalid(str(fault), *step, *fault.where) if fault.where[0] == "service" else fault


_Station = Annotated[Station, Before(lambda value: value or {}, accepts=Station | None)]


class StationsParameters(ModelParameters):
    """The `classes` are in order of priority."""

    stations: Annotated[dict[Name, _Station], Limits(min_length=1, max_length=1000)]
    classes: Annotated[dict[Name, Requests], CLASSES]

    def check(self) -> None:
        for where, step in self._steps():
            if step.station is not None and step.station not in self.stations:
                remedy = suggestion(step.station, self.stations)
                raise Invalid(f"there is no station {step.station!r}; {remedy}", *where, "station")
        if sum(one.copies for one in self.stations.values()) > 10 * _MOST_COPIES:
            raise Invalid(f"have over {10 * _MOST_COPIES:,} copies in all; give fewer", "stations")

    def _steps(self) -> Iterator[tuple[Where, Step]]:
        for name, one in self.classes.items():
            yield from steps_of(one.route, ("classes", name, "route"))

    @property
    def parts(self) -> list[Part]:
        return [Part(name) for name in self.classes]

    def notices(self) -> list[str]:
        return class_notices(self.classes)

    def warnings(self) -> Iterator[Invalid]:
        visited = {step.station for _, step in self._steps()}
        for name in self.stations:
            if name not in visited:
                yield Invalid(
                    "no route visits it; add a step there, or remove it", "stations", name
                )
        for name, one in self.classes.items():
            for doubt in one.warnings():
                yield Invalid(str(doubt), "classes", name, *doubt.where)

    @classmethod
    def without_units(cls, spec: dict[str, Any]) -> dict[str, Any]:
        return units.in_seconds(spec)
