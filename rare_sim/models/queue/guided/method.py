"""When `guided` serves a row of `queue`, and its sampler."""

import math
from collections.abc import Sequence

from rare_sim.laws.arrivals import Renewal
from rare_sim.models.queue.guided.fitting import fitted_mixture
from rare_sim.models.queue.guided.question import question_of
from rare_sim.models.queue.model import QueueModel
from rare_sim.models.queue.system import TIMES
from rare_sim.sampling.sampler import Estimator, Sampler

_MOST_SERVERS = 256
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
