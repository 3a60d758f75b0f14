"""A file's expressions with their types checked, and their formulas and constants put in."""

import math
from collections.abc import Mapping
from typing import Any

from rare_sim.models.markov.expressions import DEEPEST, OPPOSITES, Tree, combined, joined
from rare_sim.models.markov.formats.network import NOTHING, Bindings, Definition, Type
from rare_sim.models.section import Invalid, suggestion

Typed = tuple[Tree, Type]
_MOST_STEPS = 2_000_000
_WORDS = {"bool": "true or false", "int": "an integer", "double": "a real number"}
_LOGIC = ("and", "or", "not", "=>", "<=>")
_OF_ONE = ("not", "floor", "ceil", "round", "abs", "exp", "ln", "sgn", "trc")
_OF_MANY = ("and", "or", "+", "*", "min", "max")
_OF_TWO = (*OPPOSITES, "=>", "<=>", "-", "/", "pow", "mod", "log")
_COUNTS = dict.fromkeys(_OF_ONE, 1) | dict.fromkeys((*_OF_MANY, *_OF_TWO), 2) | {"if": 3}


class _Fault(Exception):
    """It gets its place on the way out."""


class Names:
    """`known` has the variables, and gains each constant, formula and label when it is needed."""

    def __init__(self, definitions: Mapping[str, Definition], given: Mapping[str, float]) -> None:
        self._definitions, self._given, self._steps = definitions, given, 0
        self.known: dict[str, Typed] = {}
        self._pending: set[str] = set()
        self._seen: dict[tuple[int, int], tuple[Typed, Any, Any]] = {}

    def value(self, tree: Tree, wanted: Type, place: str, bindings: Bindings = NOTHING) -> Tree:
        try:
            return _converted(self._typed(tree, bindings, 0), wanted, "this expression")
        except _Fault as fault:
            raise Invalid(f"{place}: {fault}") from None

    def fixed(self, tree: Tree, wanted: Type, place: str, bindings: Bindings = NOTHING) -> float:
        if not isinstance(value := self.value(tree, wanted, place, bindings), float):
            raise Invalid(f"{place}: a fixed value is needed; use only constants, and no 1 / 0")
        return value

    def is_condition(self, tree: Tree) -> bool:
        try:
            return self._typed(tree, NOTHING, 0)[1] == "bool"
        except _Fault:
            return False

    def _typed(self, tree: Any, bindings: Bindings, depth: int) -> Typed:
        self._steps += 1
        if depth > DEEPEST:
            raise _Fault(f"has over {DEEPEST} nested operations; group its terms in brackets")
        if self._steps > _MOST_STEPS:
            raise _Fault(f"the model has over {_MOST_STEPS:,} terms; count like parts")
        if isinstance(tree, str):
            return self._named(tree, bindings, depth + 1)
        if not isinstance(tree, tuple):
            if not abs(tree) < 1e308:
                raise _Fault("a number is beyond the range of a double; choose other units")
            kind: Type = "int" if isinstance(tree, int) else "double"
            return float(tree), "bool" if isinstance(tree, bool) else kind
        if (key := (id(tree), id(bindings))) not in self._seen:  # both are kept, for their ids
            parts = [self._typed(part, bindings, depth + 1) for part in tree[1:]]
            self._seen[key] = _operation(tree[0], parts), tree, bindings
        return self._seen[key][0]

    def _named(self, name: str, bindings: Bindings, depth: int) -> Typed:
        if name in bindings:
            return self._typed(bindings[name], NOTHING, depth)
        if name in self.known:
            return self.known[name]
        if (definition := self._definitions.get(name)) is None:
            choices = [
                x for x in (*self.known, *self._definitions) if (x[0] == '"') == (name[0] == '"')
            ]
            raise _Fault(
                f"{name[:60]} is not defined; {suggestion(name, list(dict.fromkeys(choices))[:40])}"
            )
        if name in self._pending:
            raise _Fault(f"{name} is defined in terms of itself; break the circle")
        self._pending.add(name)
        try:
            if definition.type:
                self.known[name] = self._constant(name, definition, depth), definition.type
                return self.known[name]
            assert definition.value is not None
            return self._typed(definition.value, bindings, depth)
        except _Fault as fault:
            raise Invalid(f"{definition.place}: {fault}") from None
        finally:
            self._pending.remove(name)

    def _constant(self, name: str, definition: Definition, depth: int) -> Tree:
        assert definition.type
        if (tree := self._given.get(name, definition.value)) is None:
            remedy = f"give it in constants, or with --const {name}=..."
            raise _Fault(f"the constant {name} has no value; {remedy}")
        if name in self._given and isinstance(tree, float) and tree % 1 == 0:
            tree = int(tree)
        value = _converted(self._typed(tree, NOTHING, depth), definition.type, name)
        if not isinstance(value, float):
            raise _Fault(f"{name} has no fixed value; use only constants in it, and no 1 / 0")
        return value


def _converted(typed: Typed, wanted: Type, what: str) -> Tree:
    tree, kind = typed
    if kind != wanted and (kind, wanted) != ("int", "double"):
        is_rounded = (kind, wanted) == ("double", "int")
        remedy = "use floor, since / gives a real number" if is_rounded else "correct its type"
        raise _Fault(f"{what} is {_WORDS[kind]}, where {_WORDS[wanted]} is needed; {remedy}")
    return tree


def _operation(operator: str, parts: list[Typed]) -> Typed:
    if operator not in _COUNTS:
        raise _Fault(f"the function {operator[:60]} is not supported; write it with the others")
    if len(parts) != (count := _COUNTS[operator]) and not (operator in _OF_MANY and parts[1:]):
        raise _Fault(f"{operator} has {len(parts)} operands; give {count}")
    tests = [_converted(parts.pop(0), "bool", "the test before ?")] if operator == "if" else []
    kinds = {kind for _, kind in parts}
    common: Type = "int" if kinds == {"int"} or operator == "mod" else "double"
    if operator in _LOGIC or (operator in ("if", "==", "!=") and parts[0][1] == "bool"):
        common = "bool"
    trees = [_converted(part, common, f"an operand of {operator}") for part in parts]
    if operator in (*_LOGIC, *OPPOSITES):
        common = "bool"
    elif operator in ("floor", "ceil", "round", "sgn", "trc"):
        common = "int"
    elif operator in ("/", "log", "ln", "exp"):
        common = "double"
    return _rewritten(operator, *tests, *trees), common


def _rewritten(operator: str, first: Tree, *others: Tree) -> Tree:
    """In the operators that a chain has."""
    match operator:
        case "and" | "or" | "+" | "*":
            return combined(operator, [first, *others])
        case "=>":
            return combined("or", [joined("not", first), *others])
        case "round":
            return joined("floor", joined("+", first, 0.5))
        case "log":
            value = joined("/", joined("log", first), joined("log", *others))
            is_whole = isinstance(value, float) and math.isclose(value, round(value), rel_tol=1e-15)
            return joined("floor", joined("+", value, 0.5)) if is_whole else value
        case "sgn":
            return joined("-", joined(">", first, 0.0), joined("<", first, 0.0))
        case "trc":
            return joined(
                "if", joined("<", first, 0.0), joined("ceil", first), joined("floor", first)
            )
    return joined(
        {"<=>": "==", "pow": "**", "mod": "%", "ln": "log"}.get(operator, operator), first, *others
    )
