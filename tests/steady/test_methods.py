"""`tail` and `loss`."""

import math

import mpmath as mp
import pytest
from helpers import SMALL, assert_right, breaking, on_off, rows, seeds
from random_models import random_steady
from reference import log10_steady

MEASURES = ["tail", "loss"]


@pytest.mark.parametrize("seed", seeds(16))
def test_every_method_against_the_whole_stationary_law(seed):
    model, parameters = random_steady(seed)
    for measure in MEASURES:
        keys = {"measures": measure, "relative_error": 0.02}
        exact, tilted = rows(model, parameters, 3, ["exact", "is"], **keys)
        if "unstable" in exact.note:
            assert measure == "tail"
            assert exact.status == "skipped"
            assert tilted.status == "skipped"
        elif "cannot happen" in exact.note:
            assert model == "fluid"
            assert exact.estimate == 0
            assert tilted.estimate == 0
        else:
            truth = log10_steady(model, parameters, measure, 3)
            standard = rows(model, parameters, 3, "standard", **keys) if truth > -3 else []
            for row in (exact, tilted, *standard):
                assert_right(row, truth)


@pytest.mark.parametrize("load", [0.4, 1, 1.5])
@pytest.mark.parametrize("level", [1, 2, 10**6])
def test_the_formulas_of_the_single_server_queue(load, level):
    parameters = {"sources": [{"rate": load}], "server": {"rate": 1}}
    tail, loss = rows("mmpp", parameters, level, measures=MEASURES)
    with mp.workdps(40):
        full = mp.mpf(load) ** level
        truth = full * (1 - load) / (1 - full * load) if load != 1 else 1 / (level + 1)
    assert_right(loss, float(mp.log10(truth)))
    if load < 1:
        assert_right(tail, level * math.log10(load))
    else:
        assert tail.status == "skipped"
        assert tail.estimate is None
        assert "unstable and has no stationary tail" in tail.note


@pytest.mark.parametrize("level", [1e-30, 0.3, 5000])
def test_the_tail_of_one_on_off_source(level):
    up = 0.7
    down = 2.3
    peak = 5
    capacity = 2
    decay = down / (peak - capacity) - up / capacity
    load = peak * up / (up + down) / capacity
    parameters = {"sources": [on_off(1, up, down, peak)], "server": {"rate": capacity}}
    for row in rows("fluid", parameters, level, ["exact", "is"], measures="tail"):
        assert_right(row, math.log10(load) - decay * level / math.log(10))


def test_deterministic_service_against_the_chain_at_departures():
    load = 0.7
    parameters = {"sources": [{"rate": load}], "server": {"rate": 1, "service": "deterministic"}}
    # The law at departures, by its recursion. That of a finite queue is proportional to it.
    with mp.workdps(80):
        arrivals = [mp.exp(-load) * mp.mpf(load) ** k / mp.factorial(k) for k in range(60)]
        law = [mp.mpf(1)]
        for n in range(39):
            from_busy = sum(law[j] * arrivals[n - j + 1] for j in range(1, n + 1))
            law.append((law[n] - law[0] * arrivals[n] - from_busy) / arrivals[0])
        true_tail = 1 - (1 - mp.mpf(load)) * sum(law)
        true_loss = 1 - 1 / (1 / sum(law) + load)
    tail, loss = rows("mmpp", parameters, 40, "is", measures=MEASURES)
    assert_right(tail, float(mp.log10(true_tail)))
    assert_right(loss, float(mp.log10(true_loss)))


@pytest.mark.parametrize("model", ["fluid", "mmpp"])
@pytest.mark.parametrize(
    ("fails_when_idle", "any_kernel"),
    [(True, "default"), (True, "rejection"), (False, "default")],
    indirect=["any_kernel"],
)
@pytest.mark.verify
def test_the_relative_error_stays_bounded(model, fails_when_idle, any_kernel):
    parameters = SMALL | {"server": breaking(9.5, 0.6, 3.2, fails_when_idle=fails_when_idle)}
    for measure in MEASURES:
        keys = {"measures": measure, "relative_error": 0.03}
        near, near_is, far, far_is = rows(model, parameters, [15, 150], ["exact", "is"], **keys)
        assert_right(near_is, near.log10_estimate)
        assert_right(far_is, far.log10_estimate)
        near_spread = near_is.relative_error * near_is.replications**0.5
        far_spread = far_is.relative_error * far_is.replications**0.5
        assert far_spread < 3 * near_spread


@pytest.mark.verify
@pytest.mark.parametrize("model", ["fluid", "mmpp"])
def test_many_sources_that_are_listed_one_by_one(model):
    server = breaking(52, 0.2, 4)
    counted = {"sources": [on_off(120, 1, 2, 1)], "server": server}
    listed = {"sources": [on_off(1, 1, 2, 1)] * 120, "server": server}
    for measure in MEASURES:
        (truth,) = rows(model, counted, 15, measures=measure)
        found = rows(model, listed, 15, ["is", "standard"], measures=measure, relative_error=0.03)
        for row in found:
            assert_right(row, truth.log10_estimate)


@pytest.mark.parametrize(
    "parameters",
    [
        {"sources": [{"rate": 0.3}, on_off(1, 0.1, 1e6, 2e6)], "server": {"rate": 1}},
        {
            "sources": [{"rate": 0.5}],
            "server": breaking(1, 1e-9, 0.2, service={"distribution": "erlang", "phases": 2}),
        },
    ],
    ids=["instant bursts", "rare failures"],
)
def test_loss_from_states_that_a_plain_run_never_meets(parameters):
    exact, tilted = rows("mmpp", parameters, 60, ["exact", "is"], measures="loss")
    assert_right(tilted, exact.log10_estimate)


def test_a_run_that_has_seldom_met_an_outage_says_so():
    parameters = {"sources": [{"rate": 0.5}], "server": breaking(1, 1e-6, 1e-3)}
    (row,) = rows("mmpp", parameters, 8, "standard", measures="loss", replications=150)
    assert row.status == "unreliable"
    assert "seldom met" in row.note


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.verify
def test_excursions_tilted_for_outages_say_when_they_miss_bursts(measure):
    server = breaking(6, 1e-7, 0.2, fails_when_idle=False)
    parameters = {"sources": [on_off(4, 1, 3, 2)], "server": server}
    keys = {"measures": measure, "replications": 30_000, "relative_error": 0.02}
    _, near, far_exact, far = rows("mmpp", parameters, [25, 60], ["exact", "is"], **keys)
    assert near.status == "unreliable"
    assert "some ways" in near.note
    assert_right(far, far_exact.log10_estimate)


def test_a_buffer_that_never_drains_loses_the_excess():
    parameters = {"sources": [{"rate": 2}, on_off(1, 1, 3, 4)], "server": {"rate": 2}}
    for row in rows("fluid", parameters, 5, ["exact", "is"], measures="loss"):
        assert_right(row, math.log10(1 / 3))
