"""The `markov` model as its methods see it."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from rare_sim.models.contract import Answer, OutOfReach, Tilt
from rare_sim.models.markov.chain import TARGET, Chain
from rare_sim.models.markov.parameters import MarkovParameters

Kept = TypeVar("Kept")


class MarkovModel:
    load = math.nan

    def __init__(self, parameters: MarkovParameters) -> None:
        self._parameters, self._structure = parameters, parameters.structure()
        self.question = functools.lru_cache(maxsize=4)(self._new_question)

    def certainty(self, measure: str, level: float) -> Answer | None:
        chain = self.question(measure, level).chain
        holds = chain.evaluate(chain.start[:, None]).conditions[TARGET, 0]
        if math.isnan(holds):
            raise chain.fault(chain.start, (TARGET,))
        if not holds or measure == "stationary":
            return None
        log_value = -math.inf if measure == "mean_time" else 0.0
        return Answer(level, log_value, "the target holds at the start")

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        raise OutOfReach("markov has no decay rate of its own; method cross_entropy learns a tilt")

    def _new_question(self, measure: str, level: float) -> "Question":
        constants = np.array([*self._parameters.constants.values(), level], float)
        chain = Chain(self._structure, constants, self._parameters.horizon or 0.0)
        return Question(chain, measure, level)


class Question:
    """One measure at one level. The level is part of the chain, so levels share nothing."""

    def __init__(self, chain: Chain, measure: str, level: float) -> None:
        self.chain, self.measure, self.level = chain, measure, level
        self._kept: dict[Any, Any] = {}

    def kept(self, work: Callable[["Question"], Kept]) -> Kept:
        """What was worked out in order to choose a method is not worked out again."""
        if work not in self._kept:
            try:
                self._kept[work] = work(self)
            except OutOfReach as reason:
                self._kept[work] = reason.with_traceback(None)
        if isinstance(self._kept[work], OutOfReach):
            raise type(self._kept[work])(*self._kept[work].args)
        found: Kept = self._kept[work]
        return found
