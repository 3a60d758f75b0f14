"""The syntax of PRISM's properties: expressions that may hold operators and filters."""

from dataclasses import replace
from typing import Any

from lark import Token, v_args

from rare_sim.models.markov.formats.grammar import Syntax, Trees
from rare_sim.models.markov.formats.network import (
    Beyond,
    Chance,
    Filtered,
    Leaf,
    Mean,
    Reward,
    release,
    weak_until,
)

# An operator's letter is an ordinary name, unless `=?`, or a bound and then a bracket, follow it.
_STRUCTURE = r"(?:\{[^{}]{0,200}\}\s*(?:(?:min|max)\s*)?)?"
_BOUND = r"[<>]=?(?:(?!\b[FGUWR]\s*\[)[^\[\]<>=&|(]){0,200}(?:\([^\[\]]{0,200})?\["
_OPERATOR = rf"\b(?:(?:[PSR]|LRA)(?:min|max)?|T(?=\s*=\s*\?))(?=\s*{_STRUCTURE}(?:=\s*\?|{_BOUND}))"
_RULES = rf"""
?start: constant_ | formula_ | expression
%extend atom: OPERATOR [structure_] (ASKS | ORDER sum) "[" _path [states_] "]" -> operator
    | "filter" "(" (NAME | FOLD) "," expression ["," expression] ")" -> filter
structure_: "{{" (LABEL | NUMBER) "}}" [EXTREME]
states_: "{{" expression "}}" ("{{" EXTREME "}}")*
_path: _temporal | cumulative_ | total_ | instant_ | steady_ | state_
_temporal: until | _prefixed
_prefixed: eventually | always | next | opposite | "(" _temporal ")"
!until: expression ("U" | "W" | "R") [time_] expression
eventually: "F" [time_] expression
always: "G" [time_] expression
next: _NEXT expression | _NEXT next -> later
opposite: "!" _prefixed
cumulative_: "C" ORDER sum
total_: "C"
instant_: "I" "=" sum
steady_: "S" | "LRA"
state_: expression
!time_: (ORDER | "=") sum | "[" expression "," expression "]"

OPERATOR.3: /{_OPERATOR}/
_NEXT.2: /X\b(?=\s*(?![UW]\b)(["\w(]|!(?!=)))/
FOLD: "+" | "&" | "|"
EXTREME: "min" | "max"
ASKS.2: /=\s*\?/
"""
_FOLDS = {"+": "sum", "&": "forall", "|": "exists"}


@v_args(inline=True)
class _PropertyTrees(Trees):
    def filter(self, function: Token, values: Any, states: Any) -> Filtered:
        name = _FOLDS.get(function, str(function))
        return Filtered(name, values, True if states is None else states)

    def until(self, one: Any, kind: Token, time: Any, other: Any) -> Chance:
        if kind == "U":
            return Chance(other, one, **_times(time))
        return (weak_until if kind == "W" else release)(one, other, **_times(time))

    def eventually(self, time: Any, target: Any) -> Chance:
        return Chance(target, **_times(time))

    def always(self, time: Any, condition: Any) -> Chance:
        return release(False, condition, **_times(time))

    def next(self, target: Any) -> Chance:
        return Chance(target, opens=1, horizon=1, counts_steps=True)

    def later(self, path: Chance) -> Chance:
        return replace(path, opens=path.opens + 1, horizon=path.horizon + 1)

    def opposite(self, path: Chance) -> Chance:
        return replace(path, is_opposite=not path.is_opposite)

    def operator(self, name: Token, structure: Any, *rest: Any) -> Any:
        """With a bound it is a comparison, and with states in braces a filter."""
        *comparison, path, states = rest
        tree: Any = _operator(name, str(structure[1]) if structure else "1", path)
        is_bounded = len(comparison) > 1
        if is_bounded:
            tree = str(comparison[0]), tree, comparison[1]
        if not states:
            return tree
        _, condition, *extremes = states
        function = "range" if len(set(extremes)) > 1 else str(extremes[0]) if extremes else "state"
        return Filtered("forall" if is_bounded else function, tree, condition)


def _times(time: Any) -> dict[str, Any]:
    """As the fields of a `Chance`."""
    match time:
        case _, "[", opens, _, horizon, _:
            return {"opens": opens, "horizon": horizon}
        case _, sign, moment:
            return {
                "opens": 0 if sign[0] == "<" else moment,
                "horizon": None if sign[0] == ">" else moment,
                "excludes_opens": sign == ">",
                "excludes_horizon": sign == "<",
            }
    return {}


def _operator(name: str, reward: str, path: Any) -> Leaf:
    match name[0], path:
        case "P", Chance():
            chance: Chance = path
            return chance
        case "S" | "L", ("state", target):
            return Mean("stationary", target=target)
        case "R" | "T" as letter, Chance(holds=True, is_opposite=False, counts_steps=False):
            if path.horizon is not None or path.opens != 0 or path.excludes_opens:
                return Beyond("a time bound on a reward until a target")
            return Mean("reward_until", Reward("", 1) if letter == "T" else reward, path.target)
        case "R", ("steady",):
            return Mean("mean_reward", reward)
        case "R", ("total",):
            return Mean("total", reward)
        case "R", ("instant", time):
            return Mean("reward_at", reward, horizon=time)
        case "R", ("cumulative", "<" | "<=" as sign, time):
            return Mean("reward_within", reward, horizon=time, excludes_horizon=sign == "<")
    return Beyond(f"this kind of formula inside {name}")


STATEMENT = Syntax("property", _RULES, _PropertyTrees())
