"""The segments of a batch, from whichever kernel suits the system.

A start would be as large as the system, so the kernels list none. They draw each excursion at
once, and report its weighted reward as the run's own.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from rare_sim.models.finite_source import lanes
from rare_sim.models.finite_source.planning import LONGEST_IN_LANES, Plan
from rare_sim.models.finite_source.run import Run, Runs
from rare_sim.models.finite_source.space import Space
from rare_sim.models.finite_source.starvation import with_starved_phases
from rare_sim.models.finite_source.tabulated import TabulatedRuns, as_tables
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.sampling.excursions import PlainRun, Stretch

_BATCH_STEPS = 2**19
_SEGMENTS_OF_A_RUN = 8  # at least, since each run also pays for a warm-up
_MOST_TILTED_SEGMENTS = 1024  # in a batch; more would often pass the precision that was asked for
_TABULATED_RUNS = 64
_STARVED_STEPS = 2**12  # about what the law of a starved group's phase costs
_LANE_SPEED_UP = 4


class Batches(NamedTuple):
    size: int  # in segments
    run: PlainRun


def from_tables(plan: Plan, space: Space) -> Batches:
    steps = _segment_steps(plan, settling_cost=plan.settling_steps // 2)
    start = space.start_with(plan.present)
    tables = as_tables(space, plan.importance)
    paced = as_tables(space, plan.importance, plan.settling.pace) if plan.settling else tables

    def run(stream: np.random.SeedSequence, count: int, _: float) -> Iterator[Stretch]:
        width = _number_of_runs(plan, count, most=_TABULATED_RUNS)
        runs = TabulatedRuns(stream, width, start)
        runs.totals(paced, 1, plan.settling_steps, launches=False)
        runs.totals(tables, 1, plan.warm_up, launches=False)
        ratios = runs.totals(tables, math.ceil(count / width), steps)
        yield _stretch(plan, ratios.reshape(-1, 2), runs.events)

    if plan.is_restarted:
        return Batches(_TABULATED_RUNS, run)
    segments_of_a_run = max(2 * _BATCH_STEPS // steps // _TABULATED_RUNS, 2)
    return Batches(segments_of_a_run * _TABULATED_RUNS, run)


def from_rates(plan: Plan) -> Batches:
    """Lanes have no tilt, so under one they serve only for the settling."""
    has_lanes = lanes.suits(plan.system)
    settling_cost = plan.settling_steps // _LANE_SPEED_UP if has_lanes else plan.settling_steps
    steps = _segment_steps(plan, settling_cost)
    if plan.is_restarted:
        size = max(_BATCH_STEPS // (settling_cost + plan.warm_up + steps), 1)
        size_in_lanes = max(size, 16)
    else:
        size = max(_BATCH_STEPS // steps, _SEGMENTS_OF_A_RUN)
        size_in_lanes = max(2 * size // lanes.WIDTH, 2) * lanes.WIDTH
        if plan.is_tilted:
            size = min(size, _MOST_TILTED_SEGMENTS)
    lanes_would_help = plan.settling_steps or not plan.is_tilted
    if has_lanes and lanes_would_help and steps <= LONGEST_IN_LANES:
        return Batches(size_in_lanes, partial(_in_lanes, plan, steps))
    return Batches(size, partial(_one_by_one, plan, steps))


def _segment_steps(plan: Plan, settling_cost: int) -> int:
    """A segment much shorter than what comes before it would waste what that has cost."""
    after_settling = min(settling_cost // 2, _BATCH_STEPS // 8)
    return max(plan.warm_up, after_settling, _STARVED_STEPS * len(plan.starved))


def _number_of_runs(plan: Plan, segments: int, most: int) -> int:
    return segments if plan.is_restarted else min(math.ceil(segments / _SEGMENTS_OF_A_RUN), most)


def _stretch(plan: Plan, ratios: Floats, events: int) -> Stretch:
    """`ratios` has the numerator and the denominator of each segment."""
    log_rewards = log_of(ratios[:, :1]) + plan.importance.log_unit
    return Stretch(events, np.arange(len(ratios)), lengths=ratios[:, 1], log_rewards=log_rewards)


def _after_warm_up(plan: Plan, run: Run, segments: int, steps: int) -> Floats:
    run.totals(1, plan.warm_up)
    importance = with_starved_phases(run, plan.importance, list(plan.starved))
    return run.totals(segments, steps, importance)


def _one_by_one(
    plan: Plan, steps: int, stream: np.random.SeedSequence, count: int, _: float
) -> Iterator[Stretch]:
    run = Run(plan.system, stream, plan.level)
    restarts = _number_of_runs(plan, count, most=1)
    present = plan.present
    totals = []
    for _ in range(restarts):
        run.restart(present)
        if plan.settling:
            run.totals(1, plan.settling.steps, pace=plan.settling.pace)
        totals.append(_after_warm_up(plan, run, count // restarts, steps))
    yield _stretch(plan, np.vstack(totals)[:, plan.ratio], run.events)


def _in_lanes(
    plan: Plan, steps: int, stream: np.random.SeedSequence, count: int, _: float
) -> Iterator[Stretch]:
    wanted = _number_of_runs(plan, count, most=lanes.WIDTH)
    tilted_stream, *streams = stream.spawn(1 + math.ceil(wanted / lanes.WIDTH))
    tilted_run = Run(plan.system, tilted_stream, plan.level) if plan.is_tilted else None
    totals = []
    events = 0
    for first, own_stream in zip(range(0, wanted, lanes.WIDTH), streams, strict=True):
        width = min(wanted - first, lanes.WIDTH)
        runs = Runs(plan.system, own_stream, width, plan.present, plan.level)
        if plan.settling:
            runs.totals(1, plan.settling.steps, plan.settling.pace)
        if tilted_run:
            for queue in runs.queues:
                tilted_run.restart_with(queue)
                totals.append(_after_warm_up(plan, tilted_run, 1, steps))
        else:
            runs.totals(1, plan.warm_up)
            totals.extend(runs.totals(math.ceil(count / wanted), steps))
        events += runs.events
    if tilted_run:
        events += tilted_run.events
    yield _stretch(plan, np.vstack(totals)[:, plan.ratio], events)
