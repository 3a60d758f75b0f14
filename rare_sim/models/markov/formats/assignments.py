"""What a transition's assignments leave in each variable, as trees of the state before it."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rare_sim.models.markov.expressions import LARGEST, Tree, combined, joined
from rare_sim.models.markov.formats import arrays
from rare_sim.models.markov.formats.names import Meanings, Names
from rare_sim.models.markov.formats.network import NOTHING, Assignment, Bindings, Typed
from rare_sim.models.markov.formats.operators import Fault, converted
from rare_sim.models.validation.section import Invalid


class Pending(NamedTuple):
    """An assignment that is made `when` a condition holds. Those of one `group` never meet."""

    assignment: Assignment
    renaming: Bindings
    place: str
    when: Tree = 1.0
    group: object = None


class _Made(NamedTuple):
    pending: Pending
    indices: list[Typed]
    value: Typed


class Assigner:
    def __init__(
        self, names: Names, ranges: Mapping[str, tuple[float, float]], transients: Bindings
    ) -> None:
        self._names = names
        self._ranges = ranges
        self._transients = transients
        self._first: dict[tuple[int, int], tuple[_Made, Assignment]] = {}
        self._updates: dict[tuple[str, Tree], Tree] = {}

    def effect(self, assignments: Sequence[Pending], place: str) -> dict[str, Typed]:
        """The new values of those variables, transient ones included, that are assigned."""
        values: dict[str, Typed] = {}
        ordered = sorted(assignments, key=_order)
        try:
            for _, together in itertools.groupby(ordered, _order):
                meanings = self.after(values) if values else None
                earlier: dict[str, list[_Made]] = {}
                for pending in together:
                    made = self._made(pending, meanings)
                    name = pending.assignment.name
                    values[name] = self._stored(made, values.get(name), earlier.get(name, []))
                    earlier.setdefault(name, []).append(made)
        except Fault as fault:
            raise Invalid(f"{place}: {fault}") from None
        return values

    def after(self, effect: Mapping[str, Typed]) -> Meanings:
        """A transition first resets the transient variables."""
        return {**self._transients, **effect}

    def updates(self, effect: Mapping[str, Typed]) -> tuple[tuple[str, Tree], ...]:
        """Of the elements of the state that may change. They are undefined beyond their ranges."""
        found = []
        for name in (name for name in effect if name not in self._transients):
            own = arrays.scalars(self._names.known[name])
            for old, new in zip(own, arrays.scalars(effect[name]), strict=True):
                if new.tree != old.tree:
                    found.append((str(old.tree), self._within_range(old, new.tree)))
        return tuple(found)

    def _within_range(self, variable: Typed, value: Tree) -> Tree:
        name = str(variable.tree)
        if variable.type == "bool" or self._ranges[name] == (-LARGEST, LARGEST):
            return value
        if (name, value) not in self._updates:
            self._updates[name, value] = joined("bounded", value, *self._ranges[name])
        return self._updates[name, value]

    def _made(self, pending: Pending, meanings: Meanings | None) -> _Made:
        """Without `meanings` it reads the state before, and is the same in every transition."""
        assignment = pending.assignment
        key = id(assignment), id(pending.renaming)
        if meanings is None and key in self._first:
            return self._first[key][0]._replace(pending=pending)
        # Only PRISM has renamings, and only JANI transient variables.
        bindings = meanings or pending.renaming or self._transients
        place = f"{pending.place}, the update of {assignment.name}"
        indices = [self._names.typed(index, place, bindings) for index in assignment.indices]
        value = self._names.typed(assignment.value, place, bindings)
        if assignment.name not in self._transients:
            kind = next(arrays.scalars(self._names.known[assignment.name])).type
            try:
                value = arrays.mapped(
                    lambda one: Typed(converted(one, kind, "this expression"), kind), value
                )
            except Fault as fault:
                raise Invalid(f"{place}: {fault}") from None
        made = _Made(pending, indices, value)
        if meanings is None:
            self._first[key] = made, assignment  # which is kept, for its id
        return made

    def _stored(self, made: _Made, old: Typed | None, earlier: list[_Made]) -> Typed:
        """The whole variable after one more assignment. Two to one element must agree."""
        pending, indices, value = made
        name = pending.assignment.name
        if old is None and name in self._transients:
            old = self._names.typed(self._transients[name], pending.place, NOTHING)
        old = old or self._names.known[name]
        for other in earlier:
            clash = _clash(made, other)
            if clash == 1 or (clash != 0 and len(indices) != len(other.indices)):
                raise Fault(f"{name} is updated twice; keep one update")
            if clash != 0:
                self._names.count(arrays.size(value))
                agreed = arrays.applied("bounded", [value, other.value, other.value])
                value = arrays.chosen(clash, agreed, value)
        if old.elements:
            self._names.count(arrays.size(old))
        new = arrays.stored(old, indices, value)
        return new if pending.when == 1 else arrays.chosen(pending.when, new, old)


def _order(pending: Pending) -> int:
    return pending.assignment.order


def _clash(one: _Made, other: _Made) -> Tree:
    """The condition that two assignments to one variable both write the same part of it."""
    first = one.pending
    second = other.pending
    if first.group is second.group is not None and first.when is not second.when:
        return 0.0
    pairs = zip(one.indices, other.indices, strict=False)
    tests = [1.0 if x.tree == y.tree else joined("==", x.tree, y.tree) for x, y in pairs]
    return combined("and", [first.when, second.when, *tests])
