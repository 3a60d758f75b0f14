"""Whether deeper truncations of a network of queues can still give an answer.

With three or more long dimensions the states grow as a high power of the depth, while the chance
of a cut falls slowly. `auto` would spend seconds on solves that only show this.
"""

import math
from typing import NamedTuple

import numpy as np

from rare_sim.models.markov.chain import Chain
from rare_sim.models.markov.exact.space import IS_CUT, IS_TARGET, Space, explore
from rare_sim.models.markov.exact.values import Solver, endings
from rare_sim.models.markov.queries import CYCLIC

_PROBED_STATES = 2**13
_LEAST_POWER = 2.5  # of the depth, by which the states grow
_QUICKENING = 1.25  # allowed for, in the fall of a cut's chance between a probe and the answer
_CONFIRMING = 2**0.25  # the least growth of the depth from one truncation to the next


class Truncation(NamedTuple):
    depth: float
    states: int
    has_target: bool


def greatest_fall(
    chain: Chain, measure: str, truncations: list[Truncation], most_states: int
) -> float:
    """Generously, the log of the answer over a cut's chance, once there are `most_states`.

    The answer is no likelier than a cut of a truncation without the target. The result is
    infinite where the `truncations` so far, which get deeper, allow no forecast.
    """
    small = [one.depth for one in truncations if one.states <= _PROBED_STATES]
    if not small or len(truncations) < 2:
        return math.inf
    before, last = truncations[-2:]
    power = math.log(last.states / before.states) / math.log(last.depth / before.depth)
    if power < _LEAST_POWER:
        return math.inf
    depth = small[-1]
    fall = _log_cut(chain, measure, depth / 2) - _log_cut(chain, measure, depth)
    slope = _QUICKENING * fall / (depth / 2)
    if not 0 < slope < 1:  # rare moves make the states grow in leaps
        return math.inf
    deepest: float = last.depth * (most_states / last.states) ** (1 / power)
    if measure in CYCLIC:  # no bound holds, so a deeper truncation must confirm the answer
        has_room = deepest / _CONFIRMING >= last.depth
        deepest = deepest / _CONFIRMING if has_room else before.depth
    too_shallow = max((one.depth for one in truncations if not one.has_target), default=0.0)
    return slope * (deepest - too_shallow)


def _log_cut(chain: Chain, measure: str, depth: float) -> float:
    """The log of the chance of a cut, or in the long run of their rate."""
    space = explore(chain, endings(chain, measure), 2 * _PROBED_STATES, depth)
    assert space
    if measure in CYCLIC:
        return Solver(chain, space, math.inf).value(measure).log_flux
    return Solver(chain, _with_cuts_as_targets(space), math.inf).value(measure).log_gain


def _with_cuts_as_targets(space: Space) -> Space:
    return space._replace(kinds=np.where(space.kinds == IS_CUT, np.int8(IS_TARGET), space.kinds))
