"""The methods `is` and `standard`: cycles for Brownian input, and otherwise whole paths."""

import math
from collections.abc import Sequence

from rare_sim.models.contract import DOUBTFUL, QUICK, SLOW
from rare_sim.models.gaussian import paths
from rare_sim.models.gaussian.cycles import climb_program, cycle_program
from rare_sim.models.gaussian.model import OVERLOADED, GaussianModel
from rare_sim.models.gaussian.walk import Walk
from rare_sim.sampling.lanes import lane_sampler
from rare_sim.sampling.sampler import Sampler


def tilted(model: GaussianModel, measure: str, levels: Sequence[float]) -> Sampler:
    walk, (level,) = model.walk, levels
    if measure == "loss":
        is_stable = walk.drift < 0
        return _cycles(
            walk, level, is_stable, "" if is_stable else f"{OVERLOADED}, so there is no tilt"
        )
    if walk.is_brownian and walk.steps == math.inf:
        program = climb_program(walk.drift, level / walk.unit)
        return lane_sampler(program, levels, has_light_tails=True)
    return paths.conditioned_tail(walk, level)


def standard(model: GaussianModel, measure: str, levels: Sequence[float]) -> Sampler:
    walk, (level,) = model.walk, levels
    if measure == "tail":
        return paths.plain_tail(walk, level)
    return _cycles(walk, level, False, "") if walk.is_brownian else paths.plain_loss(walk, level)


def obstacle(model: GaussianModel, measure: str, level: float) -> str:
    is_served = model.walk.is_brownian or measure == "tail"
    return "" if is_served else "for loss, method is needs Brownian input, with hurst 0.5"


def tilted_cost(model: GaussianModel, measure: str, *_: float) -> float:
    return QUICK if measure == "tail" or model.walk.drift < 0 else DOUBTFUL


def standard_cost(model: GaussianModel, measure: str, *_: float) -> float:
    return QUICK if model.walk.drift >= 0 else SLOW


def _cycles(walk: Walk, level: float, is_tilted: bool, note: str) -> Sampler:
    program = cycle_program(walk.drift, level / walk.unit, is_tilted)
    return lane_sampler(program, [level], -math.log(walk.arriving), has_light_tails=True, note=note)
