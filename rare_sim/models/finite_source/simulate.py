"""The sampler of `standard` and `is`: batch means, with batches as long as Law and Carson ask."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rare_sim.models.contract import Cancelled, Sampler
from rare_sim.models.finite_source import kernel, measures
from rare_sim.models.finite_source.guide import NO_GUIDE, Guide, mean_service, usual_level
from rare_sim.models.finite_source.system import System
from rare_sim.models.finite_source.world import as_tables, new_world
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.batch_means import GROUP, batch_length
from rare_sim.numerics.streams import STREAM_FIELDS, new_lanes
from rare_sim.numerics.tally import Tally
from rare_sim.numerics.weights import ratio_tally

_CALL_STEPS = 2**18
_RUN_STEPS = 2**19
_LONGEST_BATCH = 2**21
_SHORTEST_BATCH = 100
_SLOWEST_SWAPS = 0.005  # for each service, while the order of the queue settles


class Run:
    """One simulated system, which goes on from where it stopped."""

    def __init__(self, sampler: "BatchSampler", stream: np.random.SeedSequence) -> None:
        self._sampler, self.events = sampler, 0
        self._world, self._copy = new_world(sampler.system.size), new_world(sampler.system.size)
        self._lanes = new_lanes(np.dtype(STREAM_FIELDS), stream)
        self._generator = np.random.Generator(np.random.PCG64(stream).jumped())

    def restart(self) -> None:
        """From the usual level, with the queue in a random order."""
        sampler = self._sampler
        queue = self._generator.permutation(sampler.system.size)[: sampler.first_level]
        kernel.start(sampler.tables, self._world, self._lanes, queue)

    def totals(
        self,
        count: int,
        steps: int,
        is_cancelled: Callable[[], bool] = lambda: False,
        guide: Guide = NO_GUIDE,
        pace: float = 1.0,
    ) -> Floats:
        """A row for each of `count` batches."""
        totals, level = np.zeros((count, len(measures.TOTALS))), int(self._sampler.levels[0] or -1)
        tables, rows = self._sampler.tables, max(_CALL_STEPS // max(steps, 1), 1)
        for first in range(0, count, rows):
            for done in range(0, steps, _CALL_STEPS):
                if is_cancelled():
                    raise Cancelled
                part = level, pace, min(_CALL_STEPS, steps - done), totals[first : first + rows]
                self.events += kernel.run(
                    tables, guide, self._world, self._copy, self._lanes, *part
                )
        return totals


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
        self._warm_up = self._batch_steps()
        # A batch much shorter than its settling would waste what that has cost.
        settling = self._settling[0] if self._settling else 0
        self._steps = max(self._warm_up, min(settling // 2, _RUN_STEPS // 8))
        is_starving = system.is_preemptive and usual_level(system) == system.size
        if measure == "mean_busy_period" and is_starving and not system.has_exponential_services:
            self.flaw = "a starved request keeps its phase for too long, so the estimate is biased"
        cost = self._steps + (self._warm_up + settling if self._settling else 0)
        self.batch_size = max(_RUN_STEPS // cost, 1 if self._settling else 8)

    def sample(
        self, stream: np.random.SeedSequence, count: int, is_cancelled: Callable[[], bool]
    ) -> list[Tally]:
        run, found = Run(self, stream), []
        for size in [1] * count if self._settling else [count]:
            run.restart()
            if self._settling:
                run.totals(1, self._settling[0], is_cancelled, pace=self._settling[1])
            run.totals(1, self._warm_up, is_cancelled)
            found.append(run.totals(size, self._steps, is_cancelled, self._guide))
        weights, lengths = np.vstack(found)[:, self._ratio].T
        return [ratio_tally(weights, lengths, self._guide.log_unit, run.events)]

    def _batch_steps(self) -> int:
        """From a pilot with a fixed stream. No test of a sample sees a state that it never met."""
        run = Run(self, np.random.SeedSequence(0))
        run.restart()
        least = max(_SHORTEST_BATCH, 4 * self.system.size)
        step_time = run.totals(2, 10 * least)[1, measures.TIME] / (10 * least)
        least = max(least, math.ceil(min(_memory(self.system) / step_time, 1e18)))
        longest = max(_LONGEST_BATCH, 40 * self.system.size)
        if least > longest:
            self.flaw = "an environment is too slow to be sampled, so the estimate may be far off"
            return longest // GROUP

        def observe(count: int, steps: int) -> Floats:
            return run.totals(count, steps, guide=self._guide)[:, self._ratio]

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
    for copies, (switches, law) in [
        (1, system.server),
        *((g.count, g.environment) for g in system.groups),
    ]:
        if len(law) > 1:
            leaving = switches.sum(axis=1)
            gap = -np.sort(np.linalg.eigvals(switches - np.diag(leaving)).real)[-2]
            times += [8 / max(gap, 1e-300), 0.25 / (copies * law * leaving).min()]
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
