"""Arrivals are made denser by multiplying the hazard rate of their gaps by a factor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rare_sim.laws.law import Law
from rare_sim.laws.tabulation import at_hazards
from rare_sim.numerics.arrays import Floats

_LOG_FACTORS = np.append(0.0, np.geomspace(1e-4, 25, 120))
_LOG_HAZARDS = np.linspace(-45, 4, 400)


@dataclass(frozen=True, eq=False)
class Hastening:
    """The factor pays best where the gain from more customers meets its cost in likelihood.

    Every function takes log M, where each customer multiplies the likelihood by M on average. For
    Poisson arrivals the best factor is M, and the rate rises by as much.
    """

    gap: Law

    def log_factor(self, log_moment: Floats) -> Floats:
        if self.gap.is_exponential:
            return log_moment
        if self.gap.atoms:
            return np.zeros_like(log_moment)
        log_factors: Floats = np.interp(log_moment, self._log_moments, _LOG_FACTORS)
        return log_factors

    def rate(self, log_moment: Floats) -> Floats:
        """The arrival rate under that factor."""
        log_rise = self.log_factor(log_moment).clip(max=_LOG_FACTORS[-1])
        if not self.gap.is_exponential and not self.gap.atoms:
            log_rise = np.interp(log_rise, _LOG_FACTORS, self._log_rises)
        rates: Floats = np.exp(log_rise) / self.gap.mean
        return rates

    def divergence(self, log_moment: Floats) -> Floats:
        """Kullback and Leibler's divergence of a gap under that factor."""
        return _divergence(self.log_factor(log_moment))

    @cached_property
    def _log_rises(self) -> Floats:
        """The log of the rise in the rate, under each factor."""
        gaps = at_hazards(self.gap, np.exp(_LOG_HAZARDS))
        log_scaled = _LOG_FACTORS[:, None] + _LOG_HAZARDS
        means = np.exp(log_scaled - np.exp(log_scaled)) @ gaps
        log_rises: Floats = np.log(means[0] / means)
        return log_rises

    @cached_property
    def _log_moments(self) -> Floats:
        """At which log M each factor maximises rate × (log M − divergence)."""
        slopes = np.gradient(self._log_rises, _LOG_FACTORS).clip(1e-9)
        log_moments = _divergence(_LOG_FACTORS) - np.expm1(-_LOG_FACTORS) / slopes
        return np.maximum.accumulate(log_moments)


def _divergence(log_factors: Floats) -> Floats:
    return log_factors + np.expm1(-log_factors)
