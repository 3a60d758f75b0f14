"""The simulators: against a plain loop, across threads, and as sources are added."""

import functools
import math
import statistics
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from harness import Figure, cpu_seconds, one_row, paired, paper_parameters
from plain_loop import plain_weights

import rare_sim

MODELS = ("fluid", "mmpp")


def against_plain_loop() -> Iterator[Figure]:
    """CPU time × squared relative error, on the paper's queue at level 640."""
    for model, least in zip(MODELS, (40, 60), strict=True):
        plain_weights(model, paper_parameters(), 640, 1)
        one_row(model, paper_parameters(), 640, replications=1)
        costs = functools.partial(_plain_cost, model), functools.partial(_lane_cost, model)
        ratio, plain, own = paired(*costs, rounds=5)
        detail = f"1% takes {plain * 1e7:.0f} ms against {own * 1e7:.1f} ms"
        yield Figure(f"{model}: plain loop / rare-sim", ratio, detail, at_least=least)


def _plain_cost(model: str) -> float:
    seconds, weights = cpu_seconds(lambda: plain_weights(model, paper_parameters(), 640, 15_000))
    error = weights.std() / weights.mean() / math.sqrt(len(weights))
    exact = one_row(model, paper_parameters(), 640, methods="exact").estimate
    assert abs(weights.mean() / exact - 1) < 5 * error, "the plain loop is wrong"
    return seconds * error**2


def _lane_cost(model: str) -> float:
    seconds, row = cpu_seconds(lambda: one_row(model, paper_parameters(), 640, replications=5e5))
    return seconds * row.relative_error**2


def threads() -> Iterator[Figure]:
    """Time on the clock for runs of a few seconds, with reading and preparing included.

    The busy cores tell the runner's own losses from those of a host that shares its cores.
    """
    busy = []

    def seconds(model: str, replications: float, count: int) -> float:
        started = time.perf_counter()
        cpu, _ = cpu_seconds(
            lambda: one_row(model, paper_parameters(), 640, count, replications=replications)
        )
        elapsed = time.perf_counter() - started
        busy.append(cpu / elapsed)
        return elapsed

    for model, replications in zip(MODELS, (2e6, 5e6), strict=True):
        seconds(model, 1, 1)
        busy.clear()
        runs = (functools.partial(seconds, model, replications, count) for count in (1, 2))
        ratio, one, two = paired(*runs)
        cores = statistics.median(busy[1::2]) / statistics.median(busy[::2])
        detail = f"{one:.2f} s against {two:.2f} s, with {cores:.2f} times the cores busy"
        yield Figure(f"{model}: one thread / two", ratio, detail, at_least=1.8)


def distinct_sources(count: int, off_time: float = 1) -> dict[str, Any]:
    """On-off sources with random rates, and a server that breaks down; the load is 0.79."""
    rates = np.random.default_rng(1).uniform([0.5, 1, 2], [3, 4, 6], (count, 3)) / [off_time, 1, 1]
    sources = [{"off_to_on": a, "on_to_off": b, "rate": r} for a, b, r in rates.tolist()]
    mean = sum(r * a / (a + b) for a, b, r in rates.tolist())
    return {
        "sources": sources,
        "server": {"rate": mean / 0.7, "failure_rate": 0.5, "repair_rate": 4},
    }


def sources() -> Iterator[Figure]:
    """Time for an event, starts included. The level grows in step with the traffic."""

    def cost(model: str, count: int, off_time: float) -> float:
        level = math.ceil(10 * count / off_time**0.5)
        start = {"level": level // 2} if off_time > 1 else {}  # or few paths would have any event
        parameters = distinct_sources(count, off_time) | {"start": start}
        row = one_row(model, parameters, level, replications=5e6 // count)
        return row.seconds / row.events * 1e9

    for model in MODELS:
        for kind, off_time, most in (("", 1, 3), (", on 1% of the time", 100, 2)):
            costs = (functools.partial(cost, model, count, off_time) for count in (1000, 10))
            ratio, many, few = paired(*costs)
            detail = f"{many:.1f} ns against {few:.1f} ns"
            yield Figure(
                f"{model}: event with 1,000 sources / 10{kind}", ratio, detail, at_most=most
            )

    def tilt_seconds(count: int) -> float:
        spec = rare_sim.load({"model": "fluid", "parameters": distinct_sources(count), "levels": 1})
        started = time.perf_counter()
        rare_sim.tilt(spec)
        return time.perf_counter() - started

    ratio, many, few = paired(lambda: tilt_seconds(1000), lambda: tilt_seconds(100))
    yield Figure(
        "tilt with 1,000 sources / 100", ratio, f"{many:.2f} s against {few:.3f} s", at_most=15
    )
