"""Functions of the service time's tail, interpolated so that they are quick."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rare_sim.laws.law import Law
from rare_sim.laws.tabulation import at_hazards
from rare_sim.numerics.arrays import Floats

MOST_HAZARD = 400.0  # longer jobs are too rare for doubles
_HAZARDS = np.append(np.geomspace(1e-9, 1, 200), np.arange(1.02, MOST_HAZARD + 60, 0.04))


@dataclass(frozen=True, eq=False)
class Tail:
    """They only shape the changes of measure, so their error brings no bias."""

    law: Law

    @cached_property
    def _sizes(self) -> Floats:
        with np.errstate(over="ignore"):
            sizes: Floats = at_hazards(self.law, _HAZARDS).clip(1e-150, 1e150)
        return sizes

    @cached_property
    def _survival_integrals(self) -> Floats:
        """Between each two sizes. They are scaled to add up to the mean."""
        parts = np.diff(self._sizes) * np.exp(-(_HAZARDS[1:] + _HAZARDS[:-1]) / 2)
        scaled: Floats = parts * (self.law.mean - self._sizes[0]) / parts.sum()
        return scaled

    @cached_property
    def _log_excesses(self) -> Floats:
        parts = np.append(self._survival_integrals, 1e-300)
        log_excesses: Floats = np.log(parts[::-1].cumsum()[::-1])
        return log_excesses

    def hazard(self, sizes: Floats | float) -> Floats:
        """−log P(B > size)."""
        return np.asarray(np.interp(sizes, self._sizes, _HAZARDS))

    def sizes(self, hazards: Floats) -> Floats:
        sizes: Floats = np.interp(hazards, _HAZARDS, self._sizes)
        return sizes

    def size(self, hazard: float) -> float:
        return float(self.sizes(np.array(hazard)))

    def limited_mean(self, sizes: Floats) -> Floats:
        """E min(B, size)."""
        return np.minimum(sizes, np.interp(sizes, self._sizes, self._limited_means, left=np.inf))

    def contribution(self, sizes: Floats, times_left: Floats) -> Floats:
        """The work that a job spares others, if it starts with so much of a window left.

        That is its time in the window, and a little more if it outlasts the window, since then no
        other job need start on its server.
        """
        after = times_left - sizes
        lead_after = np.where(after > 0, self._lead(after), 0.0)
        contributions: Floats = np.minimum(sizes, times_left) + self._lead(times_left) - lead_after
        return contributions

    def _lead(self, times: Floats) -> Floats:
        """By how much the work that a busy server starts in some time exceeds that time."""
        leads: Floats = np.interp(times, self._sizes, self._leads)
        return leads

    @cached_property
    def _limited_means(self) -> Floats:
        return np.append(self._sizes[0], self._survival_integrals).cumsum()

    @cached_property
    def _leads(self) -> Floats:
        """By an approximation of the renewal function that is right at 0 and at ∞."""
        sizes = self._sizes
        means = self._limited_means
        chances = -np.diff(np.exp(-_HAZARDS))
        squares = np.append(0.0, (chances * sizes[1:] * sizes[:-1]).cumsum())
        leads: Floats = sizes * np.exp(self._log_excesses) / means
        leads += means[-1] * squares / means / means / 2
        return leads

    def excess(self, sizes: Floats | float) -> Floats:
        """E max(B − size, 0)."""
        below_support = np.maximum(self._sizes[0] - sizes, 0)
        log_excesses = np.interp(sizes, self._sizes, self._log_excesses)
        return np.asarray(np.exp(log_excesses) + below_support)

    def size_with_excess(self, excess: float) -> float:
        return float(np.interp(-np.log(excess), -self._log_excesses, self._sizes))
