"""Overflow seen backwards in time, where it is not rare.

In a stationary Jackson network, the rate of cycles that overflow is p π(0) Σλ. It is also the rate
of moves into overflow, times the chance that the reversed network, from the state before such a
move, empties without overflowing.
"""

import functools
import math

import numpy as np

from rare_sim.models.jackson.network import Network
from rare_sim.numerics.arrays import Floats, Integers, log_sum
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.streams import LANES, Lanes, fields, logarithm, new_lanes, next_uniform

_TOLERATED_BIAS = 1e-6
_LAYOUT = fields(np.int64, "left", "passed_on") + fields(np.float64, "least")


class Reversal:
    """p = exp(`log_factor`) × the chance that the reversed network empties from a start."""

    def __init__(self, network: Network, level: int) -> None:
        self._network = network
        self._level = level
        self._log_loads = np.log(network.loads)
        target = network.target
        if target is None:
            self._log_sums = _log_normalisers(self._log_loads, level)
            self.log_factor = float(self._log_sums[0, -1])
        else:
            # The stationary flows into the target, from each node and from outside.
            self._feeds = np.append(network.loads, 1.0) * network.rates[:, target]
            others = np.arange(network.size) != target
            self.log_factor = (
                math.log(self._feeds.sum() / network.arrivals.sum())
                + (level - 1) * float(self._log_loads[target])
                - float(np.log1p(-network.loads[others]).sum())
            )

    @property
    def log_path_steps(self) -> float:
        """The log of the mean events from one visit to empty or to the level until the next.

        Most such paths come straight back, so the others are far longer.
        """
        network = self._network
        if network.target is None:
            log_below = log_sum(self._log_sums[0]) + network.log_empty
        else:
            log_below = math.log(-math.expm1(self._level * self._log_loads[network.target]))
        log_endings = network.log_empty + float(np.logaddexp(0, self.log_factor))
        return math.log(network.event_rate / network.arrivals.sum()) + log_below - log_endings

    def start_probabilities(self, states: Integers) -> Floats:
        """The probability that a reversed path starts in each column of `states`."""
        network = self._network
        target = self._network.target
        heights = network.heights(states.T)
        edge = np.flatnonzero(heights == self._level - 1)
        probabilities = np.zeros(states.shape[1])
        probabilities[edge] = np.exp(self._log_loads @ states[:, edge] - self.log_factor)
        if target is not None:
            entering = network.rates[:-1, target] @ (states[:, edge] > 0) + network.arrivals[target]
            probabilities[edge] *= entering / network.arrivals.sum()
        return probabilities

    def draw_starts(self, generator: np.random.Generator, count: int) -> Integers:
        """Draw states just before an overflow, as rows."""
        network = self._network
        size = self._network.size
        if network.target is None:
            return self._draw_given_total(generator, count)
        lengths = generator.standard_exponential((count, size)) / -self._log_loads
        starts = lengths.astype(np.int64)  # rounded down, they are geometric
        starts[:, network.target] = self._level - 1
        # The move into overflow comes from a busy node, or from outside. Rows are in no order.
        ends = generator.multinomial(count, self._feeds / self._feeds.sum()).cumsum()
        for node, rows in enumerate(np.split(starts, ends[:-1])[:size]):
            rows[:, node] += 1
        return starts

    def _draw_given_total(self, generator: np.random.Generator, count: int) -> Integers:
        """Draw from the stationary law, given that the total is one below the level."""
        starts = np.empty((count, self._network.size), np.int64)
        lanes = new_lanes(_LAYOUT, np.random.SeedSequence(generator.integers(2**63, size=2)))
        _fill_given_total(self._log_tails, lanes, starts)
        return starts

    @functools.cached_property
    def _log_tails(self) -> Floats:
        """log (G[k, n] / ρ^n), for the load ρ of node k. Rounding may not make it fall with n.

        Of n customers in the nodes from k on, node k has m or more with the probability
        ρ^m G[k, n − m] / G[k, n], which is a ratio of two of these.
        """
        powers = np.outer(self._log_loads, np.arange(self._level))
        return np.maximum.accumulate(self._log_sums - powers, axis=1)

    @property
    def safe_potential(self) -> float:
        """A path with Σ length × log(1/load) at most this is as good as empty; 0 if none is.

        A large network needs 1/π(0) events to empty, long after it has forgotten its start. The
        stationary network overflows at a rate F, and by monotonicity one that starts in x does so
        at most at the rate F / π(≥ x) = F exp(potential) until it forgets x. After that it
        overflows first with a chance of about F / (π(0) Σλ).
        """
        network = self._network
        sojourn = float((network.service_times @ (1 / (1 - network.loads) ** 2)).max())
        cycles = 1 + self._level * sojourn * float(network.arrivals.sum())
        log_room = math.log(_TOLERATED_BIAS / cycles) - self.log_factor
        is_rare = self.log_factor < math.log(_TOLERATED_BIAS)
        return max(log_room - network.log_empty, 0.0) if is_rare else 0.0


@kernel
def _fill_given_total(log_tails: Floats, all_lanes: Lanes, starts: Integers) -> None:
    """Fill each row of `starts`, one node after another, with the paths side by side in lanes."""
    lanes = all_lanes[0]
    size, level = log_tails.shape
    for first in range(0, len(starts), LANES):
        rows = starts[first : first + LANES]
        for lane in range(LANES):
            lanes.left[lane] = level - 1
        for node in range(size - 1):
            _draw_passed_on(log_tails[node], lanes)
            for lane in range(len(rows)):
                rows[lane, node] = lanes.left[lane] - lanes.passed_on[lane]
                lanes.left[lane] = lanes.passed_on[lane]
        for lane in range(len(rows)):
            rows[lane, size - 1] = lanes.left[lane]


@inlined
def _draw_passed_on(tails: Floats, lanes: Lanes) -> None:
    """Of the customers that are `left` for a node and the later ones, those at the later ones.

    It inverts the tail of the node's length, by a bisection without branches.
    """
    for lane in range(LANES):
        lanes.least[lane] = logarithm(next_uniform(lanes, lane))
        lanes.passed_on[lane] = 0
    for lane in range(LANES):
        lanes.least[lane] += tails[np.uint64(lanes.left[lane])]
    span = len(tails)
    while span > 1:  # find the first value of at least `least`
        half = span >> 1
        for lane in range(LANES):
            place = lanes.passed_on[lane]
            is_below = tails[np.uint64(place + half - 1)] < lanes.least[lane]
            lanes.passed_on[lane] = place + half * is_below
        span -= half


def _log_normalisers(log_loads: Floats, level: int) -> Floats:
    """log G[k, n], the sum of Π load^length over the ways to put n customers in nodes k and on.

    After Buzen, "Computational algorithms for closed queueing networks with exponential servers".
    """
    totals = np.arange(level)
    log_sums = [np.where(totals == 0, 0.0, -np.inf)]
    for log_load in log_loads[::-1]:
        powers = totals * log_load
        log_sums.append(np.logaddexp.accumulate(log_sums[-1] - powers) + powers)
    return np.array(log_sums[:0:-1])
