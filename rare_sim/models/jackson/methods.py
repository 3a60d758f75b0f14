"""The methods of `tandem` and `network`."""

from collections.abc import Sequence
from dataclasses import replace

from rare_sim.models.contract import (
    DOUBTFUL,
    QUICK,
    Answer,
    Family,
    Method,
    all_levels,
    costs,
)
from rare_sim.models.jackson import exact, obstacles, simulate
from rare_sim.models.jackson.model import JacksonModel
from rare_sim.models.jackson.parameters import NetworkParameters, TandemParameters
from rare_sim.models.jackson.tilt import decay_rate


def _decay(model: JacksonModel, measure: str, levels: Sequence[float]) -> list[Answer]:
    note = "exp(-decay_rate * level): the decay alone, with no constant"
    return [Answer(level, -decay_rate(model.network, int(level)) * level, note) for level in levels]


_TABLE = (
    Method("exact", "solver", exact.solve, exact.seconds),
    Method(
        "reversal",
        "accelerated",
        simulate.reversal,
        simulate.reversal_cost,
        obstacle=simulate.obstacle,
        objection=lambda model: obstacles.without_reversal(model.network),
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
        simulate.tilted_group,
        simulate.obstacle,
        objection=lambda model: obstacles.without_tilt(model.network),
    ),
    Method(
        "standard",
        "plain",
        simulate.standard,
        simulate.standard_cost,
        simulate.standard_group,
        simulate.standard_obstacle,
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

TANDEM = Family(
    "tandem",
    TandemParameters,
    JacksonModel,
    _TABLE,
    measures=("overflow",),
    probabilities=("overflow",),
    has_whole_levels=True,
    routes=("formula", "cost"),
    columns=("psi", "truncation"),
)
_UNGUIDED = tuple(method for method in _TABLE if method.name != "guided")
NETWORK = replace(TANDEM, name="network", parameters=NetworkParameters, table=_UNGUIDED)
