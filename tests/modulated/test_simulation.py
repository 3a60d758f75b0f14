import math

import numpy as np
import pytest
from helpers import SMALL, approx, assert_right, breaking, built, on_off, rows, seeds, slow
from random_models import SERVICES, random_model
from reference import log10_overflow, mg1_log10

from rare_sim.models.modulated.kernels import fluid_table
from rare_sim.models.modulated.kernels.rarely_on import RarelyOnTables
from rare_sim.models.modulated.kernels.thinning import ThinningTables
from rare_sim.models.modulated.simulate import fastest_stepper

MODELS = ["fluid", "mmpp"]


def one_by_one(groups):
    return [group | {"count": 1} for group in groups for _ in range(group["count"])]


def assert_agree_with_exact(model, parameters, levels, methods=("is",), replications=100_000):
    """`exact` has its own tests against high precision."""
    found = rows(model, parameters, levels, ["exact", *methods], replications=replications)
    exact = {row.level: row.log10_estimate for row in found if row.method == "exact"}
    for row in found:
        assert_right(row, exact[row.level])
    return [row for row in found if row.method != "exact"]


@pytest.mark.parametrize("model", MODELS)
def test_both_methods_match_high_precision(model, any_kernel):
    expected = {level: log10_overflow(model, SMALL, level) for level in (2, 6)}
    for row in rows(model, SMALL, [2, 6], ["is", "standard"], replications=2_000_000):
        assert_right(row, expected[row.level])
        assert row.relative_error < 0.01


@pytest.mark.parametrize("moves", [1, 2])
def test_shorter_routes_of_a_fluid(moves, monkeypatch):
    monkeypatch.setattr(fluid_table, "_LONGEST_ROUTE", moves)
    assert_agree_with_exact("fluid", SMALL, [2, 20], replications=1_000_000)


@pytest.mark.parametrize("seed", seeds(100, 130))
def test_random_models(seed, any_kernel):
    assert_agree_with_exact(*random_model(seed), [3, 15], replications=40_000)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.verify
def test_relative_error_stays_bounded_below_the_range_of_a_double(model, any_kernel):
    near, far = assert_agree_with_exact(model, SMALL, [50, 5000], replications=4000)
    assert far.log10_estimate < -400
    assert far.relative_error < 1.5 * near.relative_error


@pytest.mark.parametrize("service", SERVICES, ids=lambda service: service["distribution"])
def test_phase_type_service_resumes_after_repair(service, any_kernel):
    parameters = {"sources": [on_off(2, 1, 2, 3)], "server": breaking(6, 0.4, 2, service=service)}
    expected = log10_overflow("mmpp", parameters, 9)
    for row in rows("mmpp", parameters, 9, ["is", "standard", "exact"], replications=200_000):
        assert_right(row, expected)


@pytest.mark.parametrize("shape", [None, 0.4, 2.5])
@pytest.mark.parametrize("load", [0.2, 0.8])
def test_service_without_phases_matches_the_embedded_chain(load, shape):
    service = {"distribution": "gamma", "shape": shape} if shape else "deterministic"
    parameters = {"sources": [{"rate": 5 * load}], "server": {"rate": 5, "service": service}}
    for row in rows("mmpp", parameters, [2, 25], ["is", "exact"], replications=200_000):
        truth = mg1_log10(load, row.level, shape)
        if row.method == "is":
            assert_right(row, truth)
        else:  # an extrapolation, which says so where it has under six digits
            stated = float(row.note.rpartition(" ")[2] or 1e-6)
            assert row.estimate == approx(10**truth, stated)


def test_deterministic_service_with_breakdowns_is_the_limit_of_erlang():
    def solved(service, method):
        server = breaking(4, 0.3, 2, service=service)
        parameters = {"sources": [{"rate": 2}], "server": server}
        return rows("mmpp", parameters, 15, method, replications=4e5)[0]

    coarse, fine = (solved({"distribution": "erlang", "phases": n}, "exact") for n in (100, 200))
    assert_right(solved("deterministic", "is"), 2 * fine.log10_estimate - coarse.log10_estimate)


@pytest.mark.parametrize("model", MODELS)
def test_sources_listed_one_by_one_match_the_same_sources_counted(model):
    groups = [on_off(40, 1, 2, 1), on_off(9, 3, 1, 2)]
    server = {"rate": 34}
    singles = one_by_one(groups)
    listed = {"sources": singles, "server": server}
    assert isinstance(fastest_stepper(built(model, listed).queue).tables, ThinningTables)
    (counted,) = rows(model, {"sources": groups, "server": server}, 12)
    (row,) = rows(model, listed, 12, "is", replications=100_000)
    assert_right(row, counted.log10_estimate)


@pytest.mark.parametrize(("model", "level"), [("fluid", 3), slow("mmpp", 12)])
@pytest.mark.parametrize("start", [{}, {"server": "down"}])
def test_sources_that_are_rarely_on(model, level, start):
    """The last group is rarely off instead."""
    groups = [on_off(14, 0.05, 2, 3), on_off(9, 0.11, 3.1, 5), on_off(2, 2.5, 0.07, 1)]
    counted = {"sources": groups, "server": breaking(9, 0.04, 1.5), "start": start}
    singles = one_by_one(groups)
    listed = counted | {"sources": singles}
    assert isinstance(fastest_stepper(built(model, listed).queue).tables, RarelyOnTables)
    (exact,) = rows(model, counted, level)
    (row,) = rows(model, listed, level, "is", replications=300_000)
    assert_right(row, exact.log10_estimate)


@pytest.mark.parametrize("model", MODELS)
def test_hundreds_of_sources_beyond_one_vector_of_lanes(model):
    group = on_off(600, 1, 2, 1)
    server = {"rate": 220}
    singles = {"sources": one_by_one([group]), "server": server}
    (counted,) = rows(model, {"sources": [group], "server": server}, 10)
    assert_right(*rows(model, singles, 10, "is", replications=40_000), counted.log10_estimate)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("failure_rate", [0, 1e-4, 1e-9])
def test_a_server_that_rarely_or_never_fails(model, failure_rate, any_kernel):
    """The paper's own measure never repairs it, and is several per cent low for customers."""
    server = breaking(10, failure_rate, 1)
    start = {"sources": [1], "server": "down"}
    parameters = {"sources": [on_off(3, 1, 2, 4)], "server": server, "start": start}
    for row in assert_agree_with_exact(model, parameters, [5, 40], replications=200_000):
        assert row.relative_error < 0.02


@pytest.mark.parametrize(
    "sources",
    [on_off(4, 50, 50, 1), on_off(200, 0.2, 0.2, 0.02)],
    ids=["solved whole", "too many for that"],
)
def test_a_route_that_the_tilt_hides_is_flagged(sources):
    """Outages set the tilt, but at this level most overflows come from a burst of arrivals."""
    server = breaking(10, 1e-11, 0.5)
    start = {"server": "up"}
    parameters = {"sources": [sources], "server": server, "start": start}
    simulated, exact = rows("mmpp", parameters, 12, ["is", "exact"], replications=2_000_000)
    assert simulated.ci_high < exact.estimate / 2
    assert simulated.status == "unreliable"
    assert "too rare under the tilt" in simulated.note
    assert "use method exact" in simulated.note


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rate", [6, 4.5])
def test_loads_of_one_and_above_need_no_tilt(model, rate, any_kernel):
    parameters = {"sources": [on_off(3, 2, 2, 4)], "server": {"rate": rate}}
    for row in assert_agree_with_exact(model, parameters, [2, 40]):
        assert "no tilt is needed" in row.note


def test_paths_that_come_to_rest_do_not_run_for_ever():
    server = breaking(5, 0, 2)
    start = {"server": "down"}
    parameters = {"sources": [{"rate": 5}], "server": server, "start": start}
    for row in rows("fluid", parameters, 3, ["is", "exact"], replications=20_000):
        assert_right(row, -2 * 3 / 5 / math.log(10))


@pytest.mark.parametrize(
    ("model", "change", "log10", "reason"),
    [
        ("fluid", {"server": {"rate": 11}}, -math.inf, "never exceeds the service rate"),
        ("fluid", {"start": {"sources": [1, 0], "server": "up"}}, -math.inf, "starts empty"),
        ("mmpp", {"sources": [{"rate": 0}], "start": {}}, -math.inf, "nothing arrives"),
        ("mmpp", {"start": {"level": 3}}, 0, "at or above the level"),
    ],
)
def test_certain_answers_come_with_the_reason(model, change, log10, reason):
    for row in rows(model, SMALL | change, 3, ["is", "standard", "exact", "asymptotic"]):
        assert row.status == "ok"
        assert row.log10_estimate == log10
        assert reason in row.note


def test_events_count_arrivals_and_departures(any_kernel):
    """A fair walk from 1 takes K − 1 steps on average."""
    parameters = {"sources": [{"rate": 2}], "server": {"rate": 2}}
    found = rows("mmpp", parameters, [4, 10], "standard", replications=400_000)
    np.testing.assert_allclose([row.events / row.replications for row in found], [3, 9], rtol=0.02)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("instant", [1e9, 1e16, 1e30])
def test_an_all_but_instant_transition_does_not_bias_the_tilt(model, instant):
    moves = [(1, 2, 0.3), (2, 3, instant), (2, 4, instant / 2), (3, 1, 2), (4, 3, 1.5)]
    environment = {
        "generator": [{"from": a, "to": b, "rate": rate} for a, b, rate in moves],
        "input_rates": [1, 2, 5, 7],
        "service_rates": [4, 3, 3, 2],
    }
    assert_agree_with_exact(model, {"environment": environment, "start": {"state": 3}}, [30])


def test_a_tilt_that_doubles_cannot_hold_is_skipped_and_spares_exact():
    parameters = {"sources": [{"rate": 1e-30}], "server": {"rate": 1, "service": SERVICES[1]}}
    simulated, exact = rows("mmpp", parameters, 3, ["is", "exact"])
    assert simulated.status == "skipped"
    assert_right(exact, log10_overflow("mmpp", parameters, 3))


def test_paths_that_all_end_where_they_start():
    parameters = {"sources": [on_off(5000, 1, 1, 3)], "server": {"rate": 9000}}
    (row,) = rows("fluid", parameters, 2, "standard", replications=1000)
    assert row.status == "no_hits"
    assert row.replications == 1000
