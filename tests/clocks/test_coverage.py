"""How often models with clocks get an answer, and how often it is right. For `make verify`."""

import clocked
import numpy as np
import pytest
from answering import expect_aim, outcome, summary
from coverage_check import assert_coverage

pytestmark = pytest.mark.verify

MODELS_OF_A_KIND = 30


def test_auto_answers_models_with_clocks():
    everything = []
    for kind in clocked.KINDS:
        outcomes = []
        for seed in range(1000, 1000 + MODELS_OF_A_KIND):
            task = kind(seed)
            outcomes.append(
                outcome("markov", task.parameters, task.measure, task.level, task.log10, seed)
            )
        summary(kind.__name__, outcomes)
        everything += outcomes
    found = summary("all", everything)
    assert found.answered >= 0.98
    assert found.covered >= 0.93
    assert found.worst_error < 5
    assert found.ninth_decile_seconds < 5
    expect_aim("the median time", found.median_seconds < 0.5)


def fixed_service(seed):
    """A split has no clock to redraw here but the arrivals'."""
    generator = np.random.default_rng(seed)
    parameters = clocked.one_server(generator.uniform(0.3, 0.8), 1, first=1, stop="jobs == 0")
    measure = str(generator.choice(["overflow", "stationary", "mean_time"]))
    return "markov", parameters, measure, int(generator.integers(5, 12))


@pytest.mark.parametrize("method", ["splitting", "guided"])
def test_coverage_with_a_fixed_delay(method):
    budgets = {"long": {"relative_error": 0.03}}
    assert_coverage(fixed_service, method, 0.1, models=150, fewest_rows=450, budgets=budgets)
