"""Users' own models: against GillesPy2 and Storm, and beyond the reach of `exact`."""

import functools
import importlib.util
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness import Figure, cpu_seconds, one_row, paired
from imported import in_child
from solvers import against_storm

import rare_sim

_STORM_LOSSY = """
ctmc
const int K = 1000;
formula busy = q > 0 & q < K;
module tandem
  x : [0..K] init 0;
  q : [0..K] init 1;
  <> busy & x < K -> {0} : (x' = x + 1);
  <> busy & x > 0 -> {1} : (x' = x - 1) & (q' = q + 1);
  <> busy -> {2} : (q' = q - 1);
endmodule
"""
_STORM_BLOCKING = """
ctmc
const int K = 99;
module tandem
  x : [0..K] init 0;
  y : [0..K] init 0;
  z : [0..K] init 0;
  [] x < K -> {0} : (x' = x + 1);
  [] x > 0 & y < K -> {1} : (x' = x - 1) & (y' = y + 1);
  [] y > 0 & z < K -> {2} : (y' = y - 1) & (z' = z + 1);
  [] z > 0 -> {3} : (z' = z - 1);
endmodule
"""
_HIGH_LOAD = (1, 1.5, 1.3, 1.2)
_LOW_LOAD = (1, 2, 2.5, 3)


def tandem_chain(arrival_rate: float, *service_rates: float, room: str = "true") -> dict[str, Any]:
    queues = [f"q{number}" for number in range(len(service_rates))]
    transitions = [{"when": room, "rate": arrival_rate, "update": {"q0": "q0 + 1"}}]
    for number, (queue, rate) in enumerate(zip(queues, service_rates, strict=True)):
        update = {queue: f"{queue} - 1"}
        if number + 1 < len(queues):
            following = queues[number + 1]
            update[following] = f"{following} + 1"
        transitions.append({"when": f"{queue} > 0", "rate": rate, "update": update})
    return {"variables": dict.fromkeys(queues, 0), "transitions": transitions}


def _blocking_tandem(rates: tuple[float, ...], level: int, threads: int = 1) -> rare_sim.Row:
    """The share of time that the last queue is full. A server stops while the next one's is."""
    parameters = tandem_chain(*rates, room="q0 < level")
    for number, transition in enumerate(parameters["transitions"][1:-1], 1):
        transition["when"] += f" and q{number} < level"
    parameters["target"] = f"q{len(rates) - 2} == level"
    row = one_row("markov", parameters, level, threads, methods="exact", measures="stationary")
    assert row.status == "ok", row.note
    return row


def gillespy2_tandem() -> Iterator[Figure]:
    """Both draw a clock for every event. GillesPy2's compiling is left out, like ours."""
    try:
        import gillespy2
    except ImportError:
        print("gillespy2: not run; install the extra 'bench'")
        return
    model = gillespy2.Model()
    horizon = 5e6
    model.add_species([gillespy2.Species(name, 0, mode="discrete") for name in ("x", "y")])
    # It has no guards, but x / (x + tiny) is 1 for a busy server and 0 for an idle one.
    moves = [
        ({}, {"x": 1}, "1"),
        ({"x": 1}, {"y": 1}, "2*x/(x+1e-9)"),
        ({"y": 1}, {}, "3*y/(y+1e-9)"),
    ]
    for number, (taken, given, rate) in enumerate(moves):
        model.add_reaction(gillespy2.Reaction(f"r{number}", taken, given, propensity_function=rate))
    model.timespan(np.array([0, horizon]))
    solver = gillespy2.SSACSolver(model=model)

    def theirs() -> float:
        started = time.perf_counter()
        solver.run()
        return (time.perf_counter() - started) / (3 * horizon)  # an arrival makes three events

    def ours() -> float:
        parameters = tandem_chain(1, 2, 3) | {"target": "q1 >= level", "horizon": 1000}
        row = one_row(
            "markov", parameters, 50, methods="standard", measures="within", replications=30_000
        )
        return row.seconds / row.events

    ratio, slow, fast = paired(theirs, ours, 5)
    yield Figure(
        "time for an event: GillesPy2 / standard",
        ratio,
        f"{slow * 1e9:.0f} ns against {fast * 1e9:.1f} ns",
        at_least=10,
    )


def _lossy_tandem(rates: tuple[float, ...], level: int, threads: int = 1) -> rare_sim.Row:
    parameters = tandem_chain(*rates, room="q0 < level")
    parameters |= {"target": "q1 >= level", "stop": "q1 == 0"}
    parameters["variables"]["q1"] = 1
    return one_row("markov", parameters, level, threads, methods="exact")


def storm_markov() -> Iterator[Figure]:
    """The lossy tandem at level 1,000, which has a million states."""
    for rates in [(3, 2, 3), (3, 5, 4)]:
        own = functools.partial(_lossy_tandem, rates)
        own(20)
        yield from against_storm(
            f"markov {rates}",
            _STORM_LOSSY.format(*rates),
            functools.partial(own, 1000),
            rounds=1,
            at_least=1,
        )


def storm_long_run() -> Iterator[Figure]:
    """Three queues with 99 places each, which make a million states.

    Storm is stopped once it has taken four times as long, so the ratio may be a lower bound.
    """
    if not importlib.util.find_spec("stormpy"):
        print("storm: not run; install the extra 'bench'")
        return
    for rates in (_HIGH_LOAD, _LOW_LOAD):
        _blocking_tandem(rates, 40)
        seconds, row = cpu_seconds(functools.partial(_blocking_tandem, rates, 99))
        with tempfile.TemporaryDirectory() as folder:
            stem = Path(folder, "tandem")
            stem.with_suffix(".prism").write_text(_STORM_BLOCKING.format(*rates))
            stem.with_suffix(".props").write_text('"full": S=? [ z = K ];')
            theirs = in_child("storm", str(stem), "{}", "full", most_seconds=4 * seconds)
        outcome = "without an answer" if math.isnan(theirs.value) else f"for {theirs.value:.5e}"
        detail = f"{theirs.seconds:.0f} s {outcome} against {seconds:.1f} s for {row.estimate:.5e}"
        yield Figure(f"markov {rates}: Storm / exact", theirs.seconds / seconds, detail, at_least=3)


def exact_threads() -> Iterator[Figure]:
    """Wall time from the spec to the row, for about a million states and each of the solvers."""

    def tandem(level: int, threads: int) -> rare_sim.Row:
        parameters = {"arrival_rate": 0.3, "service_rates": [0.33, 0.37]}
        return one_row("tandem", parameters, level, threads, methods="exact")

    yield _by_threads("tandem, by elimination", tandem, 1000)
    yield _by_threads("markov, by elimination", functools.partial(_lossy_tandem, (3, 2, 3)), 1000)
    yield _by_threads("markov, by sweeps", functools.partial(_blocking_tandem, _LOW_LOAD), 99)
    yield _by_threads("markov, by aggregation", functools.partial(_blocking_tandem, _HIGH_LOAD), 99)


def _by_threads(name: str, solve: Callable[[int, int], rare_sim.Row], level: int) -> Figure:
    """`solve` takes a level and a number of threads."""
    values = set()

    def seconds(threads: int) -> float:
        started = time.perf_counter()
        values.add(solve(level, threads).log10_estimate)
        return time.perf_counter() - started

    solve(level // 2, 1)  # which may have to compile
    ratio, one, two = paired(lambda: seconds(1), lambda: seconds(2), rounds=3)
    assert len(values) == 1, f"the digits depend on the threads: {values}"
    detail = f"{one:.1f} s against {two:.1f} s"
    return Figure(f"{name}: one thread / two", ratio, detail, at_least=1.5)


def large_splitting() -> Iterator[Figure]:
    """Eight unbounded queues in series, whose stationary law is a product of geometric ones."""
    rates = [4, 2, 5, 3, 6, 3.5, 4.5, 7]
    level = 43
    parameters = tandem_chain(1, *rates)
    parameters["target"] = " + ".join(parameters["variables"]) + " >= level"
    law = functools.reduce(np.convolve, ((1 - 1 / r) * float(r) ** -np.arange(300) for r in rates))
    started = time.perf_counter()
    row = one_row(
        "markov", parameters, level, 2, methods="splitting", measures="stationary", seed=1
    )
    seconds = time.perf_counter() - started
    truth = law[level:].sum()
    detail = f"{row.status}: {row.estimate:.3e} for {truth:.3e}, in {seconds:.0f} s"
    yield Figure("splitting: relative error, in %", 100 * row.relative_error, detail, at_most=1)
    yield Figure(
        "its distance from the truth, in errors",
        abs(math.log(row.estimate / truth)) / row.relative_error,
        "",
        at_most=4,
    )
