"""The `parameters` of `queue`, as a spec gives them. Units have become seconds by now."""

import functools
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import Field

from rare_sim.models.queue import logs, units
from rare_sim.models.queue.arrivals import OF_A_DAY, Arrivals, is_mapping
from rare_sim.models.queue.classes import CLASSES, Customers, Discipline, Name, class_notices
from rare_sim.models.queue.day.forecast import ClockTime, Column, moments_of, parts_of
from rare_sim.models.queue.day.profile import MOST_SERVERS, Profile, profile_of
from rare_sim.models.validation.fields import Count, Whole
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.parameters import ModelParameters
from rare_sim.models.validation.section import Either, Invalid, Limits, Where
from rare_sim.models.validation.times import Amount, Time
from rare_sim.numerics.arrays import Floats
from rare_sim.results.rows import Part

_Staff = Annotated[list[Annotated[Whole, Limits(le=MOST_SERVERS)]], OF_A_DAY]
_Schedule = Annotated[_Staff | Column, Either(is_mapping)]
Servers = Annotated[Count, Limits(le=MOST_SERVERS)]


class QueueParameters(ModelParameters):
    """Without `waiting_places` there is no limit, and without `patience` nobody leaves.

    `classes` take the place of `arrivals`, `service` and `patience`.
    """

    given_arrivals: Arrivals | None = Field(None, alias="arrivals")
    given_service: Time | None = Field(None, alias="service")
    classes: Annotated[dict[Name, Customers], CLASSES] | None = None
    servers: Annotated[Servers | _Schedule, Either(lambda x: isinstance(x, list | dict))] = 1
    discipline: Discipline | None = None
    waiting_places: Annotated[Whole, Limits(le=10**15)] | None = None
    patience: Time | None = None
    interval: Amount | None = None
    start: Literal["empty"] | None = None
    opens: ClockTime | None = None

    @property
    def arrivals(self) -> Arrivals:
        """Of a queue without classes."""
        assert self.given_arrivals
        return self.given_arrivals

    @property
    def service(self) -> Time:
        assert self.given_service
        return self.given_service

    @property
    def _times(self) -> dict[str, Time]:
        given = {
            "arrivals": self.given_arrivals,
            "service": self.given_service,
            "patience": self.patience,
        }
        return {key: time for key, time in given.items() if time}

    @property
    def _all_arrivals(self) -> dict[Where, Arrivals]:
        """By their places in the parameters."""
        if not self.classes:
            return {("arrivals",): self.arrivals}
        return {("classes", name, "arrivals"): one.arrivals for name, one in self.classes.items()}

    def check(self) -> None:
        for key in ("arrivals", "service", "patience"):
            if self.classes and key in self._times:
                raise Invalid(f"does not go with classes; give each class its own {key}", key)
            if not self.classes and key not in self._times and key != "patience":
                raise Invalid("this key is missing; add it, or give classes", key)
        self._check_day()

    def _check_day(self) -> None:
        of_a_day: dict[Where, Any] = {}
        for where, arrivals in self._all_arrivals.items():
            of_a_day |= {(*where, "counts"): arrivals.counts, (*where, "period"): arrivals.period}
        of_a_day |= {
            ("servers",): None if isinstance(self.servers, int) else self.servers,
            ("start",): self.start,
            ("opens",): self.opens,
        }
        for where, value in of_a_day.items():
            if value is not None and self.interval is None:
                remedy = "add its length to the parameters, as in interval: 30 min"
                raise Invalid(f"this is for a day of intervals; {remedy}", *where)
        if self.interval == 0:
            raise Invalid("cannot be 0; give a positive time", "interval")
        for where, arrivals in self._all_arrivals.items():
            is_poisson = arrivals.rate and arrivals.distribution != "deterministic"
            if self.interval and not (is_poisson or arrivals.counts is not None or arrivals.file):
                raise Invalid("those of a day are Poisson; give {counts}, {rate} or a log", *where)

    @property
    def server_count(self) -> int:
        """Of a queue that has no intervals."""
        assert isinstance(self.servers, int)
        return self.servers

    @functools.cached_property
    def day(self) -> Profile:
        """Raises `Invalid` if the lists do not go together."""
        assert self.interval
        staff = self.servers.values if isinstance(self.servers, Column) else self.servers
        return profile_of(self._all_arrivals, staff, self.interval, self.opens)

    @functools.cached_property
    def profile(self) -> dict[str, list[float]]:
        if not self.interval:
            return {}
        return {"arrivals": self.day.counts.sum(axis=0).tolist(), "servers": self.day.staff}

    @property
    def moments(self) -> Floats:
        """Of a day's log of arrivals, since its first day opened."""
        assert self.arrivals.recording
        return moments_of(self.arrivals.recording, self.arrivals.scale, self.opens)

    @property
    def parts(self) -> list[Part]:
        if not self.interval:
            return [Part(name) for name in self.classes or {}]
        has_clock = self.has_units or any(one.recording for one in self._all_arrivals.values())
        of_day = parts_of(len(self.day.staff), self.interval, self.opens, has_clock)
        if not self.classes:
            return of_day
        return [part._replace(class_name=name) for name in self.classes for part in of_day]

    def read_files(self, files: Files | None) -> None:
        logs.read(self._times, files)
        _ = self.profile  # which checks a day's lists

    def notices(self) -> list[str]:
        """A line for each file, on how it was read."""
        lines = logs.notices(self._times) + class_notices(self.classes or {})
        if self.interval:
            counts = self.profile["arrivals"]
            lines.append(f"the day has {len(counts):,} intervals and {sum(counts):,.6g} arrivals")
        return lines

    def warnings(self) -> Iterator[Invalid]:
        yield from logs.warnings(self._times)
        for name, one in (self.classes or {}).items():
            for doubt in one.warnings():
                yield Invalid(str(doubt), "classes", name, *doubt.where)

    @classmethod
    def without_units(cls, spec: dict[str, Any]) -> dict[str, Any]:
        return units.in_seconds(spec)
