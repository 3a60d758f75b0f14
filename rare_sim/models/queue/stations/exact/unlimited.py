"""A route of one step at unlimited servers: a service, or services side by side."""

import math

import numpy as np

from rare_sim.models.queue.stations.network import Fork, Network, Route, Visit, visits
from rare_sim.numerics.arrays import log_sum


def is_one_step(network: Network, route: Route) -> bool:
    """At one station, which then has all of the time."""
    (station, *others) = {visit.station for visit, _ in visits(route)}
    return not others and network.stations[station].is_unlimited and _has_no_sequence(route)


def _has_no_sequence(route: Route) -> bool:
    first, *rest = route
    return not rest and (
        isinstance(first, Visit) or all(map(_has_no_sequence, set(first.branches)))
    )


def log_tail(route: Route, level: float) -> float:
    (step,) = route
    if isinstance(step, Fork):
        return math.log(step.probability) + _log_fork_tail(step, level)
    if level >= step.service.support[1]:
        return -math.inf
    return math.log(step.probability) + float(step.service.log_survival(np.array([level]))[0])


def _log_fork_tail(fork: Fork, level: float) -> float:
    """It is late if too few branches have ended."""
    log_tails = {branch: log_tail(branch, level) for branch in set(fork.branches)}
    by_ended = np.append(0.0, np.full(fork.needed - 1, -math.inf))
    for branch in fork.branches:
        log_late = log_tails[branch]
        log_ended = math.log(-math.expm1(log_late)) if log_late else -math.inf
        by_ended = np.logaddexp(
            by_ended + log_late, np.append(-math.inf, by_ended[:-1]) + log_ended
        )
    return min(log_sum(by_ended), 0.0)
