"""A control variate for `is`: the likelihood ratio at the end of a path, whose mean is 1.

Much of the variance is in whether a path overflows at all. A path that empties has a large ratio
and one that overflows a small one, so the ratios' sum tells how many emptied by mere chance.

For the ratio C and a coefficient b, each path counts b(C − 1) beside its weight.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rare_sim.models.modulated.kernels.overflow import Stepper, overflow_program
from rare_sim.models.modulated.tilt import TiltedQueue
from rare_sim.numerics.arrays import log_of
from rare_sim.sampling.lanes import run_lanes
from rare_sim.sampling.sampler import Sampler
from rare_sim.sampling.streams import pilot_stream
from rare_sim.sampling.tally import Tally

_WIDEST_LOG_RATIOS = 7  # beyond this range, rare states would carry the mean of the ratio
_PILOT_PATHS = 1024
_PILOT_HEIGHT = 6  # times 1 / θ; a path that gets so high hardly ever empties
_FEWEST_PILOT_HITS = 100
_FEWEST_PATHS = 256  # in a batch; with fewer, the correction could outweigh the hits
_MOST_INFLUENCE = 4  # of one path through the control, in hits of the mean weight
_CAUTION = 0.8  # of the best coefficient, so that rare states never carry all the variance left
_LEAST_SAVING = 0.15  # of the variance


def log_control_coefficients(
    stepper: Stepper, tilt: TiltedQueue, goals: Sequence[float]
) -> list[float]:
    """log b for each goal, by a pilot with a fixed seed. It is empty if no control would pay."""
    queue = tilt.queue
    log_harmonics = [component.chain.log_harmonic for component in queue.components]
    log_range = queue.counts @ [np.ptp(vector) for vector in log_harmonics]
    height = _PILOT_HEIGHT / tilt.theta
    is_plain = not (queue.weighs_start or queue.has_general_service)
    if not (is_plain and 0 < log_range < _WIDEST_LOG_RATIOS and queue.start_level < height):
        return []
    log_least = queue.counts @ [vector.min() for vector in log_harmonics]
    largest_ratio = math.exp(tilt.log_factor(0) - log_least)
    near_goals = [min(goal, math.ceil(queue.start_level + height)) for goal in goals]
    program = overflow_program(stepper, tilt, near_goals, sums_misses=True)
    factors = [tilt.log_factor(goal) for goal in near_goals]
    pilots = _with_ratios(run_lanes(program, factors, pilot_stream(), _PILOT_PATHS))
    coefficients = np.array([_coefficient(pilot, largest_ratio) for pilot in pilots])
    log_decays = tilt.theta * np.subtract(goals, near_goals)
    log_means = np.array([pilot.log_mean for pilot in pilots]) - log_decays
    return list(log_of(coefficients) + log_means) if coefficients.any() else []


def controlled(sampler: Sampler, log_coefficients: Sequence[float]) -> Sampler:
    """The sampler with its control. Its program must sum the misses."""

    def sample(stream: np.random.SeedSequence, count: int) -> list[Tally]:
        tallies = _with_ratios(sampler.sample(stream, count))
        return list(map(_corrected, tallies, log_coefficients))

    return Sampler(sampler.estimator, sample)


def _with_ratios(tallies: Sequence[Tally]) -> list[Tally]:
    """Tallies whose `lengths` are the ratios of all paths.

    The kernel has summed those of the paths that emptied on their way to each level from the last.
    A hit's ratio is its weight.
    """
    misses = np.cumsum([tally.lengths for tally in tallies]).tolist()
    miss_squares = np.cumsum([tally.length_squares for tally in tallies]).tolist()
    completed = []
    for tally, missed, missed_squares in zip(tallies, misses, miss_squares, strict=True):
        unit = math.exp(tally.log_scale)
        lengths = missed + unit * tally.total
        squares = missed_squares + unit**2 * tally.squares
        products = unit * tally.squares
        completed.append(replace(tally, lengths=lengths, length_squares=squares, products=products))
    return completed


def _coefficient(pilot: Tally, largest_ratio: float) -> float:
    """b over the mean weight, by the regression of the weights on the ratios; 0 if it is no use."""
    if pilot.hits < _FEWEST_PILOT_HITS or pilot.hits == pilot.replications:
        return 0.0
    paths = pilot.replications
    mean = pilot.lengths / paths
    variance = pilot.length_squares / paths - mean**2
    covariance = pilot.products / pilot.total - mean
    limit = _MOST_INFLUENCE * paths / pilot.hits / largest_ratio
    coefficient = min(-_CAUTION * covariance / variance, limit)
    saving = -coefficient * (2 * covariance + coefficient * variance)
    pays = coefficient > 0 and saving > _LEAST_SAVING * (paths / pilot.effective_hits - 1)
    return coefficient if pays else 0.0


def _corrected(tally: Tally, log_coefficient: float) -> Tally:
    """The tally with b(C − 1) added to each path's weight, and no more lengths."""
    plain = replace(tally, lengths=0.0, length_squares=0.0, products=0.0)
    if not tally.hits or tally.replications < _FEWEST_PATHS:
        return plain
    coefficient = math.exp(log_coefficient - tally.log_scale)
    deviations = tally.lengths - tally.replications
    squared_deviations = tally.length_squares - 2 * tally.lengths + tally.replications
    more_squares = 2 * (tally.products - tally.total) + coefficient * squared_deviations
    return replace(
        plain,
        total=tally.total + coefficient * deviations,
        squares=tally.squares + coefficient * more_squares,
    )
