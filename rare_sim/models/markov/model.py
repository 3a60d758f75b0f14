"""The `markov` model as its methods see it."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from rare_sim.models.interface.contract import Answer, OutOfReach, Tilt
from rare_sim.models.markov.chain import REWARD, STOP, TARGET, Chain
from rare_sim.models.markov.exact.space import Space
from rare_sim.models.markov.exact.values import Solver, Value
from rare_sim.models.markov.kept import Keeper
from rare_sim.models.markov.queries import AT_START, NO_TIME, TIMED, Query, with_dead_ends

Valuation = Callable[[Chain, Space, str, float], Value]  # the last two are a measure and seconds
_ENDED_BY_TARGET = ("overflow", "within", "never", "not_within", "mean_time")


class Description(Protocol):
    """The parameters of a chain, in any format."""

    @property
    def values(self) -> Mapping[str, float]:
        """Of the constants that the structure names."""

    def query(self, measure: str) -> Query:
        """It may raise `OutOfReach`."""


class MarkovModel:
    """If it `is_patient`, `auto` gives the solver a minute where it would give it seconds.

    With a `valuation`, the chain only lists the states of another process, which that solves.
    """

    load = math.nan

    def __init__(
        self, parameters: Description, is_patient: bool = False, valuation: Valuation | None = None
    ) -> None:
        self.valuation = valuation
        self.parameters = parameters
        self.is_patient = is_patient
        self.question = functools.lru_cache(maxsize=4)(self._new_question)

    def certainty(self, measure: str, level: float) -> Answer | None:
        """The answer, if the start alone decides it."""
        try:
            question = self.question(measure, level)
        except OutOfReach as reason:
            return Answer(level, None, str(reason))
        chain = question.chain
        measure = question.measure
        found = chain.evaluate(chain.start[:, None]).conditions[:, 0]
        if math.isnan(found[TARGET]):
            raise chain.fault(chain.start, (TARGET,))
        is_opposite = measure in ("never", "not_within")
        if found[TARGET] and not chain.opens and measure in _ENDED_BY_TARGET:
            log_value = -math.inf if is_opposite or measure == "mean_time" else 0.0
            return Answer(level, log_value, AT_START)
        if found[STOP] and question.tests_start:
            return Answer(level, -math.inf, "the path has already ended at the start")
        if measure in TIMED and not chain.horizon:
            value = 1.0 if is_opposite else 0.0
            if measure == "at_horizon":
                value = found[TARGET if chain.structure.reward is None else REWARD]
            log_value = math.log(abs(value)) if value else -math.inf
            return Answer(level, log_value, NO_TIME, is_negative=bool(value < 0))
        return None

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        raise OutOfReach("a chain has no decay rate of its own; method cross_entropy learns a tilt")

    def _new_question(self, measure: str, level: float) -> "Question":
        query = self.parameters.query(measure)
        idle_rate = 0  # until the start's rates are known
        constants = np.array([*self.parameters.values.values(), level, idle_rate], float)
        chain = Chain(
            with_dead_ends(query.structure, self.parameters.values),
            constants,
            query.horizon,
            query.opens,
        )
        # Any rate will do in a dead end, but one of the model's own scale wastes no events.
        rates = chain.evaluate(chain.start[:, None]).rates
        is_timed = query.measure in TIMED and 0 < query.horizon < math.inf
        constants[-1] = 1 / query.horizon if is_timed else np.nansum(rates) or 1
        return Question(chain, query.measure, level, query.tests_start, self.valuation)


class Question(Keeper):
    """One measure at one level. The level is part of the chain, so levels share nothing."""

    def __init__(
        self,
        chain: Chain,
        measure: str,
        level: float,
        tests_start: bool,
        valuation: Valuation | None,
    ) -> None:
        self.chain = chain
        self.measure = measure
        self.level = level
        self.tests_start = tests_start
        self.valuation = valuation

    def value(self, chain: Chain, space: Space, seconds: float) -> Value:
        """On some of the states. The chain is its own, but may start elsewhere."""
        if self.valuation:
            return self.valuation(chain, space, self.measure, seconds)
        return Solver(chain, space, seconds).value(self.measure)
