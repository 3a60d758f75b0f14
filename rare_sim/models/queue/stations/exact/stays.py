"""A class's wait and service at one station, if its arrivals are Poisson."""

import math
from typing import NamedTuple

from rare_sim.laws.distributions import Gamma
from rare_sim.models.queue.stations.exact.transforms import (
    OneServer,
    Time,
    Work,
    erlang_c,
    service_time,
)
from rare_sim.models.queue.stations.network import Flow, Network, Visit
from rare_sim.solvers.laplace import Complexes


class Stay(NamedTuple):
    """The wait is `delay` with the chance exp(`log_delayed`), and otherwise 0."""

    log_delayed: float
    delay: Time
    service: Time
    is_interrupted: bool = False

    @property
    def wait(self) -> Time:
        chance = math.exp(self.log_delayed)
        delay = self.delay.transform

        def transform(s: Complexes) -> Complexes:
            assert delay
            return 1 - chance + chance * delay(s)

        return Time(chance * self.delay.mean, delay and transform, self.delay.decay)


def felt_flows(network: Network, class_number: int, station: int) -> list[Flow]:
    """Those that the class can notice there."""
    is_preemptive = network.stations[station].discipline == "preemptive"
    flows = network.flows[station]
    return [flow for flow in flows if not is_preemptive or flow.class_number <= class_number]


def has_one_rate(flows: list[Flow]) -> bool:
    """Whether all their services are exponential, with the same mean."""
    laws = [flow.visit.service for flow in flows]
    return all(law.is_exponential and math.isclose(law.mean, laws[0].mean) for law in laws)


def stay_at(network: Network, class_number: int, visit: Visit) -> Stay | None:
    """For one server, or for several with one exponential law. Copies must be chosen at random.

    At several servers under preemption, the service is right only if it `is_interrupted` by none.
    """
    station = network.stations[visit.station]
    flows = felt_flows(network, class_number, visit.station)
    servers = int(station.servers)
    if station.discipline == "processor_sharing" or (servers > 1 and not has_one_rate(flows)):
        return None
    higher: list[Work] = []
    own: list[Work] = []
    lower: list[Work] = []
    idle = 1.0
    for flow in flows:
        # All the servers together work as one, for as long as they are all busy.
        law = flow.visit.service if servers == 1 else Gamma(1, servers / flow.visit.service.mean)
        work = Work(min(flow.rate / station.copies, idle / law.mean), law)  # the rest starves
        idle = max(idle - work.load, 0.0)
        rank = flow.class_number - class_number if station.has_priorities else 0
        (higher if rank < 0 else lower if rank else own).append(work)
    is_interrupted = station.discipline == "preemptive" and bool(higher)
    service = service_time(visit.service)
    if servers == 1:
        queue = OneServer(higher, own, lower, idle)
        service = queue.interrupted(visit.service) if is_interrupted else service
        return Stay(0.0, queue.wait(), service, is_interrupted)
    law = own[0].law
    never_idle = OneServer(higher, own, [*lower, Work(idle / law.mean, law)], 0.0)
    return Stay(erlang_c(servers, servers * (1 - idle)), never_idle.wait(), service, is_interrupted)
