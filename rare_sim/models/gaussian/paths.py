"""Samplers that take whole paths of noise, and so suit fractional input too."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rare_sim.models.contract import Cancelled, OutOfReach, Sampler
from rare_sim.models.gaussian.noise import Noise
from rare_sim.models.gaussian.walk import TRUNCATION, Walk
from rare_sim.numerics.arrays import Floats, Integers, log_sum
from rare_sim.numerics.jit import kernel
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import Sums, add_weight, as_tallies, empty_sums

MOST_STEPS = 2**22
_BATCH_VALUES = 2**21
_STRATA = 8
_WARM_UP, _MEASURED = 8, 24  # times that the walk takes to cross the buffer


class PathSampler(Sampler):
    """A replication is one path. `_log_weights` gives those of some paths, with −∞ for a miss."""

    def __init__(self, walk: Walk, level: float, steps: float, remedy: str) -> None:
        if steps > MOST_STEPS:
            raise OutOfReach(f"a path would have over {MOST_STEPS:,} steps; {remedy}")
        self.levels: Sequence[float] = [level]
        self.is_weighted, self.note, self.advice = True, "", ""
        self._walk, self._height, self._steps = walk, level / walk.unit, int(steps)
        self._noise = Noise(walk.hurst, self._steps)
        self.batch_size = max(min(_BATCH_VALUES // self._noise.size, 2**16), 1)

    def sample(
        self, stream: np.random.SeedSequence, count: int, is_cancelled: Callable[[], bool]
    ) -> list[Tally]:
        sums, generator = empty_sums(1), np.random.Generator(np.random.PCG64(stream).jumped())
        sums["events"] = count * self._steps
        for paths in self._noise.chunks(stream, count):
            if is_cancelled():
                raise Cancelled
            _add_weights(sums, self._log_weights(paths, generator))
        return as_tallies(sums, count)

    def compiled(self) -> Self:
        """Take one path, so that compiling is not charged to a row's time."""
        self.sample(np.random.SeedSequence(0), 1, lambda: False)
        return self

    def _log_weights(self, paths: Floats, generator: np.random.Generator) -> Floats:
        raise NotImplementedError


class PlainTail(PathSampler):
    def __init__(self, walk: Walk, level: float) -> None:
        steps = walk.enough_steps(level / walk.unit)
        super().__init__(walk, level, steps, "give a shorter horizon or a longer step")
        self.is_weighted, self.advice = False, "use method is"
        if steps < walk.steps:
            self.note = f"paths are cut off where the rest adds at most {TRUNCATION:.2%}"

    def _log_weights(self, paths: Floats, generator: np.random.Generator) -> Floats:
        peaks = (paths + self._walk.drift).cumsum(axis=1).max(axis=1)
        return np.where(peaks >= self._height, 0.0, -np.inf)


class ConditionedTail(PlainTail):
    """Pick a step by its chance of being above the level, and condition the path on that.

    The weight is the sum of those chances over the number of steps that are above. It is at most
    the union bound, so its relative error grows only with the number of steps. Each path is
    averaged over several overshoots.
    """

    def __init__(self, walk: Walk, level: float) -> None:
        super().__init__(walk, level)
        self.is_weighted, self.advice = True, "use method standard if the level is not rare"
        steps = np.arange(self._steps + 1.0)
        self._variances = steps ** (2 * walk.hurst)
        self._log_chances = log_ndtr(-walk.scores(self._height, steps[1:]))
        self._log_total = log_sum(self._log_chances)
        self._cumulative = np.exp(self._log_chances - self._log_total).cumsum()

    def _log_weights(self, paths: Floats, generator: np.random.Generator) -> Floats:
        count = len(paths)
        chosen = np.searchsorted(self._cumulative, generator.random(count) * self._cumulative[-1])
        # The overshoot's quantiles are squares, since the small ones give the large weights.
        roots = (np.arange(1, _STRATA + 1) - generator.random((count, 1))) / _STRATA
        scores = -ndtri_exp(self._log_chances[chosen, None] + np.log1p(-(roots**2) * (1 - 1e-16)))
        above, slopes = np.empty_like(scores), np.empty(self._steps)
        walk = self._variances, self._walk.drift, self._height
        _count_above(paths, chosen, scores, *walk, slopes, above)
        log_weights: Floats = self._log_total + np.log((2 * roots / above).mean(axis=1))
        return log_weights


class BatchMeans(PathSampler):
    """The loss over batches that are independent, each with a warm-up of its own.

    With long-range dependence, consecutive batches of one run stay correlated however long they
    are, and their interval is too narrow.
    """

    def __init__(self, walk: Walk, level: float) -> None:
        height = level / walk.unit
        log_crossing = math.log(height) / walk.hurst
        if walk.drift:
            log_crossing = min(log_crossing, math.log(height / abs(walk.drift)))
        crossing = max(math.ceil(math.exp(min(log_crossing, 50))), 8)
        super().__init__(walk, level, (_WARM_UP + _MEASURED) * crossing, "give a longer step")
        self._warm_up, self.has_light_tails = _WARM_UP * crossing, True
        self.note = "batch means: a replication is an independent batch"

    def _log_weights(self, paths: Floats, generator: np.random.Generator) -> Floats:
        lost = np.empty(len(paths))
        _lose(paths, self._walk.drift, self._height, self._warm_up, lost)
        with np.errstate(divide="ignore"):
            return np.log(lost / (self._walk.arriving * (self._steps - self._warm_up)))


@kernel
def _add_weights(sums: Sums, log_weights: Floats) -> None:
    for log_weight in log_weights:
        if log_weight > -math.inf:
            add_weight(sums[0], log_weight)


@kernel
def _count_above(
    paths: Floats,
    chosen: Integers,
    scores: Floats,
    variances: Floats,
    drift: float,
    height: float,
    slopes: Floats,
    above: Floats,
) -> None:
    """Move each path, by regression, so that its chosen step has each of the given scores."""
    for row in range(len(paths)):
        path, step, total = paths[row], chosen[row], 0.0
        for index in range(len(path)):
            total += path[index]
            path[index] = total
        variance = variances[step + 1]
        own_score = path[step] / math.sqrt(variance)
        for index in range(len(path)):
            shared = variances[np.uint64(index + 1)] - variances[np.uint64(abs(index - step))]
            slopes[index] = (shared + variance) * (0.5 / math.sqrt(variance))
            path[index] += drift * (index + 1) - slopes[index] * own_score - height
        path[step] = math.inf  # whatever rounding says
        for stratum in range(scores.shape[1]):
            score, count = scores[row, stratum], 0
            for index in range(len(path)):
                count += path[index] + slopes[index] * score >= 0
            above[row, stratum] = count


@kernel
def _lose(paths: Floats, drift: float, height: float, warm_up: int, lost: Floats) -> None:
    for row in range(len(paths)):
        content, total = height if drift > 0 else 0.0, 0.0
        for step in range(paths.shape[1]):
            free = max(content + (drift + paths[row, step]), 0.0)
            content = min(free, height)
            total += (free - content) * (step >= warm_up)
        lost[row] = total
