"""`guided` by climbs under a learned value function, on networks without a product form."""

import math

import large_models
import numpy as np
import pytest
from chains import step
from helpers import approx, assert_right, built, rows, slow

from rare_sim.models.interface.contract import QUICK
from rare_sim.models.markov.exact import solver
from rare_sim.models.markov.guided import sampler
from rare_sim.models.markov.guided.change_of_measure import ChangeOfMeasure
from rare_sim.models.markov.guided.climbs.residuals import Stretches, residual_gradients, residuals
from rare_sim.models.markov.guided.climbs.value_function import first_guess
from rare_sim.models.markov.guided.excursions import Excursions, with_alternatives
from rare_sim.models.markov.model import Question

# Batches come to a server that slows down. What overflows the second queue is lost.
NETWORK = {
    "variables": {"a": 0, "b": 0, "lost": 0},
    "transitions": [
        step("true", 0.6, a="a + 1"),
        step("true", 0.2, a="a + 2"),
        step("a > 0", "1.7 if b < 4 else 1.5", a="a - 1", b="min(b + 1, 9)", lost="b == 9"),
        step("b > 0", "0.7 * min(b, 2)", b="b - 1", lost=0),
    ],
    "target": "a + b >= level",
    "stop": "a + b == 0",
}


@pytest.fixture
def only_climbs(monkeypatch):
    monkeypatch.setattr(sampler, "_LONG_CYCLE", 0)
    monkeypatch.setattr(sampler, "_by_excursions", lambda *_: pytest.fail("climbs did not serve"))


@pytest.mark.parametrize("measure", ["overflow", "stationary", slow("mean_time")])
@pytest.mark.parametrize("level", [slow(14), 40])
def test_climbs_agree_with_exact(only_climbs, measure, level):
    """At the lower level, plain cycles hit the target too."""
    keys = {"measures": measure, "relative_error": 0.02}
    exact, row = rows("markov", NETWORK, level, ["exact", "guided"], **keys)
    assert_right(row, exact.log10_estimate)


@pytest.mark.verify
@pytest.mark.parametrize("seed", range(8))
def test_climbs_on_random_networks(only_climbs, seed):
    task = large_models.irregular_network(seed)
    (row,) = rows("markov", task.parameters, task.level, "guided", measures=task.measure)
    assert_right(row, task.truth())


@pytest.mark.verify
@pytest.mark.parametrize("seed", [2145, 2201])
def test_climbs_find_a_light_queue_behind_busier_ones(only_climbs, seed):
    """The first fits lead the climbs along other queues, where they never arrive."""
    task = large_models.queueing_network(seed)
    keys = {"measures": task.measure, "relative_error": 0.02}
    (row,) = rows("markov", task.parameters, task.level, "guided", **keys)
    assert_right(row, task.truth())


def test_a_rare_stop_is_left_to_excursions(monkeypatch):
    """It is the likeliest cause of the overflow, but no climb would find that out."""
    monkeypatch.setattr(sampler, "_LONG_CYCLE", 0)
    transitions = [
        step("true", 1, q="q + 1"),
        step("on and q > 0", 3, q="q - 1"),
        step("on and q > 0", 1e-12, on=0),
        step("not on", 0.02, on=1),
    ]
    parameters = {"variables": {"q": 0, "on": 1}, "transitions": transitions}
    parameters |= {"target": "q >= level", "stop": "q == 0"}
    exact, row = rows("markov", parameters, 40, ["exact", "guided"], relative_error=0.02)
    assert_right(row, exact.log10_estimate)


def test_the_residuals_gradients_match_their_differences():
    chain = built("markov", NETWORK).question("overflow", 40).chain
    chain = with_alternatives(chain, [chain.structure.target])
    change = ChangeOfMeasure.original(len(chain.structure.rules), 3)
    excursions = Excursions(chain, "overflow", chain.start, chain.start, change)
    random = np.random.default_rng(1)
    states = random.integers(0, [[30], [10], [2]], (70, 3, 16)).astype(np.float32)
    stretches = Stretches(40.0, states, random.integers(1, 17, 70))
    firsts = states[:, :, 0].astype(float)
    value = first_guess(chain.start, firsts, firsts[:, :2].sum(axis=1), random)
    value = value._replace(heights=random.normal(0, 0.5, len(value.heights)))
    move = random.normal(0, 1e-4, len(value.parameters))
    above, below = (
        residuals(excursions, value.with_parameters(value.parameters + sign * move), stretches)
        for sign in (1, -1)
    )
    by_gradients = 2 * move @ residual_gradients(excursions, value, stretches)
    assert by_gradients == approx(above - below, abs=0.02 * abs(above - below).max())


def test_auto_solves_no_large_truncation_of_six_queues(monkeypatch):
    """None of them could be right to nine digits."""
    sizes = []
    value = Question.value

    def recorded(question, chain, space, seconds):
        sizes.append(len(space.kinds))
        return value(question, chain, space, seconds)

    monkeypatch.setattr(Question, "value", recorded)
    task = large_models.queueing_network(2012)
    model = built("markov", task.parameters)
    assert solver.seconds(model, task.measure, task.level, QUICK) == math.inf
    assert max(sizes) < 10_000
