"""The key `arrivals`, as a spec gives it."""

import math
from typing import Annotated, Any, ClassVar

from rare_sim.inputs.recording import Request
from rare_sim.models.queue.day.forecast import MOST_INTERVALS, Column
from rare_sim.models.validation.fields import (
    WITH_UNIT,
    Count,
    NonNegative,
    Number,
    check_generator,
    check_row,
    one_of,
)
from rare_sim.models.validation.section import Either, Invalid, Limits
from rare_sim.models.validation.times import LAW_KEYS, Amount, Time

OF_A_DAY = Limits(min_length=1, max_length=MOST_INTERVALS)
_MOST_PHASES = 200
_ARRIVAL_KEYS = LAW_KEYS | {"poisson": ("rate",)}
Matrix = list[list[Annotated[Number, WITH_UNIT]]]
_Counts = Annotated[list[Annotated[NonNegative, Limits(le=1e9)]], OF_A_DAY]


def is_mapping(value: Any) -> bool:
    return isinstance(value, dict)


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
    counts: Annotated[_Counts | Column | None, Either(is_mapping)] = None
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
