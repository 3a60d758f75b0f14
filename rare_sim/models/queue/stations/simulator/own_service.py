"""A service of the tagged request that nothing can interrupt.

Its length is drawn once, so a regime can make it reach most of the way to the deadline. If it
passes the deadline, the request is known to be late, and the time until then is not simulated.
"""

import math
from typing import Any

import numpy as np

from rare_sim.models.queue.stations.simulator.delays import Simulator
from rare_sim.models.queue.stations.simulator.rules import NONE
from rare_sim.models.queue.stations.simulator.tilts import charge_delay, final_hazard, table_of
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.delays import delay_at, hazard_at, next_exponential

_HIGHEST_HAZARD = 500.0


@inlined
def draw_own_service(simulator: Simulator, job: Any, is_awaited: bool) -> None:
    """Set its `due` time, and charge every regime for it. It is never drawn again."""
    tilts = simulator.tilts
    state = simulator.state
    head = state.head[0]
    lanes = simulator.lanes[0]
    table = table_of(tilts, state, job.source)
    least = 0.0 if table == NONE else _hazard_at(simulator, job, tilts.reaches[table])
    hazard = final_hazard(tilts, table, least, next_exponential(lanes))
    at_deadline = _hazard_at(simulator, job, 1.0)
    charge_delay(tilts, state, job.source, 0.0, min(hazard, at_deadline), hazard < at_deadline)
    for entry in range(tilts.first_charges[job.source], tilts.first_charges[job.source + 1]):
        least = _hazard_at(simulator, job, tilts.reaches[tilts.charged_tables[entry]])
        gain = least if hazard >= least else -math.inf
        state.log_gains[np.uint64(tilts.charged_regimes[entry])] += gain
    if hazard > at_deadline:  # the rest has been charged to no regime, so it follows the model
        hazard = at_deadline + next_exponential(lanes)
    job.due = head.now + job.scale * delay_at(simulator.rules.delays, job.law, hazard)
    job.source = NONE
    head.is_surely_late |= is_awaited and job.due > head.deadline


@inlined
def _hazard_at(simulator: Simulator, job: Any, share: float) -> float:
    """After this share of the time that is left."""
    head = simulator.state.head[0]
    if not share:
        return 0.0
    age = share * (head.deadline - head.now) / job.scale
    return min(hazard_at(simulator.rules.delays, job.law, age), _HIGHEST_HAZARD)
