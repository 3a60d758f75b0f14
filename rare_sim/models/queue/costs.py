"""The order in which `auto` tries the simulators of `queue`, from one short plain run."""

import functools
import math
from typing import NamedTuple

import numpy as np

from rare_sim.models.interface.contract import DOUBTFUL, QUICK, SLOW
from rare_sim.models.queue import standard, walk
from rare_sim.models.queue.guided import method as guided
from rare_sim.models.queue.model import QueueModel
from rare_sim.models.queue.splitting import method as splitting

_STRETCHES = 32
_STRETCH_CUSTOMERS = 2**14
_ORDINARY_ERROR = 0.01
_FEWEST_HIT_STRETCHES = 16  # with fewer, the pilot's variance means little
# About half a second, which is what the pilots and the least sample of the other methods take.
_MOST_PLAIN_CUSTOMERS = 2**25
# Tilting the ages of this many services makes the weights of a busy period uneven.
_MANY_SERVERS = 8


class _Pilot(NamedTuple):
    has_hits: bool
    needed_customers: float  # for an ordinary precision by `standard`


def standard_cost(model: QueueModel, measure: str, level: float, patience: float) -> float:
    return QUICK if _is_common(model, measure, level) else DOUBTFUL


def splitting_cost(model: QueueModel, measure: str, level: float, patience: float) -> float:
    """It is quick for an event that is rare, but within sight of a plain run."""
    is_in_sight = _pilot(model, measure, level).has_hits
    if is_in_sight and not _is_common(model, measure, level):
        return QUICK
    # Far out in a heavy tail, it would only take the time that `guided` needs.
    is_heavy = not model.system.service.abscissa
    return SLOW if is_heavy and not guided.obstacle(model, measure, level) else DOUBTFUL / 2


def guided_cost(model: QueueModel, measure: str, level: float, patience: float) -> float:
    """It suits a heavy tail, and follows `is` for a light one. Its pilot takes a second."""
    if model.system.service.abscissa or _is_common(model, measure, level):
        return DOUBTFUL / 3
    return QUICK


def tilt_cost(model: QueueModel, measure: str, level: float, patience: float) -> float:
    """Siegmund's walk is always quick. Tilted busy periods repay their cost for rare events."""
    system = model.system.for_row(measure, level)
    if walk.single_server(system, measure):
        return QUICK
    if _is_common(model, measure, level):
        return DOUBTFUL / 4
    may_split = system.servers >= _MANY_SERVERS and not splitting.obstacle(model, measure, level)
    return DOUBTFUL / 4 if may_split and _pilot(model, measure, level).has_hits else QUICK


def _is_common(model: QueueModel, measure: str, level: float) -> bool:
    if standard.flaw(model.system.for_row(measure, level), measure):
        return False
    return _pilot(model, measure, level).needed_customers <= _MOST_PLAIN_CUSTOMERS


@functools.lru_cache(maxsize=16)
def _pilot(model: QueueModel, measure: str, level: float) -> _Pilot:
    system = model.system.for_row(measure, level)
    run = standard.LongRun(system, np.random.SeedSequence(0), counts=measure == "tail")
    totals = [run.totals(_STRETCH_CUSTOMERS, measure, [level]) for _ in range(_STRETCHES)]
    counted = np.array(totals)[:, 0]
    if np.count_nonzero(counted) < _FEWEST_HIT_STRETCHES:
        return _Pilot(bool(counted.any()), math.inf)
    stretch_error = counted.std() / counted.mean()
    return _Pilot(True, _STRETCH_CUSTOMERS * (stretch_error / _ORDINARY_ERROR) ** 2)
