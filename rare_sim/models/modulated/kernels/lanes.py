"""The loop that all overflow kernels share: many paths side by side, one in each lane.

A lane's path is running while 0 ≤ level < goal. For customers, `level` is their number less one,
so that both models end empty below 0. A path that reaches one level is counted and goes on to
the next. Between the passes that collect ended paths, an ended lane stands still.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.numerics.streams import (
    LANES,
    STREAM_FIELDS,
    STRIDE,
    Lanes,
    logarithm,
    next_bits,
    uniform,
)
from rare_sim.numerics.weights import Sums, add_weight

STEPS = 8  # between collections
LANE_FIELDS = [
    *STREAM_FIELDS,
    ("bits", np.uint64, STRIDE),
    ("clock", np.float64, STRIDE),  # an exponential variate
    ("level", np.float64, STRIDE),
    ("goal", np.float64, STRIDE),
    ("stage", np.int64, STRIDE),  # the goal's place among the levels
    ("events", np.int64, STRIDE),
    ("share", np.float64, STRIDE),  # of the input at the start, what the server cannot take
    ("residual", np.float64, STRIDE),  # the work left of a general service; negative if none
    ("home", np.uint64, STRIDE),  # where the lane's share of `Batch.memory` begins
]
PROGRESS = np.dtype([(name, np.int64) for name in ("wanted", "running", "width", "supplied")])


class Batch(NamedTuple):
    """The state of a batch between calls."""

    lanes: Lanes
    words: Any  # the lanes as a matrix, to move one lane whole
    memory: Any  # for an environment whose state does not fit a few fields
    supply: Floats  # amounts of work for general service, drawn beforehand
    progress: Any  # paths still to start, lanes running and available, supply used
    goals: Floats
    sums: Sums
    start_level: float
    must_rise: bool  # a fluid that starts empty has ended unless it is filling
    weighs_share: bool
    start_effort: int
    work_exponent: float


Kernel = Callable[[Any, Batch, int], None]
Pass = Callable[[Any, Batch, int], None]


class Program(NamedTuple):
    """A kernel with the tables that it runs on."""

    kernel: Kernel
    tables: Any
    layout: np.dtype[np.void]
    start_effort: int = 1  # in lane steps
    lane_memory: Any = np.empty(0, np.uint8)  # a blank of one lane's share

    @property
    def width(self) -> int:
        """As many lanes as keep their memory in the processor's cache."""
        return min(LANES, max(16, 2**18 // max(self.lane_memory.nbytes, 1) // 16 * 16))


@inlined
def is_running(lanes: Lanes, lane: int) -> bool:
    index = np.uint64(lane)  # numba's test for a negative index can stop a loop vectorising
    running: bool = (lanes.level[index] >= 0) & (lanes.level[index] < lanes.goal[index])
    return running


@inlined
def draw_clocks(lanes: Lanes, width: int) -> None:
    """Fill `clock` and `bits`, in two loops: the processor overlaps short iterations far better."""
    for lane in range(width):
        lanes.clock[lane] = uniform(next_bits(lanes, lane))
        lanes.bits[lane] = next_bits(lanes, lane)
    for lane in range(width):
        lanes.clock[lane] = -logarithm(lanes.clock[lane])


def lane_kernel(
    start: Callable[[Any, Batch, int], float],
    choose: Pass,
    apply: Pass,
    log_weight: Callable[[Any, Batch, int], float],
) -> Kernel:
    """Build a kernel `run(tables, batch, effort)`, which returns after about `effort` lane steps.

    `start` draws one lane's environment and gives its `share`, as a fluid. `choose` and then
    `apply` move the first lanes by one step each. `log_weight` is −log w of a lane's environment.
    """

    def run(tables: Any, batch: Batch, effort: int) -> None:
        lanes, goals, progress = batch.lanes[0], batch.goals, batch.progress[0]
        while effort > 0 and (progress.wanted or progress.running):
            lane = 0
            while lane < (progress.width if progress.wanted else progress.running):
                if lane >= progress.running:
                    progress.running += 1
                elif is_running(lanes, lane):
                    lane += 1
                    continue
                else:
                    stage = lanes.stage[lane]
                    batch.sums[stage].events += lanes.events[lane]
                    lanes.events[lane] = 0
                    if lanes.level[lane] >= 0:
                        own = -batch.work_exponent * lanes.residual[lane]
                        if batch.weighs_share:
                            own += math.log(lanes.share[lane])
                        add_weight(batch.sums[stage], log_weight(tables, batch, lane) + own)
                        if stage + 1 < len(goals):
                            # A fluid's sojourn is memoryless, so it resumes from the level.
                            lanes.level[lane], lanes.goal[lane] = goals[stage], goals[stage + 1]
                            lanes.stage[lane] = stage + 1
                            continue
                if progress.wanted:
                    progress.wanted -= 1
                    effort -= batch.start_effort
                    lanes.share[lane] = start(tables, batch, lane)
                    has_ended = batch.must_rise & (lanes.share[lane] <= 0)
                    lanes.level[lane] = -1.0 if has_ended else batch.start_level
                    lanes.stage[lane], lanes.goal[lane], lanes.residual[lane] = 0, goals[0], -1.0
                    lane += 1
                else:  # close the gap, so that the last long paths do not pay for idle lanes
                    progress.running -= 1
                    for field in range(len(batch.words)):
                        batch.words[field, lane] = batch.words[field, progress.running]
            for _ in range(STEPS):
                choose(tables, batch, progress.running)
                apply(tables, batch, progress.running)
            effort -= STEPS * (progress.running + 8)

    run.__qualname__ = f"{choose.__name__}.{apply.__name__}"  # names the code and its cache files
    return kernel(run)
