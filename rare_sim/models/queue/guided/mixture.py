"""Paths from a mixture of proposals, each weighted by the density of the whole mixture."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.guided import drawing, serving
from rare_sim.models.queue.guided.drawing import Pasts
from rare_sim.models.queue.guided.proposal import Tables
from rare_sim.models.queue.guided.question import Question
from rare_sim.models.queue.guided.roulette import NO_ROULETTE, Roulette
from rare_sim.models.queue.guided.serving import Served
from rare_sim.numerics.arrays import Floats, Integers, log_of
from rare_sim.sampling.streams import new_generator, new_lanes
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import hits_tally

_BATCH_EFFORT = 3e7


class Hits(NamedTuple):
    """The paths that count, among some that were drawn.

    `log_ratios` are each proposal's density over the original's, with a row for each hit.
    """

    paths: Integers
    log_chances: Floats
    log_survivals: Floats
    log_ratios: Floats
    foreseen_log_weights: Floats  # of all paths, as the roulette saw them
    jobs: int


@dataclass(frozen=True, eq=False)
class Mixture:
    question: Question
    servers: int
    tables: Tables
    probabilities: Floats
    error: float  # the relative error that pooling may bring
    roulette: Roulette = NO_ROULETTE
    served_share: float = 1.0

    @property
    def drawing_effort(self) -> float:
        return float(self.probabilities @ self.tables.drawing_efforts)

    @property
    def serving_effort(self) -> float:
        return float(self.probabilities @ self.tables.serving_efforts)

    @property
    def effort(self) -> float:
        """Of a path on average."""
        return self.drawing_effort + self.served_share * self.serving_effort

    @property
    def batch_size(self) -> int:
        return int(2 ** max(int(math.log2(_BATCH_EFFORT / self.effort)), 1))

    def log_weights(self, log_ratios: Floats) -> Floats:
        """The original density over the mixture's, for each row of the proposals' log densities."""
        terms = log_ratios + log_of(self.probabilities)
        largest = terms.max(axis=1)
        terms -= largest[:, None]
        log_weights: Floats = -largest - np.log(np.exp(terms, dtype=np.float32).sum(axis=1))
        return log_weights

    def hits(self, stream: np.random.SeedSequence, count: int) -> Hits:
        _, hits = self.pasts_and_hits(stream, count)
        return hits

    def pasts_and_hits(self, stream: np.random.SeedSequence, count: int) -> tuple[Pasts, Hits]:
        choices, foregrounds, backgrounds = stream.spawn(3)
        random = new_generator(choices)
        # In the order of the proposals, so that each one's tables stay in the processor's cache.
        counts = random.multinomial(count, self.probabilities)
        chosen = np.repeat(np.arange(len(counts)), counts)
        pasts = self._pasts(foregrounds, chosen)
        terms = self.tables.background_terms
        foreseen = self.log_weights(pasts.log_ratios + terms.at(terms.mean_works)[chosen])
        log_survivals = self.roulette.log_survivals(foreseen)
        survivors = np.flatnonzero(-random.standard_exponential(count) < log_survivals)
        served = Served(
            survivors, np.empty(len(survivors)), np.empty((len(survivors), len(terms.tilts)))
        )
        lanes = new_lanes(serving.LAYOUT, backgrounds)
        free = np.full(self.servers + 1, np.inf)
        jobs = serving.serve_pasts(self.tables.background, pasts, chosen, lanes, free, served)
        log_chances = self.question.log_chances(served.waits)
        is_hit = log_chances > -np.inf
        paths = survivors[is_hit]
        log_ratios = pasts.log_ratios[paths] + terms.at(served.works[is_hit])
        hits = Hits(paths, log_chances[is_hit], log_survivals[paths], log_ratios, foreseen, jobs)
        return pasts, hits

    def sample(self, stream: np.random.SeedSequence, count: int) -> list[Tally]:
        hits = self.hits(stream, count)
        log_values = hits.log_chances + self.log_weights(hits.log_ratios) - hits.log_survivals
        return [hits_tally(log_values, hits.paths, count, hits.jobs)]

    def _pasts(self, stream: np.random.SeedSequence, chosen: Integers) -> Pasts:
        room = int(1.2 * self.tables.foreground_jobs.sum(axis=1)[chosen].sum()) + 1000
        while True:
            pasts = Pasts(
                firsts=np.zeros(len(chosen) + 1, np.int64),
                ages=np.empty(room),
                slabs=np.empty(room, np.uint16),
                bins=np.empty(room, np.uint16),
                log_ratios=np.zeros((len(chosen), len(self.probabilities))),
            )
            lanes = new_lanes(drawing.LAYOUT, stream)
            terms = np.zeros(len(self.probabilities), np.float32)
            jobs = drawing.draw_pasts(self.tables.proposals, chosen, lanes, terms, pasts)
            if jobs != drawing.OUT_OF_ROOM:
                return pasts
            room *= 4  # for the same draws again, so that no long path is lost
