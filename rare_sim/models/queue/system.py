"""The queue that the parameters describe, and what can be said of it without a method."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rare_sim.laws.arrivals import Arrivals, Markovian, Renewal
from rare_sim.laws.distributions import Gamma
from rare_sim.laws.law import Law
from rare_sim.models.queue import arrivals as given
from rare_sim.models.validation.times import law_of

WAITS = ("waiting_time", "unanswered")
SOJOURNS = ("sojourn_time", "unfinished")
TIMES = ("waiting_time", "sojourn_time", "unanswered", "unfinished")
OF_ALL_ARRIVALS = ("unanswered", "unfinished")  # whoever leaves or is turned away counts as late
COUNTS = ("tail", "loss")
WITHOUT_LEVEL = ("blocking", "abandonment", "mean_waiting_time")


@dataclass(frozen=True, eq=False)
class System:
    """A first-come, first-served queue. `places` are for waiting, and may be infinite."""

    arrivals: Arrivals
    service: Law
    servers: int
    places: float = math.inf
    patience: Law | None = None

    @property
    def offered_load(self) -> float:
        """In erlangs: the servers that the work would keep busy."""
        return self.arrivals.rate * self.service.mean

    @property
    def load(self) -> float:
        return self.offered_load / self.servers

    @property
    def room(self) -> float:
        """The most customers that can be present, in service or waiting."""
        return self.servers + self.places

    @property
    def is_poisson(self) -> bool:
        return isinstance(self.arrivals, Renewal) and self.arrivals.gap.is_exponential

    @property
    def serves_all(self) -> bool:
        """Whether the room is unlimited and nobody abandons."""
        return self.places == math.inf and self.patience is None

    @property
    def never_waits(self) -> bool:
        """Whether even the longest service ends before its server is needed again."""
        return self.service.support[1] <= self.servers * self.arrivals.shortest_gap

    @property
    def turns_away(self) -> bool:
        """Whether any arrival ever finds the room full."""
        return self.places < math.inf and not self.never_waits

    @property
    def is_abandoned(self) -> bool:
        """Whether any customer ever runs out of patience."""
        if not self.patience or not self.longest_wait:
            return False
        return self.longest_wait >= self.patience.support[0]

    @property
    def is_overloaded(self) -> bool:
        return self.serves_all and self.load >= 1 - 1e-12 and not self.never_waits

    @property
    def longest_wait(self) -> float:
        """An upper bound on the wait, which may be infinite."""
        if self.never_waits or not self.places:
            return 0.0
        services = math.ceil(self.places / self.servers) if self.places < math.inf else math.inf
        patience = self.patience.support[1] if self.patience else math.inf
        return min(services * self.service.support[1], patience)

    @property
    def wait_index(self) -> float:
        """The wait has finite moments below this order.

        A long wait needs one long job for each spare server (Foss and Korshunov, "On large delays
        in multi-server queues with heavy tails").
        """
        if not self.serves_all:
            return math.inf
        return (self.servers - math.floor(self.offered_load)) * (self.service.tail_index - 1)

    def for_row(self, measure: str, level: float) -> "System":
        """The queue that a row is about: `loss` is blocking with room for `level` customers."""
        if measure != "loss":
            return self
        servers = int(min(self.servers, level))
        return replace(self, servers=servers, places=level - servers)

    def with_one_server(self) -> "System | None":
        """A queue with one server and the same waits, if one is known.

        With a fixed service time the servers take turns, so each sees sums of gaps.
        """
        if not self.serves_all:
            return None
        if self.servers == 1:
            return self
        gap = self.arrivals.gap if isinstance(self.arrivals, Renewal) else None
        if isinstance(gap, Gamma) and not self.service.variance:
            return System(Renewal(Gamma(gap.shape * self.servers, gap.rate)), self.service, 1)
        return None


def arrivals_of(arrivals: given.Arrivals) -> Arrivals:
    """The arrival process of the spec. A log becomes Poisson arrivals at the log's rate."""
    if recording := arrivals.recording:
        span = np.ptp(recording.values) * (arrivals.scale or 1)
        return Renewal(Gamma(1, (len(recording.values) - 1) / span))
    if arrivals.rate and arrivals.distribution != "deterministic":
        return Renewal(Gamma(1, arrivals.rate))
    if arrivals.d0 is None:
        return Renewal(law_of(arrivals))
    process = Markovian.of(np.array(arrivals.d0, float), np.array(arrivals.d1, float))
    return process if process.phases > 1 else Renewal(Gamma(1, process.rate))
