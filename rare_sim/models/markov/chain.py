"""A model at one level: what its expressions give in a state, and what is wrong there."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rare_sim.errors import ModelFault
from rare_sim.models.markov.expressions import LARGEST, Rule, Structure, Tree, nodes
from rare_sim.models.markov.vectors import Code, Compiled, Value
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.sampling.streams import STRIDE

TARGET, STOP, SCORE, REWARD, FIRST_RATE = range(5)  # rows of an `Evaluation`


class Evaluation(NamedTuple):
    """By row, with a column for each state. A value is NaN where it is undefined."""

    conditions: Floats
    rates: Floats  # 0 where the guard is false
    updates: Floats  # of all rules in turn
    starts: Floats


def names_in(code: Code, structure: Structure) -> dict[str, Value]:
    """The variables are the first rows, and the constants the first settings."""
    variables = {name: code.load(code.rows, row) for row, name in enumerate(structure.variables)}
    return variables | {name: code.setting(index) for index, name in enumerate(structure.constants)}


def rate_of(code: Code, rule: Rule, names: Mapping[str, Value]) -> Value:
    return code.checked(rule.flow, names)


def score_of(code: Code, structure: Structure, names: Mapping[str, Value]) -> Value:
    if structure.score is None:
        aim = structure.target if structure.aim is None else structure.aim
        return code.do("-", 0, code.distance(aim, names))
    return code.checked(structure.score, names)


@functools.lru_cache(maxsize=32)
def evaluation_code(structure: Structure) -> Compiled:
    """Fills the `fields` with an `Evaluation`."""
    code = Code()
    names = names_in(code, structure)
    values = [
        *(code.checked(tree, names) for tree in (structure.target, structure.stop)),
        score_of(code, structure, names),
        code.checked(structure.reward or 0.0, names),
        *(rate_of(code, rule, names) for rule in structure.rules),
        *(code.checked(tree, names) for rule in structure.rules for _, tree in rule.updates),
        *(code.checked(tree, names) for tree in structure.starts),
    ]
    for row, value in enumerate(values):
        code.store(code.fields, row, value)
    return code.compiled()


@dataclass(frozen=True)
class Chain:
    structure: Structure
    constants: Floats
    horizon: float
    opens: float = 0.0

    @functools.cached_property
    def changes(self) -> tuple[Integers, Integers]:
        """Where each rule's updates begin, and the variable of each update."""
        rules, variables = self.structure.rules, self.structure.variables
        changed = [variables.index(name) for rule in rules for name, _ in rule.updates]
        return np.cumsum([0, *(len(rule.updates) for rule in rules)]), np.array(changed, np.int64)

    def blank_evaluation(self) -> Floats:
        sizes = (
            FIRST_RATE,
            len(self.structure.rules),
            len(self.changes[1]),
            len(self.structure.variables),
        )
        return np.zeros((sum(sizes), STRIDE))

    def evaluate(self, states: Floats) -> Evaluation:
        """For up to `LANES` states, which are the columns."""
        count, fields = states.shape[1], self.blank_evaluation()
        rows = np.zeros((len(states), STRIDE))
        rows[:, :count] = states
        evaluation_code(self.structure).call(fields, rows, self.constants, count)
        ends = np.cumsum([FIRST_RATE, len(self.structure.rules), len(self.changes[1])])
        return Evaluation(*np.split(fields[:, :count], ends))

    @functools.cached_property
    def start(self) -> Floats:
        start = self.evaluate(np.zeros((len(self.structure.variables), 1))).starts[:, 0]
        for name, value in zip(self.structure.variables, start, strict=True):
            if fault := _value_fault(value):
                raise ModelFault(f"variables.{name}: the start {fault}")
        return start

    def describe(self, state: Floats) -> str:
        pairs = zip(self.structure.variables, state, strict=True)
        return ", ".join(f"{name} = {value:.0f}" for name, value in pairs)

    def fault(self, state: Floats, conditions: tuple[int, ...]) -> ModelFault:
        """The first thing that is wrong in a state, or in those of its `conditions` that matter."""
        where, what = next(self._faults(state, conditions))
        return ModelFault(f"{where}: in the state {self.describe(state)}, {what}")

    def _faults(self, state: Floats, conditions: tuple[int, ...]) -> Iterator[tuple[str, str]]:
        found, rates, updates, _ = (rows[:, 0] for rows in self.evaluate(state[:, None]))
        for row in conditions:
            if math.isnan(found[row]):
                yield ("target", "stop", "score", "reward")[row], f"it {_value_fault(math.nan)}"
        rules, is_discrete = self.structure.rules, self.structure.is_discrete
        for index, (rule, rate) in enumerate(zip(rules, rates, strict=True)):
            if math.isnan(rate):
                unbalanced = "its probabilities do not add up to 1, or " * _has_bounds(rule.rate)
                yield rule.place, f"{unbalanced}its guard or rate {_value_fault(rate)}"
            elif rate < 0 and is_discrete and rule.place == "transitions":
                yield rule.place, f"the probabilities add up to {1 - rate:g}; give at most 1"
            elif rate < 0:
                yield (
                    rule.place,
                    f"the rate is negative ({rate:g}); rule that state out in its guard",
                )
            elif rate:
                values = updates[self.changes[0][index] :]
                for (name, tree), value in zip(rule.updates, values, strict=False):
                    if math.isnan(value) and isinstance(tree, tuple) and tree[0] == "bounded":
                        fault = f"leaves its range, {tree[2]:.0f} to {tree[3]:.0f}"
                        yield (
                            rule.place,
                            f"the update of {name} {fault}; rule that out in its guard",
                        )
                    elif fault := _value_fault(value):
                        yield rule.place, f"the update of {name} {fault}"
        yield rules[rates.argmax()].place, "the rate is too large; choose other units"


def _has_bounds(tree: Tree) -> bool:
    return any(node[0] == "bounded" and node[2] % 1 for node in nodes(tree))


def _value_fault(value: float) -> str:
    if math.isnan(value):
        return "has a division by zero, or is otherwise undefined; rule that out with a condition"
    if abs(value) > LARGEST:
        return f"is {value:g}, an integer overflow; keep variables within ±{LARGEST:,}"
    return f"is {value:g}, not a whole number; divide with //" if value % 1 else ""
