"""The methods of `tandem` and `network`."""

import math
from collections.abc import Sequence
from dataclasses import replace

from rare_sim.models.interface.contract import (
    DOUBTFUL,
    QUICK,
    Answer,
    Family,
    Method,
    OutOfReach,
    all_levels,
    costs,
)
from rare_sim.models.jackson import exact, obstacles, scores, simulate, tail
from rare_sim.models.jackson.model import JacksonModel
from rare_sim.models.jackson.parameters import NetworkParameters, TandemParameters
from rare_sim.models.jackson.tilt import decay_rate
from rare_sim.sampling.sampler import Sampler


def _decay(model: JacksonModel, measure: str, levels: Sequence[float]) -> list[Answer]:
    note = "exp(-decay_rate * level): the decay alone, with no constant"
    return [Answer(level, -decay_rate(model.network, int(level)) * level, note) for level in levels]


def _with_tail(method: Method, chain_method: str) -> Method:
    """Extend a method for `overflow` to the measure `tail`.

    Unless the product form gives that, the network goes to the `chain_method` of `markov`.
    """

    def prepare(
        model: JacksonModel, measure: str, levels: Sequence[float]
    ) -> list[Answer] | Sampler:
        if measure != "tail":
            return method.prepare(model, measure, levels)
        if method.kind == "solver" and not model.network.slowdown:
            return [Answer(levels[0], tail.log_product_form(model.network, int(levels[0])))]
        other = model.markov().methods[chain_method]
        return other.prepare(model.chain(int(levels[0])), "stationary", levels)

    def cost(model: JacksonModel, measure: str, level: float, patience: float) -> float:
        if measure != "tail":
            return method.cost(model, measure, level, patience)
        if method.kind == "solver" and not model.network.slowdown:
            return 0.0
        other = model.markov().methods[chain_method]
        try:
            return other.cost(model.chain(int(level)), "stationary", level, patience)
        except OutOfReach:
            return math.inf

    def group(model: JacksonModel, measure: str, levels: Sequence[float]) -> int:
        if measure == "tail" or method.group is None:
            return 1
        return method.group(model, measure, levels)

    def obstacle(model: JacksonModel, measure: str, level: float) -> str:
        return "" if measure == "tail" else method.obstacle(model, measure, level)

    return replace(
        method, prepare=prepare, cost=cost, group=group if method.group else None, obstacle=obstacle
    )


def _reversal_obstacle(model: JacksonModel, measure: str, level: float) -> str:
    if measure == "tail":
        return "reversal is for overflow"
    return simulate.obstacle(model, measure, level)


_FOR_OVERFLOW = (
    Method("exact", "solver", exact.solve, exact.seconds),
    Method(
        "reversal",
        "accelerated",
        simulate.reversal,
        simulate.reversal_cost,
        obstacle=_reversal_obstacle,
        objection=lambda model: obstacles.without_reversal(model.network),
        scorer=scores.reversal_scorer,
    ),
    Method(
        "guided",
        "accelerated",
        simulate.guided,
        costs(QUICK),
        obstacle=simulate.guided_obstacle,
        objection=lambda model: obstacles.without_guided(model.network),
    ),
    Method(
        "is",
        "accelerated",
        simulate.tilted,
        costs(DOUBTFUL),
        group=simulate.tilted_group,
        obstacle=simulate.obstacle,
        objection=lambda model: obstacles.without_tilt(model.network),
    ),
    Method(
        "standard",
        "plain",
        simulate.standard,
        simulate.standard_cost,
        group=simulate.standard_group,
        obstacle=simulate.standard_obstacle,
    ),
    Method(
        "asymptotic",
        "limit",
        _decay,
        group=all_levels,
        obstacle=lambda model, _, level: obstacles.without_tilt(model.network, int(level)),
        objection=lambda model: obstacles.without_tilt(model.network),
    ),
)
# The method of `markov` that does each one's work for `tail`.
_FOR_TAIL = {"exact": "exact", "guided": "guided", "is": "guided", "standard": "standard"}
_TABLE = tuple(
    _with_tail(method, _FOR_TAIL[method.name]) if method.name in _FOR_TAIL else method
    for method in _FOR_OVERFLOW
)

TANDEM = Family(
    "tandem",
    TandemParameters,
    JacksonModel,
    _TABLE,
    measures=("overflow", "tail"),
    probabilities=("overflow", "tail"),
    has_whole_levels=True,
    meanings={
        "overflow": "P(the target reaches level before the system empties)",
        "tail": "P(target >= level)",
    },
    routes=("formula", "cost"),
    columns=("psi", "truncation"),
    borrows="markov",
)
_UNGUIDED = tuple(method for method in _TABLE if method.name != "guided")
NETWORK = replace(TANDEM, name="network", parameters=NetworkParameters, table=_UNGUIDED)
