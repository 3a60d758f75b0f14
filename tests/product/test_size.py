import json
import math
import statistics

import numpy as np
import pytest
from helpers import SMALL, approx, breaking, on_off, rows, spec
from sources import machines

import rare_sim
from rare_sim.numerics.boundary import Excess, Search

SINGLE = {"sources": [{"rate": 0.8}], "server": {"rate": 1}}


def size(given, target, vary=None):
    (found,) = rare_sim.size(given, target, vary=vary)
    return found


@pytest.mark.parametrize("target", [0.9, 1e-3, 1e-9, 1e-300])
def test_the_level_of_a_geometric_tail_takes_few_evaluations(target):
    found = size(spec("mmpp", SINGLE, None, measures="tail"), target)
    assert (found.value, found.bound) == (math.ceil(math.log(target, 0.8)), "least")
    assert found.evaluations <= 4


def test_the_least_service_rate_from_an_unstable_start():
    given = spec("mmpp", SINGLE | {"server": {"rate": 0.01}}, 30, measures="tail")
    found = size(given, 1e-6, "parameters.server.rate")
    assert found.value == approx(0.8 * 1e6 ** (1 / 30), rel=1e-9)
    assert found.row.estimate <= 1e-6


def test_the_most_sources():
    given = spec("mmpp", {"sources": [{"rate": 0.01}], "server": {"rate": 1}}, 20, measures="tail")
    found = size(given, 1e-5, "parameters.sources.1.count")
    assert (found.value, found.bound) == (math.floor(100 * 1e-5 ** (1 / 20)), "most")


SERVED = {"arrival_rate": 3, "server": breaking(4, 0.1, 2), "capacity": 10, "horizon": 20}


@pytest.mark.parametrize(
    ("model", "parameters", "measure", "target", "worse"),
    [
        ("fluid", SMALL, "overflow", 1e-12, -1e-6),
        ("tandem", {"arrival_rate": 1, "service_rates": [3, 2]}, "overflow", 1e-9, -1),
        ("gaussian", {"mean_rate": 0.8, "service_rate": 1}, "loss", 1e-9, -1e-6),
        ("performability", SERVED, "at_least", 1e-9, -1),
        ("performability", SERVED, "at_most", 1e-4, 1),
        ("finite_source", machines((30, 0.01, 1)), "mean_time_to_level", 1e9, -1),
    ],
)
def test_the_level_meets_the_target_and_its_neighbour_does_not(
    model, parameters, measure, target, worse
):
    level = size(spec(model, parameters, None, measures=measure), target).value
    good, bad = (
        row.estimate for row in rows(model, parameters, [level, level + worse], measures=measure)
    )
    assert good >= target > bad if measure.startswith("mean") else good <= target * (1 + 1e-9) < bad


def test_a_measure_without_a_level_needs_a_parameter():
    given = spec("finite_source", machines((1, 1, 1)), None, measures="utilization")
    assert size(given, 0.2, "parameters.sources.1.service_rate").value == approx(4)
    with pytest.raises(rare_sim.SpecError, match="utilization has no level"):
        size(given, 0.2)


@pytest.mark.parametrize("model", ["fluid", "mmpp"])
def test_a_simulated_answer_has_a_range(model):
    truth = size(spec(model, SMALL, None, measures="loss"), 1e-9).value
    found = size(spec(model, SMALL, None, "is", measures="loss", confidence=0.9999), 1e-9)
    assert found.status == "ok"
    assert 0.95 * truth < found.low <= truth <= found.high < 1.05 * truth


@pytest.mark.parametrize("is_whole", [False, True])
def test_ranges_cover_the_root_of_a_noisy_curve(is_whole):
    generator, covered = np.random.default_rng(1), []

    def noisy(x):
        value = math.sqrt(root) - math.sqrt(x) + generator.normal(0, 0.02)
        return Excess(value, 0.02, value - 1.96 * 0.02, value + 1.96 * 0.02)

    for root in np.exp(generator.uniform(2, 12, 2000)).tolist():
        _, low, high = Search(noisy, is_whole).find(100)
        covered.append(low <= (math.ceil(root) if is_whole else root) <= high)
    assert 0.93 < statistics.mean(covered) < 0.99


@pytest.mark.parametrize("method", ["exact", "is"])
def test_breakdowns_put_a_floor_under_the_tail(method):
    parameters = {"sources": [on_off(2, 1, 2, 3)], "server": breaking(8, 0.1, 1)}
    found = size(
        spec("fluid", parameters, 5, method, measures="tail"), 1e-6, "parameters.server.rate"
    )
    assert (found.value, found.status) == (None, "unreachable")
    assert "levels off" in found.note
    assert "while it is down" in found.note


def test_no_buffer_holds_an_overload_and_any_holds_an_underload():
    found = size(spec("mmpp", SINGLE | {"server": {"rate": 0.5}}, None, measures="loss"), 1e-3)
    assert (found.value, found.status) == (None, "unreachable")
    assert "levels off near 0.38; the load is 1.6" in found.note
    assert size(spec("fluid", SINGLE, None, measures="loss"), 1e-3).status == "always_met"
    assert size(
        spec("mmpp", SINGLE | {"server": {"rate": 0.5}}, None, measures="tail"), 0.1
    ).note.count("unstable")


def test_the_command(cli):
    cases = "cases={slow: {parameters.server.rate: 12}, fast: {}}"
    outcome = cli("size", "router_buffer", "--target", "1e-9", "--set", cases, "--format", "json")
    slow, fast = json.loads(outcome.stdout)
    assert (slow["case"], slow["method"], slow["status"]) == ("slow", "exact", "ok")
    assert slow["value"] > fast["value"]
    for arguments, message in [
        ("--target 0", "give a positive number"),
        ("--target 1e-9 --vary parameters.server.rat", "did you mean 'parameters.server.rate'"),
    ]:
        outcome = cli("size", "router_buffer", *arguments.split())
        assert outcome.exit_code == 2
        assert message in outcome.stderr
