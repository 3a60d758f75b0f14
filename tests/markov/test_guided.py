import math

import large_models
import pytest
from chains import MEASURES, random_chain, random_repairable, step
from helpers import assert_right, rows, slow
from scipy.stats import binom


def assert_agree(parameters, level, measures):
    keys = {"measures": measures, "relative_error": 0.02}
    found = rows("markov", parameters, level, ["exact", "guided"], **keys)
    for exact, row in zip(found[::2], found[1::2], strict=True):
        assert_right(row, exact.log10_estimate)


@pytest.mark.parametrize("seed", [0, slow(1)])
def test_all_measures_on_random_chains(seed):
    assert_agree(*random_chain(seed), MEASURES)
    assert_agree(*random_repairable(seed), MEASURES)


@pytest.mark.verify
@pytest.mark.parametrize(
    ("kind", "seed"), [("disk_groups", 29), ("k_out_of_n", 9), ("queueing_network", 4)]
)
def test_auto_on_models_beyond_exact(kind, seed):
    task = getattr(large_models, kind)(seed)
    (row,) = rows("markov", task.parameters, task.level, "auto", measures=task.measure)
    assert row.method == "guided"
    assert_right(row, task.truth())


def test_parts_that_are_never_repaired():
    fails = step("down < 30", "(30 - down) * 1e-7", down="down + 1")
    parameters = {
        "variables": {"down": 0},
        "transitions": [fails, step("true", 1e-9)],
        "target": "down >= level",
        "horizon": 8760,
    }
    (row,) = rows("markov", parameters, 6, "guided", measures="within")
    assert_right(row, math.log10(binom.sf(5, 30, -math.expm1(-8760e-7))))


def test_a_horizon_too_short_for_the_usual_way():
    transitions = [step("true", 1, q="q + 1"), step("q > 0", 2, q="q - 1")]
    parameters = {"variables": {"q": 3}, "transitions": transitions, "target": "q >= level"}
    assert_agree(parameters | {"horizon": 12}, 40, "within")


def test_a_rare_stop_that_takes_most_of_the_time():
    transitions = [
        step("on and q < level", 1e-3, q="q + 1"),
        step("on and q > 0", 1, q="q - 1"),
        step("on and q == 0", 1e-12, on=0),
        step("not on", 1e-13, on=1),
    ]
    parameters = {"variables": {"q": 0, "on": 1}, "transitions": transitions}
    assert_agree(parameters | {"target": "q >= level"}, 4, ["stationary", "mean_time"])


def test_an_alternative_that_cannot_happen():
    transitions = [
        *(step(f"{x} < {most}", 0.01, **{x: f"{x} + 1"}) for x, most in (("a", 9), ("b", 2))),
        *(step(f"{x} > 0", 1, **{x: f"{x} - 1"}) for x in "ab"),
    ]
    parameters = {"variables": {"a": 0, "b": 0}, "transitions": transitions}
    parameters["target"] = "max(a, b) >= level"
    (row,) = rows("markov", parameters, 9, "guided", measures="stationary")
    assert_right(row, math.log10(0.01**9 * 0.99))
    assert "no trial run reached 1 of the target's 2 alternatives" in row.note


def test_a_fault_names_the_transition_and_the_state():
    transitions = [step("true", 1, q="q + 1"), step("q > 0", "5 - q", q="q - 1")]
    parameters = {"variables": {"q": 1}, "transitions": transitions, "stop": "q == 0"}
    (row,) = rows("markov", parameters | {"target": "q >= level"}, 9, "guided")
    assert "transitions.2: in the state q = 6, the rate is negative" in row.note
