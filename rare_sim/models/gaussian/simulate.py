"""The methods `is` and `standard`: cycles for Brownian input, and otherwise whole paths."""

import math
from collections.abc import Sequence

from rare_sim.models.contract import DOUBTFUL, QUICK, SLOW, near_levels
from rare_sim.models.gaussian import cycles, paths
from rare_sim.models.gaussian.model import OVERLOADED, GaussianModel
from rare_sim.sampling.sampler import Sampler


def tilted(model: GaussianModel, measure: str, levels: Sequence[float]) -> Sampler:
    walk = model.walk
    if measure == "loss" and walk.drift >= 0:
        return cycles.plain_loss(walk, levels, f"{OVERLOADED}, so there is no tilt")
    if measure == "loss":
        return cycles.tilted_loss(walk, levels)
    if walk.is_brownian and walk.steps == math.inf:
        return cycles.tilted_tail(walk, levels)
    return paths.conditioned_tail(walk, levels[0])


def standard(model: GaussianModel, measure: str, levels: Sequence[float]) -> Sampler:
    walk = model.walk
    if measure == "tail":
        return paths.plain_tail(walk, levels[0])
    return (
        cycles.plain_loss(walk, levels) if walk.is_brownian else paths.plain_loss(walk, levels[0])
    )


def tilted_group(model: GaussianModel, measure: str, levels: Sequence[float]) -> int:
    walk = model.walk
    has_cycles = walk.is_brownian and (measure == "loss" or walk.steps == math.inf)
    return near_levels(model, measure, levels) if has_cycles and -walk.drift <= cycles.GENTLE else 1


def standard_group(model: GaussianModel, measure: str, levels: Sequence[float]) -> int:
    return (
        near_levels(model, measure, levels) if model.walk.is_brownian and measure == "loss" else 1
    )


def obstacle(model: GaussianModel, measure: str, level: float) -> str:
    is_served = model.walk.is_brownian or measure == "tail"
    return "" if is_served else "for loss, method is needs Brownian input, with hurst 0.5"


def tilted_cost(model: GaussianModel, measure: str, *_: float) -> float:
    return QUICK if measure == "tail" or model.walk.drift < 0 else DOUBTFUL


def standard_cost(model: GaussianModel, measure: str, *_: float) -> float:
    return QUICK if model.walk.drift >= 0 else SLOW
