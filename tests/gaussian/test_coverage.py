"""Long statistical checks, for `make verify`."""

import math

import numpy as np
import pytest
from coverage_check import assert_coverage
from scipy.special import logsumexp
from tails import gaussian, random_gaussian

pytestmark = pytest.mark.verify


@pytest.mark.parametrize("method", ["is", "standard"])
def test_gaussian(method):
    most_flagged = 0.05 if method == "is" else 0.45
    assert_coverage(lambda seed: ("gaussian", *random_gaussian(seed)), method, most_flagged)


def random_fractional(seed):
    random = np.random.default_rng([seed, 2])
    hurst, horizon = random.uniform(0.3, 0.9), int(random.integers(5, 41))
    parameters = gaussian(1, random.uniform(1.2, 2.5), hurst=hurst, horizon=horizon)
    return "gaussian", parameters, "tail", random.uniform(0.5, 8)


def log10_fractional_tail(seed, paths=400_000):
    """By Cholesky paths, shifted to meet the level at one step. Its error is about 0.3%."""
    _, parameters, _, level = random_fractional(seed)
    times, power = np.arange(1.0, parameters["horizon"] + 1), 2 * parameters["hurst"]
    covariance = (times**power + times[:, None] ** power - abs(times - times[:, None]) ** power) / 2
    barrier = level + (parameters["service_rate"] - 1) * times
    tilts, random = barrier / times**power, np.random.default_rng(seed)
    log_chances = -tilts * barrier / 2 - logsumexp(-tilts * barrier / 2)
    steps = random.choice(len(times), paths, p=np.exp(log_chances))
    noise = random.standard_normal((paths, len(times))) @ np.linalg.cholesky(covariance).T
    inputs = noise + tilts[steps, None] * covariance[steps]
    hits = inputs[(inputs >= barrier).any(axis=1)]
    log_densities = logsumexp(log_chances + tilts * (hits - barrier / 2), axis=1)
    return float(logsumexp(-log_densities) - math.log(paths)) / math.log(10)


def test_fractional_input():
    """The reference's own error costs a point or so of the coverage of the longest runs."""
    assert_coverage(random_fractional, "is", 0.05, models=300, truth=log10_fractional_tail)
