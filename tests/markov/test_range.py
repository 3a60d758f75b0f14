"""Unlikely starts and tiny answers, against closed forms."""

import math

import mpmath as mp
import pytest
from chains import MEASURES, random_chain, step
from helpers import approx, assert_right, rows

from rare_sim.solvers import gth, long_run, transient


def erlang_loss(load):
    transitions = [
        step("busy < level", load, busy="busy + 1"),
        step("true", "busy", busy="busy - 1"),
    ]
    return {"variables": {"busy": 0}, "transitions": transitions, "target": "busy == level"}


@pytest.mark.parametrize(("load", "lines"), [(700, 750), (5000, 8000), (5000, 10), (0.01, 400)])
def test_erlang_b_and_its_mean_time(load, lines):
    blocking = mp.mpf(1)
    time = 0
    for n in range(1, lines + 1):
        time = time + 1 / (load * blocking)
        blocking = load * blocking / (n + load * blocking)
    share, mean = rows("markov", erlang_loss(load), lines, measures=["stationary", "mean_time"])
    assert_right(share, float(mp.log10(blocking)))
    assert_right(mean, float(mp.log10(time)))


def test_two_exits_that_are_both_beyond_a_double():
    transitions = [
        step("x == 0", 0.7, x=-1),
        step("x == 0", 0.3, x=1),
        step("x != 0", 0.5, x="x + 1 if x > 0 else x - 1"),
        step("x != 0", 0.5, x=0),
    ]
    chain = {"variables": {"x": 0}, "transitions": transitions}
    chain |= {"target": "x == -level", "stop": "x == level"}
    assert_right(*rows("markov", chain, 1100), math.log10(0.7))


def test_two_modes_with_a_gulf_between_them():
    """The law is in proportion to 4^|x|, and twice that above 0."""
    transitions = [
        step("x < level", "8 if x == 0 else 4 if x > 0 else 1", x="x + 1"),
        step("x > -level", "1 if x > 0 else 4", x="x - 1"),
    ]
    chain = {"variables": {"x": 0}, "transitions": transitions, "target": "x > 0"}
    assert_right(*rows("markov", chain, 900, measures="stationary"), math.log10(2 / 3))


def test_a_gulf_is_crossed_from_a_start_in_one_mode():
    """The chance to cross underflows, and the time that is spent beyond overflows."""
    transitions = [
        step("x < level", "8 if x == 0 else 4 if x > 0 else 1", x="x + 1"),
        step("x > -level", "1 if x > 0 else 4", x="x - 1"),
    ]
    chain = {"variables": {"x": 900}, "transitions": transitions, "target": "x > 0"}
    assert_right(*rows("markov", chain, 900, measures="stationary"), math.log10(2 / 3))


def test_a_poisson_tail_below_a_double():
    counting = {"variables": {"n": 0}, "transitions": [step("true", 3, n="n + 1")]}
    (row,) = rows(
        "markov", counting | {"target": "n >= level", "horizon": 4}, 600, measures="within"
    )
    assert_right(row, float(mp.log10(mp.gammainc(600, 0, 12, regularized=True))))


def test_many_parts_that_all_but_never_fail(monkeypatch):
    monkeypatch.setattr(long_run, "LARGEST_FRONT", 0)
    names = [f"p{n}" for n in range(13)]
    moves = ((1, 1e-40), (0, 1))
    transitions = [step(f"{p} != {new}", rate, **{p: new}) for p in names for new, rate in moves]
    chain = {"variables": dict.fromkeys(names, 0), "transitions": transitions}
    (row,) = rows(
        "markov", chain | {"target": " + ".join(names) + " >= 12"}, None, measures="stationary"
    )
    assert_right(row, math.log10(13) - 12 * 40)


@pytest.mark.parametrize("seed", range(3))
def test_wide_numbers_give_what_doubles_do(seed, monkeypatch, any_solver):
    parameters, level = random_chain(seed)
    expected = [row.log10_estimate for row in rows("markov", parameters, level, measures=MEASURES)]
    for module in (gth, long_run, transient):
        monkeypatch.setattr(module, "SAFE_RANGE", 0.5)
    found = [row.log10_estimate for row in rows("markov", parameters, level, measures=MEASURES)]
    assert found == approx(expected, abs=1e-10)
