"""The laws of a positive time B, and their exponential tilts.

A tilt is named by its θ = log E exp(sB), which for a service time is the decay rate of the queue.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.roots import rising_root
from rare_sim.solvers.gth import occupation
from rare_sim.solvers.rates import Rates


class Distribution(Protocol):
    @property
    def mean(self) -> float: ...

    @property
    def phases(self) -> int | None:
        """How many phases its phase-type form has, if it has one."""

    def phase_type(self) -> "PhaseType": ...

    def exponent(self, theta: float) -> float:
        """The s for which E exp(sB) = exp(θ)."""

    def tilted(self, theta: float) -> "Distribution":
        """The law with its density multiplied by exp(sB − θ)."""

    def draw(self, generator: np.random.Generator, count: int) -> Floats: ...


@dataclass(frozen=True)
class Deterministic:
    mean = 1.0
    phases = None

    def phase_type(self) -> "PhaseType":
        raise ValueError("a deterministic time has no phases")

    def exponent(self, theta: float) -> float:
        return theta

    def tilted(self, theta: float) -> Distribution:
        return self

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        return np.ones(count)


@dataclass(frozen=True)
class Gamma:
    """Erlang's law when the shape is whole, and the exponential when it is 1."""

    shape: float
    rate: float

    @property
    def mean(self) -> float:
        return self.shape / self.rate

    @property
    def phases(self) -> int | None:
        return None if self.shape % 1 else int(self.shape)

    def phase_type(self) -> "PhaseType":
        steps = np.eye(int(self.shape))
        return PhaseType(steps[0], self.rate * np.eye(len(steps), k=1), self.rate * steps[-1])

    def exponent(self, theta: float) -> float:
        return -self.rate * math.expm1(-theta / self.shape)

    def tilted(self, theta: float) -> Distribution:
        return Gamma(self.shape, self.rate * math.exp(-theta / self.shape))

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        return generator.standard_gamma(self.shape, count) / self.rate


@dataclass(frozen=True)
class PhaseType:
    """The time in a chain that starts by `initial`, jumps at `moves` and ends at `exits`."""

    initial: Floats
    moves: Floats
    exits: Floats

    @staticmethod
    def of(initial: Floats, generator: Floats) -> "PhaseType":
        """Scaled to the mean 1, and without phases that are never entered, which limit a tilt."""
        rates, exits = Rates.from_dense(generator), np.maximum(-generator.sum(axis=1), 0)
        used = rates.reachable(initial > 0)
        law = PhaseType(initial[used] / initial.sum(), rates.within(used).dense(), exits[used])
        return PhaseType(law.initial, law.moves * law.mean, law.exits * law.mean)

    @staticmethod
    def coxian(rates: Floats, go_on: Floats) -> "PhaseType":
        """Phases in a row, with the chance to go on after each but the last. The mean is 1."""
        rates = rates * (np.cumprod([1, *go_on]) @ (1 / rates))
        moves = np.diag(rates[:-1] * go_on, 1)
        return PhaseType(np.eye(len(rates))[0], moves, rates * (1 - np.append(go_on, 0)))

    @cached_property
    def advances(self) -> Floats:
        """Each phase's rate of moving to another."""
        advances: Floats = self.moves.sum(axis=1)
        return advances

    @property
    def mean(self) -> float:
        return float(self.initial @ occupation(self.moves, self.exits).sum(axis=1))

    @property
    def phases(self) -> int:
        return len(self.initial)

    def phase_type(self) -> "PhaseType":
        return self

    def _excess(self, s: float) -> Floats:
        """E exp(sB) − 1 from each phase; infinite where that diverges."""
        with np.errstate(all="ignore"):
            times = occupation(self.moves, self.exits - s).sum(axis=1)
        return s * times if (times > 0).all() else np.full(self.phases, math.inf)

    def exponent(self, theta: float) -> float:
        def shortfall(s: float) -> float:  # finite and continuous at the pole
            excess = self._excess(s)
            if np.isinf(excess).any():
                return 1.0
            return 1 - math.expm1(theta) / float(self.initial @ excess)

        return rising_root(shortfall, theta) if theta else 0.0

    def tilted(self, theta: float) -> Distribution:
        moments = 1 + self._excess(self.exponent(theta))
        if not math.isclose(moments.clip(max=1e300) @ self.initial, math.exp(theta), rel_tol=1e-9):
            raise ArithmeticError("the tilt is too near the pole of the service law")
        initial = self.initial * moments
        moves = self.moves * moments / moments[:, None]
        return PhaseType(initial / initial.sum(), moves, self.exits / moments)

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        cumulative = np.column_stack([self.moves, self.exits]).cumsum(axis=1)
        times, running = np.zeros(count), np.arange(count)
        phase = generator.choice(self.phases, count, p=self.initial)
        while len(running):
            leaving = cumulative[phase, -1]
            times[running] += generator.standard_exponential(len(running)) / leaving
            point = generator.random(len(running)) * leaving
            phase = (cumulative[phase] <= point[:, None]).sum(axis=1)
            running, phase = running[phase < self.phases], phase[phase < self.phases]
        return times


EXPONENTIAL = Gamma(1, 1)
