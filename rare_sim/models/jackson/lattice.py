"""The states of a network below the level, truncated where they go on for ever."""

import math
from typing import NamedTuple

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.jackson.network import NEVER, Network, TandemRates
from rare_sim.models.jackson.paths import balanced_tilt, first_queue_variance
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import kernel
from rare_sim.numerics.sharing import shared_map
from rare_sim.solvers.dissection import first_plane
from rare_sim.solvers.frontal import Walk
from rare_sim.solvers.fronts import MoveList

# The sinks, which stand in for a state's number. As indices they count from the end of an array.
OVERFLOW = -1
EMPTY = -2
TRUNCATED = -3

_NO_TAIL = 0.5  # a tail that admits nobody
_MOST_FLOW_ROUNDS = 200
_KEY_BITS = 62  # for a state written as one number


class Region(NamedTuple):
    """The states that a truncation keeps: those with Σ max(length − `free`, 0) / `tails` ≤ 1.

    Each queue may have its `free` length. They share their tails, as they are seldom long together.
    The lengths may also add up to at most `total`.
    """

    free: Floats
    tails: Floats
    total: float = math.inf

    def grown(self) -> "Region":
        is_open = self.tails > _NO_TAIL
        free = np.where(is_open, np.ceil(1.25 * self.free), self.free)
        tails = np.where(is_open, 1.25 * self.tails + 2, self.tails)
        return Region(free, tails, 1.25 * self.total + 2)

    @property
    def longest(self) -> Integers:
        return np.minimum(self.free + self.tails, min(self.total, NEVER)).astype(np.int64)


def first_region(network: Network, level: int, depth: float) -> Region:
    """Guess a region that paths to overflow leave with a probability of only exp(−depth)."""
    size = network.size
    target = network.target
    if target is None:
        return Region(np.zeros(size), np.full(size, level - 0.5))
    if network.is_stable:
        free, tails = _reach_in_reverse(network, level, depth)
        if network.is_paper_tandem and network.slowed.first and network.threshold(level) < level:
            free[0] = max(free[0], math.ceil(_reach_while_slow(network, level, depth) - tails[0]))
    else:
        escape_lengths = network.escape_lengths(level)
        with np.errstate(divide="ignore"):
            tails = np.minimum(depth / np.abs(np.log(network.loads)), 10 * depth) + 2
        is_overloaded = escape_lengths < NEVER
        free = np.where(is_overloaded, escape_lengths, 0.0)
        tails = np.where(is_overloaded, _NO_TAIL, tails)
    free[target] = level - 1
    tails[target] = _NO_TAIL
    return Region(free, tails)


def total_in_reverse(network: Network, level: int, depth: float) -> float:
    """How many customers a stable tandem holds at most, on its way back from overflow.

    Backwards in time they leave from node 1. Above the level that node is always busy, so the
    excess is like its own queue. The factor `depth` allows for the excess that a path starts with.
    """
    if not network.is_paper_tandem:
        return math.inf
    return level + (depth + math.log1p(depth * level) / 2) / -math.log(network.loads[0]) + 2


def _reach_in_reverse(network: Network, level: int, depth: float) -> tuple[Floats, Floats]:
    """The free lengths and the tails of a stable network, from its fluid limit in reverse.

    Backwards in time the target drains, and feeds the other nodes faster than usual.
    """
    services = network.services
    node = network.bottleneck
    rates = network.reversed().rates[:, :-1]
    busy = np.append(network.loads, 1.0)
    inflows = np.zeros(network.size)
    for _ in range(_MOST_FLOW_ROUNDS):
        busy[node] = 1.0
        before = inflows
        inflows = busy @ rates
        busy[:-1] = np.minimum(inflows / services, 1)
        if (inflows == before).all():
            break
    time = level / max(services[node] - inflows[node], 1e-9 * services[node])
    usual_tails = depth / -np.log(network.loads)
    spread = np.sqrt(2 * depth * (inflows + services) * time)
    drifting = np.maximum(inflows - services, 0) * time + np.hypot(spread, usual_tails)
    with np.errstate(divide="ignore"):
        settled = (depth + math.log(level)) / np.log(np.maximum(services / inflows, 1))
    tails = np.where(settled < drifting, settled, usual_tails)
    return np.ceil(np.minimum(settled, drifting) - tails), tails + 2


def _reach_while_slow(network: Network, level: int, depth: float) -> float:
    """How long queue 1 gets above the threshold, where it has little or no drift."""
    arrival, slow, second = network.slowed
    tilted = balanced_tilt(network.slowed) if slow < second else TandemRates(second, slow, arrival)
    reach = math.sqrt(depth * first_queue_variance(tilted) * (level - network.threshold(level)))
    if slow > second:  # it drifts down, so its length has a geometric tail
        return min(reach, (depth + math.log(level)) / math.log(slow / second))
    return reach


def region_states(region: Region, seconds: float) -> Integers:
    """The region's states but the empty one, as columns in lexical order.

    Raises `OutOfReach` if solving on them would take more than about `seconds`.
    """
    too_many = "there are too many states for exact"
    # The volume of the tails' simplex is a lower bound on the number of states.
    log_volume = np.log(region.tails).sum() - math.lgamma(len(region.tails) + 1)
    if _seconds(math.exp(min(log_volume, 100)), width=0) > seconds:
        raise OutOfReach(too_many)
    # Add one queue at a time. `used` is the sum that `Region` bounds by 1, for each state so far.
    states = np.zeros((0, 1), np.int64)
    used = np.zeros(1)
    for free, tail in zip(region.free, region.tails, strict=True):
        longest = np.minimum(free + (1 - used) * tail, region.total - states.sum(axis=0))
        counts = np.floor(longest + 1e-9) + 1
        if _seconds(counts.sum(), width=0) > seconds:
            raise OutOfReach(too_many)
        counts = counts.astype(np.int64)
        lengths = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        states = np.vstack([np.repeat(states, counts, axis=1), lengths])
        used = np.repeat(used, counts) + np.maximum(lengths - free, 0) / tail
    width = first_plane(_with_total(states))
    fits_key = np.log2(region.longest + 3.0).sum() < _KEY_BITS
    if _seconds(states.shape[1], width) > seconds or not fits_key:
        raise OutOfReach(too_many)
    return states[:, 1:]


def _seconds(states: float, width: float) -> float:
    """The time that an ordinary core needs to eliminate states whose first separator is so wide.

    It is a formula rather than a clock, so that every machine decides alike.
    """
    return 5e-6 * states + 4e-10 * width**3


def _with_total(states: Integers) -> Integers:
    return np.vstack([states, states.sum(axis=0)])


class Lattice:
    """The moves between a network's states.

    `targets` has a row for each kind of move and a column for each state. It holds the number of
    the next state, or a sink. So do `starts`, for each first arrival.
    """

    def __init__(self, network: Network, level: int, states: Integers) -> None:
        self.network = network
        self.level = level
        self.states = states
        self.sources, self.destinations = np.nonzero(network.rates)
        radices = states.max(axis=1, initial=0) + 3
        self._strides = np.append(np.cumprod(radices[:0:-1])[::-1], 1)
        self._keys = self._key(states)
        self.targets = np.array(shared_map(self._targets_of, self._steps()))
        entrances = np.eye(network.size, dtype=np.int64)[:, network.arrivals > 0]
        self.starts = self.find(entrances)
        self.start_probabilities = network.arrivals[network.arrivals > 0] / network.arrivals.sum()

    def _steps(self) -> list[Integers]:
        """What each kind of move adds to the lengths. One that cannot happen makes one negative."""
        units = np.eye(self.network.size + 1, self.network.size, dtype=np.int64)
        return list((units[self.destinations] - units[self.sources])[:, :, None])

    def find(self, states: Integers) -> Integers:
        """The number of each of these states, or the sink that it lies in."""
        return self._numbers(self._key(states), self._height(states))

    def _targets_of(self, step: Integers) -> Integers:
        """As `find`, since keys and heights are linear in the lengths."""
        heights = self._height(self.states) + self._height(step)
        return self._numbers(self._keys + self._key(step), heights)

    def _key(self, states: Integers) -> Integers:
        keys: Integers = np.einsum("i,ij->j", self._strides, states)
        return keys

    def _height(self, states: Integers) -> Integers:
        """What is compared with the level."""
        target = self.network.target
        heights: Integers = states.sum(axis=0) if target is None else states[target]
        return heights

    def _numbers(self, keys: Integers, heights: Integers) -> Integers:
        numbers = np.searchsorted(self._keys, keys)
        numbers[self._keys.take(numbers, mode="clip") != keys] = TRUNCATED
        numbers[keys == 0] = EMPTY
        numbers[heights >= self.level] = OVERFLOW
        return numbers

    def probabilities(self, rates: Floats, slowed: Floats | None = None) -> Floats:
        """The jump chain's probabilities, shaped like `targets`."""
        is_busy = np.vstack([self.states > 0, np.ones(self.states.shape[1], bool)])
        moves = rates[self.sources, self.destinations][:, None]
        if slowed is not None:
            is_slow = self.states[1] >= self.network.threshold(self.level)
            moves = np.where(is_slow, slowed[self.sources, self.destinations][:, None], moves)
        probabilities: Floats = moves * is_busy[self.sources]
        probabilities /= probabilities.sum(axis=0)
        return probabilities

    def own_probabilities(self) -> Floats:
        """The same under the network's own rates."""
        network = self.network
        return self.probabilities(
            network.rates, network.slowed.matrix if network.slowdown else None
        )


def as_walk(
    states: Integers, targets: Integers, weights: Floats, starts: Integers, start_weights: Floats
) -> Walk:
    """The moves as the solver takes them. Its sinks are OVERFLOW, EMPTY, TRUNCATED."""
    room = weights.size + len(starts)
    moves = MoveList(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
    targets = np.ascontiguousarray(targets)  # so that one compiled kernel serves
    weights = np.ascontiguousarray(weights)
    count = _list_moves(targets, weights, starts, start_weights, moves)
    origins, ends, listed = (column[:count] for column in moves)
    return Walk(_with_total(states), origins, ends, listed, sinks=3)


@kernel
def _list_moves(
    targets: Integers, weights: Floats, starts: Integers, start_weights: Floats, moves: MoveList
) -> int:
    """Fill in the moves that have a weight, and return their count."""
    kinds, size = weights.shape
    count = 0
    for state in range(size):
        for kind in range(kinds):
            target = targets[kind, state]
            moves.origins[count] = state
            moves.targets[count] = size - target if target < 0 else target
            moves.weights[count] = weights[kind, state]
            count += weights[kind, state] != 0
    for start in range(len(starts)):
        moves.origins[count] = size
        moves.targets[count] = size - starts[start] if starts[start] < 0 else starts[start]
        moves.weights[count] = start_weights[start]
        count += 1
    return count


def rescaled(targets: Integers, weights: Floats, scale: Floats, origin_scale: Floats) -> Floats:
    """Multiply each move's weight by exp(the log `scale` of its target − that of its origin).

    Overflow has the log scale 0, and moves into the other sinks get the weight 0.
    """
    after = np.append(scale, [-np.inf, -np.inf, 0.0])[targets]
    with np.errstate(divide="ignore", over="ignore"):
        scaled: Floats = np.exp(np.log(weights) + after - origin_scale)
    return scaled
