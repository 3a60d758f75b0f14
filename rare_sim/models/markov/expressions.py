"""An expression's text as a tree, of which nothing but a whitelist can be part."""

import ast
import itertools
import math
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from rare_sim.models.fields import Invalid, suggestion

# A number, a name, or an operator followed by its operands.
Tree = float | str | tuple[Any, ...]

LONGEST = 10_000
_DEEPEST = 200
WORDS = ("and", "or", "not", "if", "else", "min", "max", "abs", "true", "false")
OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"({_NUMBER})|({NAME})|(\*\*|//|[<>=!]=|[-+*/%<>(),])|(\S)")
_HINTS = {"=": "==", "^": "** for a power", "&": "and", "|": "or", "!": "not", "?": "a if c else b"}
_OPERATORS: dict[type[ast.AST], str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"},
    **{ast.FloorDiv: "//", ast.Mod: "%", ast.And: "and", ast.Or: "or"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}
_FORMS = "use numbers, names, arithmetic, comparisons, and, or, not, min, max, abs, a if c else b"


class Rule(NamedTuple):
    when: Tree
    rate: Tree
    updates: tuple[tuple[str, Tree], ...]


class Structure(NamedTuple):
    """All that compiled code depends on: the constants' values are its arguments."""

    constants: tuple[str, ...]  # the last is the level
    variables: tuple[str, ...]
    starts: tuple[Tree, ...]
    rules: tuple[Rule, ...]
    target: Tree
    stop: Tree
    score: Tree | None
    aim: Tree | None = None  # the alternative of the target that paths are led to
    counts: Tree = 1.0  # whether a hit belongs to that alternative

    def trees(self) -> Iterator[Tree | None]:
        yield from (*self.starts, self.target, self.stop, self.score)
        for when, rate, updates in self.rules:
            yield from (when, rate, *(tree for _, tree in updates))


def parse(text: str | float, names: Collection[str]) -> Tree:
    """Raises `Invalid`. Python's parser sees only operators and placeholders, and runs nothing."""
    if not isinstance(text, str):
        return float(text)
    if len(text) > LONGEST:
        raise Invalid(f"is longer than {LONGEST:,} characters; split it over several transitions")
    leaves: list[Tree] = []
    outline = " ".join(_tokens(text, names, leaves))
    try:
        return _tree(ast.parse(outline, mode="eval").body, leaves, 0)
    except (SyntaxError, RecursionError, MemoryError):
        hint = "close its brackets, and quote it if it has a comma"
        remedy = hint if text.count("(") != text.count(")") else _FORMS
        raise Invalid(f"{text[:60]!r} is not an expression; {remedy}") from None


def mentions(tree: Tree | None, name: str) -> bool:
    return (
        any(mentions(part, name) for part in tree[1:]) if isinstance(tree, tuple) else tree == name
    )


def _tokens(text: str, names: Collection[str], leaves: list[Tree]) -> Iterator[str]:
    for number, word, operator, other in _TOKEN.findall(text):
        if other:
            remedy = f"write {_HINTS[other]}" if other in _HINTS else _FORMS
            raise Invalid(f"{other!r} cannot be part of an expression; {remedy}")
        keyword = word.lower() if word not in names and word.lower() in WORDS else ""
        if number or keyword in ("true", "false"):
            leaves.append(float(number.replace("_", "") or keyword == "true"))
            if leaves[-1] == math.inf or (not leaves[-1] and re.match("[^eE]*[1-9]", number)):
                raise Invalid(f"{number[:30]} is beyond the range of a double; choose other units")
        elif word in names:
            leaves.append(word)
        elif word and not keyword:
            raise Invalid(f"unknown name {word[:60]!r}; {suggestion(word, names)}")
        else:
            yield operator or keyword
            continue
        yield f"_{len(leaves) - 1}"


def _tree(node: ast.AST, leaves: list[Tree], depth: int) -> Tree:
    if depth > _DEEPEST:
        raise Invalid(f"has over {_DEEPEST} nested operations; group its terms in brackets")

    def of(*nodes: ast.AST) -> list[Tree]:
        return [_tree(one, leaves, depth + 1) for one in nodes]

    match node:
        case ast.Name(name) if name.startswith("_"):
            return leaves[int(name[1:])]
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)], *of(left, right)
        case ast.BoolOp(operator, values):
            return _OPERATORS[type(operator)], *of(*values)
        case ast.UnaryOp(ast.Not(), operand):
            return "not", *of(operand)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return "-" if isinstance(sign, ast.USub) else "+", 0.0, *of(operand)
        case ast.Compare(left, operators, others) if all(type(o) in _OPERATORS for o in operators):
            pairs = zip(operators, itertools.pairwise(of(left, *others)), strict=True)
            return "and", *((_OPERATORS[type(operator)], *pair) for operator, pair in pairs)
        case ast.IfExp(test, body, other):
            return "if", *of(test, body, other)
        case ast.Call(ast.Name("abs"), [operand], []):
            return "abs", *of(operand)
        case ast.Call(ast.Name("min" | "max" as name), [_, _, *_] as operands, []):
            return name, *of(*operands)
    raise SyntaxError
