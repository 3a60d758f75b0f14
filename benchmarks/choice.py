"""How near `auto` comes to the quickest method, on the random models of `make verify`."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from harness import Figure

import rare_sim

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import chains
import networks
import queues
import random_models
import sources
import tails

Task = tuple[str, dict[str, Any], str, float]  # the model, its parameters, a measure and a level

_SEEDS = range(10_000, 10_030)
_MOST_RATIO = 3
_MOST_SECONDS = 20.0
_START_UP = 0.2  # seconds that every command takes, which no choice of method can save


def _many_servers(seed: int) -> Task:
    return "queue", *queues.random_unsolvable(seed)


def _chain(seed: int) -> Task:
    parameters, level = chains.random_repairable(seed) if seed % 2 else chains.random_chain(seed)
    return "markov", parameters, chains.MEASURES[seed // 2 % 4], level


def _network(seed: int) -> Task:
    parameters = networks.random_network(seed) if seed % 2 else networks.random_tandem(seed)
    return networks.model_of(parameters), parameters, "overflow", 12


def _modulated(seed: int) -> Task:
    model, parameters = random_models.random_model(seed)
    return model, parameters, ["overflow", "tail", "loss"][seed % 3], 12


def _finite_source(seed: int) -> Task:
    measure = [*sources.MEANS, "mean_time_to_level"][seed % 7]
    return "finite_source", sources.random_system(seed), measure, 2


_KINDS: dict[str, Callable[[int], Task]] = {
    "queue": lambda seed: ("queue", *queues.random_solvable(seed, depth=5)),
    "queue beyond exact": _many_servers,
    "markov": _chain,
    "networks": _network,
    "fluid and mmpp": _modulated,
    "performability": lambda seed: ("performability", *tails.random_served(seed)),
    "gaussian": lambda seed: ("gaussian", *tails.random_gaussian(seed)),
    "finite_source": _finite_source,
}


def auto_choice() -> Iterator[Figure]:
    for kind, task_of in _KINDS.items():
        worst = 1.0
        over = []
        for seed in _SEEDS:
            ratio = _ratio(task_of(seed), min(worst, _MOST_RATIO))
            worst = max(worst, ratio)
            if ratio > _MOST_RATIO:
                over.append(seed)
        detail = f"over the target at the seeds {over}"
        name = f"auto / the quickest method, at worst, on {kind}"
        yield Figure(name, worst, detail, at_most=_MOST_RATIO)


def _ratio(task: Task, least: float) -> float:
    """Or 1, if it is below `least`: a method is given up once it is too slow to matter."""
    model, parameters, measure, level = task
    spec = {"model": model, "parameters": parameters, "measures": measure, "levels": level}
    (variant,) = rare_sim.load(spec).variants
    auto = _seconds(spec, "auto", _MOST_SECONDS)
    best = auto
    for name, method in variant.family.methods.items():
        allowed = min(best, (auto + _START_UP) / least - _START_UP, _MOST_SECONDS)
        if method.kind not in ("limit", "replay") and allowed > 0 and best > _START_UP / 4:
            best = min(best, _seconds(spec, name, allowed))
    return 1.0 if best == auto else (auto + _START_UP) / (best + _START_UP)


def _seconds(spec: dict[str, Any], method: str, most_seconds: float) -> float:
    """On one thread, to a row that is ok. A rough run comes first, to compile the kernels."""
    spec = spec | {"methods": method, "seed": 1}
    try:
        rare_sim.run(spec | {"relative_error": 0.5, "max_seconds": min(most_seconds, 1)}, threads=1)
    except rare_sim.SpecError:  # the method does not suit the model
        return math.inf
    started = time.process_time()
    (row,) = rare_sim.run(spec | {"max_seconds": most_seconds}, threads=1).rows
    return time.process_time() - started if row.status == "ok" else math.inf
