"""A file's properties as formulas about its composed chain."""

import math
from typing import Any

from rare_sim.models.markov.checking.formulas import (
    TOTAL,
    Filter,
    Formula,
    Term,
    Until,
    comparison,
)
from rare_sim.models.markov.expressions import Earning, Tree, combined, names_in, shared
from rare_sim.models.markov.formats.composition import Composition, Transition, check_size_at
from rare_sim.models.markov.formats.network import (
    NOTHING,
    Beyond,
    Chance,
    Definition,
    Filtered,
    Leaf,
    Mean,
    Property,
    Reward,
    Type,
    Typed,
    Unread,
    unsupported,
)
from rare_sim.models.markov.formats.operators import Fault, converted
from rare_sim.models.markov.queries import Impulse, Query, reward_query
from rare_sim.models.validation.section import Invalid, suggestion

_SHOWING = ("print", "printall", "store")  # filters that leave the values as they are
_OF_TRUTHS: dict[str, Type] = {"count": "int", "forall": "bool", "exists": "bool"}
_OF_NUMBERS = ("sum", "avg", "range", "argmin", "argmax")
_OF_EITHER = ("min", "max", "first", "state", "values")
_FILTERS = (*_OF_EITHER, *_OF_NUMBERS, *_OF_TRUTHS, *_SHOWING)
_KEEP_ONE_VALUE = (*_OF_EITHER, "sum", "avg", "range", "forall", "exists")


class Questions:
    def __init__(self, composition: Composition) -> None:
        self._composition = composition
        self._network = composition.network
        self._system = composition.system
        self._names = composition.names
        self._terms: dict[str, Term] = {}
        self._place = ""  # of the property at hand
        self._names.of_leaf = self._leaf
        self._names.properties = {
            f'"{name}"': Definition(*asked) for name, asked in self._network.properties.items()
        }

    def formula(self, asked: Property) -> Formula:
        """It may raise `Invalid`."""
        place = self._place = asked.place
        written = self._unwrapped(asked.tree)
        typed = self._names.typed(written, place, NOTHING)
        if typed.elements:
            raise Invalid(f"{place}: this is an array; ask for one of its elements")
        check_size_at(place, typed.tree)
        name, bound = comparison(typed.tree, self._terms) or ("", None)
        # What only the constants' values reduce to a bound is a truth, at every point of a sweep.
        is_bound = not isinstance(written, tuple) or written[0] in ("<", "<=", ">", ">=")
        if (
            bound
            and is_bound
            and bound.sign[0] in "<>"
            and not isinstance(self._terms[name], Filter)
        ):
            return Formula(place, name, False, bound, self._terms, self._system)
        return Formula(place, typed.tree, typed.type == "bool", None, self._terms, self._system)

    def _unwrapped(self, tree: Any) -> Any:
        """Without filters that only do what is done anyway, so that it may be one query."""
        has_one_start = len(self._system.starts) == 1
        while isinstance(tree, Filtered) and tree.states == '"init"':
            is_idle = tree.function in (_KEEP_ONE_VALUE if has_one_start else ("values",))
            if not (
                is_idle or (tree.function == "forall" and self._names.is_condition(tree.values))
            ):
                break
            tree = tree.values
        return tree

    def _leaf(self, leaf: Leaf) -> Typed:
        if isinstance(leaf, Unread):
            raise type(leaf.error)(str(leaf.error))
        if isinstance(leaf, Beyond):
            raise unsupported(self._place, leaf.what)
        if isinstance(leaf, Filtered):
            return self._filter(leaf)
        if isinstance(leaf, Chance):
            return self._named(self._until(leaf), "double")
        assert isinstance(leaf, Mean)
        query = self._mean(leaf)
        check_size_at(self._place, query.structure.target, query.structure.reward)
        return self._named(query, "double")

    def _named(self, term: Term, kind: Type) -> Typed:
        name = f"(operator {len(self._terms) + 1})"
        self._terms[name] = term
        return Typed(name, kind)

    def _condition(self, tree: Any) -> Tree:
        condition = shared(self._names.value(tree, "bool", self._place))
        check_size_at(self._place, condition)
        return condition

    def _filter(self, leaf: Filtered) -> Typed:
        function = leaf.function
        if function not in _FILTERS:
            raise Fault(f"there is no filter {function[:40]}; {suggestion(function, _FILTERS)}")
        values = self._names.typed(leaf.values, self._place, NOTHING)
        states = self._condition(leaf.states)
        if function in _SHOWING:
            return values
        if function == "values":
            function = "forall" if values.type == "bool" else "range"
        is_truth = function in _OF_TRUTHS or (function in _OF_EITHER and values.type == "bool")
        tree = converted(values, "bool" if is_truth else "double", f"what {function} filters")
        check_size_at(self._place, tree)
        kind = _OF_TRUTHS.get(function, "double" if function == "avg" else values.type)
        term = Filter(function, shared(tree), states)
        return self._named(term, "bool" if function.startswith("arg") else kind)

    def _until(self, leaf: Chance) -> Until:
        opens, horizon = self._times(leaf)
        holds = self._condition(leaf.holds)
        target = self._condition(leaf.target)
        return Until(holds, target, opens, horizon, leaf.is_opposite, leaf.counts_steps)

    def _times(self, leaf: Chance) -> tuple[float, float]:
        opens, horizon = (
            math.inf if time is None else self._names.fixed(time, "double", self._place)
            for time in (leaf.opens, leaf.horizon)
        )
        if self._network.is_discrete or leaf.counts_steps:
            if opens % 1 or (horizon < math.inf and horizon % 1):
                raise Fault("a dtmc's times count steps; give whole numbers")
            if leaf.excludes_opens:
                opens += 1
            if leaf.excludes_horizon:
                horizon -= 1
        if not 0 <= opens <= horizon:
            raise Fault(
                f"the times run from {opens:g} to {horizon:g}; give a rising pair, from 0 on"
            )
        return opens, horizon

    def _mean(self, leaf: Mean) -> Query:
        structure = self._system.structure._replace(target=self._condition(leaf.target))
        if leaf.measure == "stationary":
            return Query("stationary", structure)
        reward = self._reward(leaf.reward)
        if leaf.measure == "mean_reward" and self._names.is_condition(reward.state):
            return Query("stationary", structure._replace(target=self._condition(reward.state)))
        span = Chance(True, horizon=leaf.horizon, excludes_horizon=leaf.excludes_horizon)
        _, horizon = self._times(span)
        query = reward_query(
            "mean_reward" if leaf.measure == TOTAL else leaf.measure,
            structure,
            Earning(reward.place, self._names.value(reward.state, "double", reward.place)),
            [self._impulse(transition, reward) for transition in self._composition.transitions],
            horizon if horizon < math.inf else 0.0,
        )
        return query._replace(measure=TOTAL) if leaf.measure == TOTAL else query

    def _reward(self, reward: Reward | str) -> Reward:
        rewards = self._network.rewards
        if isinstance(reward, Reward):
            return reward._replace(place=reward.place or self._place)
        if reward not in rewards:
            remedy = suggestion(reward, rewards) if rewards else "add one to the model"
            raise Fault(f"there is no reward structure {reward}; {remedy}")
        return rewards[reward]

    def _impulse(self, transition: Transition, reward: Reward) -> Impulse:
        names = self._names
        amounts = [names.value(reward.on_leaving, "double", reward.place)]
        for action, tree in reward.on_actions:
            if action is None:
                after = self._composition.after(transition)
                amounts.append(names.value(tree, "double", reward.place, after))
                if not names_in(amounts[-1]).isdisjoint(self._terms):
                    raise unsupported(reward.place, "an operator within a reward on steps")
            elif action == transition.action:
                amounts.append(names.value(tree, "double", reward.place))
        return Impulse(transition.rule, combined("+", amounts), reward.place)
