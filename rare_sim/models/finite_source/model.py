"""The `finite_source` model as the runner sees it."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from rare_sim.models.contract import Answer, OutOfReach, Sampler, Tilt
from rare_sim.models.finite_source import exact, theorems
from rare_sim.models.finite_source.chain import TooLarge
from rare_sim.models.finite_source.guide import NO_GUIDE, guide, usual_level
from rare_sim.models.finite_source.measures import LONG_TIMES, RATIOS
from rare_sim.models.finite_source.parameters import FiniteSourceParameters
from rare_sim.models.finite_source.system import build_system
from rare_sim.numerics.arrays import Floats

_CHEAP_SECONDS = 1.0
_MOST_SECONDS = 20.0


class FiniteSourceModel:
    def __init__(self, parameters: FiniteSourceParameters) -> None:
        self.system = build_system(parameters)

    @property
    def load(self) -> float:
        """What would be offered if no source ever had to wait."""
        system = self.system
        return float(system.counts @ (system.mean_requests / (system.services @ system.server.law)))

    def choose_method(self, measure: str, level: float) -> str:
        if exact.fits(self.system, min(int(level), self.system.size) or None, _CHEAP_SECONDS):
            return "exact"
        return self._simulator(measure)

    def prepare(
        self, measure: str, method: str, levels: Sequence[float]
    ) -> Iterator[list[Answer] | Sampler]:
        size = self.system.size
        note = f"the level is never reached, since it is above the number of sources, {size:,}"
        yield [Answer(level, None, note) for level in levels if level > size]
        wanted = [int(level) for level in levels if level <= size]
        if size == 1 and measure in ("mean_queue_length", "mean_waiting_time"):
            yield [Answer(0, -math.inf, "a lone source never waits")]
        elif method == "exact":
            yield from self._solve(measure, wanted)
        elif method == "asymptotic":
            yield from ([self._limit(measure, level)] for level in wanted)
        else:
            yield from (self._sampler(measure, method, level) for level in wanted)

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        raise OutOfReach("finite_source has no one tilt or decay rate; run method asymptotic")

    def _simulator(self, measure: str) -> str:
        return "is" if measure in LONG_TIMES else "standard"

    @cached_property
    def _log_totals(self) -> Floats | None:
        try:
            return exact.log_totals(self.system, _MOST_SECONDS)
        except TooLarge:
            return None

    def _solve(self, measure: str, levels: list[int]) -> Iterator[list[Answer]]:
        if levels == [0] and self._log_totals is not None:
            top, bottom = self._log_totals[list(RATIOS[measure])]
            yield [Answer(0, float(top - bottom))]
            return
        if levels != [0]:
            log_times = exact.log_times_to_levels(self.system, levels, _MOST_SECONDS)
            yield [
                Answer(level, log_times[level - 1]) for level in levels if level <= len(log_times)
            ]
        raise OutOfReach(
            f"there are too many states for exact; use method {self._simulator(measure)}"
        )

    def _limit(self, measure: str, level: int) -> Answer:
        if level:
            return Answer(level, *theorems.fast_service(self.system, level))
        is_overall = all(group.is_measured for group in self.system.groups)
        if measure != "mean_busy_period" and not (measure == "utilization" and is_overall):
            raise OutOfReach("no theorem gives this measure; use method exact or standard")
        log_rate, log_idle, note = theorems.fast_arrivals(self.system)
        log_value = -np.logaddexp(0, log_idle) if measure == "utilization" else -log_rate
        return Answer(0, float(log_value), note)

    def _sampler(self, measure: str, method: str, level: int) -> Sampler:
        from rare_sim.models.finite_source.simulate import BatchSampler

        usual = usual_level(self.system)
        is_tilted = method == "is" and measure in LONG_TIMES and bool(level or usual)
        base = min(usual, level - 1) if level else usual
        steering = guide(self.system, base, level) if is_tilted else NO_GUIDE
        sampler = BatchSampler(self.system, measure, level, steering)
        if method == "is" and not is_tilted:
            sampler.note, sampler.advice = "nothing here is rare, so there is no tilt", ""
        if not sampler.advice and exact.fits(self.system, level or None, _MOST_SECONDS):
            sampler.advice = "use method exact"
        return sampler
