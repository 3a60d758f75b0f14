"""Exact answers for Poisson arrivals and exponential service, with patience of any law.

While a server is idle the queue is Erlang's. Otherwise let v be the wait that a patient customer
would have, and H(v) = E min(patience, v). With j waiting, v has a density in proportion to
exp(−cμv) (λH(v))^j / j! (Brandt and Brandt, "On the M(n)/M(n)/s queue with impatient calls").
Every measure is an integral of that. Without waiting places they hold for any law of service.
"""

import math
from collections.abc import Callable

import numpy as np

from rare_sim.models.queue.system import System
from rare_sim.numerics import scipy
from rare_sim.numerics.arrays import Floats, log_of, log_sum
from rare_sim.numerics.incomplete_gamma import log_lower_gamma, log_upper_gamma
from rare_sim.numerics.quadrature import geometric, log_integral


def seconds(system: System, measure: str, level: float) -> float:
    is_solved = system.is_poisson and (system.service.is_exponential or not system.places)
    atoms = system.patience and system.patience.atoms
    return 0.01 + 1e-4 * len(atoms[0] if atoms else ()) if is_solved else math.inf


def log_value(system: System, measure: str, level: float) -> float:
    queue, places, servers = _Masses(system), system.places, system.servers
    log_admitted = np.logaddexp(log_sum(queue.log_idle), queue.log_busy(0, places))
    log_full = queue.log_busy(places, places + 1)
    log_all = np.logaddexp(log_admitted, log_full)
    if measure in ("blocking", "loss"):
        return float(log_full - log_all)
    if measure == "tail":
        log_busy = queue.log_busy(max(level - servers, 0), places + 1)
        return float(np.logaddexp(log_sum(queue.log_idle[int(level) :]), log_busy) - log_all)
    if measure == "abandonment":
        log_gone = queue.log_busy(0, places, lambda v: log_of(-np.expm1(queue.log_stays(v))))
        return float(log_gone - log_all)
    if measure == "mean_waiting_time":
        return float(queue.log_busy(0, places, lambda v: log_of(queue.mean_stay(v))) - log_admitted)
    log_late = queue.log_busy(0, places, start=level) + queue.log_stays(np.array([level], float))[0]
    if measure == "sojourn_time":
        survival = system.service.log_survival
        log_unhindered = log_sum(queue.log_idle) + survival(np.array([level], float))[0]
        log_served = queue.log_busy(
            0, places, lambda v: queue.log_stays(v) + survival(level - v), end=level
        )
        log_late = log_sum(np.array([log_late, log_unhindered, log_served]))
    return float(log_late - log_admitted)


class _Masses:
    """Stationary chances, in the unit of the chance that exactly one server is idle."""

    def __init__(self, system: System) -> None:
        self._system, self._rate = system, system.arrivals.rate
        self._capacity = system.servers / system.service.mean
        ratios = np.log(np.arange(system.servers - 1, 0, -1) / system.offered_load)
        self.log_idle = np.append(0.0, ratios.cumsum())[::-1]  # by the number present

    def mean_stay(self, v: Floats) -> Floats:
        return self._system.patience.limited_mean(v) if self._system.patience else v

    def log_stays(self, v: Floats) -> Floats:
        patience = self._system.patience
        return patience.log_survival(v) if patience else np.zeros_like(v)

    def log_busy(
        self,
        fewest: float,
        beyond: float,
        log_factor: Callable[[Floats], Floats] | None = None,
        start: float = 0.0,
        end: float = math.inf,
    ) -> float:
        """That from `fewest` up to `beyond` are waiting, and v is between `start` and `end`."""
        system, rate, capacity = self._system, self._rate, self._capacity
        if fewest >= beyond:
            return -math.inf
        if not (system.patience or log_factor or start):
            return _log_geometric_sum(math.log(system.load), fewest + 1, beyond + 1)

        def log_density(v: Floats) -> Floats:
            counts = rate * self.mean_stay(v)
            logs = counts - capacity * v + _log_poisson_range(counts, fewest, beyond)
            return logs + (log_factor(v) if log_factor else 0.0)

        spans = [1 / capacity, start, (fewest if beyond == math.inf else beyond) / capacity]
        spans.append(system.patience.mean * max(system.load, 1) if system.patience else 0)
        end = min(end, 1e16 * max(spans))
        steps = geometric(min(1e-3 / max(capacity, rate), end), end)
        marks = system.patience.landmarks(end) if system.patience else steps[:0]
        edges = np.concatenate([[start], start + steps, end - steps, marks, [end]]).clip(start, end)
        return math.log(rate) + log_integral(log_density, edges)


def _log_geometric_sum(log_ratio: float, first: float, beyond: float) -> float:
    if not log_ratio:
        return math.log(beyond - first)
    largest, fall = first if log_ratio < 0 else beyond - 1, -abs(log_ratio)
    return largest * log_ratio + math.log(math.expm1(fall * (beyond - first)) / math.expm1(fall))


def _log_poisson_range(means: Floats, fewest: float, beyond: float) -> Floats:
    if beyond == fewest + 1:
        return fewest * log_of(means) - means - float(scipy.special.gammaln(beyond))
    if beyond == math.inf:
        return log_lower_gamma(fewest, means)
    if not fewest:
        return log_upper_gamma(beyond, means)
    is_low = means < fewest  # of the two differences, take the one that keeps its digits
    larger = np.where(is_low, log_lower_gamma(fewest, means), log_upper_gamma(beyond, means))
    smaller = np.where(is_low, log_lower_gamma(beyond, means), log_upper_gamma(fewest, means))
    return larger + log_of(-np.expm1(np.fmin(smaller - larger, 0)))
