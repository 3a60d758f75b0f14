"""The `parameters` of `queue`, as a spec gives them. Units have become seconds by now."""

import functools
import math
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

from rare_sim.inputs.recording import Request
from rare_sim.models.queue import logs, units
from rare_sim.models.queue.day.forecast import (
    DAY,
    MOST_INTERVALS,
    ClockTime,
    Column,
    mean_counts,
    moments_of,
    parts_of,
)
from rare_sim.models.validation.fields import (
    WITH_UNIT,
    Count,
    NonNegative,
    Number,
    Whole,
    check_generator,
    check_row,
    one_of,
)
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.parameters import ModelParameters
from rare_sim.models.validation.section import Either, Invalid, Limits
from rare_sim.models.validation.times import LAW_KEYS, Amount, Time
from rare_sim.numerics.arrays import Floats
from rare_sim.results import Part

MOST_SERVERS = 1_000_000
_MOST_PHASES = 200
_ARRIVAL_KEYS = LAW_KEYS | {"poisson": ("rate",)}
Matrix = list[list[Annotated[Number, WITH_UNIT]]]


_OF_A_DAY = Limits(min_length=1, max_length=MOST_INTERVALS)
_Counts = Annotated[list[Annotated[NonNegative, Limits(le=1e9)]], _OF_A_DAY]
_Staff = Annotated[list[Annotated[Whole, Limits(le=MOST_SERVERS)]], _OF_A_DAY]


def _is_mapping(value: Any) -> bool:
    return isinstance(value, dict)


_Schedule = Annotated[_Staff | Column, Either(_is_mapping)]


class Arrivals(Time):
    """Poisson at a `rate`, a law of the gaps, a Markovian process, or times in a `file`.

    A day has `counts`, or a file whose arrivals are averaged over each `period`.
    """

    needed: ClassVar = _ARRIVAL_KEYS
    forms: ClassVar = "{rate}, {distribution, mean, ...}, {d0, d1}, {counts} or {file, column}"

    distribution: one_of(_ARRIVAL_KEYS) | None = None  # type: ignore[valid-type]
    d0: Annotated[Matrix, Limits(min_length=1, max_length=_MOST_PHASES)] | None = None
    d1: Matrix | None = None
    day_first: bool | None = None
    year: Annotated[Count, Limits(ge=1900, le=2200)] | None = None
    spread: bool | None = None
    counts: Annotated[_Counts | Column | None, Either(_is_mapping)] = None
    period: Amount | None = None

    @property
    def request(self) -> Request:
        return super().request._replace(
            are_moments=True,
            has_scale=self.scale is not None,
            day_first=self.day_first,
            year=self.year,
            spread=bool(self.spread),
        )

    @property
    def own_keys(self) -> tuple[str, ...]:
        if self.rate is not None and self.distribution is None:
            return ("rate",)
        if self.counts is not None:
            return ("counts",)
        if self.file is not None:
            return (*super().own_keys, "spread", "period")
        return super().own_keys if self.d0 is None and self.d1 is None else ("d0", "d1")

    def check(self) -> None:
        super().check()
        if self.d0 is not None or self.d1 is not None:
            self.require_form(("d0", "d1"))
            _check_markovian(self.d0 or [], self.d1 or [])

    def _check_column(self) -> None:
        if isinstance(self.column, list) and len(self.column) != 2:
            raise Invalid("give one column, or a date's and a clock's, like [day, clock]", "column")


def _check_markovian(d0: list[list[float]], d1: list[list[float]]) -> None:
    size = len(d0)
    generator = []
    if len(d1) != size:
        raise Invalid(f"has {len(d1)} rows; give {size}, as d0 has", "d1")
    for index, (silent, arriving) in enumerate(zip(d0, d1, strict=True)):
        check_row(silent, index, size, "d0")
        check_row(arriving, index, size, "d1")
        if arriving[index] < 0:
            raise Invalid("cannot be negative; give a rate", "d1", index, index)
        leaving = math.fsum(silent[:index] + silent[index + 1 :] + arriving)
        if not math.isclose(-silent[index], leaving, rel_tol=1e-9):
            remedy = f"make this row's diagonal entry {-leaving:.15g}"
            raise Invalid(f"a row of d0 and d1 together must sum to 0; {remedy}", "d0", index)
        row = [one + other for one, other in zip(silent, arriving, strict=True)]
        row[index] = -math.fsum(row[:index] + row[index + 1 :])
        generator.append(row)
    try:
        check_generator(generator, size)
    except Invalid as fault:
        raise Invalid(str(fault), "d0") from None
    _check_arrivals_continue(d0, d1)


def _check_arrivals_continue(d0: list[list[float]], d1: list[list[float]]) -> None:
    """From every state, some chain of silent moves must lead to an arrival."""
    states = range(len(d0))
    leads_to_arrival = {state for state in states if any(d1[state])}
    for _ in states:
        leads_to_arrival |= {i for i in states if any(d0[i][j] > 0 for j in leads_to_arrival)}
    for state in states:
        if state not in leads_to_arrival:
            fault = "nobody ever arrives from this state; give it a positive rate"
            raise Invalid(fault, "d1", state)


class QueueParameters(ModelParameters):
    """Without `waiting_places` there is no limit, and without `patience` nobody leaves."""

    arrivals: Arrivals
    service: Time
    servers: Annotated[
        Annotated[Count, Limits(le=MOST_SERVERS)] | _Schedule,
        Either(lambda value: isinstance(value, list | dict)),
    ] = 1
    waiting_places: Annotated[Whole, Limits(le=10**15)] | None = None
    patience: Time | None = None
    interval: Amount | None = None
    start: Literal["empty"] | None = None
    opens: ClockTime | None = None

    def check(self) -> None:
        of_a_day = {
            ("arrivals", "counts"): self.arrivals.counts,
            ("arrivals", "period"): self.arrivals.period,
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
        arrivals = self.arrivals
        is_poisson = arrivals.rate and arrivals.distribution != "deterministic"
        if self.interval and not (is_poisson or arrivals.counts is not None or arrivals.file):
            raise Invalid("those of a day are Poisson; give {counts}, {rate} or a log", "arrivals")

    @property
    def server_count(self) -> int:
        """Of a queue that has no intervals."""
        assert isinstance(self.servers, int)
        return self.servers

    @functools.cached_property
    def profile(self) -> dict[str, list[float]]:
        """Raises `Invalid` if the lists do not go together."""
        if not self.interval:
            return {}
        arrivals = self.arrivals
        staff = self.servers.values if isinstance(self.servers, Column) else self.servers
        counts = arrivals.counts.values if isinstance(arrivals.counts, Column) else arrivals.counts
        if arrivals.recording:
            counts = mean_counts(self.moments, self.interval, arrivals.period or DAY)
        elif counts is None:
            counts = [(arrivals.rate or 0) * self.interval] * np.size(staff)
        staff = [staff] * len(counts) if isinstance(staff, int) else staff
        if len(staff) != len(counts):
            fault = (
                f"has {len(staff):,} entries, but there are arrivals for {len(counts):,} intervals"
            )
            raise Invalid(f"{fault}; give one for each, or a single number", "servers")
        if len(counts) > MOST_INTERVALS:
            raise Invalid(f"give at most {MOST_INTERVALS:,} intervals", "arrivals", "counts")
        if not any(counts):
            raise Invalid("nobody arrives all day; give a count above 0", "arrivals", "counts")
        for number, servers in enumerate(staff, 1):
            if servers % 1 or servers > MOST_SERVERS:
                fault = f"interval {number} has {servers:g} servers"
                raise Invalid(f"{fault}; give whole numbers up to {MOST_SERVERS:,}", "servers")
        return {"arrivals": list(counts), "servers": list(staff)}

    @property
    def moments(self) -> Floats:
        """Of a day's log of arrivals, since its first day opened."""
        assert self.arrivals.recording
        return moments_of(self.arrivals.recording, self.arrivals.scale, self.opens)

    @property
    def parts(self) -> list[Part]:
        if not self.interval:
            return []
        has_clock = self.has_units or bool(self.arrivals.recording)
        return parts_of(len(self.profile["arrivals"]), self.interval, self.opens, has_clock)

    @property
    def _times(self) -> dict[str, Time]:
        return {key: time for key, time in self if isinstance(time, Time)}

    def read_files(self, files: Files | None) -> None:
        logs.read(self._times, files)
        _ = self.profile  # which checks a day's lists

    def notices(self) -> list[str]:
        """A line for each file, on how it was read."""
        lines = logs.notices(self._times)
        if self.interval:
            counts = self.profile["arrivals"]
            lines.append(f"the day has {len(counts):,} intervals and {sum(counts):,.6g} arrivals")
        return lines

    def warnings(self) -> Iterator[Invalid]:
        return logs.warnings(self._times)

    @classmethod
    def without_units(cls, spec: dict[str, Any]) -> dict[str, Any]:
        return units.in_seconds(spec)
