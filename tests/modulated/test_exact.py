import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from helpers import SMALL, approx, assert_right, breaking, built, on_off, rows, seeds
from random_models import random_model, random_steady
from reference import log10_overflow

from rare_sim.models.modulated import overflow, stationary
from rare_sim.models.modulated.chains import joint_chain
from rare_sim.solvers.wide import Wide

MODELS = ["fluid", "mmpp"]


@pytest.mark.parametrize("seed", seeds(40))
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
    theta = 4 / 3 - 1 / 2
    ratio = 3 / 8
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


def test_levels_solved_one_by_one_for_lack_of_memory_agree():
    levels = [0.5, 3, 64, 1000]
    queue = built("fluid", SMALL).queue
    chain = joint_chain(queue.components)
    one_by_one = overflow.log_payoffs(queue, chain, levels, np.ones((chain.size, 1)), memory=1)
    for row, (log,) in zip(rows("fluid", SMALL, levels), one_by_one, strict=True):
        assert_right(row, log / math.log(10))


@pytest.mark.verify
def test_a_huge_model_is_skipped_with_advice():
    sources = [on_off(1, 1 + n / 1000, 2, 1) for n in range(1100)]
    (row,) = rows("mmpp", {"sources": sources, "server": {"rate": 600}}, 10)
    assert row.status == "skipped"
    assert row.estimate is None
    assert "1.4e+331 states" in row.note
    assert "use method is" in row.note


@pytest.mark.parametrize("model", MODELS)
def test_a_start_that_is_far_from_overflow(model):
    """Eight sources must come on, each against odds of 1e-45, before the buffer can gain much."""
    peak = 1 if model == "fluid" else 1e6

    def solved(off_to_on):
        parameters = {
            "sources": [on_off(8, off_to_on, 1, peak)],
            "server": {"rate": 7.5 * peak},
            "start": {"level": 1, "sources": [0]},
        }
        (row,) = rows(model, parameters, 4000)
        return row

    near = solved(1e-20)
    far = solved(1e-45)
    assert far.log10_estimate < -350
    # In the limit, the value is in proportion to the eighth power of that rate.
    assert_right(far, near.log10_estimate - 8 * 25)


def test_the_loss_of_a_tiny_buffer_is_the_mean_excess_however_rare():
    parameters = {"sources": [on_off(150, 1e-3, 1, 1)], "server": {"rate": 148.5}}
    on = mp.mpf("1e-3") / mp.mpf("1.001")
    excess = on**150 * 1.5 + 150 * on**149 * (1 - on) * 0.5
    (row,) = rows("fluid", parameters, 1e-14, measures="loss")
    assert_right(row, float(mp.log10(excess / (150 * on))))


def needs_a_solver(seed):
    model = built(*random_steady(seed))
    return not any(model.certainty(measure, 3) for measure in ("overflow", "tail", "loss"))


SOLVED_SEEDS = list(itertools.islice(filter(needs_a_solver, itertools.count()), 4))


@pytest.mark.parametrize("seed", SOLVED_SEEDS)
def test_wide_numbers_give_the_overflow_that_doubles_do(seed):
    queue = built(*random_model(seed)).queue
    chain = joint_chain(queue.components)
    in_doubles = overflow.by_doubling(queue, chain, [3, 50], np.exp)
    assert np.isfinite(in_doubles).all()
    assert overflow.by_doubling(queue, chain, [3, 50], Wide) == approx(in_doubles, abs=2e-9)


@pytest.mark.parametrize("measure", ["tail", "loss"])
@pytest.mark.parametrize("seed", SOLVED_SEEDS)
def test_wide_numbers_give_the_steady_state_that_doubles_do(seed, measure):
    queue = built(*random_steady(seed)).queue_for(measure)
    in_doubles = stationary.log_values(queue, measure, [3, 50], np.exp)
    assert np.isfinite(in_doubles).all()
    assert stationary.log_values(queue, measure, [3, 50], Wide) == approx(in_doubles, abs=2e-9)


def test_many_quiet_sources():
    """All on has the chance 1e-312. The values are from an independent solver."""
    parameters = {"sources": [on_off(300, 0.2, 2, 20)], "server": {"rate": 1100}}
    found = rows("mmpp", parameters, [40, 200], measures="tail")
    assert [row.log10_estimate for row in found] == approx([-6.259133691, -13.559793002], abs=1e-8)


@pytest.mark.parametrize("measure", ["tail", "loss"])
@pytest.mark.parametrize(
    "service",
    [
        {"distribution": "deterministic"},
        {"distribution": "gamma", "shape": 0.4},
        {"distribution": "gamma", "shape": 2.5},
        {"distribution": "gamma", "shape": 70.5},
    ],
    ids=str,
)
@pytest.mark.parametrize("load", [0.02, 0.9])
def test_service_without_phases_against_the_chain_at_departures(load, service, measure):
    ours = {"sources": [{"rate": 3 * load}], "server": {"rate": 3, "service": service}}
    peer = {"arrivals": {"rate": load}, "service": service | {"mean": 1}}
    found = rows("mmpp", ours, [2, 30, 150], measures=measure)
    expected = rows("queue", peer, [2, 30, 150], measures=measure)
    for row, other in zip(found, expected, strict=True):
        assert 10 ** (row.log10_estimate - other.log10_estimate) == approx(1, 1e-6)
