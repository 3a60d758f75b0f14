"""What a pilot of plain cycles shows: the usual states, and the usual step of the score."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rare_sim.models.markov.guided.climbs.kernel import STRETCH_STEPS
from rare_sim.models.markov.guided.climbs.paths import Paths
from rare_sim.models.markov.guided.climbs.value_function import ValueFunction
from rare_sim.models.markov.guided.excursions import Excursions
from rare_sim.numerics.arrays import Floats
from rare_sim.sampling.streams import pilot_stream

_STRETCHES = 2**15
_STATES = 1024


class Bulk(NamedTuple):
    states: Floats  # a sample, as rows
    score_step: float  # the usual change, where the score changes; 0 if it never did


def bulk_of(plain: Excursions) -> Bulk:
    paths = Paths(replace(plain, steps=STRETCH_STEPS), plain, ValueFunction.flat(plain.origin))
    run = paths.cycles(pilot_stream(11), _STRETCHES, _STRETCHES)
    more = run.advance(_STRETCHES * STRETCH_STEPS).memory.more
    # Pairs of a state and the next, from anywhere in the recorded stretches.
    stretches, steps = np.nonzero(np.arange(1, STRETCH_STEPS) < more.stretches["steps"][:, None])
    chosen = np.random.default_rng(pilot_stream(12)).permutation(len(steps))[:_STATES]
    states = more.stretch_states[stretches[chosen], :, steps[chosen]].astype(float)
    following = more.stretch_states[stretches[chosen], :, steps[chosen] + 1].astype(float)
    changes = abs(plain.scores(following.T) - plain.scores(states.T))
    return Bulk(states, float(np.median(changes[changes > 0])) if changes.any() else 0.0)
