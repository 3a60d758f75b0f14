"""The lane driver: a batch of paths side by side, in calls short enough to be cancelled.

Effort is counted in a kernel's own steps, of a nanosecond or a few each.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import private_zeros
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.sampler import Estimator, Sampler
from rare_sim.sampling.streams import (
    LANES,
    STRIDE,
    CommonStream,
    Lanes,
    Layout,
    new_generator,
    new_lanes,
    seed_lane,
)
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import Sums, as_tallies, empty_sums

_PROGRESS = np.dtype(
    [(name, np.int64) for name in ("wanted", "running", "spent", "width", "start_effort")]
    + [("common_key", np.uint64)]  # 0 unless each path is to be seeded
)
_OVERRUN = 2**20  # the effort by which starting paths may prolong a call
_MOST_IN_BATCH = 2**17  # more would often pass the precision that was asked for
_AMPLE_PATHS = 8 * LANES  # in a pilot, so that those still running hardly count


class Batch(NamedTuple):
    """The state of a batch between calls."""

    lanes: Lanes
    words: Any  # the lanes as a matrix, to move one lane whole
    progress: Any  # paths still to start, lanes running, and the effort so far
    sums: Sums  # for each level
    memory: Any  # whatever else the program keeps


Loop = Callable[[Any, Batch, int], None]  # takes the tables, the batch and an effort


class Efforts(NamedTuple):
    """Amounts of work, in a kernel's own steps."""

    start: int = 32  # charged for starting a path
    call: int = 2**23  # of one call of the kernel, after which a run can be cancelled
    pilot: int = 2**22  # the most that is spent on choosing the size of a batch
    batch: int = 2**26  # aimed at for a whole batch


class Program(NamedTuple):
    """A kernel of `lane_kernel`, with its tables.

    `memory(lanes, generator, count)` makes a batch's memory. `refill(memory, generator)` runs
    before each call, for what compiled code cannot do, and returns the memory.
    """

    layout: Layout
    kernel: Loop
    tables: Any
    memory: Callable[[Lanes, np.random.Generator, int], Any] = lambda *_: ()
    refill: Callable[[Any, np.random.Generator], Any] = lambda memory, _: memory
    most_paths: int = 2**40
    width: int = LANES
    efforts: Efforts = Efforts()
    # Makes a program of the same law for a `CommonStream`, whose twin paths keep in step longer.
    in_step: Callable[[], "Program"] | None = None


class LaneRun:
    """A batch of `count` paths under way."""

    def __init__(
        self, program: Program, stream: np.random.SeedSequence, count: int, levels: int = 1
    ) -> None:
        if program.in_step and isinstance(stream, CommonStream):
            program = program.in_step()
        self._program = program
        self._generator = new_generator(stream)
        lanes = new_lanes(program.layout, stream)
        progress = private_zeros(1, _PROGRESS)
        progress["wanted"] = count
        progress["width"] = program.width
        progress["start_effort"] = program.efforts.start
        if isinstance(stream, CommonStream):
            progress["common_key"] = lanes["s0"][0, 0] | np.uint64(1)
        words = lanes.view(np.uint64).reshape(-1, STRIDE)
        memory = program.memory(lanes, self._generator, count)
        self.batch = Batch(lanes, words, progress, empty_sums(levels), memory)
        self.progress = progress[0]

    @property
    def unfinished(self) -> int:
        """The number of paths that are running or have yet to start."""
        return int(self.progress["wanted"] + self.progress["running"])

    def advance(self, effort: float = math.inf) -> Batch:
        """Run until every path has ended, or the batch has had this much effort in all."""
        program = self._program
        while self.unfinished and self.progress["spent"] < effort:
            left = effort - self.progress["spent"]
            memory = program.refill(self.batch.memory, self._generator)
            self.batch = self.batch._replace(memory=memory)
            program.kernel(program.tables, self.batch, math.ceil(min(program.efforts.call, left)))
        return self.batch


def _batch_size(program: Program, levels: int) -> int:
    """A power of two of paths that take some tens of milliseconds, by a pilot with a fixed seed."""
    pilot = LaneRun(program, np.random.SeedSequence(0), program.most_paths, levels)
    for effort in (program.efforts.pilot // 8, program.efforts.pilot):
        pilot.advance(effort)
        finished = program.most_paths - pilot.unfinished
        if finished >= _AMPLE_PATHS:
            break
    paths = finished * program.efforts.batch // effort
    power_of_two = (1 << paths.bit_length()) // 2
    return min(max(LANES, power_of_two), program.most_paths, _MOST_IN_BATCH)


def lane_sampler(
    program: Program, levels: Sequence[float], log_factors: Any = 0.0, **known: Any
) -> Sampler:
    """A sampler that runs the program, and multiplies each level's weights by its factor.

    The keywords in `known` are passed on to the `Estimator`.
    """
    batch_size = _batch_size(program, len(levels))
    factors = np.broadcast_to(log_factors, len(levels)).tolist()
    return Sampler(Estimator(levels, batch_size, **known), partial(run_lanes, program, factors))


def run_lanes(
    program: Program, log_factors: Sequence[float], stream: np.random.SeedSequence, count: int
) -> list[Tally]:
    """A batch's tally for each level, whose weights are multiplied by that level's factor."""
    batch = LaneRun(program, stream, count, len(log_factors)).advance()
    pairs = zip(as_tallies(batch.sums, count), log_factors, strict=True)
    return [replace(tally, log_scale=tally.log_scale + factor) for tally, factor in pairs]


@inlined
def move_words(batch: Batch, lane: int, source: int) -> None:
    """Copy every field of the lane `source` into `lane`."""
    for field in range(len(batch.words)):
        batch.words[field, lane] = batch.words[field, source]


def lane_kernel(
    start: Callable[[Any, Any, int], None],
    goes_on: Callable[[Any, Any, int], bool],
    advance: Callable[[Any, Any, int], int],
    move: Callable[[Any, int, int], None] = move_words,
    name: str = "",
) -> Loop:
    """A `batch_kernel` that looks at one lane after another.

    `start` begins a path in one lane. `goes_on` accounts for what a lane has reached, and is false
    once its path has ended.
    """

    @inlined
    def renew(tables: Any, batch: Batch, end: int) -> bool:
        progress = batch.progress[0]
        lane = 0
        while lane < (progress.width if progress.wanted else progress.running):
            if lane >= progress.running:
                progress.running += 1
            elif goes_on(tables, batch, lane):
                lane += 1
                continue
            if progress.wanted:
                progress.wanted -= 1
                if progress.common_key:
                    seed_lane(batch.lanes[0], lane, progress.common_key, progress.wanted)
                start(tables, batch, lane)
                progress.spent += progress.start_effort
                if progress.spent > end + _OVERRUN:  # all paths may end where they start
                    return False
            else:  # close the gap, so that the last long paths do not pay for idle lanes
                progress.running -= 1
                move(batch, lane, progress.running)
        return True

    return batch_kernel(renew, advance, name)


def batch_kernel(
    renew: Callable[[Any, Any, int], bool], advance: Callable[[Any, Any, int], int], name: str = ""
) -> Loop:
    """The `batch_loop` of `inlined` functions, compiled. The name is that of its cache files."""
    loop = batch_loop(renew, advance)
    loop.__qualname__ = name or advance.__module__.replace(".", "_")
    return kernel(loop)


def batch_loop(
    renew: Callable[[Any, Any, int], bool], advance: Callable[[Any, Any, int], int]
) -> Loop:
    """A function that works on a batch for a given effort. It finishes every path that it starts.

    `renew` collects ended paths and starts others, so that the running ones fill the first lanes.
    `advance` takes those a few steps, and returns its effort. Either can return 0, to hand the
    batch back for its `refill`.
    """

    def loop(tables: Any, batch: Batch, effort: int) -> None:
        progress = batch.progress[0]
        end = progress["spent"] + effort
        while progress["spent"] < end and (progress["wanted"] or progress["running"]):
            if not renew(tables, batch, end):
                return
            spent = advance(tables, batch, progress["running"])
            if not spent:
                return
            progress["spent"] += spent

    return loop
