"""Replications that each consist of a bundle of plain cycles, and the climbs from its marks."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rare_sim.models.markov.guided.climbs.bulk import bulk_of
from rare_sim.models.markov.guided.climbs.kernel import WeightWindow
from rare_sim.models.markov.guided.climbs.learning import ClimbLearner
from rare_sim.models.markov.guided.climbs.paths import Paths, Starts
from rare_sim.models.markov.guided.climbs.table import MOST_VARIABLES
from rare_sim.models.markov.guided.climbs.trials import ClimbTrial
from rare_sim.models.markov.guided.excursions import Excursions
from rare_sim.models.markov.guided.kernel import Memory
from rare_sim.models.markov.guided.learning import AT_TARGET
from rare_sim.models.markov.guided.mixture import with_roulette
from rare_sim.numerics.arrays import Floats, Integers, log_of
from rare_sim.sampling.streams import LANES, pilot_stream
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import log_tally

_FEWEST_VARIABLES = 2
_MOST_TRANSITIONS = 64
_LEAST_DEPTH = 12
_PILOT_CYCLES = 256
_PILOT_EFFORT = 2**23
_BELOW_AIM = 1.5  # the weight window, in logs, as for the next
_ABOVE_AIM = 0.7
_RETURNS = 4  # from each hit, since one is cheap beside a climb
_RARE = 1e-4  # as the probability of a transition
_MOST_VARIANCE = 3.0  # that the weight window leaves
_CLIMB_COST = 2.0  # of an event, against one of a plain cycle


class CycleLengths(NamedTuple):
    """In events."""

    mean: float
    met: float  # the mean of the cycle that an event lies in, which is long if some cycles are


def cycle_lengths(plain: Excursions) -> CycleLengths | None:
    """None if climbs do not suit the model, or its cycles do not end."""
    is_small = len(plain.origin) <= MOST_VARIABLES and plain.change.transitions <= _MOST_TRANSITIONS
    if not is_small or len(plain.origin) < _FEWEST_VARIABLES or plain.first_score > -_LEAST_DEPTH:
        return None
    run = plain.start(pilot_stream(14), np.zeros(_PILOT_CYCLES))
    events = run.advance(_PILOT_EFFORT).memory.events
    if run.unfinished:
        return None
    return CycleLengths(float(events.mean()), float(events @ events / events.sum()))


@dataclass(frozen=True)
class Climbs:
    paths: Paths
    bundle: int  # cycles
    window: WeightWindow
    events: float  # of a replication
    variance: float  # of a replication, relative to its mean

    def sample(self, stream: np.random.SeedSequence, count: int) -> list[Tally]:
        measure = self.paths.plain.measure
        mark_stream, climb_stream, return_stream = stream.spawn(3)
        marks = self.paths.marks(mark_stream, count, self.bundle)
        score = math.inf if measure == "mean_time" else AT_TARGET
        memory = self.paths.climbs(climb_stream, marks.starts, score, self.window).advance().memory
        events = marks.events + int(memory.counters["events"][0])
        hits = np.flatnonzero(memory.log_rewards > -math.inf)
        roots = memory.more.paths["root"][hits]
        if measure == "stationary" and len(hits):
            memory = self._returns(return_stream, memory, hits)
            events += int(memory.counters["events"][0])
            roots = np.repeat(roots, _RETURNS)
            hits = np.arange(len(roots))
        log_scale = self.window.aim + self.paths.log_unit
        rewards = np.exp(memory.log_rewards[hits] - log_scale)
        totals = np.zeros(count)
        np.add.at(totals, roots, np.where(memory.is_negative[hits], -rewards, rewards))
        lengths = None if measure == "overflow" else marks.lengths
        return [log_tally(log_of(abs(totals)) + log_scale, events, lengths, totals < 0)]

    def _returns(self, stream: np.random.SeedSequence, climbs: Memory, hits: Integers) -> Memory:
        each = np.repeat(hits, _RETURNS)
        starts = Starts(climbs.more.states[each], climbs.log_rewards[each] - math.log(_RETURNS))
        memory: Memory = self.paths.returns(stream, starts).advance().memory
        return memory


def learn_climbs(plain: Excursions, lengths: CycleLengths) -> Climbs | None:
    """None if no value function is found that can be trusted to lead to the target."""
    plain = replace(plain, steps=int(np.clip(math.sqrt(lengths.mean), 1, 8)))
    bulk = bulk_of(plain)
    if not bulk.score_step or _has_rare_transition(plain, bulk.states):
        return None
    trial = ClimbLearner(plain, bulk, math.ceil(lengths.met / lengths.mean / 2)).learn()
    if trial is None or _has_rare_transition(plain, trial.evidence.stretches.states[:, :, 0]):
        return None
    bundle = _bundle(trial, lengths)
    log_estimate = trial.weights.log_mean()
    aim = log_estimate - trial.paths.log_unit
    return Climbs(
        paths=replace(trial.paths, tilted=with_roulette(trial.paths.tilted, log_estimate)),
        bundle=bundle,
        window=WeightWindow(aim - _BELOW_AIM, aim, aim + _ABOVE_AIM),
        events=bundle * lengths.mean + _CLIMB_COST * trial.events,
        variance=trial.variance,
    )


def _has_rare_transition(plain: Excursions, states: Floats) -> bool:
    """The fit would not see where it leads, although that may be the likeliest way."""
    for part in np.array_split(states, 1 + len(states) // LANES):
        rates = plain.chain.evaluate(part.T).rates
        if ((rates > 0) & (rates < _RARE * rates.sum(axis=0))).any():
            return True
    return False


def _bundle(trial: ClimbTrial, lengths: CycleLengths) -> int:
    """The number of cycles that balances their variance and cost against the climbs'."""
    # In a ratio, the cycles' lengths nearly cancel.
    spread = lengths.met if trial.paths.plain.measure == "overflow" else lengths.met / 8
    events = math.sqrt(spread * _CLIMB_COST * trial.events / min(trial.variance, _MOST_VARIANCE))
    return math.ceil(events / lengths.mean)
