"""How soon `auto` answers for heavy tails at several servers, near 1e-12."""

import math
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness import Figure, one_row

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from heavy_queues import random_heavy_law

_MODELS = 45
_MOST_SECONDS = 20.0
_LOG10_WANTED = -12
_LOADS_AND_SERVERS = ((1, 2), (2, 3), (2, 4), (3, 4), (5, 10), (8, 10), (9, 10), (40, 50))
_SERVICES = (
    {"distribution": "pareto", "mean": 1, "shape": 3},
    {"distribution": "lognormal", "mean": 1, "cv": 2},
    {"distribution": "weibull", "mean": 1, "shape": 0.5},
)


def heavy_tails() -> Iterator[Figure]:
    """Weibull, lognormal and Pareto jobs, 2 to 50 servers, and loads from 0.2 to 0.9."""
    yield _share_answered("random queues", [_random_queue(seed) for seed in range(_MODELS)])


def whole_loads() -> Iterator[Figure]:
    """The hardest case, and one that people type: long jobs leave the other servers balanced."""
    queues = [
        {"arrivals": {"rate": offered_load}, "service": service, "servers": servers}
        for offered_load, servers in _LOADS_AND_SERVERS
        for service in _SERVICES
    ]
    yield _share_answered("whole offered loads", queues)


def _random_queue(seed: int) -> dict[str, Any]:
    random = np.random.default_rng([12, seed])
    servers = round(math.exp(random.uniform(math.log(2), math.log(50))))
    return {
        "arrivals": {"rate": servers * random.uniform(0.2, 0.9)},
        "service": random_heavy_law(random),
        "servers": servers,
    }


def _share_answered(name: str, queues: list[dict[str, Any]]) -> Figure:
    seconds = []
    answered = 0
    for seed, parameters in enumerate(queues):
        level = _far_level(parameters)
        keys = {"methods": "auto", "max_seconds": _MOST_SECONDS, "seed": seed}
        started = time.perf_counter()
        row = one_row("queue", parameters, level, threads=2, **keys)
        seconds.append(time.perf_counter() - started)
        answered += row.status == "ok"
        if row.status != "ok":
            print(f"  {row.status} at {level:.3g}, error {row.relative_error}: {parameters}")
    detail = f"{answered} of {len(queues)}, in a median of {statistics.median(seconds):.1f} s"
    return Figure(f"{name} at 1% within 20 s", answered / len(queues), detail, at_least=0.98)


def _far_level(parameters: dict[str, Any]) -> float:
    """By rough runs, and secants in the logs of the level and of −log10 of the probability."""
    log_level = math.log(10 / parameters["servers"])
    last = None
    for _ in range(8):
        keys = {"methods": "guided", "replications": 4000, "seed": 0}
        row = one_row("queue", parameters, math.exp(log_level), **keys)
        if row.log10_estimate is None or abs(row.log10_estimate - _LOG10_WANTED) < 0.4:
            break
        miss = math.log(row.log10_estimate / _LOG10_WANTED)
        slope = (miss - last[1]) / (log_level - last[0]) if last else 0.7
        last = log_level, miss
        log_level = min(log_level - miss / max(slope, 0.02), math.log(1e15))
        if log_level == last[0]:
            break
    return math.exp(log_level)
