import json
import math
import re
import statistics
from pathlib import Path

import numpy as np
import pytest
from chains import step
from helpers import SMALL, approx, breaking, on_off, rows, slow, spec
from scipy import stats
from sources import machines

import rare_sim
from rare_sim.numerics.boundary import Excess, Search
from rare_sim.spec.examples import bundled
from rare_sim.spec.varied import VariedParameter

SINGLE = {"sources": [{"rate": 0.8}], "server": {"rate": 1}}
SLOW_EXAMPLES = ("voice_calls", "request_log", "latency_target", "performability_tails")


def size(given, target, vary=None):
    (found,) = rare_sim.size(given, target, vary=vary)
    return found


@pytest.mark.parametrize("target", [0.9, 1e-3, 1e-9, 1e-300])
def test_the_level_of_a_geometric_tail_takes_few_evaluations(target):
    found = size(spec("mmpp", SINGLE, None, measures="tail"), target)
    assert found.value == math.ceil(math.log(target, 0.8))
    assert found.bound == "least"
    assert found.evaluations <= 4


def test_the_least_service_rate_from_an_unstable_start():
    given = spec("mmpp", SINGLE | {"server": {"rate": 0.01}}, 30, measures="tail")
    found = size(given, 1e-6, "parameters.server.rate")
    assert found.value == approx(0.8 * 1e6 ** (1 / 30), rel=1e-9)
    assert found.row.estimate <= 1e-6


def test_the_most_sources():
    given = spec("mmpp", {"sources": [{"rate": 0.01}], "server": {"rate": 1}}, 20, measures="tail")
    found = size(given, 1e-5, "parameters.sources.1.count")
    assert found.value == math.floor(100 * 1e-5 ** (1 / 20))
    assert found.bound == "most"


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


def printed(cli, name, *options):
    """The value as the command prints it, and whether it is the least that will do."""
    bound, value = re.search(
        r": at (least|most) (\S+)", cli("size", name, *options).stdout
    ).groups()
    return json.loads(value), bound == "least"


@pytest.mark.parametrize(
    "name",
    [
        slow(x) if x in SLOW_EXAMPLES else x
        for x in bundled()
        if x not in ("mirrored_disks", "routed_queues")  # which have no level
        and x not in ("three_tiers", "triage")  # which have tests of their own
    ],
)
def test_the_printed_level_of_every_example_meets_the_target(cli, name):
    variant = rare_sim.load(name).variants[0]
    measure = variant.measures[0]
    given = {
        "model": variant.family.name,
        "parameters": variant.parameters.as_data(),
        "measures": measure,
        "seed": 1,
    }
    if measure in variant.family.measures_without_level:
        given["measures"] = "mean_time_to_level"
    # A target between the values at the example's first level and at a higher one.
    first = min(variant.levels or [1]) - (name == "fast_service")  # its level is the highest

    def worst_row(level):
        """A day has a row for each interval; any other example has one."""
        return max(rare_sim.run(given | {"levels": level}).rows, key=lambda row: row.log10_estimate)

    ends = [worst_row(first), worst_row(first + 1)]
    target = 10 ** (0.4 * ends[0].log10_estimate + 0.6 * ends[1].log10_estimate)
    Path("queue.json").write_text(json.dumps(given))
    level, is_least = printed(cli, "queue.json", "--target", repr(target))

    def meets(level):
        row = worst_row(level)
        return row.estimate >= target if row.measure.startswith("mean") else row.estimate <= target

    assert meets(level)
    if variant.has_whole_levels:
        assert isinstance(level, int)
        assert not meets(level + (-1 if is_least else 1))


def test_the_lines_and_agents_of_a_call_centre(cli):
    assert printed(cli, "call_centre", "--target", "1e-9") == (61, True)
    agents = "--target", "1e-3", "--levels", "20", "--vary", "parameters.constants.agents"

    def blocking(count):
        law = np.cumprod([1, *(7 / min(n, count) for n in range(1, 21))])
        return law[-1] / law.sum()

    least = next(count for count in range(1, 21) if blocking(count) <= 1e-3)
    assert printed(cli, "call_centre", *agents) == (least, True)
    real, _ = printed(cli, "call_centre", *agents, "--real")
    assert blocking(real) <= 1e-3 < blocking(real - 1e-4)


@pytest.mark.parametrize(
    ("name", "path", "is_count"),
    [
        ("storage_cluster", "constants.disks", True),
        ("storage_cluster", "constants.controllers", True),
        ("storage_cluster", "variables.bad_disks", True),
        ("call_centre", "constants.calls", False),
        ("call_centre", "constants.pace", False),
        ("lossy_tandem", "constants.mu1", False),
        ("router_buffer", "sources.1.count", True),
        ("router_buffer", "server.rate", False),
    ],
)
def test_the_model_tells_which_values_are_counts(name, path, is_count):
    variant = rare_sim.load(name).variants[0]
    assert VariedParameter(f"parameters.{path}").is_count(variant) == is_count


def test_whole_and_real_override_the_model_where_it_allows(cli):
    real, _ = printed(cli, "fluid_breakdown", "--target", "1e-9")
    assert (
        printed(cli, "fluid_breakdown", "--target", "1e-9", "--whole")[0] == math.ceil(real) > real
    )
    outcome = cli("size", "mmpp_breakdown", "--target", "1e-9", "--real")
    assert outcome.exit_code == 2
    assert "must be whole" in outcome.stderr


def test_a_search_ends_where_the_measure_stops_changing():
    found = size("storage_cluster", 1e-12)
    assert found.status == "unreachable"
    assert "levels off" in found.note
    assert found.row.level < 10_000


def test_a_search_goes_on_through_a_certain_event():
    transitions = [step("n < 3000", 2000, n="n + 1"), step("true", "n", n="n - 1")]
    chain = {"variables": {"n": 0}, "transitions": transitions, "target": "n >= level"}
    found = size(spec("markov", chain, None, measures="stationary"), 1e-6)
    assert found.value == stats.poisson.isf(1e-6, 2000) + 1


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
    assert found.row.estimate <= 1e-9
    assert 0.95 * truth < found.low <= truth <= found.high < 1.05 * truth


@pytest.mark.parametrize("is_whole", [False, True])
def test_ranges_cover_the_root_of_a_noisy_curve(is_whole):
    generator = np.random.default_rng(1)
    covered = []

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
    assert found.value is None
    assert found.status == "unreachable"
    assert "levels off" in found.note
    assert "while it is down" in found.note


def test_no_buffer_holds_an_overload_and_any_holds_an_underload():
    found = size(spec("mmpp", SINGLE | {"server": {"rate": 0.5}}, None, measures="loss"), 1e-3)
    assert found.value is None
    assert found.status == "unreachable"
    assert "levels off near 0.38; the load is 1.6" in found.note
    assert size(spec("fluid", SINGLE, None, measures="loss"), 1e-3).status == "always_met"
    assert size(
        spec("mmpp", SINGLE | {"server": {"rate": 0.5}}, None, measures="tail"), 0.1
    ).note.count("unstable")


def test_the_command(cli):
    cases = "cases={slow: {parameters.server.rate: 12}, fast: {}}"
    outcome = cli("size", "router_buffer", "--target", "1e-9", "--set", cases, "--format", "json")
    slow, fast = json.loads(outcome.stdout)
    assert slow["case"] == "slow"
    assert slow["method"] == "exact"
    assert slow["status"] == "ok"
    assert slow["value"] > fast["value"]
    for arguments, message in [
        ("--target 0", "give a positive number"),
        ("--target 1e-9 --vary parameters.server.rat", "did you mean 'parameters.server.rate'"),
    ]:
        outcome = cli("size", "router_buffer", *arguments.split())
        assert outcome.exit_code == 2
        assert message in outcome.stderr
