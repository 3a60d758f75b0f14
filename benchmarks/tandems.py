"""Tandems and networks: the kernels against a plain loop, and `exact` as the level grows."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from harness import Figure, cpu_seconds, one_row, paired
from plain_loop import tandem_weights

import rare_sim

RATES = np.array([0.1, 0.7, 0.2])
TANDEM = {"arrival_rate": RATES[0], "service_rates": RATES[1:]}


def tandem_loop() -> Iterator[Figure]:
    """CPU time × squared relative error, for the first tandem of Table 1 at level 100."""
    tandem_weights(RATES, 100, 1)
    exact = one_row("tandem", TANDEM, 100, methods=["exact", "is"], replications=1).estimate

    def plain() -> float:
        seconds, (weights, _) = cpu_seconds(lambda: tandem_weights(RATES, 100, 100_000))
        error = weights.std() / weights.mean() / math.sqrt(len(weights))
        assert abs(weights.mean() / exact - 1) < 5 * error, "the plain loop is wrong"
        return seconds * error**2

    def own() -> float:
        seconds, row = cpu_seconds(lambda: one_row("tandem", TANDEM, 100, replications=3e6))
        return seconds * row.relative_error**2

    ratio, theirs, ours = paired(plain, own)
    detail = f"1% takes {theirs * 1e7:.0f} ms against {ours * 1e7:.1f} ms"
    yield Figure("tandem: plain loop / rare-sim", ratio, detail, at_least=40)


def network_events() -> Iterator[Figure]:
    """The time for an event of each kernel, against one of the plain tandem loop."""
    tandem_weights(RATES, 100, 1)
    mesh = rare_sim.load("service_mesh").resolved["parameters"]
    slowdown = TANDEM | {"slowdown": {"rate": 0.15, "fraction": 0.8}}

    def plain() -> float:
        seconds, (_, events) = cpu_seconds(lambda: tandem_weights(RATES, 100, 50_000))
        return seconds / events

    def own(model: str, parameters: dict[str, Any], method: str, count: float) -> float:
        row = one_row(model, parameters, 100, methods=method, replications=count)
        return row.seconds / row.events

    for name, at_least, *task in (
        ("is, 2 nodes", 0, "tandem", TANDEM, "is", 1e6),
        ("is, slow-down", 0, "tandem", slowdown, "is", 5e5),
        ("guided", 12, "tandem", slowdown, "guided", 2e5),
        ("reversal, 2 nodes", 8, "tandem", TANDEM, "reversal", 5e5),
        ("reversal, 20 nodes", 4, "network", mesh, "reversal", 1e5),
    ):
        ratio, theirs, ours = paired(plain, functools.partial(own, *task), rounds=5)
        detail = f"{theirs * 1e9:.1f} ns against {ours * 1e9:.1f} ns"
        yield Figure(f"an event: plain tandem loop / {name}", ratio, detail, at_least)


def tandem_levels() -> Iterator[Figure]:
    """The first queue is the bottleneck, so the lattice is about as wide as it is high."""
    parameters = {"arrival_rate": 0.13, "service_rates": [0.17, 0.7]}

    def seconds(level: int) -> float:
        return one_row("tandem", parameters, level, methods="exact").seconds

    seconds(10)
    ratio, far, near = paired(lambda: seconds(1000), lambda: seconds(100), rounds=3)
    yield Figure("tandem: exact at level 1,000 / 100", ratio, f"{far:.1f} s against {near:.3f} s")
