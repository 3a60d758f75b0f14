"""JANI's JSON: objects that know their lines, and expressions as trees."""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rare_sim.models.markov.expressions import DEEPEST, MOST_NODES, Operation, Tree
from rare_sim.models.markov.formats.network import Bindings, read_text, unsupported
from rare_sim.models.validation.section import Invalid, suggestion

MOST_MEGABYTES = 64
_MOST_LEVELS = 900  # of JSON
_LEAF_DEPTH = 3  # what an operator of a property counts for, in the nesting
_STRING = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"?')
_REQUIRED: Any = object()
_KINDS = {str: "text", list: "a list", bool: "true or false"}
_SPELT_ALIKE = (
    *"<>+-*/",
    "pow",
    "log",
    "min",
    "max",
    "exp",
    "ln",
    "floor",
    "ceil",
    "abs",
    "sgn",
    "trc",
)
_OPERATORS = {
    "∧": "and",
    "∨": "or",
    "¬": "not",
    "⇒": "=>",
    "=": "==",
    "≠": "!=",
    "≤": "<=",
    "≥": ">=",
    "%": "mod",
    "ite": "if",
    **{name: name for name in _SPELT_ALIKE},
}
_NUMBERS = {"e": math.e, "π": math.pi}
_OF_ONE = ("¬", "floor", "ceil", "abs", "sgn", "trc", "exp", "ln")
_OF_PROPERTIES = re.compile("[PES]m(in|ax)|filter|[UWRFG∀∃]")


class Node(dict[str, Any]):
    """A JSON object. Each accessor raises `Invalid` for what is missing or of the wrong kind."""

    place = ""

    def get_as(self, key: str, kind: type = object, default: Any = _REQUIRED) -> Any:
        value = self.get(key, default)
        if value is _REQUIRED:
            raise Invalid(f'{self.place}: the key "{key}" is missing; add it')
        if key in self and not isinstance(value, kind):
            raise Invalid(f'{self.place}: "{key}" is wrong; give {_KINDS.get(kind, "an object")}')
        return value

    def nodes(self, key: str) -> list["Node"]:
        found: list[Node] = self.get_as(key, list, [])
        if not all(isinstance(entry, Node) for entry in found):
            raise Invalid(f'{self.place}: "{key}" is wrong; give a list of objects')
        return found

    def by_name(self, key: str) -> dict[str, "Node"]:
        found: dict[str, Node] = {}
        for node in self.nodes(key):
            name = node.get_as("name", str)
            if name in found:
                raise Invalid(f"{node.place}: {name[:60]} is defined twice; rename one")
            found[name] = node
        return found

    def check_keys(self, *known: str) -> None:
        """A key that went unread could change the model. Those with `x-` are a tool's own notes."""
        for key in self:
            if key not in known and key != "comment" and not key.startswith("x-"):
                raise unsupported(self.place, f'the key "{key[:40]}"', suggestion(key, known))


def read_json(path: Path, name: str) -> Node:
    text = read_text(path, name, MOST_MEGABYTES)
    outline = _STRING.sub("", text)
    _check_nesting(outline, name)
    nodes: list[Node] = []
    repeats = []

    def noted(pairs: list[tuple[str, Any]]) -> Node:
        nodes.append(Node(pairs))
        if len(nodes[-1]) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            repeats.append((nodes[-1], key))
        return nodes[-1]

    try:
        root = json.loads(text, object_pairs_hook=noted)
    except json.JSONDecodeError as error:
        place = f"{name}, line {error.lineno}, column {error.colno}"
        raise Invalid(f"{place}: this is not JSON ({error.msg}); correct it") from None
    except ValueError:
        raise Invalid(f"{name}: a number has too many digits; choose other units") from None
    except RecursionError:
        raise Invalid(f"{name}: is nested too deeply; group long sums in brackets") from None
    if not isinstance(root, Node):
        raise Invalid(f'{name}, line 1: this is not JANI; give an object with "jani-version"')
    _note_places(nodes, outline, name)
    if repeats:
        node, key = repeats[0]
        raise Invalid(f'{node.place}: the key "{key[:40]}" is given twice; keep one')
    return root


def _check_nesting(outline: str, name: str) -> None:
    """The `outline` is the text without its strings."""
    marks = np.frombuffer(re.sub(r"[^\[\]{}\n]+", "", outline).encode(), np.uint8)
    steps = np.isin(marks, list(b"[{")).astype(np.int8) - np.isin(marks, list(b"]}"))
    is_too_deep = steps.cumsum(dtype=np.int32) > _MOST_LEVELS
    if is_too_deep.any():
        line = np.count_nonzero(steps[: is_too_deep.argmax()] == 0) + 1
        fault = f"the JSON is nested over {_MOST_LEVELS} deep"
        raise Invalid(f"{name}, line {line}: {fault}; group long sums in brackets")


def _note_places(nodes: list[Node], outline: str, name: str) -> None:
    """Give each object the line on which it opens. The `nodes` are in the order of their ends."""
    closing = iter(nodes)
    opened = []
    for number, line in enumerate(outline.split("\n"), 1):
        for brace in re.findall("[{}]", line):
            if brace == "{":
                opened.append(number)
            else:
                next(closing).place = f"{name}, line {opened.pop()}"


class Expressions:
    """Turns JANI's expressions into trees, with each call replaced by its function's body.

    A `scope` has the meanings of parameters and local names.
    """

    def __init__(self) -> None:
        self._steps = 0
        self.functions: Mapping[str, tuple[Node, Bindings]] = {}
        self._calls: dict[tuple[int, int, Operation], Tree] = {}
        self._scopes: list[Bindings] = []  # kept, so that their ids stay their own
        self.of_property: Callable[[Node, int], Any] | None = None  # takes the depth too

    def at(self, node: Node, key: str, scope: Bindings, depth: int = 0) -> Tree:
        return self._tree(node.get_as(key), node.place, scope, depth + 1)

    def wrapped(self, node: Node, key: str, scope: Bindings, default: Tree) -> Tree:
        return self.at(node.get_as(key, Node), "exp", scope) if key in node else default

    def _tree(self, data: Any, place: str, scope: Bindings, depth: int) -> Tree:
        self._steps += 1
        if depth > DEEPEST or self._steps > MOST_NODES:
            limits = f"over {DEEPEST} nested operations or {MOST_NODES:,} terms, or a recursion"
            raise Invalid(f"{place}: there are {limits}; simplify the expressions")
        if isinstance(data, str) and data:
            return scope.get(data, data)
        if isinstance(data, float) and data.is_integer() and abs(data) < 2**53:
            return int(data)  # JSON has one kind of number, and in JANI a whole one is an integer
        if isinstance(data, int | float):
            return data
        if not isinstance(data, Node):
            raise Invalid(f"{place}: an expression is wrong; give a number, a name or an operator")
        constant = str(data.get("constant"))
        if "op" not in data and constant in _NUMBERS:
            return _NUMBERS[constant]
        operator = data.get_as("op", str, "sampling" if "distribution" in data else _REQUIRED)
        if operator in ("initial", "deadlock"):
            return '"init"' if operator == "initial" else '"deadlock"'
        if operator == "call":
            return self._call(data, scope, depth)
        if operator in ("aa", "av", "ac"):
            return self._array(operator, data, scope, depth)
        if self.of_property and _OF_PROPERTIES.fullmatch(operator):
            leaf: Tree = self.of_property(data, depth + _LEAF_DEPTH)
            return leaf
        if operator not in _OPERATORS:
            raise unsupported(data.place, f"the operator {operator[:40]}")
        return self._operation(operator, data, scope, depth)

    def _operation(self, operator: str, data: Node, scope: Bindings, depth: int) -> Tree:
        keys: tuple[str, ...] = ("exp",) if operator in _OF_ONE else ("left", "right")
        keys = ("if", "then", "else") if operator == "ite" else keys
        data.check_keys("op", *keys)
        later = []  # of a long sum, which is nested to the left
        while operator in ("+", "*", "∧", "∨") and operator_of(data.get("left")) == operator:
            later.append(self.at(data, "right", scope, depth))
            data = data["left"]
            data.check_keys("op", *keys)
        parts = [self.at(data, key, scope, depth) for key in keys]
        return Operation(_OPERATORS[operator], *parts, *reversed(later))

    def _array(self, operator: str, data: Node, scope: Bindings, depth: int) -> Tree:
        if operator == "aa":
            data.check_keys("op", "exp", "index")
            return Operation("element", *(self.at(data, x, scope, depth) for x in ("exp", "index")))
        if operator == "av":
            data.check_keys("op", "elements")
            elements = data.get_as("elements", list)
            return Operation(
                "array", *(self._tree(x, data.place, scope, depth + 1) for x in elements)
            )
        data.check_keys("op", "var", "length", "exp")
        index = f"(index {self._steps})"  # a name of its own, which no argument can mention
        length = self.at(data, "length", scope, depth)
        element = self.at(data, "exp", {**scope, data.get_as("var", str): index}, depth)
        return Operation("constructor", index, length, element)

    def _call(self, call: Node, scope: Bindings, depth: int) -> Tree:
        call.check_keys("op", "function", "args")
        name = call.get_as("function", str)
        if name not in self.functions:
            raise Invalid(f"{call.place}: there is no function {name[:60]}; define it")
        function, own = self.functions[name]
        arguments = call.get_as("args", list)
        names = [parameter.get_as("name", str) for parameter in function.nodes("parameters")]
        if len(names) != len(arguments):
            raise Invalid(f"{call.place}: {name} has {len(arguments)} arguments; give {len(names)}")
        values = [self._tree(one, call.place, scope, depth + 1) for one in arguments]
        key = id(function), id(own), Operation("arguments", *values)
        if key not in self._calls:
            inner = {**own, **dict(zip(names, values, strict=True))}
            self._calls[key] = self.at(function, "body", inner, depth)
            self._scopes.append(own)
        return self._calls[key]


def operator_of(data: Any) -> str:
    return str(data.get("op")) if isinstance(data, Node) else ""
