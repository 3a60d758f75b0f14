"""PRISM and JANI files: what they mean, and what every command does with them."""

import json
import math
import pickle
from pathlib import Path

import pytest
from chains import value_of
from helpers import approx, assert_right, seeds
from modules import HORIZON, PROPERTIES, as_jani, as_markov, as_prism, jani_property, random_modules

import rare_sim

pytestmark = pytest.mark.usefixtures("cli")

QUEUE = """ctmc
const int K;
const double arrivals = 1; // caf\u00e9
const double service = 2;
module queue
  q : [0..K];
  [] q < K -> arrivals : (q' = q + 1);
  [] q > 0 -> service : (q' = q - 1);
endmodule
"""


def answers(text, properties, constants=None, **keys):
    Path("model.prism").write_text(text, encoding="utf-8")
    parameters = {"file": "model.prism", "properties": properties, "constants": constants or {}}
    return rare_sim.run({"model": "prism", "parameters": parameters, "seed": 1, **keys}).rows


def values(*arguments):
    return [row.estimate for row in answers(*arguments)]


def full(room):
    return 0.5 ** (room + 1) / (1 - 0.5 ** (room + 1))


@pytest.mark.parametrize("seed", seeds(24))
def test_three_formats_give_the_same_right_values(seed):
    modules, target, room = random_modules(seed)
    markov = as_markov(modules, target, room)
    constants = {"K": room, "T": HORIZON}
    Path("model.jani").write_text(as_jani(modules, target), encoding="utf-8")
    jani = {"model": "jani", "parameters": {"file": "model.jani", "constants": constants}}
    own = {"model": "markov", "parameters": markov, "measures": list(PROPERTIES)}
    truth = {name: value_of(markov, name, 0) for name in PROPERTIES}
    prism = answers(as_prism(modules, target), PROPERTIES, constants)
    for found in (prism, rare_sim.run(jani).rows, rare_sim.run(own).rows):
        assert {row.measure: row.estimate for row in found} == approx(truth, 1e-7)


@pytest.mark.parametrize("method", ["standard", "guided", "splitting", "cross_entropy"])
def test_every_simulator_takes_a_prism_model(method):
    asked = ["P=? [ F<=4 q=K ]"]
    room = {"K": 5 if method == "standard" else 9}
    (row,), (exact,) = (
        answers(QUEUE, asked, room, methods=name, relative_error=0.03) for name in (method, "exact")
    )
    assert_right(row, exact.log10_estimate)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("7 / 2", 3.5),
        ("floor(7 / 2) + ceil(0.2) + round(2.5)", 7),
        ("mod(-1, 5) + func(max, 1, 2, 3)", 7),
        ("pow(2, 3) * 2 ^ 2 - log(8, 2)", 29),
        ("10 - 3 - 2 + -1", 4),
        ("(false => false => false) & !1 = 2 ? 2 : false ? 3 : 4", 2),
        ("(true <=> false | true) ? min(4, 2.5, 3) : 1", 2.5),
        ("2 ^ 3 ^ 2", 512),
        ("-2 ^ 2 + 2 * 2 ^ -1", 5),
        ("24 / 4 / 2 * 3 / 9", 1),
        ("5 + round(-1.5) + round(0.49999999999999994)", 4),
        ("min(3) + max(4)", 7),
        ("floor(log(1000, 10))", math.floor(math.log(1000) / math.log(10))),
        ("floor(log(1000 + 0 * q, 10 + q - q))", math.floor(math.log(1000) / math.log(10))),
        ("min(1 / (q - q), 5)", 5),
        ("2 + 1 / (1 + (3 / (q - q)) ^ 2)", 2),
        ("-1 / 0 < -1e300 ? 2 : 3", 2),
        pytest.param("1000" + " - 2 + 1" * 400, 600, id="a long difference"),
    ],
)
def test_expressions_follow_the_manual(expression, value):
    text = f"{QUEUE}\nrewards true : {expression}; endrewards"
    assert values(text, ["R=? [ S ]"], {"K": 1}) == approx([value])


def test_renaming_expands_formulas_first_and_globals_are_shared():
    text = """stochastic
    global done : [0..2];
    const double quick = 3; const double slow = 1;
    formula waiting = !a;
    module first  a : bool;  [] waiting -> quick : (a' = true) & (done' = done + 1); endmodule
    module second = first [a = b, quick = slow] endmodule
    rewards true : 1; endrewards"""
    asked = ["P=? [ !b U a ]", 'R=? [ F "deadlock" ]', "S=? [ done = 2 ]", 'P=? [ F=1 "init" ]']
    assert values(text, asked) == approx([3 / 4, 1 / 3 + 1 - 1 / 4, 1, math.exp(-4)])


def test_a_renaming_applies_to_functions_but_not_to_operators():
    text = """ctmc
    formula pace = min(2, 3) + pow(2, 3) + 2 ^ 3;
    module first  a : bool;  [] !a -> pace : (a' = true); endmodule
    module second = first [a = b, min = max, pow = min] endmodule
    module third = second [b = c, max = pow] endmodule
    rewards true : 1; endrewards"""
    asked = ["R=? [ F a ]", "R=? [ F b ]", "R=? [ F c ]"]
    assert values(text, asked) == approx([1 / 18, 1 / 13, 1 / 18])


def test_a_constant_may_pass_through_infinity():
    text = QUEUE.replace("service = 2", "service = min(2, 1 / (K - 3))")
    assert values(text, ["S=? [ q=K ]"], {"K": 3}) == approx([full(3)])


def test_a_dtmc_chooses_evenly_among_commands_and_counts_steps():
    text = """dtmc
    module walk  x : [0..3];
      [] x = 0 -> 0.2 : (x' = 1) + 0.8 : true;
      [go] x = 0 -> (x' = 2);
    endmodule
    module coin  heads : bool;  [go] true -> 0.3 : (heads' = true) + 0.7 : true; endmodule
    rewards [go] true : 10; x = 0 : 1; endrewards"""
    asked = ["P=? [ F x=1 ]", "P=? [ F<3 heads ]", "R=? [ F x>0 ]", "R=? [ C<=2 ]", "R=? [ I=2 ]"]
    assert values(text, asked) == approx([1 / 6, 0.15 * 1.4, 6 / 0.6, 6 * 1.4, 0.16])


def test_time_intervals():
    text = "ctmc module m x : [0..2]; [] x < 2 -> 1 + x : (x' = x + 1); endmodule"
    asked = ["x=0 U[1,2] x=1", "x=0 U>=1 x=1", "F[1,2] x=1", "G[1,2] x=1", "G>=1 x=2", "G x<2"]
    one = math.exp(-1)
    two = math.exp(-2)
    truths = [one - two, one, 2 * (one - two), (one - two) * two, (1 - one) ** 2, 0]
    assert values(text, [f"P=? [ {path} ]" for path in asked]) == approx(truths)


def test_an_unbounded_variable_and_a_tiny_value():
    text = QUEUE.replace("[0..K]", "int").replace("q < K", "true")
    assert values(text, ["S=? [ q >= K ]"], {"K": 150}) == approx([0.5**150])


def test_a_bound_holds_or_not_or_is_undecided():
    asked = {"yes": "S<0.1 [ q=K ]", "no": "S>=0.1 [ q=K ]", "close": f"S<{full(3)} [ q=K ]"}
    for method in ("exact", "standard"):
        found = answers(QUEUE, asked, {"K": 3}, methods=method, confidence=0.9999)
        assert [row.extras["holds"] for row in found] == [1, 0, None]
        assert "undecided" in found[2].note


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_the_short_command_reads_any_encoding(cli, encoding, ending):
    properties = '// full\nconst int least;\n"full": S=? [ q >= least ]\nP=? [ G F q=1 ]\n'
    for name, text in {"queue.sm": QUEUE, "asked.csl": properties}.items():
        Path(name).write_bytes(text.replace("\n", ending).encode(encoding))
    outcome = cli("run", "queue.sm", "asked.csl", "--const", "K=4,least=4", "--format", "json")
    first, second = json.loads(outcome.stdout)["rows"]
    assert first["measure"] == "full"
    assert first["estimate"] == approx(full(4))
    assert second["status"] == "skipped"
    assert second["note"].startswith("asked.csl, line 4: LTL")


def test_sweep_size_check_tilt_and_resume(cli):
    Path("queue.prism").write_text(QUEUE, encoding="utf-8")
    Path("queue.props").write_text('"full": S=? [ q=K ];')
    sweep = "run", "queue.prism", "--const", "K=2:2:6", "--format", "json"
    found = json.loads(cli(*sweep, "--plot").stdout)["rows"]
    assert [row["estimate"] for row in found] == approx([full(2), full(4), full(6)])
    assert json.loads(cli(*sweep, "--resume").stdout)["rows"] == found
    model = ("queue.prism", "--const", "K=4")
    vary = ("--vary", "parameters.constants.K")
    assert "at least 29" in cli("size", *model, *vary, "--target", "1e-9").stdout
    assert "--vary" in cli("size", *model, "--target", "1e-9").stderr
    assert "auto picks exact" in cli("check", *model).stdout
    assert "no decay rate" in cli("tilt", *model).output
    Path("queue.prism").write_text(QUEUE.replace("= 2", "= 3"), encoding="utf-8")
    refused = cli(*sweep, "--resume")
    assert refused.exit_code == 2
    assert "queue.prism" in refused.stderr


def test_a_worker_needs_no_file():
    Path("queue.prism").write_text(QUEUE, encoding="utf-8")
    given = {"parameters.constants.K": 7, "parameters.properties": ["S=? [ q=K ]"]}
    sent = pickle.dumps(rare_sim.load("queue.prism", given).variants[0])
    Path("queue.prism").unlink()
    variant = pickle.loads(sent)
    (answer,) = variant.family.methods["exact"].prepare(variant.build(), "S=? [ q=K ]", [0])
    assert math.exp(answer.log_value) == approx(full(7))


def test_jani_locations_functions_and_like_automata():
    def edge(here, there, rate):
        return {"location": here, "rate": {"exp": rate}, "destinations": [{"location": there}]}

    marked = [{"ref": "broken", "value": True}]
    double = {"name": "twice", "type": "real", "parameters": [{"name": "x", "type": "real"}]}
    machine = {
        "name": "machine",
        "locations": [{"name": "up"}, {"name": "down", "transient-values": marked}],
        "initial-locations": ["up"],
        "edges": [
            edge("up", "down", 1),
            edge("down", "up", {"op": "call", "function": "twice", "args": [2]}),
        ],
    }
    share = {"op": "Smin", "exp": "broken"}
    model = {
        "jani-version": 1,
        "type": "ctmc",
        "functions": [double | {"body": {"op": "*", "left": 2, "right": "x"}}],
        "variables": [
            {"name": "broken", "type": "bool", "transient": True, "initial-value": False}
        ],
        "automata": [machine],
        "system": {"elements": [{"automaton": "machine"}] * 2},
        "properties": [
            jani_property("Share", share),
            jani_property("small", {"op": "≥", "left": 0.5, "right": share}),
            jani_property("nested", {"op": "Smin", "exp": {"op": "<", "left": share, "right": 1}}),
        ],
    }
    Path("two.jani").write_text(json.dumps(model))
    value, bounded, nested = rare_sim.run("two.jani").rows
    assert value.measure == "Share"
    assert value.estimate == approx(1 - 0.8**2)
    assert bounded.extras["holds"] == 1
    assert nested.estimate == approx(1)
