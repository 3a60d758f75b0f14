"""The tilted queue that importance sampling simulates.

With w the product of the components' Perron vectors, a path that climbs from x to K has the
likelihood ratio exp(−θ(K − x)) w(start) / w(end), so the kernels do no work on it before the end.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rare_sim.models.modulated.bandwidth import Growth, gain_factors
from rare_sim.models.modulated.chains import Chain, Component
from rare_sim.models.modulated.queue import Queue
from rare_sim.models.modulated.service import EXPONENTIAL
from rare_sim.numerics.arrays import Floats, log_sum
from rare_sim.numerics.perron import log_perron_vector, mean_lifetime


@dataclass(frozen=True)
class TiltedQueue:
    """`log_start_factor` is log w(start), or the log of its mean where the start is random.

    General service adds the factor exp(θ − `work_exponent` R) to the ratio, for the work R left of
    the service in progress. Its θ is part of `log_start_factor`.
    """

    queue: Queue
    theta: float = 0.0
    log_start_factor: float = 0.0
    work_exponent: float = 0.0

    def log_factor(self, level: float) -> float:
        """The part of the log likelihood ratio that all paths to `level` share."""
        return self.log_start_factor - self.theta * (level - self.queue.start_level)


def tilted_rates(queue: Queue, chain: Chain, theta: float, log_harmonic: Floats) -> Chain:
    """The paper's conjugate rates. General service keeps its speed; its law is tilted instead."""
    return replace(
        chain,
        rates=chain.rates.conjugate(log_harmonic),
        inflow=chain.inflow * (1.0 if queue.is_fluid else math.exp(theta)),
        outflow=chain.outflow * (math.exp(-theta) if queue.work == EXPONENTIAL else 1.0),
        log_harmonic=log_harmonic,
    )


def tilt_queue(queue: Queue, theta: float, level: float) -> TiltedQueue:
    """The change of measure for the decay rate `theta`; `level` matters for transient states.

    A chain that leaves some state for good may have zeros in its Perron vector, and the paper's
    measure would then never take some paths. So θ is eased a little, which leaves the growths a
    slack. A resolvent spends the slack to make w positive, at the price of discarding paths at the
    rate 1 / w. The estimate stays unbiased.
    """
    slack, growths = 0.0, np.zeros(len(queue.components))
    if queue.has_transient_states:
        theta -= min(theta, 1 / (level - queue.start_level)) / 2
        growths = Growth(queue)(theta)
        transient = sum(c.count for c in queue.components if not c.chain.rates.is_irreducible)
        slack = -float(queue.counts @ growths) / transient
    factors = gain_factors(queue, theta)
    components, log_start_factor = [], 0.0
    for component, growth in zip(queue.components, growths, strict=True):
        chain = component.chain
        gain = factors @ chain.values[:2]
        if chain.rates.is_irreducible:
            log_harmonic = log_perron_vector(chain.rates, gain)
        else:
            lifetime = mean_lifetime(chain.rates, growth + slack - gain)
            chain, log_harmonic = replace(chain, killing=1 / lifetime), np.log(lifetime)
        tilted = replace(component, chain=tilted_rates(queue, chain, theta, log_harmonic))
        tilted, log_factor = _tilt_start(tilted)
        components.append(tilted)
        log_start_factor += log_factor
    queue = replace(queue, components=tuple(components))
    if queue.work and queue.has_general_service:
        queue = replace(queue, work=queue.work.tilted(theta))
        return TiltedQueue(queue, theta, log_start_factor + theta, -factors[1])
    return TiltedQueue(queue, theta, log_start_factor)


def _tilt_start(component: Component) -> tuple[Component, float]:
    """Draw a random start in proportion to π w, so that w(start) adds no variance."""
    chain = component.chain
    if component.placed is not None:
        return component, float(component.placed @ chain.log_harmonic)
    log_mass = chain.log_start + chain.log_harmonic
    chain = replace(chain, log_start=log_mass - log_sum(log_mass))
    return replace(component, chain=chain), component.count * log_sum(log_mass)
