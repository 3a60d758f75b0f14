"""The methods `standard` and `is`: batch means, with segments as long as Law and Carson ask."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.contract import QUICK, SLOW
from rare_sim.models.finite_source.importance import (
    NO_TILT,
    ImportanceFunction,
    importance_function,
    mean_service,
    usual_level,
)
from rare_sim.models.finite_source.measures import LONG_TIMES, RATIOS, TIME
from rare_sim.models.finite_source.model import FiniteSourceModel
from rare_sim.models.finite_source.run import Run
from rare_sim.models.finite_source.starvation import find_starved, with_starved_phases
from rare_sim.models.finite_source.system import System
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.sampling.batch_means import GROUP, batch_means, segment_length
from rare_sim.sampling.sampler import Estimator, Sampler
from rare_sim.sampling.tally import Tally

_BATCH_STEPS = 2**19
_LONGEST_SEGMENT = 2**21
_SHORTEST_SEGMENT = 100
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
    # A segment much shorter than what comes before it would waste what that has cost.
    before = settling[0] if settling else 0
    steps = max(warm_up, min(before // 2, _BATCH_STEPS // 8), _STARVED_STEPS * len(starved))
    is_restarted = bool(settling or starved)

    def one_run(run: Run, segments: int) -> Floats:
        run.restart(present)
        if settling:
            run.totals(1, settling[0], pace=settling[1])
        first = run.totals(1, warm_up)
        rest = run.totals(segments, steps, with_starved_phases(run, importance, starved))
        return np.vstack([first, rest])[:, ratio]

    def sample(stream: np.random.SeedSequence, count: int) -> list[Tally]:
        run = Run(system, stream, level)
        runs = np.array([one_run(run, size) for size in ([1] * count if is_restarted else [count])])
        return [batch_means(log_of(runs[..., 0]) + importance.log_unit, runs[..., 1], run.events)]

    has_priority_phases = system.discipline == "priority" and not system.has_exponential_services
    estimator = Estimator(
        [level],
        max(_BATCH_STEPS // (steps + (warm_up + before) * is_restarted), 1 if is_restarted else 8),
        note=note,
        flaw=flaw,
        has_light_tails=not importance.direction,
        is_reciprocal=measure in LONG_TIMES,
        revision=2 if has_priority_phases and importance.direction < 0 else 1,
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
