"""A property as a tree in which some names stand for *terms*: its operators and filters."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from rare_sim.models.markov.expressions import OPPOSITES, Structure, Tree, joined, names_in
from rare_sim.models.markov.queries import Query

TOTAL = "total"  # the measure of a reward without an end, which no method of `markov` knows
MIRRORED = {"<": ">", ">": "<", "<=": ">=", ">=": "<=", "==": "==", "!=": "!="}


class Until(NamedTuple):
    """The chance to meet the `target` between `opens` and `horizon`, and keep to `holds` before.

    If it `counts_steps`, the times are those of the jump chain.
    """

    holds: Tree
    target: Tree
    opens: float
    horizon: float
    is_opposite: bool  # then it is the chance of every other path
    counts_steps: bool


class Filter(NamedTuple):
    """A `function` of the `values` in the reachable states where `states` holds."""

    function: str
    values: Tree
    states: Tree


Term = Until | Filter | Query  # a query is a long-run share, or a reward


class Bound(NamedTuple):
    """What a property's value is compared with."""

    sign: str
    limit: float


class System(NamedTuple):
    """A chain with its initial states, which are the rows of `starts`.

    The structure starts in the first. States are sorted by the variables in the `order`.
    """

    structure: Structure
    starts: Any
    initial: Tree  # holds in those states
    order: tuple[int, ...]


class Formula(NamedTuple):
    """The value of the `tree` in the initial states. With a `bound`, the tree is one term."""

    place: str
    tree: Tree
    is_truth: bool
    bound: Bound | None
    terms: Mapping[str, Term]
    system: System

    @property
    def term(self) -> Term | None:
        """The term that it consists of, if any."""
        return self.terms.get(self.tree) if isinstance(self.tree, str) else None

    def needs_terms(self, *trees: Tree) -> bool:
        return not names_in(*trees).isdisjoint(self.terms)

    def query(self, term: Term | None) -> Query | None:
        """The term as a query, if it is one that the methods of `markov` know."""
        if isinstance(term, Until) and not self.needs_terms(term.holds, term.target):
            return _query_of_until(term, self.system.structure)
        if not isinstance(term, Query) or term.measure == TOTAL:
            return None
        return None if self.needs_terms(term.structure.target, term.structure.reward or 0) else term


def negated(condition: Tree) -> Tree:
    match condition:
        case "not", inner:
            found: Tree = inner
            return found
    return joined("not", condition)


def complement(term: Term | None) -> Term | None:
    """The term whose value is 1 less this one's, if that is a probability."""
    if isinstance(term, Until):
        return term._replace(is_opposite=not term.is_opposite)
    if isinstance(term, Query) and term.structure.reward is None:
        structure = term.structure
        return term._replace(structure=structure._replace(target=negated(structure.target)))
    return None


def comparison(tree: Tree, terms: Mapping[str, Term]) -> tuple[str, Bound] | None:
    """The name and the bound, if the tree compares a term with a number."""
    match tree:
        case sign, str(name), float(limit) if sign in OPPOSITES and name in terms:
            return name, Bound(sign, limit)
        case sign, float(limit), str(name) if sign in OPPOSITES and name in terms:
            return name, Bound(MIRRORED[sign], limit)
    return None


def _query_of_until(until: Until, structure: Structure) -> Query | None:
    holds, target, opens, horizon, is_opposite, counts_steps = until
    structure = structure._replace(target=target, is_discrete=structure.is_discrete or counts_steps)
    if opens == horizon and holds == 1:
        wanted = negated(target) if is_opposite else target
        return Query("at_horizon", structure._replace(target=wanted), horizon)
    if not is_opposite:
        structure = structure._replace(stop=negated(holds))
        if horizon == math.inf and not opens:
            return Query("overflow", structure, tests_start=True)
        return Query("within", structure, horizon, opens, tests_start=True)
    if holds != 1:
        if opens:
            return None
        # A path that has failed stays where it is, and so never meets the target.
        rules = (rule._replace(when=joined("and", holds, rule.when)) for rule in structure.rules)
        structure = structure._replace(rules=tuple(rules))
    if horizon == math.inf:
        return Query("never", structure, horizon if opens else 0.0, opens)
    return Query("not_within", structure, horizon, opens, tests_start=True)
