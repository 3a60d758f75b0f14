"""Targets that can be reached in several ways."""

import numpy as np
import pytest
from chains import MEASURES, log10_truth, random_repairable, step
from helpers import assert_right, rows

import rare_sim
from rare_sim.models.markov.chain import Chain
from rare_sim.models.markov.parameters import MarkovParameters
from rare_sim.models.markov.paths import plain_paths
from rare_sim.models.markov.routes import routes
from rare_sim.models.markov.splitting import split_paths


def walks(target):
    steps = [
        step("x < 9", 1, x="x + 1"),
        step("x > -9", "1.2 + x / 3 * (x > 0)", x="x - 1"),
        step("y < 9", 0.7, y="y + 1"),
        step("y > 0", 2, y="y - 1"),
    ]
    model = {"variables": {"x": 0, "y": 1}, "transitions": steps, "target": target}
    return model | {"constants": {}, "stop": "y == 0", "horizon": 2}


@pytest.mark.parametrize(
    ("target", "count"),
    [
        ("x + y >= level", 1),
        ("min(x, y) >= level", 1),
        ("x >= level or y >= level", 2),
        ("level < max(x, y, x + y - 1)", 3),
        ("max(x, y) == level", 2),
        ("abs(x) >= level", 2),
        ("not (x < level and y < level)", 2),
        ("not min(-x, -y) > -level", 2),
        ("(x > 2 or x < -2) and (y > 1 or x * x > 10)", 4),
    ],
)
def test_every_hit_counts_once(target, count):
    parameters = walks(target)
    assert len(routes(MarkovParameters.model_validate(parameters).structure())) == count
    (row,) = rows("markov", parameters, 4, "splitting", measures="within", relative_error=0.02)
    assert_right(row, log10_truth(parameters, "within", 4))


@pytest.mark.parametrize("level", [4, 5])
@pytest.mark.parametrize(
    ("method", "measure"), [("cross_entropy", "within"), ("splitting", "mean_time")]
)
def test_the_lesser_cause_of_failure_is_not_missed(method, measure, level):
    parameters = rare_sim.load("storage_cluster").resolved["parameters"] | {"horizon": 24}
    (row,) = rows("markov", parameters, level, method, measures=measure, relative_error=0.005)
    assert_right(row, log10_truth(parameters | {"stop": 0}, measure, level))


@pytest.mark.parametrize(("seed", "measure"), list(enumerate(MEASURES)))
def test_repairable_systems(seed, measure):
    parameters, level = random_repairable(seed)
    (row,) = rows("markov", parameters, level, "splitting", measures=measure, relative_error=0.03)
    assert_right(row, log10_truth(parameters, measure, level))


def test_an_alternative_that_was_never_reached_is_told():
    (row,) = rows("markov", walks("y > level or x > 20"), 5, "cross_entropy")
    assert "no pilot reached 1 of the target's 2 alternatives" in row.note


def test_too_many_alternatives_are_flagged():
    target = " and ".join(["(y > level or x > level)"] * 7)
    (row,) = rows("markov", walks(target), 5, "cross_entropy", replications=5000)
    assert row.status == "unreliable"
    assert "over 64 alternatives" in row.note


def test_a_steep_step_gets_as_many_thresholds_as_it_has_halvings():
    steps = [step("q < level", 1, q="q + 1"), step("q > 0", 31, q="q - 1")]
    queue = {"variables": {"q": 0}, "transitions": steps, "target": "q == level"}
    chain = Chain(MarkovParameters.model_validate(queue).structure(), np.array([8.0]), 0)
    thresholds = split_paths(plain_paths(chain, "mean_time"), None).thresholds
    _, counts = np.unique(thresholds, return_counts=True)
    assert counts[:5].tolist() == pytest.approx([np.log2(31)] * 5, abs=1.1)
