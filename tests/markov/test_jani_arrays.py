"""JANI's arrays, ordered assignments and input-enabled actions, against the same in PRISM."""

import json
import math
from pathlib import Path

import pytest
from helpers import approx, assert_right
from modules import jani_property

import rare_sim

pytestmark = pytest.mark.usefixtures("cli")

DIGIT = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": 9}
ROUTED = """ctmc
module m
  turn : [0..2]; a : [0..3]; b : [0..3]; c : [0..3];
  [] turn=0 -> 1 : (turn'=1) & (a'=min(a+1, 3));
  [] turn=1 -> 1 : (turn'=2) & (b'=min(b+1, 3));
  [] turn=2 -> 1 : (turn'=0) & (c'=min(c+1, 3));
  [] a>0 -> 3 : (a'=a-1);  [] b>0 -> 3 : (b'=b-1);  [] c>0 -> 2 : (c'=c-1);
endmodule
rewards true : 1; endrewards"""


def op(operator, left, right):
    return {"op": operator, "left": left, "right": right}


def at(array, *indices):
    for index in indices:
        array = {"op": "aa", "exp": array, "index": index}
    return array


def listed(*elements):
    return {"op": "av", "elements": list(elements)}


def built(index, length, element):
    return {"op": "ac", "var": index, "length": length, "exp": element}


def of(base):
    return {"kind": "array", "base": base}


def variable(name, kind, start, **keys):
    return {"name": name, "type": kind, "initial-value": start, **keys}


def put(target, value, index=0):
    return {"ref": target, "value": value, "index": index}


def edge(*assignments, here="a", there="b", rate=1, **keys):
    destination = {"location": there, "assignments": list(assignments)}
    return {"location": here, "rate": {"exp": rate}, "destinations": [destination], **keys}


def automaton(name, *edges, **keys):
    locations = [{"name": "a"}, {"name": "b"}]
    own = {"name": name, "locations": locations, "initial-locations": ["a"], "edges": list(edges)}
    return own | keys


def network(variables, *automata, inputs=(), **keys):
    """All automata take the action `go` together."""
    elements = [{"automaton": one["name"]} for one in automata]
    for number in inputs:
        elements[number]["input-enable"] = ["go"]
    system = {"elements": elements, "syncs": [{"synchronise": ["go"] * len(automata)}]}
    head = {"jani-version": 1, "type": "ctmc", "variables": variables}
    return head | {"automata": list(automata), "system": system} | keys


def rows(model, *asked):
    properties = [jani_property(str(number), one) for number, one in enumerate(asked)]
    Path("m.jani").write_text(json.dumps(model | {"properties": properties}))
    return rare_sim.run("m.jani").rows


def in_the_end(model, *expressions):
    return [row.estimate for row in rows(model, *({"op": "Smin", "exp": x} for x in expressions))]


def one_step(*assignments):
    variables = [
        variable("v", of(DIGIT), listed(1, 2, 3)),
        variable("grid", of(of(DIGIT)), built("r", 2, built("c", 3, op("+", "r", "c")))),
        variable("rates", of("real"), listed(0.5, 1.5, 2)),
        variable("i", DIGIT, 1),
        variable("j", DIGIT, 2),
    ]
    return network(variables, automaton("m", edge(*assignments)))


SHIFTED = {"op": "ite", "if": op("<", "k", 2), "then": at("v", op("+", "k", 1)), "else": 0}


@pytest.mark.parametrize(
    ("assignments", "wanted"),
    [
        ([put(at("v", "i"), at("v", "j")), put(at("v", "j"), at("v", "i")), put("i", 0)], 132),
        ([put("v", built("k", 3, SHIFTED))], 230),
        ([put(at("grid", "i", "j"), 9), put("v", at("grid", "i"), index=1)], 129),
        ([put(at("v", "i"), 7, index=2), put("i", 0, index=-1), put("v", listed(4, 5, 6))], 756),
    ],
)
def test_assignments_to_arrays(assignments, wanted):
    digits = op("+", op("*", 100, at("v", 0)), op("+", op("*", 10, at("v", 1)), at("v", 2)))
    assert in_the_end(one_step(*assignments), digits) == approx([wanted])


def test_constant_real_and_transient_arrays():
    model = one_step(put("i", 2))
    model["constants"] = [{"name": "sizes", "type": of("int"), "value": listed(4, 5, 6)}]
    model["variables"].append(variable("shown", of("real"), listed(1, 1, 1), transient=True))
    model["automata"][0]["locations"][1]["transient-values"] = [
        {"ref": at("shown", "i"), "value": 8}
    ]
    asked = [at("sizes", "i"), at("rates", "i"), at("shown", 2), at("shown", 1)]
    asked.append(op("=", "v", listed(1, "i", 3)))
    assert in_the_end(model, *asked) == approx([6, 2, 8, 1, 1])


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        ([put(at("v", op("+", "j", 1)), 0)], "leaves its range, 0 to 2, with 3"),
        ([put("i", at("v", 3))], "leaves its range, 0 to 2, with 3"),
        ([put(at("v", "i"), 10)], "v[1] leaves its range, 0 to 9"),
        ([put(at("v", "i"), 4), put(at("v", 1), 5)], "is given both 4 and 5"),
    ],
)
def test_a_wrong_index_or_value_fails_the_row(assignments, message):
    (row,) = rows(one_step(*assignments), {"op": "Smin", "exp": "i"})
    assert message in row.note


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        ([put("v", listed(1, 2))], "arrays of 2 and 3 elements"),
        ([put("v", 1)], "mixes an array with a single value"),
        ([put("i", "v")], "mixes an array with a single value"),
        ([put(at("i", 0), 1)], "not an array has an index"),
        ([put("i", op("+", "v", 1))], "is an array, where"),
        ([put(at("v", 0), 1), put(at("v", 0), 2)], "v is updated twice"),
        ([put("v", built("k", "i", 0))], "has no fixed value"),
        ([put("v", built("k", 10**9, 0))], "give 1 to 10,000"),
        ([put("v", built("k", 101, built("n", 100, "k")))], "give 1 to 10,000"),
        ([put(at("rates", 0), 1)], "a real variable that changes"),
    ],
)
def test_a_wrong_use_of_an_array_is_refused(assignments, message):
    with pytest.raises(rare_sim.SpecError, match=f"m.jani, line 1.*{message}"):
        in_the_end(one_step(*assignments), "i")


def test_a_value_passes_between_automata_through_a_transient_variable():
    variables = [variable("sent", "int", 0, transient=True), variable("got", DIGIT, 0)]
    taker = automaton("taker", edge(put("got", op("+", "sent", 1), index=1), action="go"))
    sender = automaton("sender", edge(put("sent", 6), action="go"))
    assert in_the_end(network(variables, taker, sender), "got", "sent") == approx([7, 0])


@pytest.mark.verify
def test_many_listeners_never_block_a_broadcast():
    """Listener n hears only the first n signals. Without input-enable it blocks the others."""
    count = 14
    variables = [variable("sent", "int", 0), variable("heard", of("int"), built("k", count, 0))]
    again = edge(put("sent", op("+", "sent", 1)), there="a", rate=2, action="go")
    sender = automaton("sender", again | {"guard": {"exp": op("<", "sent", 20)}})
    listeners = []
    for n in range(count):
        hears = put(at("heard", n), op("+", at("heard", n), 1))
        keys = {"action": "go", "guard": {"exp": op("<", "sent", n)}}
        edges = edge(hears, **keys), edge(hears, here="b", there="a", rate=1 + (n == 5), **keys)
        listeners.append(automaton(f"listener {n}", *edges))
    model = network(variables, sender, *listeners, inputs=range(1, count + 1))
    assert in_the_end(model, "sent", at("heard", 3), at("heard", 13)) == approx([20, 3, 13])
    time = {"op": "Emin", "exp": 1, "accumulate": ["time"], "reach": op("=", "sent", 20)}
    assert rows(model, time)[0].estimate == approx(18 / 2 + 2 / 4)
    assert in_the_end(network(variables, sender, *listeners), "sent") == [0]


@pytest.mark.verify
def test_the_bundled_queues_match_their_twin_in_prism():
    Path("m.prism").write_text(ROUTED)
    asked = ["P=? [ F<=10 c=3 ]", "S=? [ (turn=0 ? a : turn=1 ? b : c) = 3 ]"]
    asked.append("filter(max, R=? [ F c=0 ])")
    twin = rare_sim.run({"model": "prism", "parameters": {"file": "m.prism", "properties": asked}})
    small = {"parameters.constants": {"room": 3, "T": 10}}
    found = rare_sim.run(rare_sim.load("routed_queues", small)).rows
    assert [row.estimate for row in found] == approx([row.estimate for row in twin.rows])
    keys = {"methods": "standard", "measures": "slow_queue_fills", "relative_error": 0.03}
    (simulated,) = rare_sim.run(rare_sim.load("routed_queues", small | keys)).rows
    assert_right(simulated, twin.rows[0].log10_estimate)


def test_properties_with_several_initial_locations():
    edges = edge(put("n", 1), rate=3), edge(put("n", 2), rate=1)
    own = automaton("m", *edges, **{"initial-locations": ["a", "b"]})
    model = network([variable("n", DIGIT, 0)], own, type="ma")
    is_one = op("=", "n", 1)
    chance = {"op": "Pmax", "exp": {"op": "F", "exp": is_one, "step-bounds": {"upper": 1}}}

    def over_all(function, values):
        return {"op": "filter", "fun": function, "states": True, "values": values}

    asked = [
        chance,
        over_all("sum", chance),
        over_all("count", op(">", chance, 0)),
        over_all("min", {"op": "Pmin", "exp": op("W", op("=", "n", 0), is_one)}),
        over_all("sum", {"op": "Pmin", "exp": op("R", False, op("<", "n", 2))}),
        {"op": "Emax", "exp": op("∧", True, {"op": "¬", "exp": {"op": "deadlock"}}), "reach": 0},
        {"op": "Pmax", "exp": {"op": "F", "exp": {"op": "G", "exp": is_one}}},
        {"op": "∀", "exp": {"op": "F", "exp": is_one}},
        {"op": "Emax", "exp": op("min", "n", 1), "accumulate": ["steps"]},
        {"op": "Emax", "exp": "n", "accumulate": ["time"]},
    ]
    *values, wrong, ltl, ctl, steps, endless = rows(model, *asked)
    assert [row.estimate for row in values] == approx([3 / 4, 7 / 4, 2, 0, 11 / 4])
    assert wrong.status == "skipped"
    assert "LTL" in ltl.note
    assert "CTL" in ctl.note
    assert steps.estimate == approx(1)
    assert endless.estimate == math.inf
