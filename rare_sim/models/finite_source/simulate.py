"""The sampler of `standard` and `is`: batch means, with batches as long as Law and Carson ask."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rare_sim.models.contract import Sampler
from rare_sim.models.finite_source import measures
from rare_sim.models.finite_source.guide import Guide, mean_service, usual_level
from rare_sim.models.finite_source.run import Run
from rare_sim.models.finite_source.starvation import find_starved, with_starved_phases
from rare_sim.models.finite_source.system import System
from rare_sim.models.finite_source.world import as_tables
from rare_sim.numerics.arrays import Floats
from rare_sim.sampling.batch_means import GROUP, batch_length
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import ratio_tally

_RUN_STEPS = 2**19
_LONGEST_BATCH = 2**21
_SHORTEST_BATCH = 100
_SLOWEST_SWAPS = 0.005  # for each service, while the order of the queue settles


class BatchSampler(Sampler):
    """A replication is a batch. Each run discards a first one, and then makes many in a row."""

    def __init__(self, system: System, measure: str, level: float, guide: Guide) -> None:
        self.levels: Sequence[float] = [level]
        self.system, self.tables, self._guide = system, as_tables(system), guide
        self.first_level = 0 if level else usual_level(system)
        self.is_weighted, self.has_light_tails, self.note = True, not guide.direction, ""
        # A rare total needs the log scale of a weight, so a long time is one over a rate.
        self.is_reciprocal = measure in measures.LONG_TIMES
        self._ratio = list(measures.RATIOS[measure][:: -1 if self.is_reciprocal else 1])
        self.advice = "use method is" if self.is_reciprocal and not guide.direction else ""
        self._settling = _settling(system) if measure == "mean_busy_period" else None
        self._starved: list[int] = []
        self._warm_up = self._batch_steps()
        # A batch much shorter than its settling would waste what that has cost.
        settling = self._settling[0] if self._settling else 0
        self._steps = max(self._warm_up, min(settling // 2, _RUN_STEPS // 8))
        self._steps = max(self._steps, 2**12 * len(self._starved))
        self._is_restarted = bool(self._settling or self._starved)
        cost = self._steps + (self._warm_up + settling if self._is_restarted else 0)
        self.batch_size = max(_RUN_STEPS // cost, 1 if self._is_restarted else 8)

    def sample(
        self, stream: np.random.SeedSequence, count: int, is_cancelled: Callable[[], bool]
    ) -> list[Tally]:
        run, found = Run(self.system, stream, int(self.levels[0]), self.tables), []
        for size in [1] * count if self._is_restarted else [count]:
            run.restart(self.first_level)
            if self._settling:
                run.totals(1, self._settling[0], pace=self._settling[1])
            run.totals(1, self._warm_up)
            guide = (
                with_starved_phases(run, self._guide, self._starved)
                if self._starved
                else self._guide
            )
            found.append(run.totals(size, self._steps, guide))
        weights, lengths = np.vstack(found)[:, self._ratio].T
        return [ratio_tally(weights, lengths, self._guide.log_unit, run.events)]

    def _batch_steps(self) -> int:
        """From a pilot with a fixed stream. No test of a sample sees a state that it never met."""
        run = Run(self.system, np.random.SeedSequence(0), int(self.levels[0]), self.tables)
        run.restart(self.first_level)
        least = max(_SHORTEST_BATCH, 4 * self.system.size)
        step_time = run.totals(2, 10 * least)[1, measures.TIME] / (10 * least)
        least = max(least, math.ceil(min(_memory(self.system) / step_time, 1e18)))
        longest = max(_LONGEST_BATCH, 40 * self.system.size)
        if least > longest:
            self.flaw = "an environment is too slow to be sampled, so the estimate may be far off"
            return longest // GROUP

        guide = self._guide
        if self.system.is_preemptive and guide.direction < 0:
            self._starved, request_steps = find_starved(self.system, self.first_level, least)
            least = max(least, 8 * request_steps)
            guide = with_starved_phases(run, guide, self._starved) if self._starved else guide

        def observe(count: int, steps: int) -> Floats:
            return run.totals(count, steps, guide)[:, self._ratio]

        # Where theory already asks for long batches, the pilot would only be slow.
        if least * GROUP > longest:
            return least
        steps = batch_length(observe, least, longest)
        if steps is None:
            self.flaw = "the batch means stay correlated, so the interval may be too narrow"
        return steps or longest // GROUP


def _memory(system: System) -> float:
    """A time in which the environments forget, and in a few of which they visit every state."""
    times = [0.0]
    for copies, (switches, log_law) in [
        (1, system.server),
        *((g.count, g.environment) for g in system.groups),
    ]:
        if len(log_law) > 1:
            leaving = switches.sum(axis=1)
            gap = -np.sort(np.linalg.eigvals(switches - np.diag(leaving)).real)[-2]
            times += [
                8 / max(gap, 1e-300),
                0.25 / max((copies * np.exp(log_law) * leaving).min(), 1e-300),
            ]
    return max(times)


def _settling(system: System) -> tuple[int, float] | None:
    """Under fast arrivals, a run keeps its queue's cyclic order, on which the busy period depends.

    Every batch then needs an order of its own. Unless all orders are equally likely, it gets one
    from so many steps with requests at this pace, slow enough for sources to overtake each other.
    """
    size = system.size
    if system.discipline != "fcfs" or len(system.groups) == 1 or usual_level(system) < max(size, 3):
        return None
    if system.has_uniform_order:
        return 0, 1.0
    swaps = mean_service(system) / float(system.counts @ system.mean_requests / size)
    steps = 4 * (size**3 / 3 + 10 * size) / max(swaps, _SLOWEST_SWAPS)
    return math.ceil(steps), min(swaps / _SLOWEST_SWAPS, 1.0)
