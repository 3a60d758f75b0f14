"""Times that are known by their Laplace transforms: services, and waits at one station."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rare_sim.laws.continuous import Uniform
from rare_sim.laws.distributions import Gamma, PhaseType
from rare_sim.laws.law import Law
from rare_sim.numerics import scipy
from rare_sim.solvers.laplace import Complexes, Transform

_MOST_PHASES = 30
_MOST_ITERATIONS = 20_000
_HALVINGS = 70


class Time(NamedTuple):
    """Its tail falls as exp(−decay t). Without a `transform`, only its mean is known."""

    mean: float
    transform: Transform | None = None
    decay: float = math.inf


class Work(NamedTuple):
    """Poisson arrivals of one kind."""

    rate: float
    law: Law

    @property
    def load(self) -> float:
        return self.rate * self.law.mean


def has_transform(law: Law) -> bool:
    is_small = isinstance(law, PhaseType) and law.phases <= _MOST_PHASES
    return is_small or isinstance(law, Gamma | Uniform) or not law.variance


def _complement(law: Law, s: Complexes) -> Complexes:
    """1 − E exp(−sX), which keeps its digits near s = 0."""
    found: Complexes
    if isinstance(law, Gamma):
        found = -scipy.special.expm1(-law.shape * scipy.special.log1p(s / law.rate))
    elif isinstance(law, PhaseType):
        matrices = s[:, None, None] * np.eye(law.phases) - law.generator
        found = s * (
            np.linalg.solve(matrices, np.ones((law.phases, 1))[None])[..., 0] @ law.initial
        )
    elif isinstance(law, Uniform):
        low, high = law.support
        found = 1 + np.exp(-s * low) * scipy.special.expm1(-s * (high - low)) / (s * (high - low))
    else:
        found = -scipy.special.expm1(-s * law.mean)
    return found


def _exponent(works: Sequence[Work], s: Complexes) -> Complexes:
    """The work that arrives in a time t has the transform exp(−t × this)."""
    return sum((work.rate * _complement(work.law, s) for work in works), np.zeros_like(s))


def service_time(law: Law) -> Time:
    if not has_transform(law):
        return Time(law.mean)
    return Time(law.mean, lambda s: 1 - _complement(law, s), law.abscissa)


@dataclass(frozen=True)
class OneServer:
    """As one priority sees it. A server that is `idle` for a share of the time can start at once.

    After Takagi, "Queueing analysis", volume 1, chapter 3. Preemption has no `lower` work.
    """

    higher: Sequence[Work]
    own: Sequence[Work]
    lower: Sequence[Work]
    idle: float

    @cached_property
    def _higher_load(self) -> float:
        return sum(work.load for work in self.higher)

    @cached_property
    def _has_transforms(self) -> bool:
        return all(has_transform(work.law) for work in (*self.higher, *self.own, *self.lower))

    def wait(self) -> Time:
        """Until its service first starts."""
        works = (*self.higher, *self.own, *self.lower)
        residual = sum(x.rate * (x.law.variance + x.law.mean**2) for x in works) / 2
        spare = 1 - self._higher_load
        mean = residual / (spare * (spare - sum(work.load for work in self.own)))
        if not self._has_transforms:
            return Time(mean)

        def transform(s: Complexes) -> Complexes:
            eta = self._with_higher_work(s)
            return (self.idle * eta + _exponent(self.lower, eta)) / (s - _exponent(self.own, eta))

        return Time(mean, transform, self._decay)

    def interrupted(self, law: Law) -> Time:
        """From the start of a service to its end, if all higher work preempts it."""
        mean = law.mean / (1 - self._higher_load)
        if not self._has_transforms:
            return Time(mean)
        return Time(mean, lambda s: 1 - _complement(law, self._with_higher_work(s)), self._decay)

    def _with_higher_work(self, s: Complexes) -> Complexes:
        """A delay that is prolonged by all higher work has its own transform at this argument."""
        eta = s
        for _ in range(_MOST_ITERATIONS):
            previous = eta
            eta = s + _exponent(self.higher, eta)
            if (abs(eta - previous) <= 1e-15 * abs(eta)).all():
                break
        return eta

    @cached_property
    def _decay(self) -> float:
        """At the first singularity: a pole, or the branch point of the higher busy period."""
        laws = [work.law for work in (*self.higher, *self.own, *self.lower)]

        def spare(tilt: float, works: Sequence[Work]) -> float:
            with np.errstate(all="ignore"):
                return float(tilt + _exponent(works, np.array([-tilt], complex))[0].real)

        def is_regular(tilt: float) -> bool:
            is_rising = spare(tilt, self.higher) > spare(tilt * (1 - 1e-7), self.higher)
            return is_rising and spare(tilt, (*self.higher, *self.own)) > 0

        limit = min(*(law.abscissa for law in laws), 1e3 / min(law.mean for law in laws))
        return spare(_last_where(is_regular, limit), self.higher)


def _last_where(holds: Callable[[float], bool], high: float) -> float:
    low = 0.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if middle < high and holds(middle):
            low = middle
        else:
            high = middle
    return low


def erlang_c(servers: int, offered: float) -> float:
    """The log of the chance that all servers are busy."""
    if offered >= servers:
        return 0.0
    counts = np.arange(servers + 1)
    log_terms = counts * math.log(offered) - scipy.special.gammaln(counts + 1)
    log_terms[-1] -= math.log1p(-offered / servers)
    return float(log_terms[-1] - scipy.special.logsumexp(log_terms))
