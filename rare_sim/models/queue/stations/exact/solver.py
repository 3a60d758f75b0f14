"""Which formula serves a row, and its answer."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rare_sim.models.interface.contract import Answer, OutOfReach
from rare_sim.models.queue.stations import blocks
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.exact import sharing, unlimited
from rare_sim.models.queue.stations.exact.line import line_of
from rare_sim.models.queue.stations.exact.stays import Stay, felt_flows, has_one_rate, stay_at
from rare_sim.models.queue.stations.network import Network, visits
from rare_sim.models.queue.system import SOJOURNS, WAITS
from rare_sim.numerics.arrays import Floats
from rare_sim.solvers.laplace import Complexes, log_inverse, saddle_point

_INVERSION_SECONDS = 0.05
_MOST_PRESENT = 10**6
OF_CLASSES = (
    "with classes or processor sharing, exact gives times for Poisson arrivals who all stay, at "
    "one server with light-tailed service or at several with one exponential law, and the "
    "tail under processor sharing"
)
OF_STATIONS = (
    "exact serves one step at unlimited servers, or a line with Poisson arrivals and light-tailed "
    "services, in which no request overtakes another between queues"
)


class Formula(NamedTuple):
    """`solve` gives the log of the value, and any shares of the time."""

    solve: Callable[[], tuple[float, Floats | None]]
    seconds: float = _INVERSION_SECONDS


def formula_for(network: Network, subject: Subject) -> Formula | None:
    number = subject.class_number
    route = network.classes[number].route
    level = subject.level
    if network.day or network.turns_away or _feels_patience(network, number):
        return None
    if subject.measure in (*WAITS, "mean_waiting_time"):
        return _wait_formula(network, subject)
    if subject.measure == "tail":
        return _present_formula(network, subject)
    if subject.measure not in (*SOJOURNS, "mean_sojourn_time"):
        return None
    is_mean = subject.measure == "mean_sojourn_time"
    if unlimited.is_one_step(network, route) and not is_mean:
        shares = np.zeros((len(network.stations), 2))
        shares[next(visits(route))[0].station, 1] = 1
        return Formula(lambda: (unlimited.log_tail(route, level), shares))
    if line := line_of(network, number):
        if is_mean:
            return Formula(lambda: (math.log(line.mean), None))
        return Formula(lambda: line.log_tail(level)) if line.has_transform else None
    return None if is_mean else _sharing_formula(network, level)


def _feels_patience(network: Network, class_number: int) -> bool:
    return any(
        network.classes[x.class_number].patience for x in felt_flows(network, class_number, 0)
    )


def _wait_formula(network: Network, subject: Subject) -> Formula | None:
    """At the one station of a `queue`."""
    flows = felt_flows(network, subject.class_number, 0)
    if not all(network.classes[flow.class_number].is_poisson for flow in flows):
        return None
    stay = stay_at(network, subject.class_number, flows[subject.class_number].visit)
    if stay is None:
        return None
    if subject.measure == "mean_waiting_time":
        return Formula(lambda: (stay.log_delayed + math.log(stay.delay.mean), None))
    if not subject.level:
        load = min(sum(flow.work for flow in flows), 1.0)
        is_alone = network.stations[0].servers == 1
        return Formula(lambda: (math.log(load) if is_alone else stay.log_delayed, None))
    return Formula(lambda: (_log_wait(stay, subject.level), None)) if stay.delay.transform else None


def _log_wait(stay: Stay, level: float) -> float:
    def tail_transform(s: Complexes) -> Complexes:
        assert stay.delay.transform
        return (1 - stay.delay.transform(s)) / s

    with np.errstate(over="raise", invalid="raise"):
        saddle = saddle_point(tail_transform, stay.delay.decay, level)
        return stay.log_delayed + min(log_inverse(tail_transform, saddle, level)[0], 0.0)


def _is_shared(network: Network) -> bool:
    """Whether it is a `queue`, whose station has no name, under processor sharing."""
    station = network.stations[0]
    is_poisson = all(one.is_poisson for one in network.classes)
    return is_poisson and not station.name and station.discipline == "processor_sharing"


def _present_formula(network: Network, subject: Subject) -> Formula | None:
    offered = sum(flow.work for flow in network.flows[0])
    share = network.flows[0][subject.class_number].work / offered
    if not _is_shared(network) or subject.level / share > _MOST_PRESENT:
        return None
    queue = offered, share, int(network.stations[0].servers), int(subject.level)
    return Formula(lambda: (sharing.log_present(*queue), None))


def _sharing_formula(network: Network, level: float) -> Formula | None:
    station = network.stations[0]
    flows = network.flows[0]
    if not (_is_shared(network) and has_one_rate(flows)):
        return None
    arrival_rate = sum(flow.rate for flow in flows)
    queue = arrival_rate, 1 / flows[0].visit.service.mean, int(station.servers), level
    return Formula(lambda: (sharing.log_tail(*queue), None), sharing.seconds(*queue))


def answer(network: Network, subject: Subject, has_shares: bool) -> Answer:
    formula = formula_for(network, subject)
    assert formula
    try:
        log_value, shares = formula.solve()
    except ArithmeticError:
        raise OutOfReach("the transform cannot be inverted to enough digits here") from None
    if shares is None or not has_shares or log_value == -math.inf:
        return Answer(subject.key, log_value)
    return Answer(
        subject.key, log_value, extras=blocks.columns_of(network, subject.class_number, shares)
    )
