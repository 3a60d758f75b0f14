"""The methods of a network. Those of `queue` defer to them where it has classes."""

import itertools
import math
from collections.abc import Sequence

from rare_sim.models.interface.contract import (
    DOUBTFUL,
    QUICK,
    SLOW,
    Answer,
    Method,
    costs,
)
from rare_sim.models.queue.stations import replay, splitting, standard
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.exact import solver
from rare_sim.models.queue.stations.importance import sampler as importance
from rare_sim.models.queue.stations.model import NetworkModel
from rare_sim.models.queue.stations.stability import instability
from rare_sim.sampling.sampler import Sampler

_EVENT_SECONDS = 5e-8
_USUAL_ERROR = 0.01
_FEWEST_PILOT_HITS = 8
_SHARED_RUN = 3.0  # seconds up to which one plain run for many rows is the quickest
_SHARED_DAY = 15.0
_TILTED_SECONDS = 8.0


def _subjects(model: NetworkModel, measure: str, keys: Sequence[float]) -> list[Subject]:
    return [model.subject(measure, key) for key in keys]


def _of_one_network(model: NetworkModel, measure: str, keys: Sequence[float]) -> int:
    """Each level of `loss` is another queue."""
    first, *others = _subjects(model, measure, keys)
    return 1 + sum(measure != "loss" or other.level == first.level for other in others)


def _solve(model: NetworkModel, measure: str, keys: Sequence[float]) -> list[Answer]:
    (subject,) = _subjects(model, measure, keys)
    return [solver.answer(model.network, subject, model.has_shares(measure))]


def _solving_seconds(model: NetworkModel, measure: str, key: float, patience: float) -> float:
    formula = solver.formula_for(model.network, model.subject(measure, key))
    return formula.seconds if formula else math.inf


def _solver_obstacle(model: NetworkModel, measure: str, key: float) -> str:
    if solver.formula_for(model.network, model.subject(measure, key)):
        return ""
    return solver.OF_CLASSES if model.is_queue else solver.OF_STATIONS


def _solver_objection(model: NetworkModel) -> str:
    measures = ["mean_waiting_time", "tail"] if model.is_queue else ["mean_sojourn_time"]
    measures.append("sojourn_time")
    for measure, number in itertools.product(measures, range(len(model.outline.classes))):
        subject = Subject(1, measure, 1, number, None)
        if instability(model.outline, number) or solver.formula_for(model.outline, subject):
            return ""
    return solver.OF_CLASSES if model.is_queue else solver.OF_STATIONS


def _standard(model: NetworkModel, measure: str, keys: Sequence[float]) -> Sampler:
    subjects = _subjects(model, measure, keys)
    tables = model.tables_for(measure, subjects[0].level)
    return standard.sampler(tables, subjects, model.has_shares(measure))


def _standard_seconds(model: NetworkModel, measure: str, key: float, patience: float) -> float:
    subject = model.subject(measure, key)
    pilot = model.plain_pilot(measure, subject.level)
    if pilot is None:
        return math.inf
    tally = standard.tally(pilot, subject, place=0)
    if tally.hits < _FEWEST_PILOT_HITS:
        return SLOW
    needed = tally.relative_variance / _USUAL_ERROR**2 * tally.events / tally.replications
    seconds = needed * _EVENT_SECONDS
    return QUICK if seconds <= (_SHARED_DAY if model.outline.day else _SHARED_RUN) else seconds


def _tilted(model: NetworkModel, measure: str, keys: Sequence[float]) -> Sampler:
    (subject,) = _subjects(model, measure, keys)
    tables = model.tables_for(measure, subject.level)
    return importance.sampler(tables, subject, model.has_shares(measure))


def _tilted_seconds(model: NetworkModel, measure: str, key: float, patience: float) -> float:
    """Heavy tails at several stations give many causes of like size, which pilots learn badly."""
    network = model.outline
    heavy = [any(not flow.visit.service.abscissa for flow in flows) for flows in network.flows]
    is_doubtful = network.day or measure == "mean_waiting_time" or sum(heavy) > 1
    return DOUBTFUL / 4 if is_doubtful else _TILTED_SECONDS


def _tilt_obstacle(model: NetworkModel, measure: str, key: float) -> str:
    return (
        "is serves rare events, and a mean time is none" if measure == "mean_sojourn_time" else ""
    )


def _split(model: NetworkModel, measure: str, keys: Sequence[float]) -> Sampler:
    (subject,) = _subjects(model, measure, keys)
    return splitting.sampler(model.tables_for(measure, subject.level), subject)


def _splitting_obstacle(model: NetworkModel, measure: str, key: float) -> str:
    return splitting.obstacle(model.outline, model.subject(measure, key))


def _replay(model: NetworkModel, measure: str, keys: Sequence[float]) -> list[Answer]:
    return replay.solve(model.blueprint, _subjects(model, measure, keys), model.has_shares(measure))


def _no_log(model: NetworkModel) -> str:
    return replay.objection(model.blueprint)


METHODS = {
    method.name: method
    for method in (
        Method(
            "exact", "solver", _solve, _solving_seconds, None, _solver_obstacle, _solver_objection
        ),
        Method("is", "accelerated", _tilted, _tilted_seconds, obstacle=_tilt_obstacle),
        Method("splitting", "accelerated", _split, costs(SLOW), obstacle=_splitting_obstacle),
        Method("standard", "plain", _standard, _standard_seconds, _of_one_network),
        Method("replay", "replay", _replay, group=_of_one_network, objection=_no_log),
    )
}
