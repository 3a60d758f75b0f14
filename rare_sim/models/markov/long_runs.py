"""`standard` for the long run of a chain that has no state to which all paths soon come back.

A replication is a run from the start, of which the second half counts. So each closed class gets
its own share, and a large space needs no regeneration.
"""

import math
from dataclasses import replace

import numpy as np

from rare_sim.models.contract import OutOfReach
from rare_sim.models.markov.chain import Chain
from rare_sim.models.markov.paths import Paths, pilot_stream, plain_paths

_PATHS = 1024
_FIRST_EVENTS, _MOST_EVENTS = 64, 2**16
_AGREEING = 4  # doublings over which the mean must not move


def long_run_paths(chain: Chain) -> Paths:
    """The run is doubled until the mean over its second half no longer moves."""
    structure, pace = chain.structure, chain.evaluate(chain.start[:, None]).rates.sum()
    half, means = _FIRST_EVENTS / (1.0 if structure.is_discrete else float(pace)), []
    reward = 1.0 if structure.reward is None else structure.reward
    constants = *structure.constants, "(length)"  # which no model can name
    structure = structure._replace(constants=constants, reward=("/", reward, constants[-1]))
    for number in range(200):
        run = Chain(structure, np.append(chain.constants, half), 2 * half, half)
        paths = replace(plain_paths(run, "accumulated"), steps=16)
        pilot = paths.pilot(pilot_stream(11, number), _PATHS * _MOST_EVENTS, _PATHS)
        if not pilot or pilot.tally.events > _PATHS * _MOST_EVENTS:
            break
        means.append((pilot.rewards.mean(), pilot.rewards.std() / math.sqrt(len(pilot.rewards))))
        (last, error), earlier = means[-1], means[-1 - _AGREEING : -1]
        is_still = all(abs(mean - last) <= 3.5 * math.hypot(own, error) for mean, own in earlier)
        if len(earlier) == _AGREEING and is_still:
            return paths
        half *= 2
    raise OutOfReach("no state recurs, and long runs do not settle; bound the variables")
