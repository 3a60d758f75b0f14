"""Properties beyond one operator: nesting, filters, arithmetic, truths and several starts."""

import csv
import io
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import approx, assert_right, slow
from logic import KINDS, Explicit

import rare_sim

pytestmark = pytest.mark.usefixtures("cli")

QUEUE = """ctmc
const int K = {room};
module queue
  q : [0..K];
  [] q < K -> {arrivals} : (q' = q + 1);
  [] q > 0 -> 2 : (q' = q - 1);
endmodule
rewards "time" true : 1; endrewards
rewards "balance" true : q - 1; endrewards
"""
LOG10_2 = math.log10(2)


def queue(room=3, arrivals=1):
    """With room for 3, the long-run law is 8/15, 4/15, 2/15 and 1/15."""
    return QUEUE.format(room=room, arrivals=arrivals)


def answers(text, properties, **keys):
    Path("m.prism").write_text(text)
    named = {f"p{number}": one for number, one in enumerate(properties)}
    parameters = {"file": "m.prism", "properties": named}
    return rare_sim.run({"model": "prism", "parameters": parameters, "seed": 1, **keys}).rows


def answer(text, asked, **keys):
    return answers(text, [asked], **keys)[0]


def assert_values(rows, cases, wanted):
    for row, case, value in zip(rows, cases, wanted, strict=True):
        assert row.estimate == approx(value, 1e-8, 1e-10), (case.text, row.note)


@pytest.mark.parametrize("seed", [2, *map(slow, [0, 1, *range(3, 60)])])
def test_nested_operators_are_right_in_every_state(seed):
    chain = Explicit(seed)
    cases = [chain.operator(seed // 2 % 3, kind) for kind in KINDS]
    asked = [f"filter(sum, min({case.text}, 1000) * (s + 1))" for case in cases]
    wanted = [case.values.clip(max=1000) @ np.arange(1, chain.size + 1) for case in cases]
    assert_values(answers(chain.as_prism("true"), asked), cases, wanted)


@pytest.mark.parametrize("seed", [1, *map(slow, range(2, 60))])
def test_operators_are_right_at_the_start(seed):
    chain = Explicit(seed)
    cases = [chain.operator(seed // 2 % 2, kind) for kind in KINDS]
    rows = answers(chain.as_prism("s=0"), [case.text for case in cases])
    assert_values(rows, cases, [case.values[0] for case in cases])


@pytest.mark.verify
@pytest.mark.parametrize("seed", range(2))
def test_operators_are_right_beyond_dense_matrices(seed):
    chain = Explicit(seed, size=200)
    cases = [chain.operator(0, kind) for kind in KINDS]
    asked = [f"filter(sum, min({case.text}, 1000) * (s + 1))" for case in cases]
    wanted = [case.values.clip(max=1000) @ np.arange(1, chain.size + 1) for case in cases]
    assert_values(answers(chain.as_prism("true"), asked), cases, wanted)


def test_filters_and_arithmetic():
    up = "P=? [ q>0 U q=K ]"  # from 0 to 3 it is 0, 1/7, 3/7 and 1
    wanted = {
        f"filter(min, {up}, q>0)": 1 / 7,
        f"filter(max, {up}, q<K)": 3 / 7,
        f"filter(avg, {up})": 11 / 28,
        f"filter(+, {up}, q>1)": 10 / 7,
        f"filter(first, {up}, q>=2)": 3 / 7,
        f"filter(state, {up}, q=1)": 1 / 7,
        f"filter(count, {up} > 0.2)": 2,
        f"filter(state, q, filter(argmax, {up}, q<K))": 2,
        f"filter(sum, filter(print, {up}, q=1))": 11 / 7,
        "filter(count, true, false)": 0,
        "P=? [ q>0 U q=K {q=2} ]": 3 / 7,
        "P=? [ q>0 U q=K {q>0}{min} ]": 1 / 7,
        "P=? [ F=0 q = filter(min, q) ]": 1,
        "S=? [ q=K ] / S=? [ q>0 ]": 1 / 7,
        'R{"balance"}=? [ S ] * 3': -4 / 5,
        'filter(avg, R{"balance"}=? [ I=0 ] - R{"balance"}=? [ S ])': 1 / 2 + 4 / 15,
        "log(S=? [ q=K ], 15) + pow(S=? [ q=1 ], 0.5) ^ 2": 4 / 15 - 1,
        "mod(floor(15 * S=? [ q=0 ]), 5)": 3,
        "q > 0 ? 1 / q * S=? [ q=0 ] : K + 0.5": 3.5,
        '"p0" + "p1"': 4 / 7,
        "P=? [ X X X q=1 ]": 1 - 1 / 9,
        "P=? [ !(X q=1) ]": 0,
    }
    found = [row.estimate for row in answers(queue(), wanted)]
    assert dict(zip(wanted, found, strict=True)) == approx(wanted)


def test_truths_in_each_form_of_output(cli):
    Path("m.prism").write_text(queue())
    Path("m.props").write_text(
        '"yes": filter(forall, P>=1 [ F q=0 ])\n"no": K > 3 | S>0.5 [ q=1 ]\n"plain": !q=1\nK'
    )
    rows = list(csv.DictReader(io.StringIO(cli("run", "m.prism", "--format", "csv").stdout)))
    assert [row["holds"] for row in rows] == ["1", "0", "1", ""]
    assert [float(row["estimate"]) for row in rows] == [1, 0, 1, 3]
    rows = json.loads(cli("run", "m.prism", "--format", "json").stdout)["rows"]
    assert [row["holds"] for row in rows] == [1, 0, 1, None]
    assert re.search(r"yes +true\s+no +false", cli("run", "m.prism").stdout)


@pytest.mark.verify
def test_tiny_values_keep_their_digits():
    asked = {
        "1 - S=? [ q<K ]": -1501 * LOG10_2,
        "filter(min, P=? [ q>0 U q=K ], q>0)": -1500 * LOG10_2,
        "filter(min, 1 - P=? [ q<K U q=0 ], q>0)": -1500 * LOG10_2,
        "filter(min, P=? [ q>0 W q=K ], q>0)": -1500 * LOG10_2,
        "S=? [ q=K ] / S=? [ q=K-1 ]": -LOG10_2,
        "S=? [ P>=1 [ q>0 U q=K ] ]": -1501 * LOG10_2,
        'filter(max, R{"time"}=? [ F q=K ])': 1501 * LOG10_2,
        "filter(count, P>0 [ q>0 U q=K ] & P<1 [ q<K U q=0 ])": math.log10(1500),
    }
    found = [row.log10_estimate for row in answers(queue(1500), asked)]
    assert dict(zip(asked, found, strict=True)) == approx(asked, 0, 1e-8)


def test_one_less_a_chance_keeps_its_digits():
    asked = ["1 - S=? [ q<K ]", "filter(min, 1 - P=? [ q<K U q=0 ], q>0)"]
    assert [row.estimate for row in answers(queue(100), asked)] == approx([2.0**-101, 2.0**-100])


def test_a_bound_near_one_is_judged_by_the_opposite_event():
    asked = [f"S>={limit} [ q<K ]" for limit in ("0.999999999999", "0.9999999999999", "1")]
    asked += ["P>=1 [ G true ]", "P>=1 [ X q=1 ]", "P<1 [ G<=0.01 q<K ]"]
    assert [row.extras["holds"] for row in answers(queue(40), asked)] == [1, 0, 0, 1, 1, 1]


def test_a_tie_and_a_cancellation_are_noted():
    asked = ["filter(count, S>=1/15 [ q=K ])", "S=? [ q=0 ] - 2 * S=? [ q=1 ]"]
    tie, difference = answers(queue(), asked)
    assert tie.estimate == approx(4)
    assert "compared as equal" in tie.note
    assert "sure only to within 1e-08" in difference.note


def test_arithmetic_needs_no_finite_chain():
    text = queue().replace("[0..K]", "int").replace("q < K", "true")
    assert answer(text, "S=? [ q>=30 ] / S=? [ q>=10 ]").estimate == approx(2.0**-20)


def test_several_initial_states():
    up = "[ q>0 U q=K ]"
    asked = [f"P=? {up}", f"P>0.2 {up}", f"P<0.5 {up}", "q=1", f'filter(avg, P=? {up}, "init")']
    value, above, below, truth, mean = answers(queue() + "init q>0 & q<K endinit", asked)
    assert value.estimate == approx(3 / 7)
    assert value.extras["least"] == approx(1 / 7)
    assert "the largest of 2 initial states, which range from 0.142857 to" in value.note
    assert above.estimate == approx(1 / 7)
    assert [row.extras["holds"] for row in (above, below, truth)] == [0, 1, 0]
    assert mean.estimate == approx(2 / 7)


@pytest.mark.parametrize(
    ("condition", "count"),
    [
        ("x>=0 & x<3 & 0<y & y<=2", 12),
        ("(x=1 & y=2) | (x=5 & y=7 & b) | (x=1 & y=2 & !b)", 3),
        ("x>=0 & x<10 & y>=0 & y<10 & x+y=4 & b=(x>y)", 5),
    ],
)
def test_initial_states_are_found_among_unbounded_variables(condition, count):
    text = f"dtmc module m x : int; y : int; b : bool; endmodule init {condition} endinit"
    assert answer(text, 'filter(count, "init")').estimate == approx(count)


@pytest.mark.verify
def test_a_token_ring_stabilises_from_every_state():
    """In Herman's ring of N, the worst mean time is 4abc / N for three tokens a, b and c apart."""
    text = """dtmc module p1  x1 : [0..1];
      [step] x1 = x7 -> 0.5 : (x1' = 0) + 0.5 : (x1' = 1);  [step] x1 != x7 -> (x1' = x7);
    endmodule  rewards true : 1; endrewards  init true endinit"""
    text += "".join(f" module p{n} = p1 [x1=x{n}, x7=x{n - 1}] endmodule" for n in range(2, 8))
    tokens = " + ".join(f"(x{n} = x{n % 7 + 1} ? 1 : 0)" for n in range(1, 8))
    time, surely = answers(text, [f"R=? [ F {tokens} = 1 ]", f"P>=1 [ F {tokens} = 1 ]"])
    assert time.estimate == approx(4 * 2 * 2 * 3 / 7)
    assert surely.extras["holds"] == 1


@pytest.mark.parametrize("method", [slow("standard"), slow("splitting")])
def test_simulators_take_next_weak_until_and_release(method):
    asked = ["P=? [ X X q=2 ]", "P=? [ q<2 W<=1 q=2 & false ]", "P=? [ q=2 R<=3 q<K ]"]
    asked += ["P=? [ !(q<K U<=2 q=2) ]", "P=? [ !(q!=1 U<=2 q=2) ]"]
    text = queue().replace("[] q > 0", "[] q = 0 -> 0.5 : (q' = 3); [] q > 0")
    rows = answers(text, asked, methods=method, relative_error=0.02)
    for row, exact in zip(rows, answers(text, asked, methods="exact"), strict=True):
        assert_right(row, exact.log10_estimate)


def test_a_simulator_sends_a_compound_property_to_exact():
    row = answer(queue(), "2 * S=? [ q=0 ]", methods="standard")
    assert row.status == "skipped"
    assert row.note.endswith("use method exact")


def test_a_property_may_have_a_line_in_place_of_a_semicolon(cli):
    Path("m.prism").write_text(queue())
    lines = ["const int\n n = 2", "n", "K +", " n", '"a":', "P=?", "[ X q=1 ]", "(n)", "- 1", '"a"']
    Path("m.props").write_text("\n".join(lines))
    rows = json.loads(cli("run", "m.prism", "--format", "json").stdout)["rows"]
    assert [row["estimate"] for row in rows] == approx([2, 5, 1, 1, 1])


def test_the_letters_of_operators_may_name_variables():
    text = "ctmc module m S : [0..1]; R : [0..1]; X : [0..1]; [] S<1 & R<1 -> (S'=1); endmodule"
    asked = ["P=? [ X<1 U S>0 ]", "P=? [ X<1 & S<1 U[0,1] S>0 ]", "P=? [ R>0 R<1 S<1 ]"]
    found = [row.estimate for row in answers(text, asked)]
    assert found == approx([1, -math.expm1(-1), math.exp(-1)])
