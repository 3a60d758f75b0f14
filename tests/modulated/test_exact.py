import math

import pytest
from helpers import SMALL, assert_right, breaking, on_off, rows
from random_models import random_model
from reference import log10_overflow

from rare_sim.models.modulated import exact

MODELS = ["fluid", "mmpp"]


@pytest.mark.parametrize("seed", range(40))
def test_random_models_match_high_precision(seed):
    model, parameters = random_model(seed)
    assert_right(*rows(model, parameters, 4), log10_overflow(model, parameters, 4))


@pytest.mark.parametrize("load", [0.3, 1 - 1e-9, 1, 1.5])
def test_mm1_is_the_gamblers_ruin_at_any_level(load):
    parameters = {"sources": [{"rate": load}], "server": {"rate": 1}, "start": {"level": 3}}
    for row in rows("mmpp", parameters, [4, 5, 77, 100_000]):
        rate = -math.log(load)
        if load == 1:
            expected = math.log(3 / row.level)
        elif load > 1:
            expected = math.log(math.expm1(3 * rate) / math.expm1(row.level * rate))
        else:
            expected = math.log(math.expm1(3 * rate) / -math.expm1(-row.level * rate))
            expected -= row.level * rate
        assert_right(row, expected / math.log(10))


def test_one_fluid_source_has_a_closed_form_below_the_range_of_a_double():
    """With slopes +3 and −2, p = (1 − r) exp(−θK) / (1 − r exp(−θK)) for r = (1/2) / (4/3)."""
    parameters = {"sources": [on_off(1, 1, 4, 5)], "server": {"rate": 2}, "start": {"sources": [1]}}
    theta, ratio = 4 / 3 - 1 / 2, 3 / 8
    for row in rows("fluid", parameters, [1e-6, 0.37, 12.3, 100_000]):
        log = math.log((1 - ratio) / (1 - ratio * math.exp(-theta * row.level))) - theta * row.level
        assert_right(row, log / math.log(10))


HARD = {
    "no drift": {  # 3 × 1.1 is not 3.3 in floating point
        "sources": [on_off(3, 1, 3, 1.1)],
        "server": breaking(3.3, 0.2, 5),
        "start": {"level": 1, "sources": [3], "server": "up"},
    },
    "load 1": {"sources": [on_off(3, 2, 2, 4)], "server": {"rate": 6}},
    "overloaded": {"sources": [on_off(2, 4, 1, 5)], "server": breaking(7, 1, 3)},
    "slow": {
        "sources": [on_off(1, 1e-9, 1e-6, 3), on_off(1, 9, 7, 2)],
        "server": breaking(4, 1e-12, 2),
    },
    "never fails again": {**SMALL, "server": breaking(20, 0, 3), "start": {"server": "down"}},
    "never repaired": {
        **SMALL,
        "server": breaking(20, 0.3, 0),
        "start": {"level": 1, "server": "up"},
    },
    "never falls": {"sources": [on_off(2, 1, 2, 3)], "server": {"rate": 0}},
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", HARD)
def test_hard_models(model, name):
    for row in rows(model, HARD[name], [2, 7]):
        assert_right(row, log10_overflow(model, HARD[name], row.level))


@pytest.mark.parametrize("model", MODELS)
def test_a_very_fast_source_acts_as_its_mean(model):
    def with_source(source):
        return {
            "sources": [source, on_off(1, 1, 2, 6)],
            "server": breaking(5, 0.1, 2),
            "start": {"level": 1},
        }

    (row,) = rows(model, with_source(on_off(1, 1e13, 3e13, 4)), 20)
    assert_right(row, log10_overflow(model, with_source({"rate": 1}), 20))


def test_levels_solved_in_groups_agree(monkeypatch):
    together = rows("fluid", SMALL, [0.5, 3, 64, 1000])
    monkeypatch.setattr(exact, "MEMORY_FOR_LEVELS", 1)
    for row, other in zip(rows("fluid", SMALL, [0.5, 3, 64, 1000]), together, strict=True):
        assert_right(row, other.log10_estimate)


def test_a_huge_model_is_skipped_with_advice():
    sources = [on_off(1, 1 + n / 1000, 2, 1) for n in range(1100)]
    (row,) = rows("mmpp", {"sources": sources, "server": {"rate": 600}}, 10)
    assert (row.status, row.estimate) == ("skipped", None)
    assert "1.4e+331 states" in row.note
    assert "use method is" in row.note


def test_a_value_that_underflows_is_skipped_rather_than_zero():
    parameters = {"sources": [on_off(120, 1e-3, 1, 1)], "server": {"rate": 119.5}}
    (row,) = rows("fluid", parameters | {"start": {"level": 1, "sources": [0]}}, 2)
    assert (row.status, row.estimate) == ("skipped", None)
