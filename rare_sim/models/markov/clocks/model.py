"""A `markov` model with clocks, and its own forms of that family's methods."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from rare_sim.errors import ModelFault
from rare_sim.models.interface.contract import QUICK, Answer, Method, OutOfReach, Tilt, costs
from rare_sim.models.markov.clocks import simulate
from rare_sim.models.markov.clocks.faults import DeadEnd
from rare_sim.models.markov.clocks.sampler import Piloted, piloted
from rare_sim.models.markov.clocks.simulate import Design
from rare_sim.models.markov.clocks.system import UNTIL_TARGET, System
from rare_sim.models.markov.clocks.twins.solver import twin
from rare_sim.models.markov.exact import solver as exact
from rare_sim.models.markov.parameters import MarkovParameters
from rare_sim.models.markov.queries import AT_START, WITH_HORIZON
from rare_sim.models.markov.undefined import why_undefined
from rare_sim.results.rows import Kind
from rare_sim.sampling.sampler import Sampler

_SHORT_RUN = 4.0  # seconds
_SPLITTING = 40.0  # seconds; its pilots take too long to be run for a comparison
_LOG_VALUES_AT_A_HIT = {
    "overflow": 0.0,
    "within": 0.0,
    "not_within": -math.inf,
    "mean_time": -math.inf,
    "reward_until": -math.inf,
}


class ClockModel:
    load = math.nan

    def __init__(self, parameters: MarkovParameters) -> None:
        self._parameters = parameters
        self.own_methods = _METHODS
        self.system = functools.lru_cache(maxsize=4)(self._new_system)

    def certainty(self, measure: str, level: float) -> Answer | None:
        """The answer, if the start alone decides it."""
        system = self.system(measure, level)
        if measure not in _LOG_VALUES_AT_A_HIT:
            return None
        is_hit = system.at_start(system.structure.target)
        if is_hit is None:
            fault = why_undefined(system.structure.target, {**system.constants, **system.start})
            raise ModelFault(f"target: at the start, it {fault}")
        return Answer(level, _LOG_VALUES_AT_A_HIT[measure], AT_START) if is_hit else None

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        raise OutOfReach("this model has no decay rate of its own; run it, or use the model queue")

    def _new_system(self, measure: str, level: float) -> System:
        parameters = self._parameters
        return System(
            transitions=parameters.expanded,
            structure=parameters.structure(),
            constants={**parameters.values, "level": float(level)},
            measure=measure,
            level=level,
            horizon=parameters.horizon or 0.0 if measure in WITH_HORIZON else 0.0,
            aim=parameters.query(measure).structure.target,
        )


def _solve(model: ClockModel, measure: str, levels: Sequence[float]) -> list[Answer]:
    return exact.solve(model.system(measure, levels[0]).kept(twin), measure, levels)


def _solving_seconds(model: ClockModel, measure: str, level: float, patience: float) -> float:
    """If no simulator is quick either, the solver gets a longer try."""
    try:
        chain = model.system(measure, level).kept(twin)
    except OutOfReach:
        return math.inf
    seconds = exact.seconds(chain, measure, level, patience)
    return exact.seconds_of_a_longer_try(chain, measure, level) if patience > QUICK else seconds


def _simulator(
    name: str, kind: Kind, design_of: Callable[[System], Design], enough: float = QUICK
) -> Method:
    """Its cost comes from its pilots. Up to `enough` seconds, other methods' are not worth it."""

    def build(system: System) -> Piloted:
        return piloted(system, design_of)

    def prepare(model: ClockModel, measure: str, levels: Sequence[float]) -> list[Answer] | Sampler:
        try:
            return model.system(measure, levels[0]).kept(build).sampler
        except DeadEnd as dead_end:
            if measure not in UNTIL_TARGET:
                raise OutOfReach(f"{dead_end}; ask for a measure with a horizon") from None
            return [Answer(levels[0], math.inf, f"infinite: {dead_end}")]

    def cost(model: ClockModel, measure: str, level: float, patience: float) -> float:
        try:
            seconds = model.system(measure, level).kept(build).seconds
        except DeadEnd:
            return 0.0
        except OutOfReach:
            return math.inf
        return min(seconds, QUICK) if seconds <= enough else seconds

    return Method(name, kind, prepare, cost)


_METHODS = {
    method.name: method
    for method in (
        Method("exact", "solver", _solve, _solving_seconds),
        _simulator("standard", "plain", simulate.standard),
        _simulator("guided", "accelerated", simulate.guided, enough=_SHORT_RUN),
        _simulator("cross_entropy", "accelerated", simulate.cross_entropy),
        replace(_simulator("splitting", "accelerated", simulate.splitting), cost=costs(_SPLITTING)),
    )
}
