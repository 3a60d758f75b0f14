"""Which proposals to mix, and in what proportions: a pilot corrects the causes' rough costs."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rare_sim.models.queue.guided.mixture import Hits, Mixture
from rare_sim.models.queue.guided.roulette import Pilot, fitted_roulette
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.sharing import shared_map
from rare_sim.sampling.streams import pilot_stream

_ROUND_BATCHES = (2, 4, 6)
_LAST_BATCHES = 6
_ORDINARY_ERROR = 0.01
_QUICK_BATCHES = 10  # a row that needs fewer for that has learned enough
_PILOT_SHARE = 0.1  # of the batches that a slow row needs, for one more round
_MORE_BATCHES = (8, 64)
_PRIOR_SHARE = 0.15
_DOUBTFUL_HITS = 20  # a pilot that is worth this many equal weights gets half its say
_CLIPPED_WEIGHTS = 5
_FITTING_STEPS = 15
_FEWEST_ROULETTE_HITS = 30


def thinned(weights: Floats, most: int) -> tuple[Integers, Floats]:
    """At most so many indices, with probabilities: the heavy ones, and some to stand for the rest.

    After Fearnhead and Clifford, "On-line inference for hidden Markov models via particle filters".
    """
    weights = weights / weights.sum()
    if len(weights) <= most:
        return np.arange(len(weights)), weights
    floor = 1 / most
    for _ in range(most):
        is_heavy = weights >= floor
        floor = weights[~is_heavy].sum() / max(most - is_heavy.sum(), 1)
    ranks = np.floor(np.minimum(weights / floor, 1).cumsum() + 0.5)
    picked = np.flatnonzero(np.diff(ranks, prepend=0))
    probabilities = np.maximum(weights[picked], floor)
    return picked, probabilities / probabilities.sum()


class Learner:
    """Runs the rounds of one row's pilot, each on streams of its own."""

    def __init__(self) -> None:
        self._rounds = itertools.count()

    def streams(self, batches: int) -> list[np.random.SeedSequence]:
        number = next(self._rounds)
        return [pilot_stream(number, batch) for batch in range(batches)]

    def learned(self, mixture: Mixture) -> Mixture:
        """Each round draws by what the earlier ones have learned, and all their hits count."""
        prior = mixture.probabilities
        drawn = np.zeros(len(prior))  # paths under each proposal, on average
        all_hits: list[Hits] = []
        batches = _ROUND_BATCHES[0]
        while batches:
            hits = self._round(mixture, batches)
            pilot = _pilot(mixture, hits)
            all_hits += hits
            drawn += len(pilot.log_weights) * mixture.probabilities
            drawn_by = replace(mixture, probabilities=drawn / drawn.sum())
            probabilities = _fitted(drawn_by, all_hits, prior)
            mixture = replace(_with_roulette(mixture, pilot), probabilities=probabilities)
            batches = _next_round(batches, needed_batches(mixture, pilot.relative_variance))
        return mixture

    def with_own_roulette(self, mixture: Mixture) -> tuple[Mixture, float]:
        """For a mixture whose proposals have changed. With the relative variance of a path."""
        pilot = _pilot(mixture, self._round(mixture, _LAST_BATCHES))
        return _with_roulette(mixture, pilot), pilot.relative_variance

    def _round(self, mixture: Mixture, batches: int) -> list[Hits]:
        draw = functools.partial(mixture.hits, count=mixture.batch_size)
        return shared_map(draw, self.streams(batches))


def needed_batches(mixture: Mixture, relative_variance: float) -> float:
    """For an ordinary precision."""
    return relative_variance / _ORDINARY_ERROR**2 / mixture.batch_size


def _next_round(batches: int, needed: float) -> int:
    """The batches of the round after one of so many; 0 if no more learning would pay."""
    if batches > _ROUND_BATCHES[-1] or needed < _QUICK_BATCHES:
        return 0
    if batches < _ROUND_BATCHES[-1]:
        return _ROUND_BATCHES[_ROUND_BATCHES.index(batches) + 1]
    fewest, most = _MORE_BATCHES
    more = math.ceil(min(_PILOT_SHARE * needed, most))
    return more if more >= fewest else 0


def _pilot(mixture: Mixture, batches: Sequence[Hits]) -> Pilot:
    log_values = [hits.log_chances + mixture.log_weights(hits.log_ratios) for hits in batches]
    return Pilot(
        log_weights=np.concatenate([hits.foreseen_log_weights for hits in batches]),
        hit_log_weights=np.concatenate([hits.foreseen_log_weights[hits.paths] for hits in batches]),
        log_values=np.concatenate(log_values),
        log_survivals=np.concatenate([hits.log_survivals for hits in batches]),
    )


def _with_roulette(mixture: Mixture, pilot: Pilot) -> Mixture:
    if len(pilot.log_values) < _FEWEST_ROULETTE_HITS:
        return mixture
    roulette = fitted_roulette(pilot, mixture.drawing_effort / mixture.serving_effort)
    served_share = roulette.served_share(pilot.log_weights)
    return replace(mixture, roulette=roulette, served_share=served_share)


def _fitted(drawn_by: Mixture, batches: Sequence[Hits], prior: Floats) -> Floats:
    """The probabilities under which these hits would have had the least mean square value."""
    log_ratios = np.vstack([hits.log_ratios for hits in batches])
    if len(log_ratios) <= _CLIPPED_WEIGHTS:
        return prior
    log_weights = drawn_by.log_weights(log_ratios)
    ratios = np.exp(log_ratios + log_weights[:, None])
    log_values = log_weights + np.concatenate([hits.log_chances for hits in batches])
    survivals = np.exp(np.concatenate([hits.log_survivals for hits in batches]))
    # One heavy value would otherwise take all the probability.
    highest = np.sort(log_values)[-_CLIPPED_WEIGHTS]
    values = np.exp(np.minimum(log_values - highest, 0))
    squares = values**2 / survivals
    effective_hits = (values / survivals).sum() ** 2 / (squares / survivals).sum()
    trust = (1 - _PRIOR_SHARE) * effective_hits / (effective_hits + _DOUBTFUL_HITS)
    free = prior
    for _ in range(_FITTING_STEPS):
        densities = ratios @ (trust * free + (1 - trust) * prior)
        free = free * np.sqrt((squares / densities**2) @ ratios)
        free /= free.sum()
    mixed: Floats = trust * free + (1 - trust) * prior
    return mixed
