"""The units that a spec was written in, kept so that its results can be shown in them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from rare_sim.experiment import Units
from rare_sim.models.validation.parameters import ModelParameters
from rare_sim.models.validation.quantities import entries, quantity
from rare_sim.results.units import Unit
from rare_sim.spec.numbers import in_full
from rare_sim.spec.reader import dotted

_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)


def units_of(
    written: Mapping[str, Any], parameters: ModelParameters, levels: Sequence[float]
) -> Units:
    """`written` is a valid spec, before its quantities became plain numbers."""
    time_unit = written["parameters"].get("time_unit")
    if not parameters.has_units and time_unit is None:
        return Units()
    seconds = 1.0
    if time_unit is not None:
        found = quantity(str(time_unit)) or quantity(f"1 {time_unit}")
        seconds = found.value(is_rate=False) if found else seconds
    of_parameters = {}
    for where, text in entries(written["parameters"], ("parameters",)):
        if unit := _unit_in(text, seconds):
            of_parameters[in_full(dotted(where))] = unit
    return Units(seconds, of_parameters, _level_texts(written.get("levels"), levels))


def _tidied(text: str) -> str:
    return " ".join(text.replace("_", "").split())


def _unit_in(text: Any, seconds: float) -> Unit | None:
    """What follows the number in a quantity. The model's own unit of time has so many `seconds`."""
    if not isinstance(text, str) or not (number := _NUMBER.match(_tidied(text))):
        return None
    suffix = _tidied(text)[number.end() :]
    one = quantity(f"1{suffix}")
    if not one or not one.is_known or not one.span:
        return None
    size = one.value(one.is_rate)
    return Unit(size * seconds if one.is_rate else size / seconds, suffix)


def _level_texts(written: Any, levels: Sequence[float]) -> dict[float, str]:
    """A level inside a range takes the largest of the range's units that it fills."""
    texts = {}
    units = []
    for _, text in entries(written, ()):
        if (unit := _unit_in(text, 1.0)) and (found := quantity(text)):
            texts[found.value(is_rate=False)] = _tidied(text)
            units.append(unit)
    for level in levels:
        if units and level and level not in texts:
            unit = max((one for one in units if one.size <= level), default=min(units))
            texts[level] = unit.text(level)
    return texts
