"""Arithmetic and units in a `markov` spec become plain numbers in its `time_unit`."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from rare_sim.models.markov.expressions import OPPOSITES, TIME, Tree, fold
from rare_sim.models.markov.parsing import NAME, Scope
from rare_sim.models.markov.transitions import Transition
from rare_sim.models.markov.undefined import finite_value, why_undefined
from rare_sim.models.validation.fields import faults_at
from rare_sim.models.validation.quantities import Quantity, entries, quantity, replaced
from rare_sim.models.validation.section import Invalid, Where

_TIMES = ("horizon", "after", "mean", "scale", "low", "high")
_RATES = ("rate", "rates", "generator")
_OF_LIKE_OPERANDS = ("+", "-", "min", "max", "%", "abs")
_KINDS = {1: "a time", -1: "a rate"}
# The power of time in a value: 1 for a time and −1 for a rate. None where it cannot be told.
_Dimension = int | None


class _Field(NamedTuple):
    where: Where
    text: str
    is_rate: bool | None  # None for a constant, which may be either


def in_time_unit(spec: dict[str, Any]) -> dict[str, Any]:
    """The spec with plain numbers for its quantities. Other faults are left to validation."""
    parameters = spec.get("parameters")
    if not isinstance(parameters, dict):
        return spec
    with faults_at("parameters", "time_unit"):
        seconds = _seconds_in(parameters.get("time_unit"))
    for field in _number_fields(parameters):
        with faults_at("parameters", *field.where):
            found = quantity(field.text)
            value = _converted(found, field, seconds) if found else _calculated(field.text)
        spec = replaced(spec, ("parameters", *field.where), value)
    for field in _expression_fields(parameters):
        found = quantity(field.text)
        if found and found.is_known and not _uses_own_name(field, parameters):
            with faults_at("parameters", *field.where):
                value = _converted(found, field, seconds)
            spec = replaced(spec, ("parameters", *field.where), value)
    return spec


def _seconds_in(time_unit: Any) -> float | None:
    if time_unit is None:
        return None
    found = quantity(str(time_unit)) or quantity(f"1 {time_unit}")
    if not found or found.amount <= 0:
        raise Invalid(f"{time_unit!r} is not a unit of time; give one like s, h or year")
    return found.value(is_rate=False)


def _number_fields(parameters: dict[str, Any]) -> Iterator[_Field]:
    """Where a number is wanted, and text is written."""
    for key, is_rate in (("constants", None), ("horizon", False)):
        if key == "horizon" or isinstance(parameters.get(key), dict):
            for where, value in entries(parameters.get(key), (key,)):
                if isinstance(value, str):
                    yield _Field(where, value, is_rate)


def _expression_fields(parameters: dict[str, Any]) -> Iterator[_Field]:
    """The rates and delays of the transitions."""
    for where, value in entries(parameters.get("transitions"), ("transitions",)):
        keys = [key for key in where if isinstance(key, str)]
        is_timing = keys[1:2] in (["rate"], ["after"]) and keys[-1] in _TIMES + _RATES
        if is_timing and "where" not in keys and isinstance(value, str):
            yield _Field(where, value, is_rate=keys[-1] in _RATES)


def _uses_own_name(field: _Field, parameters: dict[str, Any]) -> bool:
    """`2/h` is a quotient where the model has a name `h`."""
    declared = [str(parameters["transitions"][field.where[1]].get("for") or "")]
    for key in ("constants", "variables", "formulas"):
        if isinstance(parameters.get(key), dict):
            declared += map(str, parameters[key])
    own = set(re.findall(NAME, " ".join(declared)))
    return not own.isdisjoint(re.findall(NAME, field.text))


def _converted(found: Quantity, field: _Field, seconds: float | None) -> float:
    if not found.is_known and found.is_rate:
        return _calculated(field.text)  # such as 1/pi
    value = found.value(found.is_rate if field.is_rate is None else field.is_rate)
    if seconds is None:
        remedy = "add time_unit to the parameters, as in time_unit: h"
        raise Invalid(f"{field.text!r} has a unit, but that of plain numbers is unknown; {remedy}")
    return float(f"{value * seconds if found.is_rate else value / seconds:.15g}")


def _calculated(text: str) -> float:
    try:
        tree = Scope({"pi": math.pi}).parse(text)
    except Invalid:
        forms = "write one like 0.5, 20 * 0.2 / 8760 or 5 year"
        remedy = f"{forms}, and put anything that uses a name under formulas"
        raise Invalid(f"{text[:60]!r} is not a number; {remedy}") from None
    value = finite_value(tree, {})
    if value is None:
        raise Invalid(f"{text[:60]!r} {why_undefined(tree, {}).partition(';')[0]}; correct it")
    return value


def check_dimensions(transitions: Sequence[Transition], constants: Mapping[str, Any]) -> None:
    """Refuse a time that is used as a rate, or the reverse. The constants are as written."""
    dimensions = _dimensions_of_constants(constants)
    first_members = {one.origin: one for one in reversed(transitions)}
    for origin, transition in sorted(first_members.items()):
        key = "after" if transition.delay else "rate"
        tree = transition.delay.scale if transition.delay else transition.rate
        wanted = 1 if transition.delay else -1
        with faults_at("parameters", "transitions", origin, key):
            found = _dimension(tree, dimensions)
            if found not in (None, 0, wanted):
                kind = _KINDS.get(found or 0, "neither a time nor a rate")
                fault = f"by the units of its constants, this is {kind}"
                raise Invalid(f"{fault}; give {_KINDS[wanted]}, such as one over the other kind")


def _dimensions_of_constants(constants: Mapping[str, Any]) -> dict[str, _Dimension]:
    """A plain number may be a count, a time or a rate."""
    found: dict[str, _Dimension] = {TIME: 1, "level": None}
    for name, written in constants.items():
        for where, value in entries(written, ()):
            member = f"{name}[{int(where[0]) + 1}]" if where else name
            amount = quantity(value) if isinstance(value, str) else None
            found[member] = None
            if amount and amount.is_known:
                found[member] = -1 if amount.is_rate else 1
    return found


def _dimension(tree: Tree, known: Mapping[str, _Dimension]) -> _Dimension:
    """Variables and numbers have the dimension 0, which in a sum goes with any other."""
    return fold(tree, lambda leaf: known.get(leaf, 0), _dimension_of_node)


def _dimension_of_node(node: tuple[Any, ...], operands: list[_Dimension]) -> _Dimension:
    operator = node[0]
    if operator in (*_OF_LIKE_OPERANDS, *OPPOSITES, "if"):
        alike = set(operands[1:] if operator == "if" else operands) - {None, 0}
        if len(alike) > 1:
            raise Invalid("it adds or compares a time and a rate; check its constants' units")
        if operator in OPPOSITES:
            return 0
        return alike.pop() if alike else None
    powers = [one for one in operands if one is not None]
    if len(powers) < len(operands) or operator not in ("*", "/"):
        return None
    return sum(powers) if operator == "*" else powers[0] - powers[1]
