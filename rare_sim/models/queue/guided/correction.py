"""A step of cross-entropy on when the jobs arrive, for the rows whose causes have that wrong.

A cause takes the servers to work as a fluid. Where most jobs are about equally long, they work in
rounds instead, and a long wait needs a burst of arrivals at just the right ages.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.guided.factors import Tilting
from rare_sim.models.queue.guided.mixture import Mixture
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.sharing import shared_map

_MOST_VALUE = 30.0  # times the mean of the hits; one heavy value would otherwise decide alone
_SMOOTHING = np.array([1, 3, 4, 3, 1]) / 4  # over neighbouring slabs
_DOUBTFUL_JOBS = 100  # a ratio that rests on so many jobs gets half its say


class _Counts(NamedTuple):
    """For each hit: its foreground jobs by slab, and those that its proposals usually have."""

    log_values: Floats
    found: Floats
    usual: Floats


def corrected(
    mixture: Mixture, tiltings: Sequence[Tilting], streams: Sequence[np.random.SeedSequence]
) -> list[Tilting]:
    """The mixture's `tiltings`, with the jobs of each slab as frequent as they are in its hits."""
    batches = shared_map(lambda stream: _counts(mixture, stream), streams)
    counts = _Counts(*map(np.concatenate, zip(*batches, strict=True)))
    if not len(counts.log_values):
        return list(tiltings)
    values = np.exp(counts.log_values - counts.log_values.max())
    values = np.minimum(values, _MOST_VALUE * values.mean())
    values *= values.sum() / (values @ values)  # so that they add up to the effective hits
    found = np.convolve(values @ counts.found, _SMOOTHING, "same")
    usual = np.convolve(values @ counts.usual, _SMOOTHING, "same")
    ratios = (found + _DOUBTFUL_JOBS) / (usual + _DOUBTFUL_JOBS)
    return [one._replace(factors=one.factors * ratios[:, None]) for one in tiltings]


def _counts(mixture: Mixture, stream: np.random.SeedSequence) -> _Counts:
    pasts, hits = mixture.pasts_and_hits(stream, mixture.batch_size)
    slabs = mixture.tables.foreground_jobs.shape[1]
    found = np.zeros((len(hits.paths), slabs))
    for row, path in zip(found, hits.paths, strict=True):
        jobs = slice(pasts.firsts[path], pasts.firsts[path + 1])
        row += np.bincount(pasts.slabs[jobs], minlength=slabs)
    log_weights = mixture.log_weights(hits.log_ratios)
    shares = mixture.probabilities * np.exp(hits.log_ratios + log_weights[:, None])
    log_values = hits.log_chances + log_weights - hits.log_survivals
    return _Counts(log_values, found, shares @ mixture.tables.foreground_jobs)
