"""What all overflow kernels share: many paths side by side, one in each lane.

A lane's path is running while 0 ≤ level < goal. For customers, `level` is their number less one,
so that both models end empty below 0. A path that reaches one level is counted and goes on to
the next. Between the passes that collect ended paths, an ended lane stands still.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.modulated.queue import Queue
from rare_sim.models.modulated.tilt import TiltedQueue
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.lanes import Batch, Efforts, Program, lane_kernel
from rare_sim.sampling.streams import (
    LANES,
    STRIDE,
    Lanes,
    Layout,
    fields,
    next_bits,
)
from rare_sim.sampling.variates import VARIATE_FIELDS, draw_exponentials
from rare_sim.sampling.weights import add_cycle, add_weight

STEPS = 8  # between collections; even, since clocks come in pairs
LANE_FIELDS = [
    *fields(np.float64, "level", "goal", "clock"),  # the clock is an exponential variate
    *fields(np.int64, "events", "stage"),  # the stage is the goal's place among the levels
    *fields(np.float64, "excess"),  # the fraction of the input at the start that is not served
    *fields(np.float64, "residual"),  # the work left of a general service; negative if none
    *VARIATE_FIELDS,
    *fields(np.int64, "has_clocks"),  # whether the next step's are drawn
    *fields(np.uint64, "bits", "home"),  # home is where the lane's `Memory.states` begin
]
_EFFORTS = Efforts(call=2**22, pilot=2**19, batch=2**24)
_CALL_EFFORT_WITH_SUPPLY = 2**17
_CACHE_BYTES = 2**18  # for the memory of all lanes
_VECTOR = 16  # the number of lanes is a multiple of this
_STEP_OVERHEAD = 8  # what a step costs beside its lanes, in lanes

Kernel = Callable[[Any, Batch, int], None]
Pass = Callable[[Any, Batch, int], None]


class Memory(NamedTuple):
    states: Any  # of an environment that does not fit a few fields
    supply: Floats  # amounts of work for general service, drawn beforehand
    supplied: Integers  # how many of those have been used
    goals: Floats
    start_level: float
    must_rise: bool  # a fluid that starts empty has ended unless it is filling
    weighs_excess: bool  # whether a path counts in proportion to its `excess`
    work_exponent: float  # as in `TiltedQueue`
    miss_factor: float  # over w, the likelihood ratio of a path that empties; 0 if it is not wanted
    races: int  # as in `Stepper`


class Stepper(NamedTuple):
    """One way to hold the sources and the server: a kernel, with the tables that it runs on."""

    kernel: Kernel
    tables: Any
    layout: Layout
    start_effort: int = 1  # in lane steps
    lane_memory: Any = np.empty(0, np.uint8)  # a blank of one lane's part of `Memory.states`
    races: int = 1  # in a step, of customers against the environment; a lane waits once that wins
    in_step: Callable[[], "Stepper"] | None = None  # as in `Program`


def overflow_program(
    stepper: Stepper, tilt: TiltedQueue, goals: Sequence[float], sums_misses: bool = False
) -> Program:
    """Paths of the tilted queue, from its start to the ascending `goals`.

    If it `sums_misses`, a path that empties adds its likelihood ratio to its next goal's `lengths`.
    """
    queue = tilt.queue
    blank = stepper.lane_memory
    lanes_in_cache = _CACHE_BYTES // max(blank.nbytes, 1)
    width = min(LANES, max(1, lanes_in_cache // _VECTOR) * _VECTOR)
    efforts = _EFFORTS._replace(start=stepper.start_effort)
    supply = 0
    if queue.has_general_service:
        efforts = efforts._replace(call=_CALL_EFFORT_WITH_SUPPLY)
        supply = efforts.call + STEPS * LANES + 1  # a lane's step begins one service at most

    def memory(lanes: Lanes, *_: Any) -> Memory:
        lanes["home"] = np.arange(STRIDE) * len(blank)
        return Memory(
            states=np.tile(blank, width),
            supply=np.empty(supply),
            supplied=np.array([supply]),
            goals=np.array(goals) - queue.first_busy_level,
            start_level=queue.start_level - queue.first_busy_level,
            must_rise=queue.start_level == 0,
            weighs_excess=queue.weighs_start and queue.is_fluid,
            work_exponent=float(tilt.work_exponent),
            miss_factor=math.exp(tilt.log_factor(0)) if sums_misses else 0.0,
            races=stepper.races,
        )

    @cache
    def in_step() -> Program:
        assert stepper.in_step
        return overflow_program(stepper.in_step(), tilt, goals, sums_misses)

    return Program(
        layout=stepper.layout,
        kernel=stepper.kernel,
        tables=stepper.tables,
        memory=memory,
        refill=partial(refill_supply, queue),
        width=width,
        efforts=efforts,
        in_step=in_step if stepper.in_step else None,
    )


def refill_supply(queue: Queue, memory: Any, generator: np.random.Generator) -> Any:
    """Draw the used part of `memory.supply` afresh, since a kernel cannot draw general work."""
    used = memory.supplied[0]
    if queue.work and used:
        memory.supply[:used] = queue.work.draw(generator, used)
        memory.supplied[0] = 0
    return memory


@inlined
def is_running(lanes: Lanes, lane: int) -> bool:
    index = np.uint64(lane)  # numba's test for a negative index can stop a loop vectorising
    running: bool = (lanes.level[index] >= 0) & (lanes.level[index] < lanes.goal[index])
    return running


@inlined
def draw_clocks(lanes: Lanes, width: int) -> None:
    """Fill `clock` and `bits`. One draw gives the clocks of two steps."""
    lanes.has_clocks[0] ^= 1
    if lanes.has_clocks[0]:
        draw_exponentials(lanes, width)
    clocks = lanes.one if lanes.has_clocks[0] else lanes.other
    for lane in range(width):
        lanes.clock[lane] = clocks[lane] + 1e-30  # never 0, since a pace can be infinite
    for lane in range(width):
        lanes.bits[lane] = next_bits(lanes, lane)


def stepwise(choose: Pass, apply: Pass) -> Pass:
    """The pass of `STEPS` steps, in each of which the lanes `choose` an event and `apply` it."""

    @inlined
    def take_steps(tables: Any, batch: Batch, width: int) -> None:
        for _ in range(STEPS):
            choose(tables, batch, width)
            apply(tables, batch, width)

    take_steps.__name__ = f"{choose.__name__}.{apply.__name__}"
    return take_steps


def overflow_kernel(
    start: Callable[[Any, Batch, int], float],
    take_steps: Pass,
    log_weight: Callable[[Any, Batch, int], float],
) -> Kernel:
    """Build a kernel `run(tables, batch, effort)`, which returns after about `effort` lane steps.

    `start` draws one lane's environment and gives its `excess`, as a fluid. `take_steps` moves
    the first lanes by `STEPS` steps each. `log_weight` is −log w of a lane's environment.
    """

    @inlined
    def begin(tables: Any, batch: Batch, lane: int) -> None:
        lanes = batch.lanes[0]
        lanes.excess[lane] = start(tables, batch, lane)
        has_ended = batch.memory.must_rise & (lanes.excess[lane] <= 0)
        lanes.level[lane] = -1.0 if has_ended else batch.memory.start_level
        lanes.stage[lane] = 0
        lanes.goal[lane] = batch.memory.goals[0]
        lanes.residual[lane] = -1.0

    @inlined
    def goes_on(tables: Any, batch: Batch, lane: int) -> bool:
        lanes = batch.lanes[0]
        goals = batch.memory.goals
        while not is_running(lanes, lane):
            stage = lanes.stage[lane]
            batch.sums[stage].events += lanes.events[lane]
            lanes.events[lane] = 0
            if lanes.level[lane] < 0:
                if batch.memory.miss_factor:
                    ratio = batch.memory.miss_factor * math.exp(log_weight(tables, batch, lane))
                    add_cycle(batch.sums[stage], ratio, -math.inf)
                return False
            log_factor = -batch.memory.work_exponent * lanes.residual[lane]
            if batch.memory.weighs_excess:
                log_factor += math.log(lanes.excess[lane])
            add_weight(batch.sums[stage], log_weight(tables, batch, lane) + log_factor)
            if stage + 1 == len(goals):
                return False
            # A fluid's sojourn is memoryless, so it resumes from the level.
            lanes.level[lane] = goals[stage]
            lanes.goal[lane] = goals[stage + 1]
            lanes.stage[lane] = stage + 1
        return True

    @inlined
    def advance(tables: Any, batch: Batch, width: int) -> int:
        take_steps(tables, batch, width)
        return STEPS * (width + _STEP_OVERHEAD)

    return lane_kernel(begin, goes_on, advance, name=take_steps.__name__)
