"""Many elasticities from the same paths, where a method can score them."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from rare_sim.experiment import Variant
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.results.effects import Estimate
from rare_sim.results.rows import Row
from rare_sim.runner.evaluation import Evaluator
from rare_sim.runner.sensitivity.effort import Effort
from rare_sim.runner.sensitivity.neighbours import OUT_OF_TIME, Neighbours, Slope
from rare_sim.sampling.scores import STEP, Scorer, ScoreSums, Terms

_TECHNIQUE = "likelihood ratios"
_ESTIMATES = 8
_BATCH = 1024
_MOST_BATCHES_AT_ONCE = 32  # whose paths are all held in memory
_AMPLE_HITS = 300  # effective ones
_STREAM = 1  # with the seed, a key that no row's hash gives


def scored_slopes(
    evaluator: Evaluator, variant: Variant, row: Row, parameters: Sequence[Neighbours]
) -> dict[str, Slope]:
    """By path, for those of the parameters that the row's method can score."""
    prepare = variant.family.methods[row.method].scorer
    near = {one.parameter.path: found for one in parameters if prepare and (found := one.at(STEP))}
    if not prepare or not near:
        return {}
    models = [one.build() for one in near.values()]
    try:
        scorer = prepare(variant.build(), models, row.measure, row.level or 0)
    except OutOfReach:
        return {}
    effort = Effort.like(variant, row, _ESTIMATES, sharers=2)  # a scored event is a slow one
    sums, is_late = _sampled(evaluator, variant, scorer, effort)
    paths = [list(near)[place] for place in scorer.served]
    status, note = ("budget", OUT_OF_TIME) if is_late else ("ok", "")
    if sums.effective_hits < _AMPLE_HITS / 10:
        note = note or "there were too few hits; raise replications"
        return dict.fromkeys(paths, Slope(None, _TECHNIQUE, "budget", note))
    margins = NormalDist().inv_cdf((1 + variant.confidence) / 2) * sums.errors
    return {
        path: Slope(Estimate(mean, mean - margin, mean + margin), _TECHNIQUE, status, note)
        for path, mean, margin in zip(paths, sums.means.tolist(), margins.tolist(), strict=True)
    }


def _sampled(
    evaluator: Evaluator, variant: Variant, scorer: Scorer, effort: Effort
) -> tuple[ScoreSums, bool]:
    """The sums, and whether time ran out."""

    def sample(first: int, count: int) -> Terms:
        stream = np.random.SeedSequence([_STREAM, variant.seed], spawn_key=(first,))
        return scorer.sample(stream, count)

    sums = ScoreSums(len(scorer.served))
    wanted = min(max(effort.first, _BATCH), effort.limit)
    while sums.paths < wanted:
        firsts = range(sums.paths, wanted, _BATCH)[:_MOST_BATCHES_AT_ONCE]
        batches = [(first, min(_BATCH, wanted - first)) for first in firsts]
        drawn = evaluator.map(sample, batches, "scoring paths")
        for terms in drawn:
            sums.add(terms)
        if len(drawn) < len(batches):
            return sums, True
        if sums.paths == wanted:
            is_in_doubt = sums.effective_hits < _AMPLE_HITS
            excess = math.inf if is_in_doubt else _error_over_aim(sums, effort)
            wanted += effort.more(sums.paths, excess, is_in_doubt)
    return sums, False


def _error_over_aim(sums: ScoreSums, effort: Effort) -> float:
    largest = float(abs(sums.means).max())
    return float(np.max(sums.errors / [effort.aim(mean, largest) for mean in sums.means]))
