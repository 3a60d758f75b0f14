"""The elasticity of any simulated row, by differences under common random numbers.

Four variants around the spec's own give a slope whose bias is of the fourth order in the step. In
each round all four draw the same numbers, and the rounds' scatter gives the slope's error.
"""

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.errors import ModelFault
from rare_sim.experiment import Variant
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.numerics.arrays import Floats
from rare_sim.results.effects import Estimate
from rare_sim.results.rows import Row
from rare_sim.runner.evaluation import Evaluator, OutOfBudget
from rare_sim.runner.sensitivity.effort import Effort
from rare_sim.runner.sensitivity.neighbours import (
    OUT_OF_TIME,
    STUCK,
    Neighbours,
    Slope,
    derivative_weights,
    edge_note,
)
from rare_sim.runner.verdict import doubt, is_hopeless
from rare_sim.sampling.intervals import student_quantile
from rare_sim.sampling.sampler import Sampler
from rare_sim.sampling.streams import CommonStream
from rare_sim.sampling.tally import Tally

_TECHNIQUE = "common random numbers"
_LONGEST_STEP = 0.125
_ESTIMATES = 3  # for each variant, were there no other parameter
_ROUNDS = 32  # in a stage, at least
_MOST_BEND = 4  # standard errors by which the cubic term may move the slope
_MOST_HALVINGS = 3


class _Sum(NamedTuple):
    """A weighted sum of the variants' log estimates."""

    value: float
    error: float


class _Rounds:
    """The tallies of several samplers, round by round."""

    def __init__(self, samplers: Sequence[Sampler], key: Sequence[int]) -> None:
        self._samplers = samplers
        self._key = key
        self._rounds: list[list[Tally]] = []
        self.totals = [Tally()] * len(samplers)

    def extend(self, evaluator: Evaluator, replications: int, activity: str) -> bool:
        """Returns whether there was time for all."""
        largest = min(sampler.estimator.batch_size for sampler in self._samplers)
        size = min(math.ceil(replications / _ROUNDS), largest)
        sizes = [min(size, replications - done) for done in range(0, replications, size)]
        drawn = evaluator.map(self._draw, list(enumerate(sizes, len(self._rounds))), activity)
        for tallies in drawn:
            self._rounds.append(tallies)
            self.totals = [total + one for total, one in zip(self.totals, tallies, strict=True)]
        return len(drawn) == len(sizes)

    def _draw(self, number: int, count: int) -> list[Tally]:
        # Each gets a stream of its own making, since spawning from one changes it.
        return [
            sampler.sample(CommonStream(self._key, spawn_key=(number,)), count)[0]
            for sampler in self._samplers
        ]

    @property
    def has_estimates(self) -> bool:
        return len(self._rounds) > 1 and all(total.total for total in self.totals)

    @property
    def freedom(self) -> int:
        """Rounds of unequal sizes count for fewer."""
        sizes = np.array([tallies[0].replications for tallies in self._rounds], float)
        return max(round(sizes.sum() ** 2 / (sizes @ sizes)) - 1, 1)

    def doubts(self) -> dict[str, bool]:
        """Why some estimates cannot be trusted, and for each reason whether more would not help."""
        found = {}
        for sampler, total in zip(self._samplers, self.totals, strict=True):
            (level,) = sampler.estimator.levels
            if reason := doubt(sampler.estimator, level, total):
                found[reason] = is_hopeless(sampler.estimator, level, total)
        return found

    def weighted(self, weights: Sequence[float]) -> _Sum:
        signs = [-1 if sampler.estimator.is_reciprocal else 1 for sampler in self._samplers]
        signed = np.multiply(weights, signs)
        residuals = sum(weight * self._residuals(leg) for leg, weight in enumerate(signed))
        variance = float(np.sum(np.square(residuals))) * (1 + 1 / self.freedom)
        # What was not seen cannot cancel: a heavy tail, or one path that parts from its twins.
        for weight, sampler, total in zip(signed, self._samplers, self.totals, strict=True):
            error = total.relative_error
            heavy_tail = sampler.estimator.relative_error(total) ** 2 - error**2
            one_path = max(error**2, error / math.sqrt(total.replications))
            variance += weight**2 * (heavy_tail + one_path**2)
        return _Sum(float(signed @ [total.log_mean for total in self.totals]), math.sqrt(variance))

    def _residuals(self, leg: int) -> Floats:
        """What each round adds to the error of one sampler's log estimate, to first order."""
        total = self.totals[leg]
        own = [tallies[leg] for tallies in self._rounds]
        weights = np.array([one.total * math.exp(one.log_scale - total.log_scale) for one in own])
        lengths = np.array([one.lengths if total.lengths else one.replications for one in own])
        residuals: Floats = weights / total.total - lengths / lengths.sum()
        return residuals


def paired_slope(
    evaluator: Evaluator,
    neighbours: Neighbours,
    row: Row,
    guess: float,
    largest: float,
    rivals: int,
) -> Slope:
    """`guess` is a rough size of this elasticity, and `largest` that of any parameter's.

    The work is divided among so many `rivals`, itself included.
    """
    sides = neighbours.sides()
    if not sides:
        return Slope(None, status="skipped", note=STUCK)
    multiples = [1, -1, 2, -2] if len(sides) == 2 else [sides[0] * n for n in range(4)]
    # Near instability the measure bends sharply, so the variants keep well away from it.
    step = min(_LONGEST_STEP, 1 / max(guess, 1)) / (1 if len(sides) == 2 else 2)
    step = neighbours.longest_step(sides, step, reach=2 * max(map(abs, multiples)))
    effort = Effort.like(neighbours.variant, row, _ESTIMATES / rivals, len(multiples) * rivals)
    slope = Slope(None, status="budget", note=OUT_OF_TIME)
    for attempt in range(_MOST_HALVINGS + 1):
        steps = [multiple * step / 2**attempt for multiple in multiples]
        try:
            samplers = _samplers(evaluator, [neighbours.at(x) for x in steps], row)
        except OutOfBudget:
            break
        except (OutOfReach, ModelFault, ArithmeticError) as reason:
            slope = Slope(None, status="skipped", note=f"at a value nearby, {reason}")
            continue
        path = zlib.crc32(neighbours.parameter.path.encode(errors="replace"))
        rounds = _Rounds(samplers, [path, neighbours.variant.seed, attempt])
        found, is_bent = _sampled(evaluator, neighbours, rounds, steps, effort, largest)
        slope = found if found.estimate or not slope.estimate else slope
        if not is_bent:
            break
    return slope._replace(note="; ".join(filter(None, [edge_note(sides), slope.note])))


def _samplers(evaluator: Evaluator, variants: Sequence[Variant | None], row: Row) -> list[Sampler]:
    """Those of the row's own method, for the same row of each variant."""

    def prepare(variant: Variant | None) -> Sampler:
        if variant is None:
            raise OutOfReach("the spec would be wrong")
        method = variant.family.methods[row.method]
        model = variant.build()
        (key,) = variant.keys_of(row.measure)
        certain = model.certainty(row.measure, key)
        if reason := certain.note if certain else method.refusal(model, row.measure, key):
            raise OutOfReach(reason)
        prepared = method.prepare(model, row.measure, [key])
        if isinstance(prepared, list):
            raise OutOfReach(prepared[0].note or "there is nothing to simulate")
        return prepared

    samplers = evaluator.map(prepare, [(variant,) for variant in variants], "preparing")
    if len(samplers) < len(variants):
        raise OutOfBudget
    return samplers


def _sampled(
    evaluator: Evaluator,
    neighbours: Neighbours,
    rounds: _Rounds,
    steps: Sequence[float],
    effort: Effort,
    largest: float,
) -> tuple[Slope, bool]:
    """The slope, and whether the measure bends too much over these steps to trust it."""
    weights = derivative_weights(steps)
    activity = f"differentiating by {neighbours.parameter.path}"
    stage = min(max(effort.first, _ROUNDS), effort.limit)
    is_on_time = True
    while stage and is_on_time:
        is_on_time = rounds.extend(evaluator, stage, activity)
        excess = math.inf
        if rounds.has_estimates:
            slope = rounds.weighted(weights)
            excess = slope.error / effort.aim(slope.value, largest)
        doubts = rounds.doubts()
        is_in_doubt = bool(doubts) and not any(doubts.values())
        stage = effort.more(rounds.totals[0].replications, excess, is_in_doubt)
    if not rounds.has_estimates:
        note = "a value nearby had no hits; raise replications" if is_on_time else OUT_OF_TIME
        return Slope(None, _TECHNIQUE, "no_hits" if is_on_time else "budget", note), False
    slope = rounds.weighted(weights)
    margin = slope.error * student_quantile(rounds.freedom, (1 + neighbours.variant.confidence) / 2)
    estimate = Estimate(slope.value, slope.value - margin, slope.value + margin)
    inner = 3 if 0 in steps else 2  # the steps of a formula of the second order
    cruder = derivative_weights(steps[:inner]) + [0.0] * (len(steps) - inner)
    bend = rounds.weighted(np.subtract(weights, cruder).tolist())
    if abs(bend.value) > _MOST_BEND * max(slope.error, bend.error):
        note = "the measure bends sharply or jumps near this value"
        return Slope(estimate, _TECHNIQUE, "unreliable", note), is_on_time
    if doubts:
        return Slope(estimate, _TECHNIQUE, "unreliable", f"nearby, {next(iter(doubts))}"), False
    if not is_on_time:
        return Slope(estimate, _TECHNIQUE, "budget", OUT_OF_TIME), False
    return Slope(estimate, _TECHNIQUE), False
