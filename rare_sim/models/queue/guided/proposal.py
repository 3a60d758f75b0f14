"""Changes of measure, in the tables that the kernels read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.laws.distributions import EXPONENTIAL
from rare_sim.laws.tabulation import tabulated
from rare_sim.models.queue.guided import efforts
from rare_sim.models.queue.guided.background import BackgroundTerms, background_cells, background_of
from rare_sim.models.queue.guided.drawing import Proposals
from rare_sim.models.queue.guided.factors import Tilting
from rare_sim.models.queue.guided.serving import Background
from rare_sim.models.queue.guided.slabs import Slabs
from rare_sim.models.queue.guided.station import Station
from rare_sim.numerics.arrays import Floats
from rare_sim.sampling.alias import dense_alias_table


class Tables(NamedTuple):
    """The arrays have a value for each proposal: the mean over its paths."""

    proposals: Proposals
    background: Background
    background_terms: BackgroundTerms
    foreground_jobs: Floats  # and for each slab
    drawing_efforts: Floats
    serving_efforts: Floats


def tables_of(
    station: Station, slabs: Slabs, tiltings: Sequence[Tilting], probabilities: Floats
) -> Tables:
    factors = np.array([own.factors for own in tiltings])
    tilts = np.array([own.background_tilts for own in tiltings])
    cells = background_cells(slabs, factors, tilts, probabilities, station.servers)
    background, background_terms = background_of(slabs, cells, tilts)
    proposals, jobs = _proposals(station, slabs, factors, slabs.jobs * ~cells)
    all_jobs = jobs + background.rates * np.diff(slabs.ages)
    return Tables(
        proposals=proposals,
        background=background,
        background_terms=background_terms,
        foreground_jobs=jobs,
        drawing_efforts=efforts.of_drawing(jobs.sum(axis=1)),
        serving_efforts=efforts.of_serving(slabs, all_jobs, station.servers),
    )


def _proposals(
    station: Station, slabs: Slabs, factors: Floats, usual_jobs: Floats
) -> tuple[Proposals, Floats]:
    """With the mean number of foreground jobs, by proposal and slab. `usual_jobs` are by cell."""
    hastening = station.hastening
    renewal_slabs = slabs.renewal_slabs
    is_renewal = np.arange(len(usual_jobs)) < renewal_slabs
    usual_counts = usual_jobs.sum(axis=1)
    jobs = factors * usual_jobs
    counts = jobs.sum(axis=2)
    log_moments = np.log(counts / usual_counts)
    log_factors = np.where(is_renewal, hastening.log_factor(log_moments), log_moments)
    job_terms = np.log(factors) + (log_factors - log_moments)[:, :, None]
    hazard_terms = np.expm1(log_factors.T)
    compensators = (hazard_terms * (usual_counts * ~is_renewal)[:, None]).cumsum(axis=0)
    proposals = Proposals(
        ages=slabs.ages,
        renewal_slabs=renewal_slabs,
        gap=tabulated([hastening.gap if renewal_slabs else EXPONENTIAL]),
        intensities=np.where(is_renewal, np.exp(log_factors), counts),
        bins=dense_alias_table(np.vstack(jobs / counts[:, :, None])),
        job_terms=np.ascontiguousarray(job_terms.transpose(1, 2, 0), np.float32),
        hazard_terms=np.ascontiguousarray(hazard_terms),
        compensators=np.vstack([np.zeros(len(factors)), compensators]),
    )
    renewal_counts = hastening.rate(log_moments) * np.diff(slabs.ages)
    return proposals, np.where(is_renewal, renewal_counts, counts)
