"""The sources and the server as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rare_sim.laws.distributions import PhaseType
from rare_sim.models.fields import Generator, transitions
from rare_sim.models.finite_source.parameters import Coxian, FiniteSourceParameters, state_count
from rare_sim.numerics.arrays import Floats
from rare_sim.solvers.perron import log_stationary
from rare_sim.solvers.rates import Rates


def phases_of(law: Coxian | None) -> PhaseType:
    rates = np.array(law.rates if law else [1.0])
    go_on = np.array(law.go_on) if law and law.go_on else np.ones(len(rates) - 1)
    return PhaseType.coxian(rates, go_on)


class Environment(NamedTuple):
    switches: Floats
    log_law: Floats

    @property
    def law(self) -> Floats:
        return np.exp(self.log_law)

    @staticmethod
    def of(generator: Generator | None, size: int) -> "Environment":
        rates = Rates.from_entries(size, transitions(generator, size) if generator else [])
        return Environment(rates.dense(), log_stationary(rates))


@dataclass(frozen=True, eq=False)
class Group:
    """Identical sources. `requests` goes by their own state, and `services` by the server's."""

    count: int
    environment: Environment
    requests: Floats
    services: Floats
    request_phases: PhaseType
    service_phases: PhaseType
    is_measured: bool

    @property
    def mean_request(self) -> float:
        return float(self.environment.law @ self.requests)


@dataclass(frozen=True, eq=False)
class System:
    """Groups are in order of priority, and of polling."""

    groups: tuple[Group, ...]
    server: Environment
    discipline: str
    is_preemptive: bool

    @cached_property
    def counts(self) -> Floats:
        return np.array([group.count for group in self.groups], float)

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def mean_requests(self) -> Floats:
        return np.array([group.mean_request for group in self.groups])

    @cached_property
    def services(self) -> Floats:
        """By group and the server's state."""
        return np.array([group.services for group in self.groups])

    def measuring(self, number: int) -> "System":
        groups = (replace(group, is_measured=n == number) for n, group in enumerate(self.groups))
        return replace(self, groups=tuple(groups))

    @property
    def is_shared(self) -> bool:
        return self.discipline == "processor_sharing"

    @property
    def has_equal_services(self) -> bool:
        return bool((self.services == self.services[0]).all())

    @property
    def has_environments(self) -> bool:
        return max(len(self.server.law), *(len(group.requests) for group in self.groups)) > 1

    @property
    def has_exponential_services(self) -> bool:
        return all(len(group.service_phases.exits) == 1 for group in self.groups)

    @property
    def is_exponential(self) -> bool:
        simple = (len(group.request_phases.exits) == 1 for group in self.groups)
        return self.has_exponential_services and all(simple)

    @property
    def has_uniform_order(self) -> bool:
        """Whether, under fast arrivals and fcfs, every cyclic order of the queue is as likely."""
        rates = np.concatenate([group.requests for group in self.groups])
        is_symmetric = len(self.server.law) == 1 and bool((rates == rates[0]).all())
        return self.has_exponential_services and (self.has_equal_services or is_symmetric)


def build_system(parameters: FiniteSourceParameters) -> System:
    generator = parameters.server.generator if parameters.server else None
    server = Environment.of(generator, state_count(generator) if generator else 1)
    groups = []
    for number, source in enumerate(parameters.sources, 1):
        requests = np.array(source.request_rates or [source.request_rate or 0], float)
        group = Group(
            source.count,
            Environment.of(source.generator, len(requests)),
            requests,
            np.array(source.service_rates or [source.service_rate or 0] * len(server.law), float),
            phases_of(source.request_time),
            phases_of(source.service_time),
            parameters.measured in ("all", number),
        )
        groups += [group] * bool(source.count)
    return System(tuple(groups), server, parameters.discipline, parameters.preemptive)
