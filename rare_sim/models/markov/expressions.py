"""Expressions as trees, and a chain as rules made of them. Every model format leads here."""

import functools
import math
import operator as python
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from rare_sim.models.section import Invalid

# A number, a name, or an operator followed by its operands. ("bounded", x, low, high) is x, and is
# undefined outside those bounds.
Tree = float | str | tuple[Any, ...]

LARGEST = 2**31 - 1  # of a variable
DEEPEST, MOST_NODES = 200, 1_000_000
OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_OF_TWO: dict[str, Callable[[float, float], float]] = {
    **{"+": python.add, "-": python.sub, "*": python.mul, "/": python.truediv, "**": math.pow},
    **{"//": python.floordiv, "%": python.mod, "min": min, "max": max},
    **{"<": python.lt, "<=": python.le, ">": python.gt, ">=": python.ge},
    **{"==": python.eq, "!=": python.ne, "and": lambda a, b: a and b, "or": lambda a, b: a or b},
}
_OF_ONE: dict[str, Callable[[float], float]] = {
    **{"not": python.not_, "abs": abs, "floor": math.floor, "ceil": math.ceil},
    **{"exp": math.exp, "log": math.log},
}


class Rule(NamedTuple):
    when: Tree
    rate: Tree
    updates: tuple[tuple[str, Tree], ...]
    place: str = ""  # for messages

    @property
    def flow(self) -> Tree:
        """The rate, or 0 where the guard is false."""
        return "if", self.when, self.rate, 0.0


class Structure(NamedTuple):
    """All that compiled code depends on: the constants' values are its arguments.

    In discrete time a state's rates are scaled to add up to 1. With a `reward`, the target holds
    at least wherever that is not 0, unless the reward is earned until the target.
    """

    constants: tuple[str, ...]
    variables: tuple[str, ...]
    starts: tuple[Tree, ...]
    rules: tuple[Rule, ...]
    target: Tree = 0.0
    stop: Tree = 0.0
    score: Tree | None = None
    aim: Tree | None = None  # the alternative of the target that paths are led to
    counts: Tree = 1.0  # whether a hit belongs to that alternative
    reward: Tree | None = None  # for each unit of time
    is_discrete: bool = False

    def trees(self) -> Iterator[Tree | None]:
        yield from (*self.starts, self.target, self.stop, self.score, self.reward)
        for rule in self.rules:
            yield from (rule.when, rule.rate, *(tree for _, tree in rule.updates))


def mentions(tree: Tree | None, name: str) -> bool:
    return (
        any(mentions(part, name) for part in tree[1:]) if isinstance(tree, tuple) else tree == name
    )


def nodes(tree: Tree | None) -> Iterator[tuple[Any, ...]]:
    if isinstance(tree, tuple):
        yield tree
        for part in tree[1:]:
            yield from nodes(part)


def joined(operator: str, *parts: Tree) -> Tree:
    """The operation, worked out as far as its operands are numbers. What is undefined is kept."""
    if operator == "if" and isinstance(parts[0], float):
        return parts[1] if parts[0] else parts[2]
    if all(isinstance(part, float) for part in parts):
        numbers: Any = parts
        try:
            if operator == "bounded":
                value = numbers[0] if numbers[1] <= numbers[0] <= numbers[2] else math.nan
            elif operator in _OF_ONE:
                value = _OF_ONE[operator](*numbers)
            else:
                value = functools.reduce(_OF_TWO[operator], numbers)
            if math.isfinite(value):
                return float(value)
        except (ArithmeticError, ValueError):
            pass
    return operator, *parts


def combined(operator: str, parts: list[Tree]) -> Tree:
    """A sum or a product; or `and` or `or` of conditions. Nested ones are flattened."""
    neutral = float(operator in ("*", "and"))
    parts = [
        x for p in parts for x in (p[1:] if isinstance(p, tuple) and p[0] == operator else [p])
    ]
    if operator != "+" and (operator == "or") in parts:
        return 1 - neutral
    parts = [part for part in parts if part != neutral]
    return joined(operator, *parts) if parts[1:] else parts[0] if parts else neutral


def check_size(*trees: Tree | None) -> None:
    """Named expressions can double a tree at each use, so shared parts are measured once."""
    known: dict[int, tuple[int, int]] = {}

    def measured(tree: Tree | None, depth: int) -> tuple[int, int]:
        if not isinstance(tree, tuple) or depth > DEEPEST:
            return 1, 0
        if id(tree) not in known:
            sizes, heights = zip(*(measured(part, depth + 1) for part in tree[1:]), strict=True)
            known[id(tree)] = 1 + sum(sizes), 1 + max(heights)
        return known[id(tree)]

    sizes, heights = zip(*(measured(tree, 0) for tree in trees), strict=True)
    if max(heights) > DEEPEST:
        raise Invalid(f"has over {DEEPEST} nested operations; group its terms in brackets")
    if sum(sizes) > MOST_NODES:
        raise Invalid(f"has over {MOST_NODES:,} operations when written out; count like parts")
