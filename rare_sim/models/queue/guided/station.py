"""The queue as `guided` sees it."""

from dataclasses import dataclass

from rare_sim.models.queue.guided.arrivals import Hastening
from rare_sim.models.queue.guided.tail import Tail
from rare_sim.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Station:
    tail: Tail
    hastening: Hastening
    servers: int

    @property
    def arrival_rate(self) -> float:
        return 1 / self.hastening.gap.mean

    @property
    def offered_load(self) -> float:
        return self.arrival_rate * self.tail.law.mean

    def decisive_sizes(self, ages: Floats, wait: float) -> Floats:
        """A job of such an age and size outlasts the wait, or leaves a backlog that does."""
        return wait + ages * min(self.servers - self.offered_load, 1)
