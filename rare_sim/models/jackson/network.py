"""A network as one matrix of rates, and what follows from its traffic equations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rare_sim.models.jackson.parameters import Parameters, Slowdown, TandemParameters
from rare_sim.numerics import scipy
from rare_sim.numerics.arrays import Floats, Integers, log_of
from rare_sim.solvers.gth import occupation
from rare_sim.solvers.rates import Rates

NEVER = 2**31 - 2  # a queue length that no path reaches
ENDLESS = 2**62  # a number of events that no path reaches
CRITICAL = 1 - 1e-12  # a load of 1 must not pass for stable by rounding
_LOG_ESCAPE = 30  # a network that empties with a probability below exp(−this) never does
_LOG_CERTAIN = 50  # odds above exp(this) round to certainty

# Draws so many starting states, as rows of queue lengths.
DrawStarts = Callable[[np.random.Generator, int], Integers]


class TandemRates(NamedTuple):
    """The rates of a two-node tandem: the paper's λ, μ₁ (or ν₁) and μ₂."""

    arrival: float
    first: float
    second: float

    @property
    def matrix(self) -> Floats:
        """The same rates in the form of `Network.rates`."""
        return np.array([[0, self.first, 0], [0, 0, self.second], [self.arrival, 0, 0]], float)

    @staticmethod
    def of(matrix: Floats) -> "TandemRates":
        return TandemRates(float(matrix[2, 0]), float(matrix[0, 1]), float(matrix[1, 2]))


@dataclass(frozen=True)
class Network:
    """`rates[k, l]` moves a customer from k to l while k is busy; the last index is the outside.

    Only nodes that customers can reach are kept; `numbers` holds their numbers in the spec.
    """

    rates: Floats
    numbers: Integers
    target: int | None  # None for the total
    is_target_reached: bool = True
    slowdown: Slowdown | None = None
    switches_back: bool = False  # whether method `is` follows the paper's Remark 8

    @property
    def size(self) -> int:
        return len(self.numbers)

    @property
    def arrivals(self) -> Floats:
        return self.rates[-1, :-1]

    @cached_property
    def services(self) -> Floats:
        """The service rates, without the services after which a customer comes straight back."""
        services: Floats = self.rates[:-1].sum(axis=1)
        return services

    @cached_property
    def service_times(self) -> Floats:
        """The mean time that a customer now at node k is yet to be served at node l."""
        times: Floats = occupation(self.rates[:-1, :-1], self.rates[:-1, -1])
        return times

    @cached_property
    def loads(self) -> Floats:
        """Each node's load by the linear traffic equations, without any slow-down."""
        return self.arrivals @ self.service_times

    @property
    def is_stable(self) -> bool:
        return bool(self.loads.max() < CRITICAL)

    @property
    def event_rate(self) -> float:
        """The stationary rate of arrivals and services together."""
        return float(self.loads @ self.services + self.arrivals.sum())

    @property
    def log_empty(self) -> float:
        """log π(0), the stationary probability that the network is empty."""
        return float(np.log1p(-self.loads).sum())

    @property
    def bottleneck(self) -> int:
        """The node that overflows: the target, or the last of the most loaded ones."""
        if self.target is not None:
            return self.target
        return self.size - 1 - int(self.loads[::-1].argmax())

    @property
    def is_two_node_tandem(self) -> bool:
        return self.size == 2 and np.array_equal(self.rates, TandemRates.of(self.rates).matrix)

    @property
    def is_paper_tandem(self) -> bool:
        """Whether this is the paper's model: a two-node tandem with node 2 as the target."""
        return self.is_two_node_tandem and self.target == 1

    @property
    def usual(self) -> TandemRates:
        """A two-node tandem's rates below the slow-down threshold."""
        return TandemRates.of(self.rates)

    @property
    def slowed(self) -> TandemRates:
        """Its rates from the threshold on."""
        return self.usual._replace(first=self.slowdown.rate) if self.slowdown else self.usual

    def heights(self, states: Integers) -> Integers:
        """The customers at the target, in each row of queue lengths."""
        heights: Integers = states.sum(axis=1) if self.target is None else states[:, self.target]
        return heights

    def draw_entrances(self, generator: np.random.Generator, count: int) -> Integers:
        """States after one arrival to the empty network, as rows."""
        nodes = generator.choice(self.size, count, p=self.arrivals / self.arrivals.sum())
        return np.eye(self.size, dtype=np.int64)[nodes]

    def can_avoid(self, node: int) -> bool:
        """Whether a customer may leave without visiting `node`."""
        rates = self.rates.copy()
        rates[:, node] = 0
        return bool(rates[_reached(rates), -1].any())

    def threshold(self, level: int) -> int:
        """The length of queue 2 from which server 1 is slow."""
        if not self.slowdown:
            return NEVER
        if self.slowdown.at:
            return min(self.slowdown.at, NEVER)
        # In decimal, as the user wrote it: 0.07 × 100 must not be rounded up to 8.
        fraction = Fraction(repr(self.slowdown.fraction))
        return min(math.ceil(fraction * level), NEVER)

    def load(self, level: int | None = None) -> float:
        """The arrival rate over the largest throughput.

        Without a level, a threshold that is a `fraction` of it counts as out of reach.
        """
        if not self.slowdown or (level is None and not self.slowdown.at):
            return float(self.loads.max())
        return self.usual.arrival / self._capacity(self.threshold(level or 0))

    def is_stable_at(self, level: int | None) -> bool:
        return self.load(level) < CRITICAL

    def _capacity(self, threshold: int) -> float:
        """The throughput when queue 1 never empties, so that queue 2 is a birth-death chain."""
        _, first, second = self.usual
        slow = self.slowed.first
        log_ratio = math.log(first / second)
        if slow >= second or threshold * log_ratio > _LOG_CERTAIN:
            return second
        # Stationary masses relative to the length 1: below the threshold, and from it on.
        count = threshold - 1
        below = scipy.special.exprel(count * log_ratio) / scipy.special.exprel(log_ratio) * count
        above = math.exp(count * log_ratio) / (1 - slow / second)
        odds = first / second * (below + above)  # that server 2 is busy
        return float(second * odds / (1 + odds))

    def reweighted(self, factors: Floats, rates: Floats) -> "Network":
        """The network with the rates `rates[k, l]` × factor l / factor k. The outside's is 1."""
        factors = np.append(factors, 1.0)
        return replace(self, rates=rates * (factors / factors[:, None]))

    def reversed(self) -> "Network":
        """The stationary network with time running backwards."""
        return self.reweighted(self.loads, self.rates.T)

    def tilt_factors(self) -> Floats:
        """The factors, for `reweighted`, of the tilt that overloads the bottleneck.

        Π factor^length is harmonic while the bottleneck is busy, and grows by 1/load with it.
        In a tandem, this tilt swaps the arrival rate with the bottleneck's service rate.
        """
        node = self.bottleneck
        visits = self.service_times[:, node] / self.service_times[node, node]
        factors: Floats = 1 + (1 / self.loads[node] - 1) * visits
        return factors

    def escape_lengths(self, level: int) -> Integers:
        """Lengths from which an overloaded network empties with a chance below 1e-13, or NEVER.

        The chance is at most load^−length, since the tilt's function is then superharmonic.
        """
        loads = self.loads.copy()
        extra = np.zeros(self.size)
        if self.slowdown and self.load(level) > loads[0]:  # the queue builds up behind server 1
            loads[0] = self.load(level)
            extra[0] = self.threshold(level)
        with np.errstate(divide="ignore"):
            lengths = _LOG_ESCAPE / np.maximum(log_of(loads), 0) + extra
        return np.array(np.minimum(np.ceil(lengths) + 1, NEVER), np.int64)


def _reached(rates: Floats) -> list[int]:
    """The nodes that an arrival can get to, and the outside."""
    is_outside = np.arange(len(rates)) == len(rates) - 1
    return list(map(int, np.flatnonzero(Rates.from_dense(rates).reachable(is_outside))))


def build_network(parameters: Parameters) -> Network:
    rates = _rate_matrix(parameters)
    kept = _reached(rates)
    network = Network(rates[np.ix_(kept, kept)], numbers=np.array(kept[:-1]) + 1, target=None)
    target = len(parameters.service_rates) if parameters.target is None else parameters.target
    if target != "total":
        if target - 1 in kept:
            network = replace(network, target=kept.index(target - 1))
        else:
            network = replace(network, is_target_reached=False)
    if not isinstance(parameters, TandemParameters):
        return network
    slowdown = parameters.slowdown
    if slowdown and slowdown.rate == parameters.service_rates[0]:
        slowdown = None
    return replace(network, slowdown=slowdown, switches_back=parameters.switch_back)


def _rate_matrix(parameters: Parameters) -> Floats:
    """The rates between all of the spec's nodes and the outside, in the form of `Network.rates`."""
    size = len(parameters.service_rates)
    services = np.array(parameters.service_rates)[:, None]
    if isinstance(parameters, TandemParameters):
        routing = np.eye(size, size + 1, 1)
        arrivals = [parameters.arrival_rate] + [0] * size
    else:
        routing = np.array(parameters.routing_matrix())
        arrivals = [*parameters.arrival_rates, 0]
    rates = np.vstack([services * routing, arrivals])
    np.fill_diagonal(rates, 0)
    return rates
