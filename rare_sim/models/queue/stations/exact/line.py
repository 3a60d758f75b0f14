"""A route whose stays are independent, so that the transform of its time is their product.

That holds where no request can overtake another between the first queue and the last (Walrand and
Varaiya, "Sojourn times and the overtaking condition in Jacksonian networks").
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.stations.exact.stays import felt_flows, has_one_rate, stay_at
from rare_sim.models.queue.stations.exact.transforms import Time, service_time
from rare_sim.models.queue.stations.network import Network, Visit, visits
from rare_sim.numerics.arrays import Floats
from rare_sim.solvers.laplace import Complexes, log_inverse, saddle_point, scaled_inverse

_SHARE_POINTS = 24
_SHARE_DAMPING = 12.0
_SHARE_REACH = 14.0  # beyond the level, in units of one over the decay rate


class Stage(NamedTuple):
    visit: Visit
    wait: Time
    service: Time


def line_of(network: Network, class_number: int) -> "Line | None":
    route = network.classes[class_number].route
    steps = [step for step in route if isinstance(step, Visit)]
    if len(steps) < len(route) or not _has_independent_stays(network, class_number, steps):
        return None
    stages = []
    for visit in steps:
        station = network.stations[visit.station]
        if station.is_unlimited:
            stages.append(Stage(visit, Time(0.0, np.ones_like), service_time(visit.service)))
            continue
        stay = stay_at(network, class_number, visit)
        # Only a `queue`, whose station has no name, can do without a split into wait and service.
        if not stay or (stay.is_interrupted and (station.servers > 1 or station.name)):
            return None
        stages.append(Stage(visit, stay.wait, stay.service))
    return Line(stages, len(network.stations))


def _has_independent_stays(network: Network, class_number: int, steps: Sequence[Visit]) -> bool:
    places = [n for n, step in enumerate(steps) if not network.stations[step.station].is_unlimited]
    for place in places:
        station = network.stations[steps[place].station]
        flows = felt_flows(network, class_number, steps[place].station)
        if station.copies > 1 and station.balance != "random":
            return False
        if len(places) == 1:
            return all(_is_poisson_there(network, x.class_number, x.visit) for x in flows)
        if len(network.flows[steps[place].station]) > 1 or not has_one_rate(flows):
            return False
    if not places:
        return True
    between = steps[places[0] + 1 : places[-1]]
    keeps_order = all(_keeps_order(network, step) for step in between)
    return keeps_order and network.classes[class_number].is_poisson


def _is_poisson_there(network: Network, class_number: int, visit: Visit) -> bool:
    """Whether Poisson arrivals reach the visit through no queue, and come there only once."""
    one = network.classes[class_number]
    is_once = sum(other.station == visit.station for other, _ in visits(one.route)) == 1
    if not (one.is_poisson and is_once and visit in one.route):
        return False
    return not network.queued_part(one.route[: one.route.index(visit)])


def _keeps_order(network: Network, visit: Visit) -> bool:
    station = network.stations[visit.station]
    is_fixed = station.is_unlimited and not visit.service.variance
    return visit.probability == 1 and (is_fixed or station.servers * station.copies == 1)


@dataclass(frozen=True)
class Line:
    stages: Sequence[Stage]
    stations: int

    @property
    def mean(self) -> float:
        return sum(x.visit.probability * (x.wait.mean + x.service.mean) for x in self.stages)

    @property
    def has_transform(self) -> bool:
        """One with a singularity, which a route of bounded services lacks."""
        times = [time for stage in self.stages for time in (stage.wait, stage.service)]
        return all(time.transform for time in times) and self._decay < math.inf

    @cached_property
    def _decay(self) -> float:
        return min(min(stage.wait.decay, stage.service.decay) for stage in self.stages)

    @cached_property
    def shortest(self) -> float:
        return sum(x.visit.service.support[0] for x in self.stages if x.visit.probability == 1)

    def _factors(self, s: Complexes, step: complex = 0) -> tuple[Complexes, Complexes]:
        """A row for each stage: the transforms of its wait and service, at s + step."""
        waits, services = (
            np.array([time.transform(s + step) for time in times if time.transform])
            for times in ([x.wait for x in self.stages], [x.service for x in self.stages])
        )
        return waits, services

    @cached_property
    def _chances(self) -> Floats:
        return np.array([[stage.visit.probability] for stage in self.stages])

    def _tail_transform(self, s: Complexes) -> Complexes:
        """Of the time beyond the shortest."""
        waits, services = self._factors(s)
        whole = (1 - self._chances + self._chances * waits * services).prod(axis=0)
        found: Complexes = (1 - whole * np.exp(s * self.shortest)) / s
        return found

    def log_tail(self, level: float) -> tuple[float, Floats]:
        """With each station's shares of the late requests' time. Raises `ArithmeticError`."""
        time = level - self.shortest
        if time <= 0:
            raise ArithmeticError("the level is no more than the shortest time")
        with np.errstate(over="raise", invalid="raise"):
            saddle = saddle_point(self._tail_transform, self._decay, time)
            log_value, terms = log_inverse(self._tail_transform, saddle, time)
            return min(log_value, 0.0), self._shares(level, saddle, terms)

    def _shares(self, level: float, saddle: float, terms: int) -> Floats:
        """With g(x) = E[part; T > x], E[part / T; T > t] is the mean of g(t) − g(t / u) over t."""

        def parts_beyond(time: float) -> Floats:
            shifted = time - self.shortest
            found = scaled_inverse(self._parts_transform, saddle, shifted, _SHARE_DAMPING, terms)
            return found * math.exp(saddle * (time - level))

        nearest = level / (max(level, self.mean) + _SHARE_REACH / self._decay)
        points, weights = np.polynomial.legendre.leggauss(_SHARE_POINTS)
        ratios = nearest + (1 - nearest) * (points + 1) / 2
        beyond = np.array([parts_beyond(level / ratio) for ratio in ratios.tolist()])
        parts = parts_beyond(level) - (1 - nearest) / 2 * np.tensordot(weights, beyond, 1)
        shares = np.zeros((self.stations, 2))
        np.add.at(shares, [stage.visit.station for stage in self.stages], parts.T.clip(0))
        normalised: Floats = shares / shares.sum()
        return normalised

    def _parts_transform(self, s: Complexes) -> Complexes:
        """Of g, for the wait and the service of each stage. A part enters by its derivative."""
        step = 1e-5 * (s[0].real + self._decay)
        waits, services = self._factors(s)
        slopes = np.subtract(self._factors(s, -step), self._factors(s, step)) / (2 * step)
        stages = 1 - self._chances + self._chances * waits * services
        ones = np.ones_like(stages[:1])
        before = np.vstack([ones, stages[:-1]]).cumprod(axis=0)
        after = np.vstack([ones, stages[:0:-1]]).cumprod(axis=0)[::-1]
        weighted = slopes * [services, waits] * before * after * np.exp(s * self.shortest)
        means = np.array([[stage.wait.mean, stage.service.mean] for stage in self.stages]).T
        found: Complexes = self._chances * (means[..., None] - weighted) / s
        return found
