"""JANI's constructs against its specification, on a switch that is on for 2/5 of the time."""

import json
from pathlib import Path

import pytest
from helpers import approx
from modules import jani_property

import rare_sim

pytestmark = pytest.mark.usefixtures("cli")

ON_SHARE = 2 / 5
SWITCH_OFFS = 3 * ON_SHARE  # for each unit of time
COST_OF_STEPS = {"op": "Smin", "exp": "cost", "accumulate": ["steps"]}


def op(operator, left, right):
    return {"op": operator, "left": left, "right": right}


def assign(**values):
    return [{"ref": name, "value": value} for name, value in values.items()]


def edge(before, after, rate):
    return {
        "location": "l",
        "guard": {"exp": op("=", "x", before)},
        "rate": {"exp": rate},
        "destinations": [{"location": "l", "assignments": assign(x=after)}],
    }


@pytest.fixture
def model():
    switch = {
        "name": "switch",
        "locations": [{"name": "l"}],
        "initial-locations": ["l"],
        "edges": [edge(0, 1, 2), edge(1, 0, 3)],
    }
    return {
        "jani-version": 1,
        "type": "ctmc",
        "actions": [{"name": "off"}],
        "variables": [
            {"name": "x", "type": "int", "initial-value": 0},
            {"name": "cost", "type": "real", "transient": True, "initial-value": 0},
        ],
        "automata": [switch],
        "system": {"elements": [{"automaton": "switch"}]},
    }


@pytest.fixture
def switch(model):
    return model["automata"][0]


@pytest.fixture
def off(switch):
    return switch["edges"][1]


def written(model, asked=None):
    asked = asked or {"op": "Smin", "exp": op("=", "x", 1)}
    Path("m.jani").write_text(json.dumps(model | {"properties": [jani_property("p", asked)]}))
    return "m.jani"


def row(model, asked=None):
    return rare_sim.run(written(model, asked)).rows[0]


def with_idle_automaton(model, location):
    idle = {"name": "idle", "locations": [location], "initial-locations": ["l"], "edges": []}
    model["automata"].append(idle)
    model["system"]["elements"].append({"automaton": "idle"})


def test_an_edge_has_assignments_of_its_own(model, off):
    off["assignments"] = assign(cost=5)
    assert row(model, COST_OF_STEPS).estimate == approx(5 * SWITCH_OFFS)


def test_a_step_reward_reads_the_state_after_the_step(model, off):
    off["assignments"] = assign(cost=op("*", 5, "x"))
    asked = COST_OF_STEPS | {"exp": op("*", "cost", op("-", 3, "x"))}
    assert row(model, asked).estimate == approx(5 * 3 * SWITCH_OFFS)


def test_assignments_read_a_transient_variable_at_its_initial_value(model, switch, off):
    switch["locations"][0]["transient-values"] = assign(cost=7)
    off["destinations"][0]["assignments"] = assign(x="cost", cost=op("+", "cost", 1))
    assert row(model, COST_OF_STEPS).estimate == approx(SWITCH_OFFS)


def test_a_long_run_reward_counts_steps_by_default(model, off):
    off["assignments"] = assign(cost=5)
    assert row(model, {"op": "Smin", "exp": op("*", 2, "cost")}).estimate == approx(
        10 * SWITCH_OFFS
    )
    assert row(model, {"op": "Smin", "exp": op("*", 2, "x")}).estimate == approx(2 * ON_SHARE)


def test_rates_weigh_the_edges_of_a_dtmc(model, switch):
    switch["edges"] = [edge(0, 1, 2), edge(0, 2, 6)]
    asked = {"op": "Pmin", "exp": {"op": "F", "exp": op("=", "x", 1)}}
    assert row(model | {"type": "dtmc"}, asked).estimate == approx(1 / 4)


def test_no_time_passes_in_a_dtmc(model):
    model["type"] = "dtmc"
    asked = {"op": "Emin", "exp": 1, "step-instant": 4}
    assert row(model, asked | {"accumulate": ["steps", "time"]}).estimate == approx(4)
    assert "use exit" in row(model, asked | {"accumulate": ["time"]}).note


def test_a_lone_automaton_needs_no_syncs(model, off):
    off["action"] = "off"
    assert row(model).estimate == approx(ON_SHARE)


def test_in_a_network_an_action_without_syncs_is_blocked_with_a_warning(cli, model, off):
    off["action"] = "off"
    with_idle_automaton(model, {"name": "l"})
    outcome = cli("run", written(model), "--format", "json")
    assert json.loads(outcome.stdout)["rows"][0]["estimate"] == approx(1)
    assert "without syncs" in outcome.stderr


def test_automata_must_agree_on_a_transient_value(cli, model, switch):
    switch["locations"][0]["transient-values"] = assign(cost=1)
    with_idle_automaton(model, {"name": "l", "transient-values": assign(cost=2)})
    outcome = cli("run", written(model, {"op": "Smin", "exp": "cost"}))
    assert "is given both 1 and 2" in outcome.stderr


def test_hundreds_of_locations_have_transient_values(model, switch):
    size = 250
    switch["locations"] = [
        {"name": str(n), "transient-values": assign(cost=n)} for n in range(size)
    ]
    switch["initial-locations"] = ["0"]
    switch["edges"] = [{"location": "0", "rate": {"exp": 1}, "destinations": [{"location": "77"}]}]
    assert row(model, {"op": "Smin", "exp": "cost"}).estimate == approx(77)


def test_a_whole_number_is_an_integer(model, off):
    off["destinations"][0]["assignments"] = assign(x=0.0)
    assert row(model).estimate == approx(ON_SHARE)


def test_a_division_by_zero_fails_the_row(cli, model, off):
    off["rate"] = {"exp": op("min", 3, op("/", 1, op("-", "x", 1)))}
    assert "x = 1, its guard or rate has a division by zero" in cli("run", written(model)).stderr


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"priority": {"exp": 1}}, 'the key "priority" is not supported'),
        ({"gaurd": {"exp": False}}, "did you mean 'guard'"),
        ({"action": "of"}, "there is no action of"),
        ({"destinations": []}, "leads nowhere"),
        ({"assignments": assign(x=1)}, "x is updated twice"),
        ({"assignments": assign(cost=1) + assign(cost=2)}, "cost is updated twice"),
        ({"assignments": [{"ref": "cost", "value": 1, "index": "a"}]}, '"index" is wrong'),
        ({"rate": {"exp": op("+", 1, 2) | {"middle": 3}}}, 'the key "middle"'),
    ],
)
def test_a_wrong_edge_is_refused(model, off, keys, message):
    off.update(keys)
    with pytest.raises(rare_sim.SpecError, match=message):
        rare_sim.load(written(model))


def test_a_silent_edge_of_a_ctmc_needs_a_rate(model, off):
    del off["rate"]
    with pytest.raises(rare_sim.SpecError, match='"rate" is missing'):
        rare_sim.load(written(model))


def test_a_constant_keeps_to_its_bounds(model, off):
    kind = {"kind": "bounded", "base": "int", "upper-bound": 2}
    model["constants"] = [{"name": "c", "type": kind, "value": 3}]
    off["rate"] = {"exp": "c"}
    with pytest.raises(rare_sim.SpecError, match="has 3 where at most 2 is needed"):
        rare_sim.load(written(model))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"jani-version": 1', '"jani-version": 2', "version 2 of JANI"),
        ('"actions"', '"features": ["magic"], "actions"', "the feature magic"),
        ('"actions"', '"variables": [], "actions"', '"variables" is given twice'),
        ('{"name": "l"}', '{"name": "l"}, {"name": "l"}', "l is defined twice"),
        ('{"name": "l"}', '{"name": "l", "time-progress": {"exp": false}}', '"time-progress"'),
    ],
)
def test_a_wrong_model_is_refused(model, old, new, message):
    path = Path(written(model))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(rare_sim.SpecError, match=message):
        rare_sim.load(path)


@pytest.mark.parametrize("keys", [{"reach": True}, {"accumulate": ["jumps"]}])
def test_a_property_with_an_unread_part_is_skipped(model, keys):
    found = row(model, COST_OF_STEPS | keys)
    assert found.status == "skipped"
    assert "is not supported" in found.note
