"""A damaged PRISM or JANI file ends in a message or in rows, and never in a traceback."""

import copy
import json
import random
import re
from pathlib import Path

import pytest
from helpers import slow

import rare_sim
from rare_sim.spec.examples import folder

pytestmark = [pytest.mark.usefixtures("cli"), pytest.mark.filterwarnings("ignore::UserWarning")]

MODEL = """ctmc
const int K = 3;
module queue
  q : [0..K];  up : bool;
  [] q < K -> 1 : (q' = q + 1);
  [go] q > 0 & up -> 2 : (q' = q - 1) + 0.5 : (up' = false);
endmodule
init q < 2 & up endinit
label "full" = q = K;
rewards "r" q < K : q; [go] true : 2; endrewards
"""
PROPERTIES = """const double T = 2;
"a": filter(max, P=? [ q>0 W<=T "full" ], q<K) / S=? [ !up ];
"b": P>=0.5 [ X P<1 [ up R[1,T] q>0 ] ] => "a" > 1 - R{"r"}=? [ C ];
R=? [ F "full" {up}{min}{max} ];
filter(count, floor(pow(R=? [ I=T ], 2)) = mod(q, 2), filter(argmin, log(1 + "a", 2)))
"""
WORDS = ["", "0", "-1", "1e999", "1e300", "true", '""', '"a"', "(", "]", ";", "\n", "\0", "é", "/"]
VALUES = [None, True, 0, -1, 0.5, 1e300, 10**30, "", "queue", "turn", "aa", "filter", "U", [], {}]
ROUNDS = [(0, 8), slow(1, 400)]


def assert_ends_in_a_message(name, **overrides):
    """Returns whether anything was refused."""
    try:
        rows = rare_sim.run(rare_sim.load(name, {"methods": "exact", **overrides}), threads=1).rows
    except rare_sim.SpecError as error:
        assert re.search(r"m\.(prism|props|jani)", str(error))
        return True
    for row in rows:
        assert not re.search(r"failed: .*\(\w+(Error|Warning)\)$", row.note)
    return any(row.status == "skipped" for row in rows)


@pytest.mark.parametrize(("seed", "rounds"), ROUNDS)
@pytest.mark.parametrize(("name", "text"), [("m.prism", MODEL), ("m.props", PROPERTIES)], ids="mp")
def test_damaged_prism(name, text, seed, rounds):
    Path("m.prism").write_text(MODEL)
    Path("m.props").write_text(PROPERTIES)
    assert not assert_ends_in_a_message("m.prism")
    generator = random.Random(seed)
    pieces = re.findall(r'"[^"]*"\s*|[\w.]+\s*|.\s*', text)
    refused = 0
    for _ in range(rounds):
        damaged = list(pieces)
        word = generator.choice(generator.choice([pieces, WORDS]))
        damaged[generator.randrange(len(pieces))] = f"{word} "
        Path(name).write_text("".join(damaged), encoding="utf-8")
        refused += assert_ends_in_a_message("m.prism")
    assert refused > rounds / 2


def cells(data):
    """Each container in it, with each of its keys."""
    for key in data if isinstance(data, dict) else range(len(data)):
        yield data, key
        if isinstance(data[key], dict | list):
            yield from cells(data[key])


@pytest.mark.parametrize(("seed", "rounds"), ROUNDS)
def test_damaged_jani(seed, rounds):
    text = (folder() / "routed_queues.jani").read_text(encoding="utf-8")
    generator = random.Random(seed)
    refused = 0
    for _ in range(2 * rounds):
        model = json.loads(text)
        (owner, key), (other, other_key) = generator.sample(list(cells(model)), 2)
        owner[key] = generator.choice([copy.deepcopy(other[other_key]), generator.choice(VALUES)])
        if generator.random() < 0.2:
            del owner[key]
        Path("m.jani").write_text(json.dumps(model))
        refused += assert_ends_in_a_message(
            "m.jani", **{"parameters.constants": {"room": 1, "T": 1}}
        )
    assert refused > rounds


@pytest.mark.parametrize("opening", ["[", '{"exp": '])
@pytest.mark.parametrize("depth", [1100, slow(10**6)])
def test_json_nested_without_end_is_refused(opening, depth):
    Path("m.jani").write_text('{"metadata": ' + opening * depth)
    with pytest.raises(rare_sim.SpecError, match=r"m.jani, line 1: .* over 900 deep"):
        rare_sim.load("m.jani")
