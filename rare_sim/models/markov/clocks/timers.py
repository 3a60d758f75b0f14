"""One clock of the event simulator: how it starts, pauses, stops and is drawn again.

A clock's `number` is always a `np.uint32`, since each other type would be compiled anew.
"""

import math
from typing import Any

from rare_sim.models.markov.clocks.operations import Interval
from rare_sim.models.markov.clocks.records import (
    AFTER_A_DELAY,
    AT_A_RATE,
    AT_A_TIMED_RATE,
    BAD_CLOCK,
    OFF,
    PAUSED,
    RUNNING,
    WAITING,
    Simulation,
)
from rare_sim.models.markov.clocks.timed_rates import range_of
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.agenda import TIE, schedule
from rare_sim.sampling.clocks.delays import FIXED, delay_at, hazard_at, next_exponential
from rare_sim.sampling.streams import Lanes

_FINE_WINDOW = 1 / 64  # of the longest, below which a loose bound on a small rate is left
_ROUNDING = 1e-12  # by which a timed rate may fall below 0


@inlined
def refresh(run: Simulation, lanes: Lanes, number: Any) -> None:
    """Bring a clock into line with its transition's guard and rate."""
    transition = run.tables.transitions[number]
    clock = run.clocks[number]
    guard = run.state.values[transition.guard]
    now = run.path[0].now
    due = run.agenda.dues[number]
    if math.isnan(guard):
        fail(run, BAD_CLOCK, number)
    elif not guard:
        if clock.status >= RUNNING and transition.resumes:
            clock.status = PAUSED
            clock.origin = now - clock.origin
            clock.left = max(due - now, 0.0)
        elif clock.status >= RUNNING:
            stop(run, number)
        due = math.inf
    elif clock.status == PAUSED:
        clock.status = RUNNING
        clock.origin = now - clock.origin
        due = now + clock.left
    elif clock.status == OFF or _has_another_rate(run, number):
        if clock.status != OFF:
            stop(run, number)
        due = _start(run, lanes, number)
    if due != run.agenda.dues[number]:
        schedule(run.agenda, number, due)


@inlined
def fail(run: Simulation, fault: int, clock: Any) -> None:
    run.path[0].status = fault
    run.path[0].culprit = clock


@inlined
def _has_another_rate(run: Simulation, number: Any) -> bool:
    transition = run.tables.transitions[number]
    if transition.timing == AT_A_RATE:
        return bool(run.clocks[number].scale != 1 / run.state.values[transition.scale])
    return bool(transition.timing == AT_A_TIMED_RATE)


@inlined
def stop(run: Simulation, number: Any) -> None:
    """Turn a clock off, but leave the agenda to the caller."""
    transition = run.tables.transitions[number]
    clock = run.clocks[number]
    if len(run.tilting.factors) and transition.is_tiltable:
        run.tilting.exposures[transition.group] += hazard_by(run, number, run.path[0].now)
    run.path[0].aging -= transition.timing == AFTER_A_DELAY
    clock.status = OFF


@inlined
def hazard_by(run: Simulation, number: Any, moment: float) -> float:
    """The cumulative hazard of a clock that goes on until that moment, or that is paused."""
    clock = run.clocks[number]
    elapsed = clock.origin if clock.status == PAUSED else moment - clock.origin
    if not 0 < clock.scale < math.inf:
        return 0.0
    return hazard_at(run.tables.delays, run.tables.transitions[number].law, elapsed / clock.scale)


@inlined
def _start(run: Simulation, lanes: Lanes, number: Any) -> float:
    """Returns when the clock is due."""
    transition = run.tables.transitions[number]
    clock = run.clocks[number]
    path = run.path[0]
    scale = run.state.values[transition.scale]
    shift = run.state.values[transition.shift]
    if transition.timing == AT_A_TIMED_RATE:
        scale = _open_window(run, number)
    if not (scale >= 0 and shift >= 0):
        fail(run, BAD_CLOCK, number)
        return math.inf
    if transition.timing == AFTER_A_DELAY:
        path.aging += 1
        path.fresh += 1
    else:
        scale = 1 / abs(scale)
    clock.status = RUNNING
    clock.origin = path.now + shift
    clock.scale = scale
    if run.tables.delays.laws[transition.law].form == FIXED:
        return float(clock.origin + scale)

    hazard = next_exponential(lanes)
    if len(run.tilting.factors) and transition.is_tiltable:
        hazard /= run.tilting.factors[transition.group]
    due: float = clock.origin + scale * delay_at(run.tables.delays, transition.law, hazard)
    return _within_window(run, number, due)


@inlined
def _within_window(run: Simulation, number: Any, due: float) -> float:
    if run.tables.transitions[number].timing != AT_A_TIMED_RATE:
        return due
    clock = run.clocks[number]
    clock.status = WAITING if due > clock.left else RUNNING
    return float(min(due, clock.left))


@inlined
def rates_between(run: Simulation, number: Any, first: float, last: float) -> Interval:
    """The range of a timed rate between two moments of the agenda."""
    transition = run.tables.transitions[number]
    offset = run.path[0].epoch - run.path[0].began
    times = max(offset + first, 0.0), max(offset + last, 0.0)
    steps = run.tables.steps
    return range_of(
        steps, transition.first_step, transition.end_step, run.state.values, times, run.ranges
    )


@inlined
def _open_window(run: Simulation, number: Any) -> float:
    """Chooses a stretch of time, and returns a bound on the timed rate in it, or NaN.

    Candidate events come at that bound, and are thinned. See Lewis and Shedler, "Simulation of
    nonhomogeneous Poisson processes by thinning". The window shrinks until few are wasted.
    """
    now = run.path[0].now
    longest = run.tables.longest_window
    width = 2 * run.windows[number] or longest
    while True:
        low, high = rates_between(run, number, now, now + width)
        is_loose = low < high / 2 and width > _FINE_WINDOW * longest
        is_shortest = now + width / 2 <= max(now * TIE**4, longest * 1e-30)
        if is_shortest or (not is_loose and (high - max(low, 0.0)) * width <= 1):
            break
        width /= 2
    run.windows[number] = width
    run.clocks[number].left = now + width
    return max(high, 0.0) if -_ROUNDING <= high < math.inf else math.nan


@inlined
def acceptance(run: Simulation, number: Any, moment: float) -> float:
    """The chance that a timed rate's candidate at this moment is an event. NaN at a fault."""
    low, high = rates_between(run, number, moment, moment)
    is_defined = low == high and low >= -_ROUNDING
    return max(low, 0.0) * run.clocks[number].scale if is_defined else math.nan


@inlined
def redraw(run: Simulation, lanes: Lanes, number: Any) -> None:
    """Draw the rest of a delay afresh, given its age, so that copies of a path part ways."""
    clock = run.clocks[number]
    law = run.tables.transitions[number].law
    now = run.path[0].now
    if clock.status == OFF or run.tables.delays.laws[law].form == FIXED:
        return
    is_paused = clock.status == PAUSED
    if (now + clock.left if is_paused else run.agenda.dues[number]) <= now * TIE:
        return  # it has no rest
    hazard = hazard_by(run, number, now * TIE) + next_exponential(lanes)
    delay = clock.scale * delay_at(run.tables.delays, law, hazard)
    if is_paused:
        clock.left = max(delay - clock.origin, 0.0)
    else:
        due = max(clock.origin + delay, now)
        schedule(run.agenda, number, _within_window(run, number, due))
