"""A PRISM or JANI file that is wrong, or beyond what is supported, gets one clear message."""

import json
import random
import re
from pathlib import Path

import pytest
from modules import PROPERTIES, as_jani, as_prism, random_modules

import rare_sim

pytestmark = pytest.mark.usefixtures("cli")

MODEL = """ctmc
const int K = 3;
module queue
  q : [0..K] init 0;
  [] q < K -> 1 : (q' = q + 1);
  [] q > 0 -> 2 : (q' = q - 1);
endmodule
"""
CHOOSER = "module m{0} x{0} : bool; [go] true -> 1 : (x{0}'=true) + 2 : (x{0}'=false); endmodule\n"
COPY = "endmodule formula f = 1; module copy = queue [q = r, {}] endmodule"


def run(cli, model, properties="S=? [ q=1 ];"):
    Path("m.prism").write_text(model)
    Path("m.props").write_text(properties)
    return cli("run", "m.prism", "m.props", "--format", "json")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ctmc", "mdp", "line 1: nondeterminism"),
        ("ctmc", "", "line 1: needs one model type"),
        ("K = 3", "K", "line 2: the constant K has no value"),
        ("K = 3", "K = 6 / 2", "line 2: K is a real number"),
        ("K = 3", "K = K + 1", "line 2: K is defined in terms of itself"),
        ("q + 1)", "q / 1)", "line 5, the update of q: this expression is a real number"),
        ("q > 0 ->", "q > 0 -> :", "line 6, column 15: ':' is not expected"),
        ("q > 0", "qq > 0", "line 6: qq is not defined; did you mean 'q'"),
        ("q > 0", "q", "line 6: this expression is an integer"),
        ("init 0", "init 4", "line 4: q starts at 4"),
        ("(q' = q - 1)", "(K' = 1)", "line 6: K is not a variable"),
        ("endmodule", "endmodule\nsystem queue endsystem", "line 8: the block system"),
        (
            "endmodule",
            "b : int; endmodule\ninit b>0 endinit",
            "line 8: over 4,194,304 states might",
        ),
        ("endmodule", "endmodule\ninit q=1 endinit", "line 8: no state is initial"),
        ("q > 0", "!" * 5000 + "true", "line 6: has over 200 nested operations"),
        ("endmodule", "endmodule " + "".join(map(CHOOSER.format, range(40))), "5,000"),
        ("endmodule", COPY.format("q = s"), "line 7: q is renamed twice"),
        ("endmodule", COPY.format("f = K"), "line 7: the formula f is expanded before"),
        ("endmodule", "endmodule rewards [go] true : 1; endrewards", "has the action go"),
        ("K = 3", "K = pow(2, -1)", "line 2: K is a real number"),
        ("K = 3", "K = floor(1 / 0)", "line 2: K has no fixed value, since it has a division by"),
        ("K = 3", "K = mod(7, -2)", "has -2 where at least 1 is needed"),
        ("endmodule", "endmodule" + " " * 2**22, "larger than 4 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_in_the_model_names_its_place(cli, old, new, message):
    outcome = run(cli, MODEL.replace(old, new))
    assert outcome.exit_code == 2
    assert outcome.stderr.count("\n") == 1
    assert "m.prism" in outcome.stderr
    assert message in outcome.stderr


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MODEL.replace("q < K", "true"), "line 5: in the state q = 3, the update of q leaves"),
        (
            MODEL.replace("ctmc", "dtmc").replace("2 :", "q / 4 :"),
            "do not add up to 1, but to 0.25",
        ),
        (
            MODEL.replace("1 :", "1 / q :"),
            "line 5: in the state q = 0, its guard or rate has a div",
        ),
        (MODEL.replace("1 :", "min(1, q / q) :"), "q = 0, its guard or rate has a division by"),
        (MODEL.replace("1 :", "1 + 0 * (1 / q) :"), "q = 0, its guard or rate has a division by"),
        (MODEL.replace("q < K", "1 / q - 2 / q < 0"), "q = 0, its guard or rate has a division"),
        (MODEL.replace("1 :", "log(q, 2) :"), "takes the logarithm of 0"),
    ],
)
def test_a_fault_in_a_reachable_state_fails_the_row(cli, model, message):
    outcome = run(cli, model)
    assert bool(outcome.exit_code)
    assert message in outcome.stderr


@pytest.mark.parametrize(
    ("asked", "name"),
    [
        ("P=? [ G F q=1 ]", "LTL"),
        ("P=? [ G[0,1] F q=1 ]", "LTL"),
        ("P=? [ (F q=1) & (F q=2) ]", "LTL"),
        ("P=? [ q=0 U (q=1 U q=2) ]", "LTL"),
        ("E [ F q=1 ]", "CTL"),
        ("P=? [ F A [ G q=1 ] ]", "CTL"),
        ("multi(P>0 [ F q=1 ], P>0 [ F q=2 ])", "several objectives"),
        ("S=? [ F q=1 ]", "this kind of formula inside S"),
        ("P=? [ F q= ]", "is not expected here"),
        ("P=? [ F qq=1 ]", "qq is not defined"),
        ("P=? [ F<=T q=1 ]", "T is not defined"),
        ("P=? [ F q ]", "where true or false is needed"),
        ("R=? [ S ]", "there is no reward structure"),
        ('"loop": 1 + "loop"', "in terms of itself"),
        ("filter(mean, q)", "there is no filter mean"),
        ("filter(count, q)", "what count filters is an integer"),
        ("filter(state, q, q>1)", "2 states meet its condition"),
        ("filter(max, q, q>K)", "no reachable state meets"),
        ("1 + filter(range, q)", "use min or max"),
        pytest.param("P>0 [ F " * 2000 + "q=1" + " ]" * 2000, "over 200 nested", id="deep"),
    ],
)
def test_a_property_without_an_answer_skips_only_its_row(cli, asked, name):
    first, second = json.loads(run(cli, MODEL, f"S=? [ q=1 ];\n{asked};").stdout)["rows"]
    assert first["status"] == "ok"
    assert second["status"] == "skipped"
    assert re.match(f"m.props, line 2[:,] .*{name}", second["note"])


def test_syntax_errors_give_the_line_and_column(cli):
    assert "m.props, line 2, column 17" in run(cli, MODEL, '\n"a": P=? [ F q= ];').stderr
    Path("m.jani").write_text('{\n "type": ctmc}')
    assert "m.jani, line 2, column 10" in cli("run", "m.jani").stderr


JUNK = ["", "0", "-1", "1e999", "true", "null", "[]", "{}", '""', '"x1"', "x1", "(", ";", "\0", "é"]


@pytest.mark.parametrize("part", ["m.prism", "m.jani"])
def test_a_damaged_file_gives_a_message_and_never_a_traceback(part):
    modules, target, _ = random_modules(0)
    texts = {"m.prism": as_prism(modules, target), "m.jani": as_jani(modules, target)}
    texts["m.props"] = ";\n".join(PROPERTIES.values())
    for name, text in texts.items():
        Path(name).write_text(text, encoding="utf-8")
    pieces = re.findall(r'"[^"]*"|[\w.]+|\s+|.', texts[part])
    words = [index for index, piece in enumerate(pieces) if piece.strip()]
    generator = random.Random(part)
    refused = 0
    for _ in range(150):
        damaged = list(pieces)
        other = pieces[generator.choice(words)]
        damaged[generator.choice(words)] = generator.choice([other, generator.choice(JUNK)])
        Path(part).write_text("".join(damaged), encoding="utf-8")
        try:
            rare_sim.load(part, {"parameters.constants": {"K": 3, "T": 1}})
        except rare_sim.SpecError as error:
            refused += 1
            assert re.search(r"m\.(prism|props|jani)", str(error))
    assert refused > 50
