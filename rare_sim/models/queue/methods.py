"""The methods of `queue`."""

from collections.abc import Sequence
from typing import Any

from rare_sim.models.interface.contract import Family, Fitted, Method, Model, OutOfReach
from rare_sim.models.interface.variety import deferring
from rare_sim.models.queue import (
    costs,
    exact,
    extrapolation,
    importance,
    replay,
    standard,
    unserved,
)
from rare_sim.models.queue.guided import method as guided
from rare_sim.models.queue.model import QueueModel
from rare_sim.models.queue.parameters import QueueParameters
from rare_sim.models.queue.splitting import method as splitting
from rare_sim.models.queue.stations.parameters import StationsParameters
from rare_sim.models.queue.system import COUNTS, TIMES, WAITS, WITHOUT_LEVEL
from rare_sim.results.rows import Row


def _sharing(model: QueueModel, measure: str, levels: Sequence[float]) -> int:
    """Each level of `loss` is another queue."""
    return 1 if measure == "loss" else len(levels)


def _build(parameters: QueueParameters) -> Model:
    if parameters.classes or parameters.discipline == "processor_sharing":
        return _build_network(parameters)
    if not parameters.interval:
        return QueueModel(parameters)
    from rare_sim.models.queue.day.model import DayModel

    return DayModel(parameters)


def _build_network(parameters: QueueParameters | StationsParameters) -> Model:
    from rare_sim.models.queue.stations.building import Blueprint
    from rare_sim.models.queue.stations.methods import METHODS
    from rare_sim.models.queue.stations.model import NetworkModel

    if isinstance(parameters, QueueParameters):
        return NetworkModel(Blueprint.of_queue(parameters), METHODS)
    return NetworkModel(Blueprint.of_stations(parameters), METHODS)


def _annotate(model: Any, row: Row) -> Row:
    if not isinstance(model, QueueModel):
        annotated: Row = model.annotate(row)
        return annotated
    system = model.outline
    row = extrapolation.annotate(model, row)
    return unserved.annotate(row, system.is_abandoned, system.turns_away)


def _fit(model: Model) -> Fitted:
    if not isinstance(model, QueueModel):
        raise OutOfReach(
            "a process is fitted to one steady queue; remove interval, classes and discipline"
        )
    from rare_sim.models.queue.day.rhythm import daily_advice

    return extrapolation.describe(model)._replace(advice=daily_advice(model.trace.parameters))


def _floor(parameters: Any, path: str) -> str:
    """Why no value of the parameter at `path` may meet a target; empty if there is no reason."""
    if not path.endswith((".servers", ".copies")):
        return ""
    rest = "the services, and the waits elsewhere," if ".stations." in path else "the service"
    return f"even with no wait there, {rest} can take too long; shorten that, or raise the level"


_TABLE = (
    Method("exact", "solver", exact.solve, exact.seconds, exact.group, exact.obstacle),
    Method(
        "is",
        "accelerated",
        importance.prepare,
        costs.tilt_cost,
        _sharing,
        importance.obstacle,
        importance.objection,
    ),
    Method(
        "splitting",
        "accelerated",
        splitting.prepare,
        costs.splitting_cost,
        None,
        splitting.obstacle,
    ),
    Method("guided", "accelerated", guided.prepare, costs.guided_cost, None, guided.obstacle),
    Method("standard", "plain", standard.prepare, costs.standard_cost, _sharing),
    Method("replay", "replay", replay.solve, group=_sharing, objection=replay.objection),
)

QUEUE = Family(
    "queue",
    QueueParameters,
    _build,
    tuple(map(deferring, _TABLE)),
    measures=(*TIMES, *COUNTS, *WITHOUT_LEVEL),
    probabilities=(*TIMES, *COUNTS, "blocking", "abandonment"),
    has_whole_levels=False,
    meanings={
        "waiting_time": "P(wait > level)",
        "sojourn_time": "P(wait + service > level)",
        "unanswered": "share whose service does not start in time",
        "unfinished": "share whose service does not end in time",
        "tail": "P(customers present >= level)",
        "loss": "share turned away with room for level customers",
        "blocking": "share turned away",
        "abandonment": "share who leave unserved",
        "mean_waiting_time": "mean wait of those admitted, until served or gone",
    },
    routes=("formula",),
    measures_without_level=WITHOUT_LEVEL,
    measures_from_zero=WAITS,
    counting_measures=COUNTS,
    overload=lambda model, measure: model.overload(measure),
    annotate=_annotate,
    floor=_floor,
    fit=_fit,
    schedule=lambda model, *question: model.schedule(*question),
    describe=lambda model: getattr(model, "lines", []),
)

STATIONS = Family(
    "stations",
    StationsParameters,
    _build_network,
    QUEUE.table,
    measures=("sojourn_time", "mean_sojourn_time"),
    probabilities=("sojourn_time",),
    has_whole_levels=False,
    meanings={
        "sojourn_time": "P(the whole way takes longer than level)",
        "mean_sojourn_time": "mean time of the whole way",
    },
    routes=("formula",),
    measures_without_level=("mean_sojourn_time",),
    overload=QUEUE.overload,
    capacity_key="stations",
    floor=_floor,
    annotate=_annotate,
    describe=QUEUE.describe,
)
