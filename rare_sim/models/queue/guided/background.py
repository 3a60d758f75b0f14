"""Which jobs are left to the background, and the tables by which they are drawn.

A path's weight hardly depends on its short jobs, and they are most of it. So they are drawn only if
the path is served. A proposal tilts them exponentially, like the pooled work, and its density then
depends on just their work in each slab. The other jobs are the *foreground*.
"""

from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.guided import efforts
from rare_sim.models.queue.guided.serving import Background
from rare_sim.models.queue.guided.slabs import Slabs
from rare_sim.numerics.arrays import Flags, Floats
from rare_sim.sampling.alias import dense_alias_table

_MOST_EXPONENT = 7.0  # no job with a larger one is in the background
_THRESHOLDS = np.append(0, np.geomspace(1e-7, 1, 36))
_SERVED_SHARE = 0.2  # of the paths, about, if their weights can be foreseen exactly
_BLUR_VARIANCE = 1.0  # that share grows with the root of 1 + the unforeseen variance over this


class BackgroundTerms(NamedTuple):
    """What the background adds to the proposals' log densities."""

    tilts: Floats  # by slab and proposal
    compensators: Floats
    mean_works: Floats  # by proposal and slab

    def at(self, works: Floats) -> Floats:
        """For each row of works by slab."""
        return works @ self.tilts - self.compensators


def _factors(slabs: Slabs, tilts: Floats) -> Floats:
    """By proposal, slab and bin."""
    return np.exp(np.minimum(tilts[:, :, None] * slabs.bins.middles, _MOST_EXPONENT))


def background_cells(
    slabs: Slabs, factors: Floats, tilts: Floats, probabilities: Floats, servers: int
) -> Flags:
    """Those that give about the least effort × variance.

    A job that has the factor g in place of its `factors`' f multiplies the variance by about
    exp((f − g)² / g). It also adds the variance (g − 1)² to the weight that the roulette foresees.
    """
    own_factors = _factors(slabs, tilts)
    errors = np.minimum(factors, np.exp(2 * _MOST_EXPONENT)) - own_factors
    misfits = np.tensordot(probabilities, errors**2 / own_factors, axes=1)
    blurs = np.tensordot(probabilities, (own_factors - 1) ** 2, axes=1)
    harms = np.maximum.accumulate(misfits + blurs / (2 * _BLUR_VARIANCE), axis=1)
    harms[np.outer(tilts.max(axis=0), slabs.bins.middles) >= _MOST_EXPONENT] = np.inf
    harms[: slabs.renewal_slabs] = np.inf  # only Poisson arrivals can be parted
    harms[:, -1] = np.inf  # so that every slab has a foreground
    jobs = np.tensordot(probabilities, factors, axes=1) * slabs.jobs
    serving = efforts.of_serving(slabs, jobs.sum(axis=1), servers)

    def log_cost(cells: Flags) -> float:
        usual_jobs = slabs.jobs[cells]
        served = _SERVED_SHARE * np.sqrt(1 + usual_jobs @ blurs[cells] / _BLUR_VARIANCE)
        effort = efforts.of_drawing(jobs[~cells].sum()) + served * serving
        return float(np.log(effort) + usual_jobs @ misfits[cells])

    choices: list[Flags] = [harms <= threshold for threshold in _THRESHOLDS]
    return min(choices, key=log_cost)


def background_of(slabs: Slabs, cells: Flags, tilts: Floats) -> tuple[Background, BackgroundTerms]:
    usual_jobs = slabs.jobs * cells
    jobs = _factors(slabs, tilts) * usual_jobs
    counts = jobs.sum(axis=2)
    lengths = np.diff(slabs.ages)
    laws = jobs / counts[:, :, None].clip(1e-300)
    laws[counts == 0, 0] = 1  # never drawn from
    background = Background(
        ages=slabs.ages,
        rates=counts / lengths,
        bins=dense_alias_table(np.vstack(laws)),
        middles=slabs.bins.middles,
        cubics=slabs.bins.cubics,
        pooled_loads=slabs.pooled_loads,
        pooled_drifts=tilts * slabs.pooled_variances,
        pooled_variances=slabs.pooled_variances,
    )
    pooled_excesses = background.pooled_drifts * lengths
    compensators = (jobs - usual_jobs).sum(axis=2) + tilts * pooled_excesses / 2
    mean_works = jobs @ slabs.bins.middles + pooled_excesses
    return background, BackgroundTerms(tilts.T, compensators.sum(axis=1), mean_works)
