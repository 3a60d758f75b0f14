"""The ways in which a request can come to be late, and a rough chance of that.

At each stage of its route, a request is held up by its own services, or by congested queues. At a
fork, it is held up only if so many branches are that too few are left to end it.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.stations.importance import hazards
from rare_sim.models.queue.stations.importance.congestion import Congestion
from rare_sim.models.queue.stations.network import Fork, Network, Route, Visit
from rare_sim.models.queue.stations.simulator.rules import NONE, Tables
from rare_sim.models.queue.system import SOJOURNS, TIMES

_MOST_COMBINATIONS = 512
_FASTEST_DECAY = 400.0  # over the horizon
_DECAYS = 200


class Delay(NamedTuple):
    """The node of a visit, with its share in the rarity of a hold-up that needs several at once."""

    node: int
    share: float


Way = tuple[Delay, ...]  # through one stage


@dataclass(frozen=True)
class Causes:
    """The `network` is steady; for a day it is that of one interval."""

    tables: Tables
    network: Network
    class_number: int
    measure: str
    level: float

    @property
    def has_own_service(self) -> bool:
        return self.measure in SOJOURNS

    @property
    def counts_all(self) -> bool:
        return self.measure in ("blocking", "loss")

    @cached_property
    def customers(self) -> float:
        """How many must be present, for a measure that counts them."""
        station = self.network.stations[0]
        return self.level if self.measure in ("tail", "loss") else station.servers + station.places

    @cached_property
    def horizon(self) -> float:
        """The level, or else the time over which the event comes about."""
        one = self.network.classes[self.class_number]
        flows = self.network.flows[0]
        if self.measure in TIMES and self.level:
            return self.level
        if self.measure == "abandonment" and one.patience:
            return one.patience.support[0] or one.patience.mean
        rate = sum(flow.rate for flow in flows)
        mean = sum(flow.work for flow in flows) / rate
        if self.measure in ("tail", "loss", "blocking"):
            filling_rate = one.arrivals.rate if self.measure == "tail" else rate
            return max(self.customers / filling_rate, 4 * mean)
        return 4 * mean

    def visit(self, node: int) -> Visit:
        step = self.tables.steps[node]
        assert isinstance(step, Visit)
        return step

    @cached_property
    def stages(self) -> list[list[Way]]:
        first = int(self.tables.rules.classes["first_node"][self.class_number])
        count = len(self.network.classes[self.class_number].route)
        return [self._ways(node) for node in range(first, first + count)]

    def _ways(self, node: int) -> list[Way]:
        step = self.tables.steps[node]
        if isinstance(step, Visit):
            return [(Delay(node, 1.0),)]
        rules = self.tables.rules
        heads = rules.branches[rules.nodes["first_branch"][node] :][: len(step.branches)]
        branches = [self._ways_along(head) for head in heads.tolist()]
        slow = len(branches) - step.needed + 1
        if slow == 1:
            return list(itertools.chain(*branches))
        chosen = list(itertools.islice(itertools.combinations(branches, slow), _MOST_COMBINATIONS))
        if len(chosen) == _MOST_COMBINATIONS:  # too many to list, so all are slowed a little
            chosen = [tuple(branches)]
        joint = itertools.chain.from_iterable(itertools.product(*one) for one in chosen)
        return [
            tuple(Delay(x.node, x.share / len(ways)) for x in itertools.chain(*ways))
            for ways in itertools.islice(joint, _MOST_COMBINATIONS)
        ]

    def _ways_along(self, node: int) -> list[Way]:
        steps = []
        while node != NONE:
            steps.append(self._ways(node))
            node = int(self.tables.rules.nodes["after"][node])
        joint = itertools.islice(itertools.product(*steps), 8 * _MOST_COMBINATIONS)
        return [tuple(itertools.chain(*ways)) for ways in joint]

    def stretch(self, station: int) -> float:
        """How much longer a service takes for those who overtake it, on average."""
        one = self.network.stations[station]
        if not one.interrupts:
            return 1.0
        load = self._overtaking_load(station)
        all_busy = math.pow(load, math.sqrt(2 * one.servers + 2) - 1)
        return 1 + all_busy / (one.servers * (1 - load))

    def _overtaking_load(self, station: int) -> float:
        classes = Congestion(self.network, self.class_number, {station: 1}, 0).overtaking
        return min(float(self.network.loads[station, : len(classes)].sum()), 0.95)

    def congestions(self, copies: dict[int, int]) -> list[Congestion]:
        """Each is at its likeliest tilt."""
        key = tuple(sorted(copies.items()))
        if key not in self._congestions:
            self._congestions[key] = list(self._find_congestions(copies))
        return self._congestions[key]

    @cached_property
    def _congestions(self) -> dict[tuple[tuple[int, int], ...], list[Congestion]]:
        return {}

    def _find_congestions(self, copies: dict[int, int]) -> Iterator[Congestion]:
        station = min(copies)
        cap = self.horizon * (1 - self._overtaking_load(station))
        plain = Congestion(self.network, self.class_number, copies, cap, self.counts_all)
        likeliest = plain.likeliest()
        yield likeliest
        if (blocked := plain.blocked()) and blocked.tilt < likeliest.tilt:
            yield blocked
        if any(not flow.visit.service.abscissa for flow in self.network.flows[station]):
            yield replace(plain, cap=2 * cap).likeliest()

    def slowed_copies(self, station: int, visits: int = 1) -> int:
        """Under `least_busy` the copies fill up together."""
        one = self.network.stations[station]
        return one.copies if one.balance == "least_busy" else min(visits, one.copies)

    def log_idle(self, station: int) -> float:
        """Roughly, minus the log of the chance that a request finds every server busy."""
        one = self.network.stations[station]
        load = min(float(self.network.loads[station].sum()), 1.0)
        return one.servers * self.slowed_copies(station) * (load - 1 - math.log(load))

    def _cumulant(self, route: Route, decay: float) -> float:
        """Roughly log E exp(decay × the time along the route), as if its parts were independent."""
        total = 0.0
        for step in route:
            if isinstance(step, Fork):
                slow = len(step.branches) - step.needed + 1
                own = slow * max(self._cumulant(one, decay / slow) for one in set(step.branches))
            else:
                own = self._visit_cumulant(step, decay)
            total += max(own + math.log(step.probability), 0.0)
        return total

    def _visit_cumulant(self, visit: Visit, decay: float) -> float:
        own = 0.0
        if self.has_own_service:
            stretch = self.stretch(visit.station)
            own = hazards.log_moment(visit.service, decay * stretch, self.horizon / stretch)
        if self.network.stations[visit.station].is_unlimited:
            return own
        found = self.congestions({visit.station: self.slowed_copies(visit.station)})
        limit = min(one.decay for one in found if one.cap == found[0].cap)
        if decay >= limit:
            return math.inf
        return own + math.log1p(math.exp(-self.log_idle(visit.station)) * decay / (limit - decay))

    @cached_property
    def saddle(self) -> tuple[float, float]:
        """The decay rate at which Chernoff's bound is least, and minus the log of that bound."""
        route = self.network.classes[self.class_number].route
        decays = np.geomspace(0.3, _FASTEST_DECAY, _DECAYS) / self.horizon
        best = float(decays[0]), 0.0
        for decay in decays.tolist():
            rarity = decay * self.horizon - self._cumulant(route, decay)
            if rarity < best[1] - 5:
                break
            best = max(best, (decay, rarity), key=lambda pair: pair[1])
        return best

    @property
    def log_rarity(self) -> float:
        """A guess at minus the log of the answer."""
        if self.measure in SOJOURNS:
            return self.saddle[1]
        congestion = min(self.congestions({0: 1}), key=lambda one: one.decay)
        if self.measure in ("tail", "loss", "blocking"):
            waiting = max(self.customers - congestion.station.servers, 0)
            by_arrivals = waiting * congestion.log_factor(self.class_number)
            if self.measure == "tail":
                by_arrivals = max(by_arrivals, congestion.decay * self.horizon / 2)
            return self.log_idle(0) + by_arrivals
        patience = self.network.classes[self.class_number].patience
        shortest = patience.support[0] if patience and self.measure == "abandonment" else 0
        return self.log_idle(0) + max(congestion.decay, 0) * (self.level or shortest)
