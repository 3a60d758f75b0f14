"""The overflow sampler: picks a kernel and runs batches. With no tilt it is standard simulation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from rare_sim.models.contract import Cancelled, OutOfReach, Sampler
from rare_sim.models.modulated.audit import MISSED_ROUTES, weight_laws
from rare_sim.models.modulated.chains import joint_size
from rare_sim.models.modulated.exact import why_out_of_reach
from rare_sim.models.modulated.kernels.crowd import crowd_program
from rare_sim.models.modulated.kernels.lanes import PROGRESS, STEPS, Batch, Program
from rare_sim.models.modulated.kernels.switches import switches_program
from rare_sim.models.modulated.kernels.table import table_program
from rare_sim.models.modulated.queue import Queue
from rare_sim.models.modulated.tilt import tilt_queue
from rare_sim.numerics.arrays import private_zeros
from rare_sim.sampling.lanes import pilot_batch_size
from rare_sim.sampling.streams import LANES, STRIDE, new_lanes
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import as_tallies, empty_sums

_MOST_TABULATED_STATES = 4096
# Effort is counted in lane steps, of a few nanoseconds each.
_CALL_EFFORT = 2**22
_CALL_EFFORT_WITH_SUPPLY = 2**17
_BATCH_EFFORT = 2**24
_PILOT_EFFORT = 2**19


def fastest_program(queue: Queue) -> Program:
    is_small = joint_size(queue.components) <= _MOST_TABULATED_STATES
    if (is_small or len(queue.components) == 1) and not queue.has_general_service:
        return table_program(queue)
    return switches_program(queue) or crowd_program(queue)


def advice(queue: Queue, is_weighted: bool) -> str:
    if queue.load < 1 and not is_weighted:
        return "use method is"
    return "" if why_out_of_reach(queue) else "use method exact"


class OverflowSampler(Sampler):
    def __init__(
        self,
        queue: Queue,
        goals: Sequence[float],
        theta: float,
        levels: Sequence[float],
        note: str = "",
    ) -> None:
        """`theta` is the decay rate, or 0 for no tilt. The paths' `goals` answer `levels`."""
        self.levels, self.note, self.is_weighted = levels, note, theta > 0
        self.advice = advice(queue, self.is_weighted)
        tilted = tilt_queue(queue, theta, goals[-1])
        self._queue, self._tilted, self._goals = queue, tilted, goals
        laws = weight_laws(queue, tilted, theta, goals) if theta else []
        self._weight_laws = dict(zip(levels, laws, strict=False))
        self._program = fastest_program(tilted.queue)
        if self._program.lane_memory.size and queue.can_stall:  # only the table can tell
            raise OutOfReach("the content can come to rest for good, so paths never end; use exact")
        self.batch_size = self._measure_batch_size()

    def sample(
        self, stream: np.random.SeedSequence, count: int, is_cancelled: Callable[[], bool]
    ) -> list[Tally]:
        batch = self._new_batch(stream, count)
        for _ in self._calls(batch, stream, _CALL_EFFORT):
            if is_cancelled():
                raise Cancelled
        return [
            replace(tally, log_scale=tally.log_scale + self._tilted.log_factor(level))
            for tally, level in zip(as_tallies(batch.sums, count), self._goals, strict=True)
        ]

    def _new_batch(self, stream: np.random.SeedSequence, count: int) -> Batch:
        program, queue = self._program, self._queue
        lanes = new_lanes(program.layout, stream)
        lanes["home"] = np.arange(STRIDE) * len(program.lane_memory)
        supply = (_CALL_EFFORT_WITH_SUPPLY + STEPS * LANES + 1) * queue.has_general_service
        progress = private_zeros(1, PROGRESS)
        progress[0] = count, 0, program.width, program.start_effort, supply
        offset = 0.0 if queue.is_fluid else 1.0
        return Batch(
            lanes,
            words=lanes.view(np.uint64).reshape(-1, STRIDE),
            memory=np.tile(program.lane_memory, program.width),
            supply=np.empty(supply),
            progress=progress,
            goals=np.array(self._goals) - offset,
            sums=empty_sums(len(self.levels)),
            start_level=queue.start_level - offset,
            must_rise=queue.start_level == 0,
            weighs_share=queue.weighs_start and queue.is_fluid,
            work_exponent=float(self._tilted.work_exponent),
        )

    def _calls(self, batch: Batch, stream: np.random.SeedSequence, effort: int) -> Iterator[int]:
        """Run the batch to its end. Before each call of the kernel, yields the effort so far."""
        work, progress, spent = self._tilted.queue.work, batch.progress[0], 0
        generator = np.random.Generator(np.random.PCG64(stream).jumped())
        if len(batch.supply):
            effort = _CALL_EFFORT_WITH_SUPPLY
        while progress["wanted"] or progress["running"]:
            yield spent
            if work and (used := progress["supplied"]):
                batch.supply[:used], progress["supplied"] = work.draw(generator, used), 0
            self._program.kernel(self._program.tables, batch, effort)
            spent += effort

    def _measure_batch_size(self) -> int:
        """A power of two that takes some tens of milliseconds, from a pilot with a fixed stream."""
        stream = np.random.SeedSequence(0)
        batch = self._new_batch(stream, 2**40)
        calls = self._calls(batch, stream, _PILOT_EFFORT)
        return pilot_batch_size(calls, batch.progress, _PILOT_EFFORT, _BATCH_EFFORT)

    def blind_spot(self, level: float, tally: Tally) -> str:
        law = self._weight_laws.get(level)
        is_blind = law and law.hides_mass(tally.replications, tally.relative_error)
        return MISSED_ROUTES if is_blind else ""
