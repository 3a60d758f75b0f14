"""The overflow probability by elimination on a lattice that grows until it is large enough."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.interface.contract import Answer, OutOfReach
from rare_sim.models.jackson.importance import ImportanceFunction, Tuning
from rare_sim.models.jackson.lattice import (
    EMPTY,
    Lattice,
    Region,
    as_walk,
    first_region,
    region_states,
    rescaled,
    total_in_reverse,
)
from rare_sim.models.jackson.model import JacksonModel
from rare_sim.models.jackson.network import Network
from rare_sim.models.jackson.reversal import Reversal
from rare_sim.models.jackson.tilt import decay_rate, log_scale
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.solvers.frontal import Divergent, Walk, absorption
from rare_sim.solvers.wide import SAFE_RANGE, logs, widened

TOLERANCE = 1e-9
_MOST_SECONDS = 60.0  # for one elimination, as `lattice` reckons them
_DEPTH = 24.0  # of the first truncation; see `first_region`
_SCALED_FROM = 400.0  # probabilities below about exp(−this) need scaling, to fit a double


class _Truncated(NamedTuple):
    """The overflow probability on one truncated lattice."""

    log_value: float
    error: float  # a bound on the relative error; infinite where only a larger lattice can tell


def solve(model: JacksonModel, measure: str, levels: Sequence[float]) -> list[Answer]:
    log_value, longest = log_overflow(model.network, int(levels[0]))
    return [Answer(levels[0], log_value, extras={"truncation": longest})]


def seconds(model: JacksonModel, measure: str, level: float, patience: float) -> float:
    """The cost of `exact`: the `patience` if the first lattice is solved by then, else infinite."""
    try:
        region_states(_first_region(model.network, int(level), _DEPTH), patience)
    except OutOfReach:
        return math.inf
    return patience


def log_overflow(
    network: Network, level: int, *, depth: float = _DEPTH, scaled_from: float = _SCALED_FROM
) -> tuple[float, int | None]:
    """The log of the overflow probability, and the length at which other queues were truncated.

    Raises `OutOfReach` if the lattice grows too large.
    """
    is_reversible = _is_reversible(network)
    region = _first_region(network, level, depth)
    previous = math.inf
    while True:
        states = region_states(region, _MOST_SECONDS)
        if is_reversible:
            found = _backwards(network, level, states)
        else:
            found = _forwards(Lattice(network, level, states), scaled_from)
        if network.target is None:  # the level bounds every queue, so nothing was truncated
            return found.log_value, None
        has_settled = not is_reversible and abs(found.log_value - previous) <= TOLERANCE
        if found.error <= TOLERANCE or has_settled:
            longest = int(np.delete(region.longest, network.target).max(initial=0))
            return found.log_value, longest if longest > 0 else None
        region = region.grown()
        previous = found.log_value


def _is_reversible(network: Network) -> bool:
    return network.is_stable and not network.slowdown


def _first_region(network: Network, level: int, depth: float) -> Region:
    region = first_region(network, level, depth)
    if _is_reversible(network):
        return region._replace(total=total_in_reverse(network, level, depth))
    return region


def _backwards(network: Network, level: int, states: Integers) -> _Truncated:
    """Solve the time-reversed network. The error is the mass that the truncation cuts off."""
    reversal = Reversal(network, level)
    walk = _reversed_walk(Lattice(network.reversed(), level, states), reversal)
    started = walk.weights[walk.origins == states.shape[1]].sum()
    _, empty, truncated = absorption(walk, is_chain=True)
    # Logarithms of this size round the starts' probabilities by as much.
    left_out = max(1 - started - 1e-15 * abs(reversal.log_factor), 0)
    log_value = min(reversal.log_factor + math.log(empty), 0.0)
    return _Truncated(log_value, error=(truncated + left_out) / empty)


def _reversed_walk(lattice: Lattice, reversal: Reversal) -> Walk:
    states = lattice.states
    empty = np.zeros(len(states), np.int64)
    probabilities = reversal.start_probabilities(np.column_stack([states, empty]))
    starts = np.flatnonzero(probabilities)
    numbers = np.where(starts == states.shape[1], EMPTY, starts)
    weights = lattice.own_probabilities()
    return as_walk(states, lattice.targets, weights, numbers, probabilities[starts])


def _forwards(lattice: Lattice, scaled_from: float) -> _Truncated:
    """Solve the network as it is: in doubles if they have the range, else in wide numbers."""
    network = lattice.network
    level = lattice.level
    is_stable = network.is_stable_at(level)
    if is_stable and decay_rate(network, level) * level > scaled_from:
        log_value = _scaled_log_overflow(lattice)
        if log_value is not None:
            return _Truncated(log_value, error=math.inf)
    walk = _weighted_walk(lattice, lattice.own_probabilities())
    for weights in (walk.weights, widened(walk.weights)):
        log_hit, _, log_truncated = logs(absorption(walk._replace(weights=weights), is_chain=True))
        if not is_stable:  # a path that gets away never empties, so it overflows in the end
            log_hit = np.logaddexp(log_hit, log_truncated)
        if log_hit > -math.log(SAFE_RANGE):
            break
    return _Truncated(min(float(log_hit), 0.0), error=math.exp(min(log_truncated - log_hit, 0)))


def _scaled_log_overflow(lattice: Lattice) -> float | None:
    """Solve in doubles, relative to a guess at each state's answer. None if that is too far off.

    This is about ten times as fast as wide numbers.
    """
    scale = _log_guess(lattice.network, lattice.level, lattice.states)
    weights = rescaled(lattice.targets, lattice.own_probabilities(), scale, scale)
    try:
        overflow = absorption(_weighted_walk(lattice, weights), is_chain=False)[0]
    except Divergent:
        return None
    if not 1 / SAFE_RANGE < overflow < SAFE_RANGE:
        return None
    return min(float(scale[lattice.starts[0]]) + math.log(overflow), 0.0)


def _weighted_walk(lattice: Lattice, weights: Floats) -> Walk:
    return as_walk(
        lattice.states, lattice.targets, weights, lattice.starts, lattice.start_probabilities
    )


def _log_guess(network: Network, level: int, states: Integers) -> Floats:
    """Roughly the log of the overflow probability from each state."""
    if not network.is_paper_tandem:
        return log_scale(network, level, states)
    importance = ImportanceFunction(
        network.usual,
        network.slowed,
        network.threshold(level),
        firsts=np.arange(states[0].max() + 1),
        seconds=np.arange(level + 1),
    )
    guess: Floats = importance.log_values(Tuning())[states[0], states[1]]
    return guess
