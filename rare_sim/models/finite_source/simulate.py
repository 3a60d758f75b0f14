"""The methods `standard` and `is`: batch means, with segments as long as Law and Carson ask."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.contract import QUICK, SLOW
from rare_sim.models.finite_source import lanes
from rare_sim.models.finite_source.importance import (
    NO_TILT,
    ImportanceFunction,
    importance_function,
    mean_service,
    usual_level,
)
from rare_sim.models.finite_source.measures import LONG_TIMES, RATIOS, TIME
from rare_sim.models.finite_source.model import FiniteSourceModel
from rare_sim.models.finite_source.run import Run, Runs
from rare_sim.models.finite_source.starvation import find_starved, with_starved_phases
from rare_sim.models.finite_source.system import System
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.sampling.batch_means import GROUP, batch_means, segment_length
from rare_sim.sampling.sampler import Estimator, Sampler
from rare_sim.sampling.tally import Tally

_BATCH_STEPS = 2**19
_LONGEST_SEGMENT = 2**21
_SHORTEST_SEGMENT = 100
_LONGEST_IN_LANES = 2**15  # steps of a segment, beyond which a batch of lanes would take too long
_LANE_SEGMENTS = 8  # for each warm-up
_STARVED_STEPS = 2**12  # about what the law of a starved group's phase costs
_SLOWEST_SWAPS = 0.005  # for each service, while the order of the queue settles


class _Pilot(NamedTuple):
    steps: int  # of a segment
    starved: list[int]
    flaw: str = ""


def standard(model: FiniteSourceModel, measure: str, levels: Sequence[float]) -> Sampler:
    return _sampler(model.system, measure, int(levels[0]), NO_TILT)


def tilted(model: FiniteSourceModel, measure: str, levels: Sequence[float]) -> Sampler:
    system, level, usual = model.system, int(levels[0]), usual_level(model.system)
    if measure not in LONG_TIMES or not (level or usual):
        return _sampler(
            system, measure, level, NO_TILT, "nothing is rare here, so this is plain simulation"
        )
    base = min(usual, level - 1) if level else usual
    return _sampler(system, measure, level, importance_function(system, base, level))


def tilted_cost(model: FiniteSourceModel, measure: str, *_: float) -> float:
    return QUICK if measure in LONG_TIMES else math.inf  # it would be `standard`


def standard_cost(model: FiniteSourceModel, measure: str, *_: float) -> float:
    return SLOW if measure in LONG_TIMES else QUICK


def _sampler(
    system: System, measure: str, level: int, importance: ImportanceFunction, note: str = ""
) -> Sampler:
    present = 0 if level else usual_level(system)
    # A rare total needs the log scale of a weight, so a long time is one over a rate.
    ratio = list(RATIOS[measure][:: -1 if measure in LONG_TIMES else 1])
    pilot_run = Run(system, np.random.SeedSequence(0), level)
    warm_up, starved, flaw = _pilot(pilot_run, present, importance, ratio)
    settling = _settling(system) if measure == "mean_busy_period" else None
    if settling and settling[1] == 1 and 0 < settling[0] <= _LONGEST_IN_LANES:
        warm_up, settling = max(warm_up, settling[0]), None  # the order changes within a segment
    # A segment much shorter than what comes before it would waste what that has cost.
    before, has_lanes = settling[0] if settling else 0, lanes.suits(system)
    before_cost = before // 4 if has_lanes else before
    steps = max(warm_up, min(before_cost // 2, _BATCH_STEPS // 8), _STARVED_STEPS * len(starved))
    is_restarted = bool(settling or starved)
    has_lanes &= bool(before or not importance.direction) and steps <= _LONGEST_IN_LANES
    batch_size = max(
        _BATCH_STEPS // (steps + (warm_up + before_cost) * is_restarted), 1 if is_restarted else 8
    )
    if has_lanes:
        batch_size = max(batch_size, 16) if is_restarted else max(2 * batch_size, 128)

    def measured(run: Run, segments: int) -> Floats:
        first = run.totals(1, warm_up)
        rest = run.totals(segments, steps, with_starved_phases(run, importance, starved))
        return np.vstack([first, rest])

    def one_by_one(stream: np.random.SeedSequence, count: int) -> tuple[Floats, int]:
        run, found = Run(system, stream, level), []
        for segments in [1] * count if is_restarted else [count]:
            run.restart(present)
            if settling:
                run.totals(1, settling[0], pace=settling[1])
            found.append(measured(run, segments))
        return np.array(found), run.events

    def side_by_side(stream: np.random.SeedSequence, count: int) -> tuple[Floats, int]:
        """Only the settling, if there is a tilt."""
        wanted = count if is_restarted else min(-(-count // _LANE_SEGMENTS), lanes.WIDTH)
        own, *streams = stream.spawn(1 - (-wanted // lanes.WIDTH))
        run, found, events = Run(system, own, level), [], 0
        for first, some in zip(range(0, wanted, lanes.WIDTH), streams, strict=True):
            runs = Runs(system, some, min(wanted - first, lanes.WIDTH), present, level)
            if settling:
                runs.totals(*settling)
            if importance.direction:
                for queue in runs.queues:
                    run.restart_with(queue)
                    found.append(measured(run, 1))
            else:
                lengths = [warm_up, *[steps] * -(-count // wanted)]
                found += list(np.stack(list(map(runs.totals, lengths)), axis=1))
            events += runs.events
        return np.array(found), events + run.events

    def sample(stream: np.random.SeedSequence, count: int) -> list[Tally]:
        runs, events = (side_by_side if has_lanes else one_by_one)(stream, count)
        tops, bottoms = runs[..., ratio[0]], runs[..., ratio[1]]
        return [batch_means(log_of(tops) + importance.log_unit, bottoms, events, count)]

    estimator = Estimator(
        [level],
        batch_size,
        note=note,
        flaw=flaw,
        has_light_tails=not importance.direction,
        is_reciprocal=measure in LONG_TIMES,
        revision=3,
    )
    return Sampler(estimator, sample)


def _pilot(run: Run, present: int, importance: ImportanceFunction, ratio: list[int]) -> _Pilot:
    """Theory sets the least length: no test of a sample sees a state that it never met."""
    system, starved = run.system, list[int]()
    run.restart(present)
    least = max(_SHORTEST_SEGMENT, 4 * system.size)
    step_time = run.totals(2, 10 * least)[1, TIME] / (10 * least)
    least = max(least, math.ceil(min(_memory(system) / step_time, 1e18)))
    longest = max(_LONGEST_SEGMENT, 40 * system.size)
    if least > longest:
        flaw = "an environment is too slow to be sampled, so the estimate may be far off"
        return _Pilot(longest // GROUP, starved, flaw)
    if system.is_preemptive and importance.direction < 0:
        starved, request_steps = find_starved(system, present, least)
        least = max(least, 8 * request_steps)
    if least * GROUP > longest:  # theory asks for long segments, so the test would only be slow
        return _Pilot(least, starved)
    importance = with_starved_phases(run, importance, starved)
    steps = segment_length(lambda n, m: run.totals(n, m, importance)[:, ratio], least, longest)
    if steps is None:
        flaw = "the system forgets its past too slowly, so the interval may be too narrow"
        return _Pilot(longest // GROUP, starved, flaw)
    return _Pilot(steps, starved)


def _memory(system: System) -> float:
    """A time in which the environments forget, and in a few of which they visit every state."""
    times = [0.0]
    environments = [(1, system.server), *((g.count, g.environment) for g in system.groups)]
    for copies, (switches, log_law) in environments:
        if len(log_law) > 1:
            leaving = switches.sum(axis=1)
            gap = -np.sort(np.linalg.eigvals(switches - np.diag(leaving)).real)[-2]
            rarest = (copies * np.exp(log_law) * leaving).min()
            times += [8 / max(gap, 1e-300), 0.25 / max(rarest, 1e-300)]
    return max(times)


def _settling(system: System) -> tuple[int, float] | None:
    """Under fast arrivals, a run keeps its queue's cyclic order, on which the busy period depends.

    Every segment then needs an order of its own. Unless all orders are equally likely, it gets one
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
