"""The samplers of `standard`, `is`, `guided` and `reversal`: a kernel, and what is known of it."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rare_sim.models.contract import OutOfReach
from rare_sim.models.jackson.kernels.guided import guided_program
from rare_sim.models.jackson.kernels.nodes import forward_program, reversed_program
from rare_sim.models.jackson.kernels.pair import pair_program
from rare_sim.models.jackson.methods import dependable_simulator
from rare_sim.models.jackson.moments import log_zoned_moment, settled_moment
from rare_sim.models.jackson.network import NEVER, Network
from rare_sim.models.jackson.reversal import Reversal
from rare_sim.models.jackson.steering import HIGHEST_LEVEL, tuned_steering
from rare_sim.models.jackson.tilt import Zone, tilted_zones, untilted_zones
from rare_sim.models.lanes import LaneSampler
from rare_sim.sampling.lanes import Program
from rare_sim.sampling.tally import Tally

_MOST_TILTED_LOAD = 100
_SELDOM = 1e-6
_MOST_NORMALISERS = 10**7


@dataclass(kw_only=True)
class NetworkSampler(LaneSampler):
    network: Network

    def extras(self, level: float, tally: Tally) -> dict[str, float]:
        """ψ is the paper's (17), or (26) where no theorem gives the decay rate."""
        network = self.network
        if network.is_stable and not network.slowdown:
            log_probability = level * math.log(network.loads[network.bottleneck])
        else:
            log_probability = tally.log_mean
        if not tally.hits or log_probability >= 0:
            return {}
        return {"psi": tally.log_mean_square / log_probability + 0.0}


def standard_sampler(network: Network, levels: list[int]) -> NetworkSampler:
    best = dependable_simulator(network, levels[-1])
    advice = "use method exact" if best == "standard" else f"use method {best}"
    program = _forward_program(network, levels, untilted_zones(network, levels[-1]), False)
    return NetworkSampler(levels, program, False, advice, network=network)


def tilted_sampler(network: Network, levels: list[int]) -> NetworkSampler:
    zones, best = tilted_zones(network, levels[-1]), dependable_simulator(network, levels[-1])
    loads = np.delete(replace(network, rates=zones[0].tilted).loads, network.bottleneck)
    if not network.is_papers and loads.max(initial=0) > _MOST_TILTED_LOAD:
        raise OutOfReach(f"one tilt would flood another node before the target; use method {best}")
    return NetworkSampler(
        levels,
        _forward_program(network, levels, zones, True),
        is_weighted=True,
        advice=f"use method {best}",
        log_second_moments={level: _tilted_moment(network, level) for level in levels},
        may_hide_weights=True,
        network=network,
    )


def guided_sampler(network: Network, level: int) -> NetworkSampler:
    if level > HIGHEST_LEVEL:
        raise OutOfReach(f"guided goes up to the level {HIGHEST_LEVEL:,}; use method is")
    steering = tuned_steering(network, level)
    moments: dict[float, float | None] = {
        level: settled_moment(network, level, steering.log_moment)
    }
    program = guided_program(steering)
    return NetworkSampler([level], program, True, "use method exact", 0.0, moments, network=network)


def reversal_sampler(network: Network, level: int) -> NetworkSampler:
    if network.target is None and network.size * level > _MOST_NORMALISERS:
        raise OutOfReach("the level is too high for reversal's table; use method asymptotic")
    reversal = Reversal(network, level)
    program = reversed_program(network, level, reversal)
    sampler = NetworkSampler([level], program, True, "", reversal.log_factor, network=network)
    if not reversal.safe_potential and network.log_empty < math.log(_SELDOM):
        sampler.note = "paths are long, since this network seldom empties and overflow is not rare"
    return sampler


def _forward_program(
    network: Network, levels: list[int], zones: list[Zone], is_tilted: bool
) -> Program:
    if not network.is_pair:
        return forward_program(network, levels, is_tilted)
    goals = np.tile([*network.escapes(levels[-1]), NEVER], (len(levels), 1))
    column = 2 if network.target is None else network.target
    goals[:, column] = np.minimum(goals[:, column], levels)
    return pair_program(zones, goals)


def _tilted_moment(network: Network, level: int) -> float | None:
    """Where the level is too high to tell, a variance that is infinite lower down still counts."""
    lower = level
    while lower >= min(level, 4):
        moment = partial(log_zoned_moment, zones=tilted_zones(network, lower))
        if (value := settled_moment(network, lower, moment)) is not None:
            return value if lower == level or value == math.inf else None
        lower //= 2
    return None
