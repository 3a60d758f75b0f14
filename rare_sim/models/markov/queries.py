"""The measures of a chain, each as one of the few forms that the methods know."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rare_sim.models.markov.expressions import (
    OPPOSITES,
    Earning,
    Rule,
    Structure,
    Tree,
    combined,
    fold,
    shared,
)

PROBABILITIES = ("overflow", "within", "stationary", "not_within", "at_horizon")
# A reward's form is that of the measure which it is when the reward is 1 in the target.
_FORM_OF_REWARD = {
    "mean_reward": "stationary",
    "reward_within": "accumulated",
    "reward_until": "mean_time",
    "reward_at": "at_horizon",
}
REWARDS = tuple(_FORM_OF_REWARD)
WITH_HORIZON = ("within", "not_within", "at_horizon", "reward_within", "reward_at")
TIMED = ("within", "not_within", "at_horizon", "accumulated")
CYCLIC = ("stationary", "mean_time")
AT_START = "the target holds at the start"
UNAVOIDABLE = "no path can avoid the target"
CERTAIN = (AT_START, UNAVOIDABLE)
NO_TIME = "no time passes"
SOLVER_ERROR = 1e-8  # the relative error that an exact value is trusted to
_TINY = 1e-300  # keeps a dead end from dividing by zero
IDLE = "(idle)"  # a constant that no model can name


class Query(NamedTuple):
    """The `measure` is one of the forms above, `overflow`, or its opposite `never`.

    A hit counts only from the time `opens` on, and before that a stop always ends the path.
    """

    measure: str
    structure: Structure
    horizon: float = 0.0
    opens: float = 0.0
    tests_start: bool = False  # whether the stop is tested at the start


class Impulse(NamedTuple):
    """An `amount` that is earned whenever the `rule` fires."""

    rule: Rule
    amount: Tree
    place: str


def query_of(
    measure: str, structure: Structure, impulses: Sequence[Impulse], horizon: float
) -> Query:
    """For a measure of `markov`. The structure's reward is that of the states."""
    if measure in REWARDS:
        of_state = Earning("reward", structure.reward or 0.0)
        return reward_query(measure, structure, of_state, impulses, horizon)
    stop = structure.stop if measure == "overflow" else 0.0
    return Query(measure, structure._replace(stop=stop, reward=None), horizon)


def reward_query(
    measure: str,
    structure: Structure,
    of_state: Earning,
    impulses: Sequence[Impulse],
    horizon: float,
) -> Query:
    """A reward on a transition becomes one on the state: the rate at which it is earned there."""
    flows = [
        Earning(place, shared(("if", rule.flow, ("*", rule.rate, amount), 0.0)))
        for rule, amount, place in impulses
        if amount != 0 and measure != "reward_at"
    ]
    flow = combined("+", [one.amount for one in flows])
    if structure.is_discrete and flows:
        flow = "/", flow, ("max", _total_rate(structure), _TINY)
    reward = combined("+", [of_state.amount, flow])
    structure = structure._replace(earnings=(of_state, *flows))
    if measure != "reward_until":
        structure = structure._replace(target=_support(reward))
    return Query(_FORM_OF_REWARD[measure], structure._replace(reward=reward, stop=0.0), horizon)


def with_dead_ends(structure: Structure, values: Mapping[str, float]) -> Structure:
    """A state in which nothing can happen is kept for ever, by a last rule at the rate `IDLE`.

    That rule is left out if another is always enabled, given the constants' `values`.
    """
    structure = structure._replace(constants=(*structure.constants, IDLE))
    for rule in structure.rules:
        rate = values.get(rule.rate) if isinstance(rule.rate, str) else rule.rate
        if rule.when == 1 and isinstance(rate, int | float) and rate > 0:
            return structure
    is_dead = "==", _total_rate(structure), 0.0
    return structure._replace(rules=(*structure.rules, Rule(is_dead, IDLE, (), "a dead end")))


def _total_rate(structure: Structure) -> Tree:
    return "+", 0.0, *(rule.flow for rule in structure.rules)


def _support(tree: Tree) -> Tree:
    """A condition that holds wherever the tree is not 0, in a form that paths can be led to."""
    return fold(tree, _support_of_leaf, _support_of_node)


def _support_of_leaf(leaf: Tree) -> Tree:
    return ("!=", leaf, 0.0) if isinstance(leaf, str) else float(leaf != 0)


def _support_of_node(node: tuple[Any, ...], supports: list[Tree]) -> Tree:
    operator, *parts = node
    if operator in (*OPPOSITES, "not"):
        return node
    if operator in ("+", "or", "*", "and"):
        return combined("or" if operator in ("+", "or") else "and", supports)
    if operator in ("/", "quotient", "bounded"):
        return supports[0]
    if operator == "-" and parts[0] == 0:
        return supports[1]
    if operator == "if" and parts[2] == 0:
        return combined("and", supports[:2])
    if operator == "max" and 0 in parts:
        return combined("or", [(">", part, 0.0) for part in parts if part != 0])
    return "!=", node, 0.0
