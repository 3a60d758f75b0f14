"""`reversal` for a network that seldom empties and seldom overflows, so that whole paths are long.

Paths are cut off once they have forgotten their start. The survivors then have the quasi-stationary
law, and overflow first with the chance a / (a + b). Here a and b are the stationary rates of
overflowing and of emptying, after as long a time with neither. Each is a known rate of moves times
the chance that the reversed network survives from before such a move. So

    p = P(overflow before the cut) + P(survive) × a / (a + b).

A replication is a troop of paths of each kind (see `troops.py`).
"""

import math

import numpy as np

from rare_sim.models.jackson.network import Network
from rare_sim.models.jackson.reversal import Reversal
from rare_sim.models.jackson.troops import (
    FROM_EMPTY,
    FROM_FULL,
    Troops,
    rising_sampler,
    troop_estimator,
)
from rare_sim.numerics.arrays import log_of
from rare_sim.sampling.sampler import Sampler
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import log_tally

_RELAXATIONS = 5  # a queue then still remembers its start with a chance of about 2e-4
_SELDOM = 1e-4  # so small a fraction of the paths may end while the network drains
_LEAST_SAVING = 1  # whole paths must be so many times as long as cut ones, by a low estimate
_LIKELY_POTENTIAL = 0.75  # states with this part of the mean potential are visited often
_LOG_CERTAIN = math.log(1e5)  # where a is so many times b, every survivor counts as an overflow


def forgetting_steps(network: Network, level: int, reversal: Reversal) -> float:
    """The events after which a path has forgotten its start: the network drains, then relaxes."""
    times = network.reversed().service_times
    loads = network.loads
    emptying = (times if network.target is None else times[network.target]) / (1 - loads)
    relaxation = (np.diag(times) / (1 - np.sqrt(loads)) ** 2).max()
    draining = level * emptying.max() * network.event_rate
    if math.log(draining / _SELDOM) <= reversal.log_path_steps:
        draining = 0.0  # hardly any path ends in that time
    return float(draining + _RELAXATIONS * relaxation * network.event_rate)


def is_metastable(network: Network, level: int, reversal: Reversal) -> bool:
    """Whether whole paths would be far longer. They are not if a likely state can end them."""
    loads = network.loads
    usual_potential = float((-np.log(loads) * loads / (1 - loads)).sum())
    steps = _LEAST_SAVING * forgetting_steps(network, level, reversal)
    is_long = reversal.log_path_steps > math.log(steps)
    return is_long and reversal.safe_potential < _LIKELY_POTENTIAL * usual_potential


def metastable_sampler(network: Network, level: int, reversal: Reversal) -> Sampler:
    """A replication has independent troops of each kind, so that their products are unbiased."""
    log_factor = reversal.log_factor
    backwards = network.reversed()
    reversed_from_empty = Troops(backwards, level, backwards.draw_entrances, FROM_EMPTY)
    marks = reversed_from_empty.marks(forgetting_steps(network, level, reversal))
    if log_factor + math.log1p(-network.loads.max()) > _LOG_CERTAIN:
        return rising_sampler(reversed_from_empty, level, marks)
    forward = Troops(network, level, network.draw_entrances, FROM_EMPTY)
    reversed_from_full = Troops(backwards, level, reversal.draw_starts, FROM_FULL)

    def sample(stream: np.random.SeedSequence, count: int) -> list[Tally]:
        rising = forward.fates(stream, count, marks)
        from_empty = reversed_from_empty.fates(stream, count, marks)
        from_full = reversed_from_full.fates(stream, count, marks)
        # Rates are in units of the larger one, and the estimate in those of the rarer.
        full = math.exp(min(log_factor, 0))
        empty = math.exp(min(-log_factor, 0))
        ending_rates = full * from_full.survives + empty * from_empty.survives
        if log_factor < 0:  # an early overflow is then rare forwards, but not backwards
            # The roll pairs each troop with another one, which is independent of it.
            others_survive = np.roll(from_full.survives, 1)
            early = from_full.empties * (full * others_survive + from_empty.survives)
        else:
            early = rising.overflows * ending_rates
        late = rising.survives * from_full.survives
        log_rewards = log_of(early + late) + min(log_factor, 0)
        events = rising.events + from_empty.events + from_full.events
        return [log_tally(log_rewards, events, ending_rates)]

    return Sampler(troop_estimator(level), sample)
