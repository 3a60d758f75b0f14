"""What all the elasticities of a model cost, beside one estimate."""

import functools
from collections.abc import Iterator
from typing import Any

from harness import Figure, cpu_seconds, paired, paper_parameters

import rare_sim

_SOURCE_KEYS = ("off_to_on", "on_to_off", "rate")
_REALS = ["parameters.server", *(f"parameters.sources.*.{key}" for key in _SOURCE_KEYS)]
_LARGE = 0.25  # of the largest elasticity


def _spec(level: float, relative_error: float) -> dict[str, Any]:
    keys = {"levels": level, "methods": "is", "relative_error": relative_error, "seed": 1}
    return {"model": "fluid", "parameters": paper_parameters(), **keys}


def _seconds(function: Any, *arguments: Any, **keywords: Any) -> float:
    return cpu_seconds(lambda: function(*arguments, threads=1, **keywords))[0]


def elasticities() -> Iterator[Figure]:
    """The fluid paper's nine rates; then its two counts and each rate's change of 10% too."""
    for level in (40, 640):
        effects = rare_sim.sensitivity(_spec(level, 0.03), _REALS, change=None)
        sizes = [abs(effect.elasticity or 0) for effect in effects]
        errors = [
            ((effect.high or 0) - (effect.low or 0)) / (2 * 1.96 * size)
            for effect, size in zip(effects, sizes, strict=True)
            if size >= _LARGE * max(sizes)
        ]
        detail = f"{len(errors)} of {len(effects)} are large"
        name = f"level {level}, the worst error of a large elasticity, in percent"
        yield Figure(name, 100 * max(errors), detail, at_most=3)

        estimate = functools.partial(_seconds, rare_sim.run, _spec(level, 0.01))
        ranking = functools.partial(_seconds, rare_sim.sensitivity, _spec(level, 0.03))
        ratio, own, other = paired(functools.partial(ranking, _REALS, change=None), estimate)
        detail = f"{1000 * own:.0f} ms against {1000 * other:.0f} ms"
        yield Figure(f"level {level}, all elasticities / one estimate", ratio, detail, at_most=5)
        ratio, own, _ = paired(ranking, estimate, rounds=3)
        yield Figure(
            f"level {level}, the whole table / one estimate", ratio, f"{1000 * own:.0f} ms"
        )
