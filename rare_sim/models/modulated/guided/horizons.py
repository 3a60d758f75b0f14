"""The tilt that fills the buffer by a given time, its horizon, and what that costs.

After Mandjes and Ridder, "A large deviations analysis of the transient of a queue with many Markov
fluid inputs". A tilt s up to a horizon t gives the net input X(t) the density exp(s X(t)) / M.
With m(v) = exp(v (Q + gains)) 1, a source then jumps from i to j at the time u at the rate
q(i, j) m_j(t − u) / m_i(t − u). For each t, s maximises the cost I = s K − log M.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.modulated.bandwidth import gain_factors
from rare_sim.models.modulated.guided.classes import SourceClass
from rare_sim.models.modulated.queue import Queue
from rare_sim.numerics.arrays import Floats
from rare_sim.solvers.exponential import scaled_exponentials

_GOLDEN = (math.sqrt(5) - 1) / 2
_LOG_TOLERANCE = 2e-3  # in log s
# s is sought from a hundredth of the decay rate up to a multiple of it, or for customers a sum.
_WEAKEST_DIVISOR = 100
_STRONGEST_FLUID_FACTOR = 1e8
_STRONGEST_CUSTOMER_EXCESS = 20
_TINY = 1e-250  # stands for an m of 0


class Factors(NamedTuple):
    """What one change of measure multiplies the original law by."""

    rates: Floats  # by cell of time, and rate: the inflow, the outflow and the classes' transitions
    start: Floats  # by the states of all classes


class BestTilts(NamedTuple):
    strengths: Floats  # s, by horizon
    costs: Floats  # I, by horizon


class _Stack(NamedTuple):
    """Classes of one shape, whose matrices are handled together. The first axis is the class.

    The matrices have only the states with at most a scenario's number of episodes.
    """

    numbers: list[int]
    generators: Floats
    flows: Floats  # by class, direction and state
    endings: Floats  # m(0)
    starts: Floats  # the laws at time 0, on all states
    counts: Floats
    is_placed: bool

    def vectors(self, gains: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Each class's m for each pair of gains and a time, and the log of its unit."""
        classes, size = self.endings.shape
        diagonals = (gains @ self.flows)[..., None] * np.eye(size)
        matrices = (self.generators[:, None] + diagonals) * times[:, None, None]
        exponentials, log_scales = scaled_exponentials(matrices)
        vectors = np.full((classes, len(times), self.starts.shape[1]), _TINY)
        vectors[..., :size] += np.einsum("ctij,cj->cti", exponentials, self.endings)
        return vectors, log_scales

    def log_means(self, vectors: Floats) -> Floats:
        """The log of m at the start, by class and time."""
        starts = self.starts[:, :, None]
        logs: Floats = np.log(vectors) @ starts if self.is_placed else np.log(vectors @ starts)
        return logs[..., 0]


def _stacks(classes: Sequence[SourceClass], episodes: Sequence[int | None]) -> list[_Stack]:
    endings = list(map(_ending, classes, episodes))
    by_shape = defaultdict(list)
    for number, one in enumerate(classes):
        by_shape[len(endings[number]), one.mean_chain.size, one.is_placed].append(number)
    stacks = []
    for (size, _, is_placed), numbers in by_shape.items():
        chains = [classes[number].mean_chain for number in numbers]
        generators = np.array([one.rates.dense() - np.diag(one.rates.leaving) for one in chains])
        stack = _Stack(
            numbers=numbers,
            generators=generators[:, :size, :size],
            flows=np.array([chain.flows[:, :size] for chain in chains]),
            endings=np.array([endings[number] for number in numbers]),
            starts=np.exp([chain.log_start for chain in chains]),
            counts=np.array([classes[number].counts.sum() for number in numbers]),
            is_placed=is_placed,
        )
        stacks.append(stack)
    return stacks


def _ending(one: SourceClass, episodes: int | None) -> Floats:
    """m(0), on the states with so many episodes at most."""
    if one.episodes is None or episodes is None:
        return np.ones(one.mean_chain.size)
    return np.where(one.episodes[one.episodes <= episodes] == episodes, 1.0, 0.0)


class Scenario:
    """Paths that climb by `distance`, on which the classes have given numbers of `episodes`.

    The number is None for a class that does not count them. `theta` is the decay rate.
    """

    def __init__(
        self,
        queue: Queue,
        classes: Sequence[SourceClass],
        theta: float,
        distance: float,
        episodes: Sequence[int | None],
    ) -> None:
        self._queue = queue
        self._classes = classes
        self._theta = theta
        self._distance = distance
        self._stacks = _stacks(classes, episodes)

    def best_tilts(self, horizons: Floats) -> BestTilts:
        """For all horizons at once, by a golden-section search in log s."""
        if self._queue.is_fluid:
            strongest = self._theta * _STRONGEST_FLUID_FACTOR
        else:
            strongest = self._theta + _STRONGEST_CUSTOMER_EXCESS
        low = np.full(len(horizons), math.log(self._theta / _WEAKEST_DIVISOR))
        width = math.log(strongest) - low[0]
        left = self._costs(low + (1 - _GOLDEN) * width, horizons)
        right = self._costs(low + _GOLDEN * width, horizons)
        while width > _LOG_TOLERANCE:
            rises = right > left
            low = np.where(rises, low + (1 - _GOLDEN) * width, low)
            width = width * _GOLDEN
            fresh = self._costs(low + np.where(rises, _GOLDEN, 1 - _GOLDEN) * width, horizons)
            left, right = np.where(rises, right, fresh), np.where(rises, fresh, left)
        return BestTilts(strengths=np.exp(low + width / 2), costs=np.maximum(left, right))

    def factors(self, strength: float, durations: Floats, cells: int) -> Factors:
        """The tilt s = `strength`, with its horizon after so many `cells` of these `durations`.

        A cell has the rates of its middle. The cells beyond the horizon are never used.
        """
        ends = durations[:cells].cumsum()
        horizon = ends[-1]
        times_left = np.append(horizon - ends + durations[:cells] / 2, horizon)
        gains = np.tile(gain_factors(self._queue, strength), (cells + 1, 1))
        by_class: dict[int, Floats] = {}
        for stack in self._stacks:
            vectors, _ = stack.vectors(gains, times_left)
            by_class.update(zip(stack.numbers, vectors, strict=True))
        in_order = [by_class[number] for number in sorted(by_class)]
        in_cells = [vectors[:-1] for vectors in in_order]
        at_start = [vectors[-1] / vectors[-1].max() for vectors in in_order]
        rates = _rate_factors(self._queue, self._classes, strength, in_cells)
        unused = np.tile(rates[-1], (len(durations) + 1 - cells, 1))
        return Factors(rates=np.vstack([rates, unused]), start=np.concatenate(at_start))

    def _gains(self, strengths: Floats) -> Floats:
        work = self._queue.work
        if work is None:
            return np.column_stack([strengths, -strengths])
        exponents = np.array([work.exponent(strength) for strength in strengths.tolist()])
        return np.column_stack([np.expm1(strengths), -exponents])

    def _costs(self, log_strengths: Floats, horizons: Floats) -> Floats:
        """I = s K − log M, for each pair of an s and a horizon."""
        strengths = np.exp(log_strengths)
        costs = strengths * self._distance
        gains = self._gains(strengths)
        for stack in self._stacks:
            vectors, log_scales = stack.vectors(gains, horizons)
            log_means = stack.log_means(vectors)
            costs = costs - stack.counts @ (log_means + log_scales)
            costs[log_means.min(axis=0) < math.log(_TINY) + 1] = math.inf
        return costs


def large_buffer_factors(
    queue: Queue, classes: Sequence[SourceClass], theta: float, cells: int
) -> Factors:
    """The tilt by the decay rate `theta`, which is the same in all `cells` and has no horizon."""
    vectors = []
    for one in classes:
        log_vector = np.average(one.log_harmonics, axis=0, weights=one.counts)
        vectors.append(np.exp(log_vector - log_vector.max())[None] + 3 * _TINY)  # never taken for 0
    rates = _rate_factors(queue, classes, theta, vectors)
    return Factors(rates=np.tile(rates, (cells, 1)), start=np.hstack(vectors)[0])


def _rate_factors(
    queue: Queue, classes: Sequence[SourceClass], strength: float, vectors: Sequence[Floats]
) -> Floats:
    """`Factors.rates`, from each class's m by cell and state."""
    flows = [1.0, 1.0] if queue.is_fluid else [math.exp(strength), math.exp(-strength)]
    columns = [np.tile(flows, (len(vectors[0]), 1))]
    for one, vector in zip(classes, vectors, strict=True):
        rates = one.mean_chain.rates
        before = vector[:, rates.origin]
        after = vector[:, rates.target]
        columns.append(np.where(before > 2 * _TINY, after / before, 1.0))
    return np.hstack(columns)
