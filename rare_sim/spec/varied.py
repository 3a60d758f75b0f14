"""The parameters that `size` and `sensitivity` may vary."""

import fnmatch
import functools
import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pydantic_core import ValidationError

from rare_sim.errors import SpecError
from rare_sim.experiment import TRAFFIC, Variant
from rare_sim.models.validation.section import Invalid, Where, suggestion
from rare_sim.spec.numbers import Number, as_data, numbers_of
from rare_sim.spec.paths import assigned, is_within, split
from rare_sim.spec.reader import dotted

_MOST_LISTED = 40
_MOST_APART = 24  # a longer list is varied as a whole


@dataclass(frozen=True)
class VariedParameter:
    """A number, a list of numbers, or all the `traffic`.

    The value of several real numbers is a factor on them all. Several counts move together, and
    their value is the largest.
    """

    path: str

    def exists(self, variant: Variant) -> bool:
        return bool(self._members(variant))

    def is_traffic(self, variant: Variant) -> bool:
        """Whether 10% more of it is 10% more of all the traffic."""
        own = self._members(variant)
        rising = all(number.traffic_power > 0 for number in own)
        return self.path == TRAFFIC or (
            rising and own == VariedParameter(TRAFFIC)._members(variant)
        )

    def is_several(self, variant: Variant) -> bool:
        return self._are_several(self._checked_members(variant))

    def value(self, variant: Variant) -> float:
        members = self._checked_members(variant)
        if not self._are_several(members):
            value: float = members[0].value
            return value
        if not self.is_count(variant):
            return 1.0
        return int(max(max(x.value) if isinstance(x.value, list) else x.value for x in members))

    def is_count(self, variant: Variant) -> bool:
        first = self._checked_members(variant)[0]
        if self.path == TRAFFIC:
            return False
        if isinstance(first.value, list):  # a column of a file holds only floats
            return first.where[-1] == "servers"
        found = variant.parameters.is_count(first.where[1:])
        return isinstance(first.value, int) if found is None else found

    def is_rounded(self, variant: Variant) -> bool:
        return variant.parameters.is_rounded(self._checked_members(variant)[0].where[1:])

    def with_value(self, variant: Variant, value: float | list[int]) -> Variant | None:
        """None if the spec would be wrong with that value."""
        data = as_data(variant)
        if isinstance(value, list):
            data = assigned(data, split(self.path), value)
        else:
            for where, new_value in self._changes(variant, value):
                data = _with_number(data, where, new_value)
        try:
            found = variant.family.parameters.validated(data["parameters"], variant.files)
            found.record_units(variant.parameters.has_units)
            for measure in variant.measures:
                found.check_measure(measure)
            return replace(variant, parameters=found)
        except (ValidationError, Invalid):
            return None

    def _changes(self, variant: Variant, value: float) -> list[tuple[Where, Any]]:
        members = self._checked_members(variant)
        if not self._are_several(members):
            return [(members[0].where, value)]
        if self.is_count(variant):
            more = value - self.value(variant)
            return [(one.where, _mapped(one.value, operator.add, more)) for one in members]
        changes = []
        # A diagonal comes last, since the rest of its row moves it.
        for one in sorted(members, key=lambda one: one.where[-1] == one.where[-2]):
            is_inverse = self.path == TRAFFIC and one.traffic_power < 0
            factor = 1 / value if is_inverse and value else value
            changes.append((one.where, _mapped(one.value, operator.mul, factor)))
        return changes

    def _are_several(self, members: Sequence[Number]) -> bool:
        return members[0].path != self.path or isinstance(members[0].value, list | dict)

    def _members(self, variant: Variant) -> list[Number]:
        numbers = numbers_of(variant)
        if self.path == TRAFFIC:
            return [one for one in numbers if one.traffic_power]
        return [one for one in numbers if self.path in (one.path, dotted(_list_of(one)))]

    def _checked_members(self, variant: Variant) -> list[Number]:
        if members := self._members(variant):
            return members
        raise _unknown(self.path, variant)


def varied_parameters(variant: Variant, patterns: Sequence[str]) -> list[VariedParameter]:
    """Those at or below the paths, which may hold `*`. Without any, all that can have an effect."""
    numbers = [one for one in numbers_of(variant) if not one.is_label]
    found = [] if patterns else _listed(variant, numbers)
    for pattern in patterns:
        below = [one for one in numbers if is_within(one.where, split(pattern))]
        paths = [one.path for one in numbers if fnmatch.fnmatchcase(one.path, pattern)]
        paths = paths or _listed(variant, below)
        if not paths and not VariedParameter(pattern).exists(variant):
            raise _unknown(pattern, variant)
        found += paths or [pattern]
    if not found:
        raise SpecError("parameters: the spec has no number to vary; name some among its constants")
    return list(map(VariedParameter, dict.fromkeys(found)))


def _listed(variant: Variant, numbers: Sequence[Number]) -> list[str]:
    """The paths of the numbers, but for real zeros. A long list, or a day's, is listed whole."""
    paths = []
    for where, group in itertools.groupby(numbers, _list_of):
        members = [one for one in group if one.value or isinstance(one.value, int)]
        is_of_a_day = bool(variant.parameters.profile) and where[-1] in ("counts", "servers")
        if len(members) > _MOST_APART or (is_of_a_day and len(members) > 1):
            paths.append(dotted(where))
        else:
            paths += [_plain_path(one) for one in members]
    return paths


def _plain_path(number: Number) -> str:
    """The scale of a log stretches its gaps, which is clearer as a change in the traffic."""
    is_of_log = number.keys == "parameters.arrivals.scale"
    return TRAFFIC if is_of_log else number.path


def _unknown(path: str, variant: Variant) -> SpecError:
    numbers = [one for one in numbers_of(variant) if not one.is_label]
    paths = _listed(variant, numbers)[:_MOST_LISTED]
    if TRAFFIC not in paths and any(one.traffic_power for one in numbers):
        paths.append(TRAFFIC)
    remedy = suggestion(path, paths) if paths else "name it among the spec's constants"
    return SpecError(f"--vary {path}: the spec has no such number; {remedy}")


def _list_of(number: Number) -> Where:
    """The place of the list or matrix that holds the number; its own place if there is none."""
    where = number.where
    while isinstance(where[-1], int):
        where = where[:-1]
    return where


def _mapped(value: Any, operation: Any, operand: float) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(item, operation, operand) for key, item in value.items()}
    if isinstance(value, list):
        return [operation(item, operand) for item in value]
    return operation(value, operand)


def _at(data: Any, where: Where) -> Any:
    return functools.reduce(operator.getitem, where, data)


def _with_number(data: Any, where: Where, value: Any) -> Any:
    """Set a number, and keep the sum of its generator's row, or of its law's probabilities."""
    changed = assigned(data, where, value)
    if not isinstance(where[-1], int):
        return changed
    row = _at(data, where[:-1])
    old = row[where[-1]]
    if where[-2] == "probabilities" and old < 1 and all(type(x) in (int, float) for x in row):
        others = [x * (1 - value) / (1 - old) for x in row]
        return assigned(assigned(data, where[:-1], others), where, value)
    matrix = where[-3]
    is_diagonal = where[-1] == where[-2] and matrix != "d1"
    if matrix not in ("generator", "d0", "d1") or is_diagonal or not isinstance(where[-2], int):
        return changed
    diagonal = (*where[:-3], "d0" if matrix == "d1" else matrix, where[-2], where[-2])
    if isinstance(_at(data, diagonal), str):
        return changed
    return assigned(changed, diagonal, math.fsum([_at(data, diagonal), old, -value]))
