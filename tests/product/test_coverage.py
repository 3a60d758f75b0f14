"""Long statistical checks of the families that share one kind of check, for `make verify`."""

import numpy as np
import pytest
from chains import MEASURES, random_chain, random_repairable
from coverage_check import assert_coverage
from random_models import random_outages, random_steady
from sources import DISCIPLINES, MEANS, machines, random_system
from tails import random_gaussian, random_served

pytestmark = pytest.mark.verify


@pytest.mark.parametrize("method", ["is", "guided", "standard"])
def test_performability(method):
    def task(seed):
        return "performability", *random_served(seed, spread=1 + 3 * (seed % 2))

    assert_coverage(task, method)


@pytest.mark.parametrize("method", ["is", "standard"])
def test_gaussian(method):
    assert_coverage(lambda seed: ("gaussian", *random_gaussian(seed)), method)


def test_finite_source_standard():
    def task(seed):
        measure = [*MEANS, "mean_time_to_level"][seed % 7]
        return "finite_source", random_system(seed), measure, 2

    assert_coverage(task, "standard")


def test_finite_source_is():
    """Half have environments or Coxian times, and the others more sources, all different."""

    def task(seed):
        generator = np.random.default_rng([seed, 1])
        fast, speed = ["service", "request"][seed % 2], 10 ** generator.uniform(0.5, 5)
        parameters = random_system(seed, **{fast: speed})
        if seed % 4 < 2:
            rates = np.exp(generator.uniform(-1, 1, (5, 2))) * [speed ** (seed % 2 * 2 - 1), 1]
            parameters = machines(*((1, *pair) for pair in rates.tolist()), **DISCIPLINES[seed % 5])
        size = sum(source["count"] for source in parameters["sources"])
        measure = "mean_busy_period" if seed % 2 else "mean_time_to_level"
        return "finite_source", parameters, measure, size

    assert_coverage(task, "is")


@pytest.mark.parametrize("method", ["is", "standard"])
@pytest.mark.parametrize("spread", [1, 5], ids=["mild", "stiff"])
def test_tail_and_loss(spread, method):
    def task(seed):
        return *random_steady(seed, spread), ["tail", "loss"][seed // 2 % 2], [3, 10][seed // 4 % 2]

    assert_coverage(task, method)


def test_tail_and_loss_with_rare_outages():
    assert_coverage(random_outages, "is")


@pytest.mark.parametrize("method", ["splitting", "cross_entropy", "standard"])
def test_markov(method):
    def task(seed):
        parameters, level = random_repairable(seed) if seed % 3 == 0 else random_chain(seed)
        return "markov", parameters, MEASURES[seed % (2 if method == "cross_entropy" else 4)], level

    assert_coverage(task, method, models=600)
