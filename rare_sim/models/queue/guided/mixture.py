"""Paths from a mixture of proposals, each weighted by the density of the whole mixture."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.guided.kernel import (
    LAYOUT,
    OUT_OF_ROOM,
    Past,
    Path,
    Proposals,
    run_paths,
)
from rare_sim.models.queue.guided.question import Question
from rare_sim.numerics.arrays import Floats, Integers, log_of
from rare_sim.sampling.streams import new_generator, new_lanes
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import hits_tally

_PATH_OVERHEAD = 300  # in jobs


class Hits(NamedTuple):
    """`log_ratios` are each proposal's density over the mixture's, with a row for each hit."""

    paths: Integers
    log_weights: Floats
    log_ratios: Floats
    jobs: int


@dataclass(frozen=True, eq=False)
class Mixture:
    question: Question
    servers: int
    past: Past
    proposals: Proposals
    probabilities: Floats
    customers: Sequence[float]  # in a path of each proposal, on average
    error: float  # the relative error that pooling may bring

    @property
    def effort(self) -> float:
        """Of a path on average, in jobs."""
        return float(self.probabilities @ self.customers) + _PATH_OVERHEAD

    def hits(self, stream: np.random.SeedSequence, count: int) -> Hits:
        chosen = new_generator(stream).choice(len(self.probabilities), count, p=self.probabilities)
        chosen.sort()  # so that a proposal's tables stay in the processor's cache
        waits = np.empty(count)
        room = int(1.2 * max(self.customers)) + 1000
        jobs = OUT_OF_ROOM
        while jobs == OUT_OF_ROOM:  # the same draws again, so that no long path is lost
            lanes = new_lanes(LAYOUT, stream)
            log_ratios = np.zeros((count, len(self.probabilities)))
            path = self._path(room)
            jobs = run_paths(self.past, self.proposals, path, lanes, chosen, waits, log_ratios)
            room *= 4
        log_chances = self.question.log_chances(waits)
        paths = np.flatnonzero(log_chances > -np.inf)
        log_ratios = log_ratios[paths]
        terms = log_ratios + log_of(self.probabilities)
        largest = terms.max(axis=1)
        log_densities = largest + np.log(np.exp(terms - largest[:, None]).sum(axis=1))
        log_weights = log_chances[paths] - log_densities
        return Hits(paths, log_weights, log_ratios - log_densities[:, None], jobs)

    def sample(self, stream: np.random.SeedSequence, count: int) -> list[Tally]:
        hits = self.hits(stream, count)
        return [hits_tally(hits.log_weights, hits.paths, count, hits.jobs)]

    def _path(self, room: int) -> Path:
        slabs, bins, proposals = self.proposals.job_terms.shape
        return Path(
            ages=np.empty(room),
            sizes=np.empty(room),
            bins=np.empty(room, np.int64),
            firsts=np.zeros(slabs + 1, np.int64),
            counts=np.zeros(bins, np.int64),
            terms=np.zeros(proposals, np.float32),
            free=np.full(self.servers + 2, np.inf),
        )
