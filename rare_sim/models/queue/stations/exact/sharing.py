"""Processor sharing with Poisson arrivals.

The numbers present do not depend on the laws of service, but only on their means. The time of a
request does. With one exponential law, the request and the others form a chain to uniformize.
"""

import math

import numpy as np

from rare_sim.numerics import scipy
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.solvers.uniformization import log_mixtures

_SETTLED = 1e-10
_STEPS_AT_ONCE = 64
_STEP_SECONDS = 1e-5
_STATE_SECONDS = 5e-9


def log_present(offered: float, own_share: float, servers: int, level: int) -> float:
    """That so many are present of a class which brings this share of the work."""
    beyond = servers + 2 * level / own_share + 50 / math.log(servers / offered)
    counts = np.arange(math.ceil(beyond))
    log_masses = np.append(0, np.log(offered / np.minimum(counts[1:], servers)).cumsum())
    own = np.arange(level - 1, len(counts) - 1)
    # The chance that the one who makes up the level is the first, second, ... of all present.
    log_completes = scipy.stats.nbinom.logpmf(own - level + 1, level, own_share)
    log_at_least = np.logaddexp.accumulate(log_masses[::-1])[::-1]
    return float(scipy.special.logsumexp(log_completes + log_at_least[own + 1]) - log_at_least[0])


def seconds(arrival_rate: float, service_rate: float, servers: int, level: float) -> float:
    steps = (arrival_rate + servers * service_rate) * level
    states = _first_states(arrival_rate / service_rate, servers, steps)
    return 3 * steps * (_STEP_SECONDS + 2 * states * _STATE_SECONDS)


def _first_states(offered: float, servers: int, steps: float) -> int:
    return int(servers + 30 / math.log(servers / offered) + 4 * math.sqrt(steps))


def log_tail(arrival_rate: float, service_rate: float, servers: int, level: float) -> float:
    """The number of others is cut off, further and further until that makes no difference."""
    steps = (arrival_rate + servers * service_rate) * level
    states = _first_states(arrival_rate / service_rate, servers, steps)
    previous = math.inf
    while True:
        found = _log_tail(arrival_rate, service_rate, servers, level, states)
        if abs(found - previous) < _SETTLED:
            return found
        previous = found
        states *= 2


def _log_tail(
    arrival_rate: float, service_rate: float, servers: int, level: float, states: int
) -> float:
    others = np.arange(states)
    log_ratios = np.log(arrival_rate / (service_rate * np.minimum(others[1:], servers)))
    log_masses = np.append(0, log_ratios.cumsum())
    masses = np.exp(log_masses - scipy.special.logsumexp(log_masses))
    speeds = service_rate * np.minimum(servers / (others + 1), 1)
    total_rate = arrival_rate + servers * service_rate
    rises = arrival_rate / total_rate
    falls = others * speeds / total_rate
    stays = service_rate * np.maximum(servers - others - 1, 0) / total_rate
    log_mass = 0.0

    def take_steps(done: int) -> Floats:
        nonlocal masses, log_mass
        totals = np.empty((_STEPS_AT_ONCE, 1))
        for total in totals:
            moved = stays * masses
            moved[1:] += rises * masses[:-1]
            moved[:-1] += falls[1:] * masses[1:]
            masses = moved
            total[0] = masses.sum()
        log_totals = log_mass + log_of(totals)
        log_mass = float(log_totals[-1, 0])
        masses /= totals[-1]
        return log_totals

    mixtures = log_mixtures(total_rate * level, np.zeros(1), take_steps)
    return next(float(found[0]) for _, found, margin in mixtures if found[0] > log_mass + margin)
