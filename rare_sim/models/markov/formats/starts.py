"""The states that meet a model's initial condition."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rare_sim.models.markov.checking.columns import column
from rare_sim.models.markov.checking.formulas import MIRRORED
from rare_sim.models.markov.expressions import Tree, combined, names_in, substituted
from rare_sim.models.markov.formats.moves import conjuncts, pins
from rare_sim.models.markov.undefined import finite_value
from rare_sim.models.validation.section import Invalid

Ranges = Mapping[str, tuple[float, float]]
MOST_CANDIDATES = 2**22
_MOST_VALUES = 2**26
_MOST_ALTERNATIVES = 1000


def initial_states(condition: Tree, ranges: Ranges, place: str) -> Any:
    """A row for each, of the variables that have the `ranges`."""
    search = _Search(list(ranges), place)
    waiting = [(condition, ranges)]
    found = []
    while waiting:
        parts, own = _narrowed(*waiting.pop())
        sizes = [max(high - low + 1, 0) for low, high in own.values()]
        if 0 in sizes or 0 in parts:
            continue
        choice = next((x for x in parts if isinstance(x, tuple) and x[0] == "or"), None)
        if choice and math.prod(sizes) > MOST_CANDIDATES and search.may_split(len(choice) - 1):
            others = [part for part in parts if part is not choice]
            waiting += [(combined("and", [one, *others]), own) for one in choice[1:]]
        else:
            found.append(search.states(parts, own))
    if not any(map(len, found)):
        raise Invalid(f"{place}: no state is initial; correct this condition")
    return np.unique(np.vstack(found), axis=0) if len(found) > 1 else found[0]


def _narrowed(condition: Tree, ranges: Ranges) -> tuple[list[Tree], Ranges]:
    """The ranges within the condition's plain bounds, and its parts with fixed values put in."""
    limits = [("==", name, value) for name, value in pins(condition).items()]
    for part in conjuncts(condition):
        match part:
            case sign, str(name), float(value) if sign in MIRRORED:
                limits.append((sign, name, value))
            case sign, float(value), str(name) if sign in MIRRORED:
                limits.append((MIRRORED[sign], name, value))
    narrow = dict(ranges)
    for sign, name, value in limits:
        low, high = narrow[name]
        if sign in ("==", ">=", ">"):
            low = max(low, float(math.floor(value) + 1 if sign == ">" else math.ceil(value)))
        if sign in ("==", "<=", "<"):
            high = min(high, float(math.ceil(value) - 1 if sign == "<" else math.floor(value)))
        narrow[name] = low, high
    fixed = {name: low for name, (low, high) in narrow.items() if low == high}
    return conjuncts(substituted(condition, fixed)), narrow


class _Search:
    """Tries each value of one variable after another, and tests each part as soon as it can."""

    def __init__(self, variables: list[str], place: str) -> None:
        self._variables = variables
        self._place = place
        self._alternatives = 0
        self._candidates = 0  # that finished searches have tried

    def may_split(self, alternatives: int) -> bool:
        self._alternatives += alternatives
        return self._alternatives <= _MOST_ALTERNATIVES

    def states(self, parts: list[Tree], ranges: Ranges) -> Any:
        variables = self._variables
        rows = np.array([[low for low, _ in ranges.values()]], np.int32)
        unset = {name for name, (low, high) in ranges.items() if low < high}
        waiting = [(part, names_in(part)) for part in parts]
        most = 0
        for name in [None, *(name for name in variables if name in unset)]:
            if name:
                rows = self._with_each_value(rows, name, *ranges[name])
                most = max(most, len(rows))
                unset.remove(name)
            ready = [part for part, names in waiting if names.isdisjoint(unset)]
            waiting = [(part, names) for part, names in waiting if not names.isdisjoint(unset)]
            test = combined("and", ready)
            truths = (
                column(test, variables, rows) if name else np.array([finite_value(test, {})], float)
            )
            if np.isnan(truths).any():
                raise Invalid(
                    f"{self._place}: this condition is undefined in some state; correct it"
                )
            rows = rows[truths != 0]
            if not len(rows):
                break
        self._candidates += most
        return rows

    def _with_each_value(self, rows: Any, name: str, low: float, high: float) -> Any:
        count = int(high - low + 1)
        most = min(MOST_CANDIDATES, _MOST_VALUES // len(self._variables))
        if self._candidates + len(rows) * count > most:
            fault = f"over {most:,} states might be initial, with {name} left free"
            raise Invalid(f"{self._place}: {fault}; give more variables a start or a bound")
        wider = np.repeat(rows, count, axis=0)
        wider[:, self._variables.index(name)] = np.tile(np.arange(low, high + 1), len(rows))
        return wider
