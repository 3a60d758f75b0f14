"""The queue in the long run, and the overflow problems that its `tail` and `loss` are dual to.

Run the environment backwards from its stationary law. The content is at least K now if the net
input of that reversed past ever reaches K (Loynes). A buffer of size K is full now if that happens
before the net input falls below 0 (Siegmund).
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rare_sim.models.modulated.chains import Component, ModulatingChain, net_rate
from rare_sim.models.modulated.queue import Queue
from rare_sim.models.modulated.tilt import perron_vectors
from rare_sim.solvers.perron import log_stationary

_LOG_PRECISION = 40  # exp(−40) is below a double's rounding


def settled(queue: Queue) -> Queue:
    """Without its start and its transient states, which the long run forgets."""
    components = tuple(map(_settled, queue.components))
    is_spared = any(np.ptp(component.chain.outflow) for component in components)
    fails_when_idle = queue.fails_when_idle or not is_spared
    return Queue(components, queue.work, float(not queue.is_fluid), fails_when_idle)


def _settled(component: Component) -> Component:
    kept = component.chain.rates.recurrent
    chain = ModulatingChain(component.chain.rates.within(kept), *component.chain.values[:, kept])
    states = tuple(np.array(component.states)[kept].tolist())
    chain = replace(chain, log_start=log_stationary(chain.rates))
    return Component(component.name, states, chain, component.count)


def certainty(queue: Queue, measure: str) -> tuple[float | None, str] | None:
    """The log value, or None if there is none, and why, where no method is needed."""
    if obstacle := queue.obstacle:
        return -math.inf, f"cannot happen: {obstacle}"
    if measure == "tail" and queue.load >= 1:
        reason = "so the queue is unstable and has no stationary tail"
        remedy = "use the measure loss, or lower the load"
        return None, f"the load is {queue.load:.4g}, {reason}; {remedy}"
    chains = [component.chain for component in queue.components]
    emptiest = [c.flows[:, (queue.is_fluid * c.inflow - c.outflow).argmin()] for c in chains]
    least_input, most_output = queue.counts @ emptiest
    if net_rate(queue.is_fluid * least_input, most_output) >= 0:
        return math.log1p(-1 / queue.load), "the buffer never drains, so all excess is lost"
    most_input = queue.counts @ [chain.inflow.max() for chain in chains]
    if not queue.fails_when_idle and not queue.rises(most_input, most_output):
        reason = "a server that never fails when idle keeps up with the input"
        return -math.inf, f"cannot happen: {reason}"
    return None


def has_dual(queue: Queue, measure: str) -> bool:
    """Duality needs a net input that does not depend on the content."""
    return queue.fails_when_idle and (measure == "tail" or not queue.has_general_service)


def _reversed(chain: ModulatingChain) -> ModulatingChain:
    return replace(chain, rates=chain.rates.reversed().conjugate(chain.log_start))


def dual(
    queue: Queue, measure: str, theta: float, levels: Sequence[float]
) -> tuple[Queue, list[float]]:
    """A queue and its levels whose overflow probabilities are the measure. `theta` is the decay."""
    components = (replace(c, chain=_reversed(c.chain)) for c in queue.components)
    queue = replace(queue, components=tuple(components))
    if measure == "loss":
        return replace(queue, weighs_start=True), [queue.start_level + level for level in levels]
    # The tail has no floor. By Lundberg's bound, one this deep changes no digit.
    spread = queue.counts @ [np.ptp(found.log_vector) for found in perron_vectors(queue, theta)]
    depth = float(_LOG_PRECISION + 2 * spread) / theta
    depth = depth if queue.is_fluid else math.ceil(depth) + 2.0
    goals = [max(depth + level, math.nextafter(depth, math.inf)) for level in levels]
    return replace(queue, start_level=depth), goals
