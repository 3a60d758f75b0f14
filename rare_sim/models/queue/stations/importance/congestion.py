"""How queues come to be congested, by large deviations: a first guess for the pilots.

Under the `tilt` τ, each queue of a set does its work as if time were weighted by exp(τt), so a
service at one of c servers is tilted by τ/c. That makes a request likelier by exp(ψ), and its class
arrives faster to match. A backlog builds up likeliest where the arrivals' exponent equals the
queues' own, as in Sadowsky, "Large deviations theory and efficient simulation of excessive
backlogs in a GI/GI/m queue".
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rare_sim.laws.arrivals import Markovian
from rare_sim.models.queue.stations.importance import hazards
from rare_sim.models.queue.stations.network import Fork, Network, Route, Station, Visit
from rare_sim.numerics.roots import rising_root

_WEAKEST = 1e-4  # tilts, times the mean service
_STRONGEST = 30.0
_HALVINGS = 20
_HEAD_START = 3.0  # mean services
_LEAST_STAYING = 0.05
_LARGEST_LOG_FACTOR = 30.0


@dataclass(frozen=True)
class Congestion:
    """So many `copies` of some stations are slowed, as the class of this number sees them.

    With `counts_all`, every class adds to the backlog, whatever its priority.
    """

    network: Network
    class_number: int
    copies: Mapping[int, int]
    cap: float
    counts_all: bool = False
    tilt: float = 0.0

    @property
    def station(self) -> Station:
        return self.network.stations[min(self.copies)]

    @property
    def queues(self) -> int:
        return sum(self.copies.values())

    @property
    def counted(self) -> range:
        """The classes whose earlier arrivals delay a request."""
        is_ranked = self.station.has_priorities and not self.counts_all
        return range(self.class_number + 1 if is_ranked else len(self.network.classes))

    @property
    def overtaking(self) -> range:
        """The classes whose later arrivals do."""
        if self.station.discipline == "processor_sharing":
            return self.counted
        return range(self.class_number if self.station.has_priorities else 0)

    @property
    def blocking(self) -> range:
        """The classes that delay it only while they are in service."""
        is_blocking = self.station.discipline == "priority"
        return range(len(self.counted), len(self.network.classes) if is_blocking else 0)

    def service_tilt(self, station: int) -> float:
        return self.tilt / self.network.stations[station].servers

    def cap_of(self, visit: Visit) -> float:
        """Only a heavy tail needs one. At several servers, the long jobs have started earlier."""
        if visit.service.abscissa:
            return math.inf
        is_alone = self.network.stations[visit.station].servers == 1
        return self.cap + (0 if is_alone else _HEAD_START * visit.service.mean)

    def log_moment(self, visit: Visit) -> float:
        tilt = self.service_tilt(visit.station)
        found = hazards.log_moment(visit.service, tilt, self.cap_of(visit))
        return min(found, _LARGEST_LOG_FACTOR)

    def log_step_factor(self, step: Visit | Fork) -> float:
        """ψ for a step that is taken."""
        if isinstance(step, Fork):
            alike = Counter(step.branches).items()
            return sum(count * self._log_route_factor(branch) for branch, count in alike)
        if step.station not in self.copies:
            return 0.0
        station = self.network.stations[step.station]
        share = self.copies[step.station] / station.copies
        if station.balance == "random":
            return math.log1p(share * math.expm1(self.log_moment(step)))
        return share * self.log_moment(step)

    def _log_route_factor(self, route: Route) -> float:
        return sum(_log_mixed(step.probability, self.log_step_factor(step)) for step in route)

    def log_factor(self, class_number: int) -> float:
        """ψ for a whole request. One that gives up brings no work."""
        one = self.network.classes[class_number]
        hazard = hazards.hazard_at(one.patience, 0.7 * self.cap) if one.patience else 0.0
        staying = max(math.exp(-hazard), _LEAST_STAYING) if hazard < math.inf else 1.0
        return _log_mixed(staying, self._log_route_factor(one.route))

    def gap_tilt(self, class_number: int) -> float:
        """The θ for which the class's gaps, weighted by exp(−θ gap), make up for exp(ψ)."""
        one = self.network.classes[class_number]
        arrivals = one.arrivals
        log_factor = self.log_factor(class_number)
        if one.is_poisson or log_factor < 1e-9:
            return arrivals.rate * math.expm1(log_factor)

        def excess(theta: float) -> float:
            if isinstance(arrivals, Markovian):
                return -arrivals.log_root(theta) - log_factor
            return -hazards.log_moment(arrivals.gap, -theta) - log_factor

        strongest = 1e3 * arrivals.rate * (1 + log_factor)
        return (
            rising_root(excess, arrivals.rate * log_factor) if excess(strongest) > 0 else strongest
        )

    def _spare(self, classes: range) -> float:
        return self.queues * self.tilt - sum(map(self.gap_tilt, classes))

    @property
    def decay(self) -> float:
        """The θ for which this makes a wait of t as likely as exp(−θt)."""
        if self.is_pooled:
            return self.ahead.tilt - sum(map(self.gap_tilt, self.overtaking)) / self.queues
        return self._spare(self.overtaking)

    @property
    def is_pooled(self) -> bool:
        return self.station.balance == "least_busy" and self.queues > 1 and len(self.copies) == 1

    @cached_property
    def ahead(self) -> "Congestion":
        """For the jobs ahead of the request. Under `least_busy` each of those stands for one in
        every copy, but only its own copy has to be slow.
        """
        if not self.is_pooled:
            return self
        flows = self.network.flows[min(self.copies)]

        def log_moment(one: Congestion) -> float:
            return sum(flow.rate * one.log_moment(flow.visit) for flow in flows)

        wanted = self.queues * log_moment(self)
        return self._largest(lambda x: log_moment(x) < wanted, self.tilt, self.queues * self.tilt)

    @property
    def information_rate(self) -> float:
        """How fast the log of the likelihood ratio grows while the backlog builds up."""
        spare = self._spare(self.counted)
        return abs(spare - (self.times(1.01)._spare(self.counted) - spare) / 0.01)

    def times(self, factor: float) -> "Congestion":
        return replace(self, tilt=factor * self.tilt)

    def with_decay(self, decay: float) -> "Congestion":
        """A weaker tilt."""
        return self._largest(lambda one: one.decay <= decay, 1e-3 * self.tilt, self.tilt)

    def likeliest(self) -> "Congestion":
        """Up to where the backlog is sustained, or those who overtake fill the servers."""

        def is_too_weak(one: Congestion) -> bool:
            stronger = one.times(1.01)
            is_gaining = stronger._spare(one.overtaking) > one._spare(one.overtaking)
            return one._spare(one.counted) > 0 and is_gaining

        flows = self.network.flows[min(self.copies)]
        mean = sum(flow.work for flow in flows) / sum(flow.rate for flow in flows)
        unit = self.station.servers / mean
        return self._largest(is_too_weak, _WEAKEST * unit, _STRONGEST * unit)

    def blocked(self) -> "Congestion | None":
        """The tilt at which lower classes hold the servers for the whole wait, if they can."""
        flows = (flow for number in self.copies for flow in self.network.flows[number])
        laws = [flow.visit.service for flow in flows if flow.class_number in self.blocking]
        hazard = min((hazards.hazard_at(law, self.cap) for law in laws), default=math.inf)
        if hazard == math.inf:
            return None
        return replace(self, tilt=self.station.servers * (hazard + 1) / self.cap)

    def _largest(
        self, holds: "Callable[[Congestion], bool]", low: float, high: float
    ) -> "Congestion":
        """By bisection of the tilt's logarithm."""
        for _ in range(_HALVINGS):
            middle = math.sqrt(low * high)
            if holds(replace(self, tilt=middle)):
                low = middle
            else:
                high = middle
        return replace(self, tilt=low)


def _log_mixed(chance: float, log_factor: float) -> float:
    """log(1 − chance + chance exp(log_factor))."""
    if chance == 1:
        return log_factor
    return float(np.logaddexp(math.log1p(-chance), math.log(chance) + log_factor))
