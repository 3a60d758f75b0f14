"""Times like `250 ms` and rates like `200/h` become seconds, and events a second."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from rare_sim.models.validation.fields import UNUSED_LEVEL, as_list, faults_at
from rare_sim.models.validation.quantities import entries, quantity, replaced
from rare_sim.models.validation.section import Invalid, Where

# A number, and then a word or a clock.
_LOOKS_LIKE_QUANTITY = re.compile(r"[\d.][\d.,/ ]*(?:[^\W\deE]|:|[eE][^\W\d])")
_LAWS = ("arrivals", "service", "patience")
_TIME_MEASURES = ("waiting_time", "sojourn_time", "unanswered", "unfinished")


class _Field(NamedTuple):
    """A time or a rate in the spec."""

    where: Where
    value: Any
    is_rate: bool
    needs_unit: bool  # if any other field has one


def in_seconds(spec: dict[str, Any]) -> dict[str, Any]:
    """The spec with its quantities as plain numbers. Other faults are left to validation."""
    fields = [*_parameter_fields(spec), *_level_fields(spec)]
    with_units = []
    for field in fields:
        if not isinstance(field.value, str):
            continue
        if found := quantity(field.value):
            with_units.append(field.value)
            with faults_at(*field.where):
                spec = replaced(spec, field.where, found.value(field.is_rate))
        elif _LOOKS_LIKE_QUANTITY.match(field.value):
            raise _unreadable(field)
    if with_units:
        _require_units(fields, with_units[0])
    return spec


def _unreadable(field: _Field) -> Invalid:
    kind = "rate" if field.is_rate else "time"
    example = "90/s or 200 calls/h" if field.is_rate else "250 ms or 1.5 h"
    remedy = f"write one plain number and one unit, like {example}"
    return Invalid(f"{field.value!r} cannot be read as a {kind}; {remedy}", *field.where)


def _require_units(fields: list[_Field], with_unit: str) -> None:
    """Refuse a bare number beside a quantity that has a unit. A zero needs none."""
    for field in fields:
        value = field.value
        if field.needs_unit and value and type(value) in (int, float):
            example = f"{value:g}/s" if field.is_rate else f"{value:g} s"
            reason = f"{value:g} has no unit, but {with_unit!r} has one"
            remedy = f"give every time and rate a unit, like {example}"
            raise Invalid(f"{reason}; {remedy}", *field.where)


def _parameter_fields(spec: dict[str, Any]) -> Iterator[_Field]:
    parameters = spec.get("parameters")
    if not isinstance(parameters, dict):
        return
    if "interval" in parameters:
        interval = parameters["interval"]
        yield _Field(("parameters", "interval"), interval, is_rate=False, needs_unit=True)
    for place, law in _laws(parameters, ("parameters",)):
        for key, value in law.items():
            is_rate = key in ("rate", "rates", "generator", "d0", "d1")
            if not is_rate and key not in ("mean", "low", "high", "scale", "period"):
                continue
            # Beside a mean, the rates of phases give only the shape of the law.
            is_shape = key in ("rates", "generator") and law.get("mean") is not None
            for where, entry in entries(value, (*place, key)):
                yield _Field(where, entry, is_rate, needs_unit=not is_shape and key != "scale")


def _laws(data: Any, where: Where) -> Iterator[tuple[Where, dict[str, Any]]]:
    """The arrivals, services and patience at any depth. A class may have one of those names."""
    if isinstance(data, dict) and where[-1] in _LAWS and where[:-1] != ("parameters", "classes"):
        yield where, data
    elif isinstance(data, dict | list):
        for key, item in data.items() if isinstance(data, dict) else enumerate(data):
            yield from _laws(item, (*where, key))


def _level_fields(spec: dict[str, Any]) -> Iterator[_Field]:
    if spec.get("levels") is UNUSED_LEVEL:
        return
    measures = as_list(spec.get("measures") or _TIME_MEASURES)
    are_times = any(measure in _TIME_MEASURES for measure in measures)
    are_counts = any(measure in ("tail", "loss") for measure in measures)
    for where, entry in entries(spec.get("levels"), ("levels",)):
        if are_counts and isinstance(entry, str) and quantity(entry):
            raise Invalid("tail and loss count customers; give levels without a unit", *where)
        yield _Field(where, entry, is_rate=False, needs_unit=are_times and where[-1] != "factor")
