"""The samplers of `standard`, `is`, `guided` and `reversal`, with their costs and obstacles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rare_sim.models.interface.contract import DOUBTFUL, QUICK, SLOW, OutOfReach, near_levels
from rare_sim.models.jackson.guided import HIGHEST_LEVEL
from rare_sim.models.jackson.kernels.guided import guided_program
from rare_sim.models.jackson.kernels.guided_leaps import leaping_program
from rare_sim.models.jackson.kernels.leap_laws import leap_laws
from rare_sim.models.jackson.kernels.nodes import forward_program
from rare_sim.models.jackson.kernels.pair import pair_program, reversed_pair_program
from rare_sim.models.jackson.metastable import is_metastable, metastable_sampler
from rare_sim.models.jackson.model import JacksonModel
from rare_sim.models.jackson.moments import log_zoned_moment, settled_moment
from rare_sim.models.jackson.network import Network
from rare_sim.models.jackson.obstacles import without_reversal, without_tilt
from rare_sim.models.jackson.reversal import Reversal
from rare_sim.models.jackson.tilt import Zone, tilted_zones, untilted_zones
from rare_sim.models.jackson.troops import (
    FROM_EMPTY,
    FROM_FULL,
    LONG_PATH,
    Troops,
    draining_sampler,
    plain_program,
    rising_sampler,
    to_the_end,
)
from rare_sim.models.jackson.tuning import tuned_change
from rare_sim.sampling.lanes import Program, lane_sampler
from rare_sim.sampling.sampler import Sampler
from rare_sim.sampling.tally import Tally

_MOST_TILTED_LOAD = 100  # of a node other than the bottleneck
_SELDOM_EMPTY = 1e-6  # a stationary probability
_SLOW_RISE = 2000  # events, by `Reversal.log_path_steps`
_MOST_NORMALISERS = 10**7  # entries in the table of `Reversal`
_HIGHEST_SIMULATED = 10**9
_LOWEST_TELLING_LEVEL = 4  # at which the second moment says something of higher levels


def standard(model: JacksonModel, measure: str, levels: Sequence[float]) -> Sampler:
    """Plain simulation, which is the tilted kernel with no tilt."""
    network = model.network
    whole = list(map(int, levels))
    program = _forward_program(network, whole, untilted_zones(network, whole[-1]), is_tilted=False)
    return _sampler(network, program, levels, is_weighted=False)


def tilted(model: JacksonModel, measure: str, levels: Sequence[float]) -> Sampler:
    """Importance sampling under the tilts of the most likely path."""
    network = model.network
    whole = list(map(int, levels))
    zones = tilted_zones(network, whole[-1])
    loads = np.delete(replace(network, rates=zones[0].tilted).loads, network.bottleneck)
    if not network.is_paper_tandem and loads.max(initial=0) > _MOST_TILTED_LOAD:
        raise OutOfReach("under a single tilt another node would fill up long before the target")
    moments = {level: _tilted_moment(network, level) for level in whole}
    program = _forward_program(network, whole, zones, is_tilted=True)
    return _sampler(network, program, levels, log_second_moments=moments, may_hide_weights=True)


def guided(model: JacksonModel, measure: str, levels: Sequence[float]) -> Sampler:
    """Importance sampling under a change of measure that depends on the state."""
    network = model.network
    level = int(levels[0])
    change = tuned_change(network, level)
    moments = {level: settled_moment(network, level, change.log_moment)}
    leaps = leap_laws(change)
    if leaps is None:
        return _sampler(network, guided_program(change), levels, log_second_moments=moments)
    return _sampler(network, leaping_program(leaps), levels, log_second_moments=moments, revision=2)


def reversal(model: JacksonModel, measure: str, levels: Sequence[float]) -> Sampler:
    """Plain simulation of the time-reversed network, from just before an overflow."""
    network = model.network
    level = int(levels[0])
    if network.target is None and network.size * level > _MOST_NORMALISERS:
        raise OutOfReach("the level is too high for reversal's table")
    backwards = Reversal(network, level)
    if sampler := _long_path_sampler(network, level, backwards):
        return sampler._replace(estimator=replace(sampler.estimator, extras=_psi_of(network)))
    note = ""
    if not backwards.safe_potential and network.log_empty < math.log(_SELDOM_EMPTY):
        note = "paths are long, since this network seldom empties and overflow is not rare"
    program = _reversed_program(network, level, backwards)
    return _sampler(
        network, program, levels, log_factors=backwards.log_factor, note=note, revision=3
    )


def reversal_cost(model: JacksonModel, measure: str, level: float, _: float) -> float:
    return DOUBTFUL if _is_common(model.network, int(level)) else QUICK


def standard_cost(model: JacksonModel, measure: str, level: float, _: float) -> float:
    return QUICK if _is_common(model.network, int(level)) else SLOW


def _is_common(network: Network, level: int) -> bool:
    """Whether the network overflows soon, and oftener than it empties. Then simulate forwards."""
    if without_reversal(network) or network.size * level > _MOST_NORMALISERS:
        return False
    backwards = Reversal(network, level)
    is_slow = _rises_slowly(backwards) or is_metastable(network, level, backwards)
    return backwards.log_factor > 0 and not is_slow


def standard_group(model: JacksonModel, measure: str, levels: Sequence[float]) -> int:
    """Levels share paths if they have the same measure and are not far apart."""
    if model.network.slowdown and model.network.slowdown.fraction:
        return 1
    return near_levels(model, measure, levels)


def tilted_group(model: JacksonModel, measure: str, levels: Sequence[float]) -> int:
    """Levels share paths only under a single tilt, since zones move with the level."""
    if model.network.slowdown or len(tilted_zones(model.network, int(levels[0]))) > 1:
        return 1
    return standard_group(model, measure, levels)


def standard_obstacle(model: JacksonModel, measure: str, level: float) -> str:
    return "no path would reach so high a level" if level > _HIGHEST_SIMULATED else ""


def obstacle(model: JacksonModel, measure: str, level: float) -> str:
    return without_tilt(model.network, int(level)) or standard_obstacle(model, measure, level)


def guided_obstacle(model: JacksonModel, measure: str, level: float) -> str:
    if reason := obstacle(model, measure, level):
        return reason
    return f"guided goes up to the level {HIGHEST_LEVEL:,}" if level > HIGHEST_LEVEL else ""


def _sampler(network: Network, program: Program, levels: Sequence[float], **known: Any) -> Sampler:
    return lane_sampler(program, levels, extras=_psi_of(network), **known)


def _psi_of(network: Network) -> Callable[[float, Tally], dict[str, float]]:
    has_theorem = network.is_stable and not network.slowdown
    log_load = math.log(network.loads[network.bottleneck]) if has_theorem else None
    return partial(_psi, log_load)


def _psi(log_load: float | None, level: float, tally: Tally) -> dict[str, float]:
    """The column `psi`: log E[weight²] / log p, which tends to 2 for an efficient estimator.

    It is the paper's (17), or (26) where no theorem gives the decay rate.
    """
    log_probability = tally.log_mean if log_load is None else level * log_load
    if not tally.hits or log_probability >= 0:
        return {}
    return {"psi": tally.log_mean_square / log_probability + 0.0}


def _forward_program(
    network: Network, levels: list[int], zones: list[Zone], *, is_tilted: bool
) -> Program:
    if network.is_two_node_tandem:
        return pair_program(network, levels, zones)
    return forward_program(network, levels, is_tilted=is_tilted)


def _reversed_program(network: Network, level: int, backwards: Reversal) -> Program:
    if network.is_two_node_tandem:
        return reversed_pair_program(network, level, backwards)
    return plain_program(network.reversed(), level, backwards.draw_starts, backwards.safe_potential)


def _long_path_sampler(network: Network, level: int, backwards: Reversal) -> Sampler | None:
    """A sampler of troops; None if paths are short enough to be followed one by one."""
    if is_metastable(network, level, backwards):
        return metastable_sampler(network, level, backwards)
    mirror = network.reversed()
    if _rises_slowly(backwards):  # p is the same for the reversed network
        troops = Troops(mirror, level, mirror.draw_entrances, FROM_EMPTY)
        return rising_sampler(troops, level, to_the_end(troops.marks(troops.long_path_steps())))
    if network.is_two_node_tandem or backwards.log_factor > 0:
        return None
    troops = Troops(mirror, level, backwards.draw_starts, FROM_FULL, backwards.safe_potential)
    steps = troops.long_path_steps()
    if steps < LONG_PATH:
        return None
    return draining_sampler(troops, level, to_the_end(troops.marks(steps)), backwards.log_factor)


def _rises_slowly(backwards: Reversal) -> bool:
    """Whether overflow is commoner than emptying, but takes long."""
    return backwards.log_factor > 0 and backwards.log_path_steps > math.log(_SLOW_RISE)


def _tilted_moment(network: Network, level: int) -> float | None:
    """The log of the second moment of method `is`, or None if it is not known.

    Where the level is too high to solve, a moment that is infinite lower down still counts.
    """
    lower = level
    while lower >= min(level, _LOWEST_TELLING_LEVEL):
        moment = partial(log_zoned_moment, zones=tilted_zones(network, lower))
        value = settled_moment(network, lower, moment)
        if value is not None:
            return value if lower == level or value == math.inf else None
        lower //= 2
    return None
