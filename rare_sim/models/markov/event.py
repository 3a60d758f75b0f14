"""What the compiled steps of all simulators share."""

import functools
import itertools
from collections.abc import Sequence

from rare_sim.models.markov.chain import names_in
from rare_sim.models.markov.expressions import LARGEST, Structure
from rare_sim.models.markov.vectors import Code, Value


class Event(Code):
    """The lanes have the named `fields`. The variables are the first rows."""

    def __init__(self, structure: Structure, fields: Sequence[str]) -> None:
        super().__init__()
        self._structure, self._fields, self._names = structure, fields, names_in(self, structure)
        self._places = itertools.count(len(structure.constants))

    def _settings(self, count: int) -> list[Value]:
        """The next ones, after the constants."""
        return [self.setting(next(self._places)) for _ in range(count)]

    def _get(self, field: str) -> Value:
        return self.load(self.fields, self._fields.index(field))

    def _set(self, field: str, value: Value) -> None:
        self.store(self.fields, self._fields.index(field), value)

    def _add(self, field: str, test: Value, amount: Value) -> Value:
        self._set(field, total := self.do("+", self._get(field), self.choose(test, amount, 0)))
        return total

    def _picks(self, rates: Sequence[Value], total: Value) -> list[Value]:
        """Whether each transition is the one. The sums are `total`'s own, so one always is."""
        point = self.do("*", self._get("point"), total)
        sums = itertools.accumulate(rates, functools.partial(self.do, "+"))
        reached = [self.do("<=", point, one) for one in sums]
        later = (self.do("and", b, self.do("not", a)) for a, b in itertools.pairwise(reached))
        return [reached[0], *later]

    def _updated(self, picks: Sequence[Value]) -> tuple[dict[str, Value], Value]:
        after = {name: self._names[name] for name in self._structure.variables}
        for pick, rule in zip(picks, self._structure.rules, strict=True):
            for name, tree in rule.updates:
                after[name] = self.choose(pick, self.checked(tree, self._names), after[name])
        whole = [self.do("==", self.do("floor", value), value) for value in after.values()]
        small = [self.do("<=", self.do("abs", value), LARGEST) for value in after.values()]
        return after, self.do("and", *whole, *small)
