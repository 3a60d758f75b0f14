"""Job sizes in narrow bins. A change of measure makes bins likelier, and keeps the law in each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rare_sim.laws.law import Law
from rare_sim.laws.tabulation import at_hazards
from rare_sim.numerics.arrays import Floats

_FIRST_EDGES = np.array([0.0, 0.0002, 0.001, 0.004, 0.012, 0.026, 0.05])
_BULK_EDGES = np.arange(0.1, 3, 0.125)
_TAIL_STEP = 0.3
_MOST_TAIL_BINS = 200


@dataclass(frozen=True, eq=False)
class Bins:
    """Each bin begins at one of the `hazards`, and the last has no end."""

    law: Law
    hazards: Floats

    @staticmethod
    def up_to(law: Law, hazard: float) -> "Bins":
        step = max(_TAIL_STEP, hazard / _MOST_TAIL_BINS)
        tail_edges = np.arange(_BULK_EDGES[-1] + step / 2, hazard + step, step)
        return Bins(law, np.concatenate([_FIRST_EDGES, _BULK_EDGES, tail_edges]))

    @cached_property
    def ending_chances(self) -> Floats:
        """The chance that a job ends in a bin, given that it has reached it."""
        return -np.expm1(-np.diff(self.hazards, append=np.inf))

    @cached_property
    def probabilities(self) -> Floats:
        return np.exp(-self.hazards) * self.ending_chances

    @cached_property
    def starts(self) -> Floats:
        return np.append(0.0, at_hazards(self.law, self.hazards[1:]))

    @cached_property
    def nodes(self) -> Floats:
        """Two sizes in each bin, whose mean stands for an integral over it."""
        return self._quantiles(_gauss_points(2))

    @cached_property
    def middles(self) -> Floats:
        """About the mean size in each bin."""
        middles: Floats = self.nodes.mean(axis=1)
        return middles

    def across(self, places: Floats) -> Floats:
        """A row of sizes for each of these places in a bin, which are between 0 and 1."""
        return np.vander(places, 4, increasing=True) @ self.cubics.T

    @cached_property
    def cubics(self) -> Floats:
        """For each bin, the coefficients of a cubic that turns a uniform variate into a size.

        It is exact at Gauss's points, which keeps the mean. The last bin is cut off at its start.
        """
        points = _gauss_points(4)
        cubics = np.linalg.solve(np.vander(points, increasing=True), self._quantiles(points).T).T
        cubics[-1] = self.starts[-1], 0, 0, 0
        return np.ascontiguousarray(cubics)

    def _quantiles(self, fractions: Floats) -> Floats:
        hazards = self.hazards[:, None] - np.log1p(-self.ending_chances[:, None] * fractions)
        return at_hazards(self.law, hazards.ravel()).reshape(hazards.shape)

    @cached_property
    def means_below(self) -> Floats:
        """E[B; B < start], for the start of each bin."""
        return self.law.limited_mean(self.starts) - self.starts * np.exp(-self.hazards)

    @cached_property
    def squares_below(self) -> Floats:
        """E[B²; B < start], likewise."""
        return self._moments_below(2)

    @cached_property
    def cubes_below(self) -> Floats:
        return self._moments_below(3)

    def _moments_below(self, order: int) -> Floats:
        parts = self.probabilities[:-1] * (self.nodes[:-1].clip(max=1e100) ** order).mean(axis=1)
        return np.append(0.0, parts.cumsum())


def _gauss_points(count: int) -> Floats:
    """Between 0 and 1."""
    points, _ = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2
