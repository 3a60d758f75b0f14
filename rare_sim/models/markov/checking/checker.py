"""A formula's value in some states, from its terms upward.

A plain term in a few states is a query for each, which need not list the whole chain. Anything
else is solved in all reachable states at once.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rare_sim.errors import ModelFault
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.markov.chain import Chain
from rare_sim.models.markov.checking import balls
from rare_sim.models.markov.checking.balls import Balls
from rare_sim.models.markov.checking.columns import column
from rare_sim.models.markov.checking.formulas import (
    MIRRORED,
    TOTAL,
    Filter,
    Formula,
    Term,
    Until,
    comparison,
    complement,
)
from rare_sim.models.markov.checking.operators import Operators
from rare_sim.models.markov.exact import solver
from rare_sim.models.markov.exact.space import Space, explore
from rare_sim.models.markov.expressions import OPPOSITES, Tree, names_in
from rare_sim.models.markov.model import MarkovModel
from rare_sim.models.markov.queries import SOLVER_ERROR, Query
from rare_sim.models.markov.undefined import why_undefined
from rare_sim.numerics.arrays import Flags, Floats, Integers

_MOST_QUERIES = 8  # for one term
_ROUNDING = 2.0**-53  # of a bound near 1, as it was read
_OF_EACH_STATE = ("argmin", "argmax")  # filters


class _OneQuery(NamedTuple):
    """Describes a chain with one measure."""

    only: Query

    @property
    def values(self) -> Mapping[str, float]:
        return {}

    def query(self, measure: str) -> Query:
        return self.only


class Checker:
    """States are known by their numbers, and the initial ones come first.

    It collects the solvers' `notes`, and whether any comparison `has_tied`.
    """

    def __init__(self, formula: Formula) -> None:
        self._formula = formula
        self._system = formula.system
        self._variables = formula.system.structure.variables
        self._known: dict[tuple[Any, ...], Balls] = {}
        self._everywhere: dict[Term, Balls] = {}
        self._listed = 0  # all states, once they are explored
        self.starts = np.arange(len(formula.system.starts))
        self.notes: dict[str, None] = {}
        self.has_tied = False

    @functools.cached_property
    def _chain(self) -> Chain:
        plain = Query("stationary", self._system.structure)
        return MarkovModel(_OneQuery(plain)).question("", 0).chain

    @functools.cached_property
    def _space(self) -> Space:
        space = explore(self._chain, 0, solver.WIDEST_LIMITS.states, starts=self._system.starts)
        if not space:
            fault = "this property needs every reachable state, and they are too many"
            raise OutOfReach(f"{fault}; bound the variables, or ask one plain operator")
        self._listed = len(space.kinds)
        return space

    @functools.cached_property
    def _all(self) -> Integers:
        return np.arange(len(self._space.kinds))

    def _rows(self, states: Integers) -> Any:
        are_initial = states.max(initial=0) < len(self.starts)
        return (self._system.starts if are_initial else self._space.states)[states]

    def defined(self, tree: Tree, states: Integers) -> Balls:
        """The values. It raises `ModelFault` if one is undefined."""
        values = self._values(tree, states)
        self._check(tree, states, np.isnan(values.centre))
        return values

    def _check(self, tree: Tree, states: Integers, is_wrong: Flags) -> None:
        if not is_wrong.any():
            return
        index = is_wrong.argmax()
        (state,) = self._rows(states[[index]])
        known = dict(zip(self._variables, map(float, state), strict=True))
        for name in names_in(tree) - known.keys():
            known[name] = float(self._values(name, states).doubles[index])
        where = f"{self._formula.place}: in the state {self._chain.describe(state)}"
        raise ModelFault(f"{where}, it {why_undefined(tree, known)}")

    def _values(self, tree: Tree, states: Integers) -> Balls:
        key = tree, len(states), hash(states.tobytes())
        if key not in self._known:
            self._known[key] = self._new_values(tree, states)
        return self._known[key]

    def _new_values(self, tree: Tree, states: Integers) -> Balls:
        terms = self._formula.terms
        if not self._formula.needs_terms(tree):
            return balls.exact(column(tree, self._variables, self._rows(states)))
        if not isinstance(tree, tuple):
            return self._term(terms[str(tree)], states)
        operator, *parts = tree
        # A probability near 1 has lost the digits that its opposite keeps.
        if operator == "-" and parts[0] == 1 and (opposite := complement(terms.get(parts[1]))):
            return self._term(opposite, states)
        name, bound = comparison(tree, terms) or ("", None)
        if bound and bound.limit > 0.5 and (opposite := complement(terms[name])):
            rest = balls.exact(1 - bound.limit, _ROUNDING if bound.limit != 1 else 0.0)
            operator = MIRRORED[bound.sign]
            operands = [self._term(opposite, states), rest]
        else:
            operands = [self._values(part, states) for part in parts]
        if operator in OPPOSITES:
            self.has_tied |= bool(balls.ties(*operands).any())
        return balls.applied(operator, operands)

    def _term(self, term: Term, states: Integers) -> Balls:
        if isinstance(term, Filter):
            if term.function in _OF_EACH_STATE:
                return self._extremes(term, states)
            return self._filtered(term).at(np.zeros(len(states), int))
        query = self._formula.query(term)
        if query and 0 < len(states) <= _MOST_QUERIES and len(states) != self._listed:
            return balls.joined_up([self._answer(query, row) for row in self._rows(states)])
        if term not in self._everywhere:
            solve: Any = self._until if isinstance(term, Until) else self._reward
            self._everywhere[term] = solve(term)
        return self._everywhere[term].at(states)

    def _answer(self, query: Query, start: Any) -> Balls:
        structure = query.structure._replace(starts=tuple(map(float, start)))
        model = MarkovModel(_OneQuery(query._replace(structure=structure)), is_patient=True)
        answer = model.certainty("", 0) or solver.solve(model, "", [0])[0]
        if answer.log_value is None:
            raise OutOfReach(answer.note)
        if answer.log_value not in (0, -math.inf) and answer.note:
            self.notes[answer.note] = None
        sign = -1 if answer.is_negative else 1
        return balls.from_logs(np.array([answer.log_value]), SOLVER_ERROR, sign)

    @functools.cached_property
    def _operators(self) -> Operators:
        is_discrete = self._system.structure.is_discrete
        return Operators(self._space, is_discrete, solver.WIDEST_LIMITS.seconds)

    def _holds(self, condition: Tree) -> Flags:
        found: Flags = self.defined(condition, self._all).centre != 0
        return found

    def _until(self, until: Until) -> Balls:
        operators = self._operators.of_jump_chain() if until.counts_steps else self._operators
        logs = operators.until(until, self._holds(until.holds), self._holds(until.target))
        return balls.from_logs(logs.clip(max=0), SOLVER_ERROR)

    def _reward(self, query: Query) -> Balls:
        """The gains less the losses. Without a reward, the target earns 1."""
        structure = query.structure
        tree = structure.target if structure.reward is None else structure.reward
        rewards = self._values(tree, self._all)
        is_earned = np.ones(len(self._all), bool)
        is_endless = ~is_earned
        if query.measure == "mean_time":
            is_target = self._holds(structure.target)
            is_endless = self._operators.may_miss(is_target)
            is_earned = ~(is_target | is_endless)
        self._check(tree, self._all, is_earned & ~np.isfinite(rewards.centre))
        parts = []
        for has_sign in (rewards.centre > 0, rewards.centre < 0):
            log_rewards = np.where(is_earned & has_sign, rewards.log_sizes, -math.inf)
            parts.append(balls.from_logs(self._earned(query, log_rewards, is_earned), SOLVER_ERROR))
        return balls.choose(is_endless, balls.exact(math.inf), balls.subtract(*parts))

    def _earned(self, query: Query, log_rewards: Floats, is_earned: Flags) -> Floats:
        operators = self._operators
        if log_rewards.max() == -math.inf:
            return log_rewards
        if query.measure == "stationary":
            return operators.long_run(log_rewards)
        if query.measure == TOTAL:
            return operators.total(log_rewards)
        if query.measure == "mean_time":
            return operators.up_to_exit(log_rewards, is_earned)
        if query.measure == "accumulated":
            return operators.up_to_time(log_rewards, query.horizon)
        return operators.at_time(log_rewards, query.horizon)

    def selected(self, term: Filter) -> Integers:
        """The filter's states. Only a count, a sum and a test of truths can do without any."""
        if term.states == self._system.initial:
            return self.starts
        is_selected = self._holds(term.states)
        if not is_selected.any() and term.function not in ("count", "sum", "forall", "exists"):
            raise self._refusal(term, "no reachable state meets its condition; correct that")
        return self._all if is_selected.all() else np.flatnonzero(is_selected)

    def _refusal(self, term: Filter, fault: str) -> OutOfReach:
        place = self._formula.place
        return OutOfReach(f"{place}: the filter {term.function} has no value, since {fault}")

    def _filtered(self, term: Filter) -> Balls:
        function = term.function
        states = self.selected(term)
        if function == "state" and len(states) > 1:
            fault = (
                f"{len(states):,} states meet its condition; narrow that, or use min, max or avg"
            )
            raise self._refusal(term, fault)
        if function == "range" and len(states) > 1:
            raise self._refusal(term, "a range cannot be part of an expression; use min or max")
        if function in ("state", "first", "range"):
            keys = self._rows(states)[:, self._system.order[::-1]].T
            return self.defined(term.values, states[np.lexsort(keys)[:1]])
        values = self.defined(term.values, states)
        if function in ("min", "max"):
            return values.at([balls.extreme(values, is_largest=function == "max")])
        if function in ("forall", "exists"):
            return balls.exact(values.centre.all() if function == "forall" else values.centre.any())
        total = balls.total(values)
        return balls.quotient(total, balls.exact(len(states))) if function == "avg" else total

    def _extremes(self, term: Filter, states: Integers) -> Balls:
        """Whether each state is one of the filter's, and has its least or its largest value."""
        selected = self.selected(term)
        values = self.defined(term.values, selected)
        best = values.at([balls.extreme(values, is_largest=term.function == "argmax")])
        is_best = balls.compare("==", values, best).centre != 0
        return balls.exact(np.isin(states, selected[is_best]))
