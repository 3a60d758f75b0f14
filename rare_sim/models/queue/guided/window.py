"""One window of time in which all servers are busy, and the likeliest ways to fill it with work.

The servers have been busy for a time, the `rise`, when a customer arrives, and they stay busy for
the `wait`. A job's *contribution* is the work that it spares other jobs in that window. A cause
shares the work between a few long jobs and the rest, which are tilted exponentially.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.guided.station import Station
from rare_sim.models.queue.guided.tail import MOST_HAZARD
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.quadrature import geometric

MOST_EXPONENT = 300.0
_TILT_GROWTH = 1.3
_OLD_SPANS = 16
_PART_FRACTIONS = (0.1, 0.25, 0.45, 0.65, 0.85)  # of the most that a last job has to bring
_FINE_TILTS = 8  # between two that are worked out
_BULK_HAZARDS = np.geomspace(0.03, 3, 20)
_TAIL_STEP = 0.35
_MOST_TAIL_NODES = 80
_FRACTIONS = np.linspace(0, 1, 25)
_STARTS = np.array([0, 0.003, 0.01, 0.03, 0.07, 0.13, 0.2, 0.3, 0.4, 0.55, 0.7, 0.85, 1])
# Work is smooth enough for a plain tilt if its short jobs vary it by this part of the window.
_SMOOTH_SPREAD = 0.2
_SMOOTH_EXPONENT = 4.0


class Cause(NamedTuple):
    """Contributions y are likelier by exp(theta × min(y, cap)), and long jobs are added.

    `full` jobs last at least `full_size` of the window, and one more `part_size`, unless that is 0.
    `cost` is about −log of the probability.
    """

    cost: float
    rise: float
    wait: float
    theta: float
    cap: float
    full: int = 0
    full_size: float = 0.0
    part_size: float = 0.0

    @property
    def window(self) -> float:
        return self.rise + self.wait

    @property
    def long_jobs(self) -> int:
        return self.full + int(self.part_size > 0)


class _Tilts(NamedTuple):
    """For each of some tilts: the mean work in the window, and the divergence from no tilt."""

    thetas: Floats
    caps: Floats
    works: Floats
    costs: Floats

    def refined(self) -> "_Tilts":
        count = len(self.thetas)
        places = np.linspace(0, count - 1, _FINE_TILTS * (count - 1) + 1)
        return _Tilts(*(np.interp(places, np.arange(count), values) for values in self))


class Window:
    """The law of a job's contribution on a grid, for each of some spans of arrival times.

    New jobs arrive in the rise, and their starts are taken to be spread evenly over the window. Old
    jobs arrive before it, and start at once.
    """

    def __init__(self, station: Station, rise: float, wait: float) -> None:
        self._station = station
        self._rise = rise
        self._wait = wait
        self._length = rise + wait
        tail = station.tail
        edges = self._edges()
        middles = (edges[1:] + edges[:-1]) / 2
        parts = tail.contribution(np.append(middles, math.inf), np.array(self._length))
        self._parts = np.maximum.accumulate(parts)
        self._hazards = tail.hazard(np.append(middles, self._length))
        self._whole = float(self._parts[-1])
        self._needed = station.servers * self._whole
        self._new_law = self._new_jobs(edges)
        ages = np.append(0.0, np.geomspace(tail.law.mean / 8, 30 * self._whole, _OLD_SPANS))
        above = station.tail.excess(ages[:, None] + edges)
        above[:-1] -= above[1:].copy()
        spans = np.append(np.diff(ages), ages[-1])
        old_laws = -np.diff(above, append=0).clip(max=0) / spans[:, None]
        self._spans = np.append(rise, spans)
        self._laws = np.vstack([self._new_law, old_laws])

    def _new_jobs(self, edges: Floats) -> Floats:
        tail = self._station.tail
        times_left = self._length * (_STARTS[1:, None] + _STARTS[:-1, None]) / 2
        cut_edges = np.minimum(edges, times_left)
        middles = (cut_edges[:, 1:] + cut_edges[:, :-1]) / 2
        sizes = np.column_stack([middles, np.full(len(times_left), math.inf)])
        masses = -np.diff(np.exp(-tail.hazard(cut_edges)), append=0) * np.diff(_STARTS)[:, None]
        parts = tail.contribution(sizes, times_left)
        # The grid's error in the mean would shift the balance of a long window.
        true_mean = tail.limited_mean(times_left).ravel() @ np.diff(_STARTS)
        parts *= true_mean / (masses * np.minimum(sizes, times_left)).sum()
        return _gathered(self._parts, parts.ravel(), masses.ravel())

    def _edges(self) -> Floats:
        tail = self._station.tail
        last = min(float(tail.hazard(self._length)), MOST_HAZARD)
        step = max(_TAIL_STEP, last / _MOST_TAIL_NODES)
        hazards = np.append(_BULK_HAZARDS, np.arange(_BULK_HAZARDS[-1] + step, last, step))
        sizes = tail.sizes(hazards)
        return np.union1d(sizes[sizes < self._length], self._length * _FRACTIONS)

    def causes(self) -> list[Cause]:
        mean = self._station.tail.law.mean
        highest = min(max(60 / self._whole, 20 / mean), 1e5 / self._whole)
        thetas = np.append(0.0, geometric(0.05 / self._whole, highest, _TILT_GROWTH))
        return [*self._plain_tilt(thetas), *self._with_long_jobs(thetas)]

    def _exponents(self, thetas: Floats, caps: Floats) -> Floats:
        exponents = thetas[:, None] * np.minimum(self._parts, caps[:, None])
        return np.minimum(exponents, MOST_EXPONENT)

    def _valleys(self, thetas: Floats) -> Floats:
        """Beyond these contributions a tilt would make longer jobs likelier than shorter ones."""
        log_tails = thetas[:, None] * self._parts - self._hazards
        valleys: Floats = self._parts[log_tails.argmin(axis=1)]
        return valleys

    def _tilts(self, thetas: Floats, caps: Floats) -> _Tilts:
        exponents = self._exponents(thetas, caps)
        gains = np.expm1(exponents)
        hastening = self._station.hastening
        log_moments = np.log1p(gains @ self._laws.T)
        customers = self._spans * hastening.rate(log_moments)

        def tilted_means(values: Floats) -> Floats:
            means: Floats = ((1 + gains) * values) @ self._laws.T * np.exp(-log_moments)
            return means

        costs = tilted_means(exponents) - log_moments + hastening.divergence(log_moments)
        works = (customers * tilted_means(self._parts)).sum(axis=1)
        return _Tilts(thetas, caps, works, (customers * costs.clip(0)).sum(axis=1))

    def _plain_tilt(self, thetas: Floats) -> list[Cause]:
        """Chernoff's tilt. Where it yields only a few long jobs, it is far too hopeful."""
        for _ in range(3):
            tilts = self._tilts(thetas, np.full(len(thetas), self._whole))
            enough = np.flatnonzero(tilts.works >= self._needed)
            if not len(enough):
                return []
            first = int(enough[0])
            thetas = np.linspace(thetas[max(first - 1, 0)], thetas[first], 8)
        cause = self._cause(tilts, first, tilts.costs)
        counts = self._station.arrival_rate * self._spans @ self._laws
        counts *= np.exp(np.minimum(cause.theta * self._parts, MOST_EXPONENT))
        is_short = self._parts < self._whole / 2
        spread = math.sqrt(counts[is_short] @ (self._parts[is_short] / self._whole) ** 2)
        is_smooth = spread > _SMOOTH_SPREAD or cause.theta * self._whole < _SMOOTH_EXPONENT
        return [cause] if is_smooth else []

    def _with_long_jobs(self, thetas: Floats) -> Iterator[Cause]:
        """For each number of long jobs: all of one size, or all but one as long as the window."""
        tilts = self._tilts(thetas, self._valleys(thetas))
        rising = int(tilts.works.argmax()) + 1
        tilts = _Tilts(*(values[:rising] for values in tilts)).refined()
        lacking = (self._needed - tilts.works) / self._whole
        counts = np.ceil(lacking - 1e-9).clip(0)
        rests = (lacking - counts + 1) * self._length
        evens = lacking.clip(0) / counts.clip(1) * self._length
        full_costs = self._long_cost(tilts, counts - 1, np.full(len(counts), self._length))
        uneven_costs = tilts.costs + full_costs + self._long_cost(tilts, counts.clip(max=1), rests)
        even_costs = tilts.costs + self._long_cost(tilts, counts, evens)
        for count in np.unique(counts[counts <= self._station.servers]).astype(int).tolist():
            own = np.flatnonzero(counts == count)
            best = own[even_costs[own].argmin()]
            yield self._cause(tilts, best, even_costs)._replace(full=count, full_size=evens[best])
            if not count:
                continue
            groups = np.digitize(rests[own] / rests[own].max(), _PART_FRACTIONS)
            for group in np.unique(groups):
                members = own[groups == group]
                other = members[uneven_costs[members].argmin()]
                if count == 1 and other == best:
                    continue
                cause = self._cause(tilts, other, uneven_costs)
                yield cause._replace(full=count - 1, full_size=self._length, part_size=rests[other])

    def _cause(self, tilts: _Tilts, index: int, costs: Floats) -> Cause:
        theta = float(tilts.thetas[index])
        return Cause(float(costs[index]), self._rise, self._wait, theta, float(tilts.caps[index]))

    def _long_cost(self, tilts: _Tilts, counts: Floats, sizes: Floats) -> Floats:
        """What so many more jobs of these sizes add to the divergence of each tilt."""
        tail = self._station.tail
        sizes = sizes.clip(0, self._length)
        new = self._rise * np.exp(-tail.hazard(sizes)) * (1 - sizes / self._length)
        usual = self._station.arrival_rate * (tail.excess(sizes) + new)
        exponents = np.minimum(tilts.thetas * np.minimum(tilts.caps, sizes), MOST_EXPONENT)
        tilted = usual.clip(1e-300) * np.exp(exponents)
        counts = counts.clip(0)
        costs: Floats = (tilted + counts) * np.log1p(counts / tilted) + counts * (exponents - 1)
        return costs


def _gathered(grid: Floats, values: Floats, masses: Floats) -> Floats:
    """The masses on the grid, each split between its two neighbours so as to keep the mean."""
    places = np.interp(values, grid, np.arange(len(grid)))
    below = np.minimum(places.astype(int), len(grid) - 2)
    upper_masses = masses * (places - below)
    gathered = np.zeros(len(grid))
    gathered += np.bincount(below, masses - upper_masses, len(grid))
    gathered += np.bincount(below + 1, upper_masses, len(grid))
    return gathered
