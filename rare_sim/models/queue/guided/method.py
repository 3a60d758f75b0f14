"""When `guided` serves a row of `queue`, and its sampler: a pilot picks among the causes."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rare_sim.laws.arrivals import Renewal
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.queue.guided.arrivals import Hastening
from rare_sim.models.queue.guided.causes import causes_of, first_passages
from rare_sim.models.queue.guided.factors import tilting
from rare_sim.models.queue.guided.learning import learned, thinned, with_own_roulette
from rare_sim.models.queue.guided.mixture import Mixture
from rare_sim.models.queue.guided.proposal import tables_of
from rare_sim.models.queue.guided.question import Question, question_of
from rare_sim.models.queue.guided.slabs import shares, slabs_for
from rare_sim.models.queue.guided.station import Station
from rare_sim.models.queue.guided.tail import Tail
from rare_sim.models.queue.guided.window import Cause
from rare_sim.models.queue.model import QueueModel
from rare_sim.models.queue.system import TIMES, System
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.sharing import shared_map
from rare_sim.sampling.sampler import Estimator, Sampler

_MOST_SERVERS = 256
_MOST_JOBS = 2**22  # in a path
_CANDIDATES = 100
_KEPT = 32
_NOTABLE_ERROR = 1e-3


def obstacle(model: QueueModel, measure: str, level: float) -> str:
    system = model.system
    if measure not in (*TIMES, "tail") or not system.serves_all:
        return "guided serves the times and tail, with unlimited room and patience"
    if measure == "tail" and (level <= system.servers or not system.is_poisson):
        return "for tail, guided needs Poisson arrivals and a level above the number of servers"
    if system.service.support[1] < math.inf:
        return "guided needs a service time without an upper limit"
    if not isinstance(system.arrivals, Renewal) or system.arrivals.gap.tail_index <= 2:
        return "guided needs independent gaps between arrivals, with a finite variance"
    if system.servers > _MOST_SERVERS:
        return f"guided serves at most {_MOST_SERVERS} servers"
    return ""


def prepare(model: QueueModel, measure: str, levels: Sequence[float]) -> Sampler:
    (level,) = levels
    mixture = fitted_mixture(model.system, question_of(model.system, measure, float(level)))
    estimator = Estimator(
        levels,
        mixture.batch_size,
        note=_pooling_note(mixture.error),
        may_hide_weights=True,
        allows_for_tail=True,
        model_error=mixture.error,
        revision=2,
    )
    return Sampler(estimator, mixture.sample)


def _pooling_note(error: float) -> str:
    if error < _NOTABLE_ERROR:
        return ""
    return f"the error includes {100 * error:g}% for taking the shortest jobs as a flow of work"


def fitted_mixture(system: System, question: Question) -> Mixture:
    assert isinstance(system.arrivals, Renewal)
    station = Station(Tail(system.service), Hastening(system.arrivals.gap), system.servers)
    causes = causes_of(station, question)
    if not causes:
        raise OutOfReach("the level is too far out for guided")
    slabs = slabs_for(station, causes, float(question.waits[0]))
    candidates, prior = _candidates(station, causes)
    tiltings = shared_map(functools.partial(tilting, station, slabs), candidates)
    if max((one.factors * slabs.jobs).sum() for one in tiltings) > _MOST_JOBS:
        raise OutOfReach("a long wait builds up over too many customers for guided")
    tables = tables_of(station, slabs, tiltings, prior)
    pilot = learned(Mixture(question, system.servers, tables, prior, slabs.pooling_error))
    kept, probabilities = thinned(pilot.probabilities, _KEPT)
    tables = tables_of(station, slabs, [tiltings[index] for index in kept], probabilities)
    return with_own_roulette(replace(pilot, tables=tables, probabilities=probabilities))


def _candidates(station: Station, causes: Sequence[Cause]) -> tuple[list[Cause], Floats]:
    """With their probabilities in the pilot. The costs are rough, so those are made more even."""
    picked, prior = thinned(shares(causes, temperature=2), _CANDIDATES)
    passages = first_passages(station, causes)
    prior = np.append(prior, np.full(len(passages), 0.5) / max(len(passages), 1))
    return [*(causes[index] for index in picked), *passages], prior / prior.sum()
