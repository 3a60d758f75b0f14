"""The `finite_source` model as its methods see it."""

import math

from rare_sim.models.contract import Answer, OutOfReach, Tilt
from rare_sim.models.finite_source.parameters import FiniteSourceParameters
from rare_sim.models.finite_source.space import Space, explore
from rare_sim.models.finite_source.system import build_system
from rare_sim.numerics.arrays import Floats


class FiniteSourceModel:
    def __init__(self, parameters: FiniteSourceParameters) -> None:
        self.system = build_system(parameters)
        self.log_totals: Floats | None = None  # of `exact`, which serve six measures
        self._latest: tuple[int, Space] | None = None
        self._too_large: list[tuple[int, float]] = []

    @property
    def load(self) -> float:
        """What would be offered if no source ever had to wait."""
        system = self.system
        return float(system.counts @ (system.mean_requests / (system.services @ system.server.law)))

    def certainty(self, measure: str, level: float) -> Answer | None:
        if level > (size := self.system.size):
            note = f"the level is never reached, since it is above the number of sources, {size:,}"
            return Answer(level, None, note)
        if size == 1 and measure in ("mean_queue_length", "mean_waiting_time"):
            return Answer(level, -math.inf, "a lone source never waits")
        return None

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        raise OutOfReach(
            "finite_source has no single tilt or decay rate; method asymptotic gives its limits"
        )

    def space(self, top: int, seconds: float) -> Space | None:
        """The states up to the level `top`, or all for 0, unless solving them takes too long."""
        if (latest := self._latest) and latest[0] == top:
            return latest[1] if latest[1].seconds <= seconds else None
        if any((0 < low <= top or low == top) and seconds <= most for low, most in self._too_large):
            return None
        try:
            space = explore(self.system, top or None, seconds)
        except OutOfReach:
            self._too_large.append((top, seconds))
            return None
        self._latest = top, space
        return space
