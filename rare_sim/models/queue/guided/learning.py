"""Which proposals to mix, and in what proportions: a pilot corrects the causes' rough costs."""

from dataclasses import replace

import numpy as np

from rare_sim.models.queue.guided.mixture import Mixture
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.sampling.streams import pilot_stream

_ROUNDS = 3
_ROUND_JOBS = 2**24
_ROUND_PATHS = (100, 6000)
_PRIOR_SHARE = 0.15
_DOUBTFUL_HITS = 20  # a pilot that is worth this many equal weights gets half its say
_CLIPPED_WEIGHTS = 5
_FITTING_STEPS = 15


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


def learned(pilot: Mixture) -> Floats:
    """Each round draws by what the earlier ones have learned, and all their hits count together."""
    prior = pilot.probabilities
    paths = int(np.clip(_ROUND_JOBS / pilot.effort, *_ROUND_PATHS))
    used = [prior]
    log_weights = np.zeros(0)
    ratios = np.zeros((0, len(prior)))
    for number in range(_ROUNDS):
        hits = replace(pilot, probabilities=used[-1]).hits(pilot_stream(number), paths)
        log_weights = np.append(log_weights, hits.log_weights)
        ratios = np.vstack([ratios, np.exp(hits.log_ratios)])
        densities = ratios @ np.mean(used, axis=0)
        used.append(_fitted(log_weights - np.log(densities), ratios / densities[:, None], prior))
    return used[-1]


def _fitted(log_weights: Floats, ratios: Floats, prior: Floats) -> Floats:
    """The probabilities under which these hits would have had the least mean square weight.

    `ratios` are each proposal's density over the one that the hits were drawn by.
    """
    if len(log_weights) <= _CLIPPED_WEIGHTS:
        return prior
    # One heavy weight would otherwise take all the probability.
    highest = np.sort(log_weights)[-_CLIPPED_WEIGHTS]
    weights = np.exp(np.minimum(log_weights - highest, 0))
    squares = weights**2
    effective_hits = weights.sum() ** 2 / squares.sum()
    trust = (1 - _PRIOR_SHARE) * effective_hits / (effective_hits + _DOUBTFUL_HITS)
    free = prior
    for _ in range(_FITTING_STEPS):
        densities = ratios @ (trust * free + (1 - trust) * prior)
        free = free * np.sqrt((squares / densities**2) @ ratios)
        free /= free.sum()
    mixed: Floats = trust * free + (1 - trust) * prior
    return mixed
