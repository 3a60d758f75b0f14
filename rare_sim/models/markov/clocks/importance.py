"""Importance functions for a model with clocks. Two come from its chain with exponential delays.

That chain has other probabilities, but it mostly ranks the states alike, and the pilots of the
splitting engine need no more.
"""

import math
from typing import NamedTuple

import numpy as np

from rare_sim.cancellation import checkpoint
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.markov import cross_entropy
from rare_sim.models.markov.clocks.distances import distances
from rare_sim.models.markov.clocks.frames import framed_simulator
from rare_sim.models.markov.clocks.process import ClockProcess
from rare_sim.models.markov.clocks.system import System
from rare_sim.models.markov.clocks.twins.skeleton import mean_chain
from rare_sim.models.markov.exact.space import IS_STOP, IS_TARGET, Space, explore
from rare_sim.models.markov.expressions import Tree, combined, joined
from rare_sim.models.markov.plain import plain_process
from rare_sim.numerics import scipy
from rare_sim.numerics.arrays import Floats

_MOST_VARIABLES = 16
_MOST_STATES = 2**16
_MOST_CELLS = 2**20
_DEPTHS = tuple(16 * 1.5**step for step in range(10))
_MOST_SWEEPS = 2000
_SETTLED = 1e-3  # the relative change in a sweep
_LEARNING_PATIENCE = 2**24


class Importance(NamedTuple):
    """The tree's value, or else that entry of the `table`; plus the `time_slope` × time."""

    tree: Tree
    time_slope: float = 0.0
    table: Floats | None = None

    def process(self, system: System) -> ClockProcess:
        simulator = framed_simulator(system, [self.tree])
        simulator = simulator.aimed(importance=simulator.watched[0], time_slope=self.time_slope)
        if self.table is not None:
            simulator = simulator.aimed(importance_table=self.table)
        return ClockProcess(simulator, steps=1, may_split=True)


def own(system: System) -> Importance:
    """The model's score, or else minus the distance to the target."""
    if system.structure.score is not None:
        return Importance(system.structure.score)
    if system.measure == "not_within":
        return Importance(0.0, time_slope=1.0)
    return Importance(joined("-", 0.0, system.kept(distances).whole))


def _has_useful_chain(system: System) -> bool:
    has_choice = 1 < len(system.structure.variables) <= _MOST_VARIABLES
    return has_choice and not system.varies_with_time and system.structure.score is None


def tabled(system: System) -> Importance | None:
    """The log of the chain's chance to reach the target, if its states are few enough."""
    if not _has_useful_chain(system) or system.measure == "not_within":
        return None
    space = _space_past_the_target(system)
    if space is None:
        return None
    lows = space.states.min(axis=0)
    sizes = (space.states.max(axis=0) - lows + 1).tolist()
    if math.prod(sizes) > _MOST_CELLS:
        return None
    chances = _chances(space, ends_at_start=system.measure != "overflow")
    table = np.full(sizes, math.nan)
    table[tuple((space.states - lows).T)] = np.log(chances.clip(chances[chances > 0].min()))
    nearest = scipy.ndimage.distance_transform_edt(np.isnan(table), None, False, True)

    index: Tree = 0.0
    for name, low, size in zip(system.structure.variables, lows.tolist(), sizes, strict=True):
        place = joined("min", joined("max", joined("-", name, float(low)), 0.0), size - 1.0)
        index = joined("+", joined("*", index, float(size)), place)
    return Importance(index, table=table[tuple(nearest)].ravel())


def _space_past_the_target(system: System) -> Space | None:
    """One step deeper than the first that holds the target, or as deep as it can be."""
    chain = system.kept(mean_chain).chain
    found = None
    for depth in _DEPTHS:
        deeper = explore(chain, IS_TARGET | IS_STOP, _MOST_STATES, depth)
        if found or not deeper:
            return deeper or found
        if (deeper.kinds[1:] & IS_TARGET).any():
            found = deeper
    return found


def _chances(space: Space, ends_at_start: bool) -> Floats:
    """From each state, by value iteration. A path that is cut, or has stopped, has none."""
    moves = space.moves
    size = len(space.kinds)
    rates = scipy.sparse.csr_matrix((moves.rates, moves.targets, moves.firsts), (size, size))
    leaving = moves.flow_into(np.ones(size)).clip(1e-300)
    hits = ((space.kinds & IS_TARGET) > 0).astype(float)
    chances: Floats = hits
    for _ in range(_MOST_SWEEPS):
        checkpoint()
        earlier = chances
        chances = (earlier + hits + rates @ earlier / leaving) / 2  # which damps any oscillation
        chances[0] *= not ends_at_start
        if (abs(chances - earlier) <= _SETTLED * chances).all():
            break
    return chances


def linear(system: System) -> Importance | None:
    """The one that fits the chain's tilt, as the cross-entropy method learns that."""
    if not _has_useful_chain(system):
        return None
    try:
        question = system.kept(mean_chain)
        plain = plain_process(question.chain, question.measure)
        iterate = cross_entropy.adapt(plain, _LEARNING_PATIENCE)
    except OutOfReach:
        return None
    if iterate is None:
        return None
    settings = cross_entropy.linear_importance(plain, iterate)
    if not math.isfinite(settings.slopes.sum() + settings.time_slope):
        return None
    pairs = zip(settings.slopes.tolist(), system.structure.variables, strict=True)
    tree = combined("+", [joined("*", slope, name) for slope, name in pairs])
    return Importance(tree, -settings.time_slope)
