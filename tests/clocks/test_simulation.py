"""Each simulator, against formulas and against the exact twins."""

import math

import clocked
import pytest
from clocked import after, at_rate, interrupted_work, lines, one_server, parts
from helpers import assert_right, rows, slow, spec
from scipy import stats

import rare_sim

WEIBULL = {"distribution": "weibull", "shape": 1.6, "scale": 400}
LOGNORMAL = {"distribution": "lognormal", "mean": 1, "cv": 0.7}


def simulated(parameters, measure, level, method):
    (row,) = rows("markov", parameters, level, method, measures=measure, relative_error=0.03)
    return row


def assert_as_exact(parameters, measure, level, method):
    (exact,) = rows("markov", parameters, level, measures=measure)
    assert_right(simulated(parameters, measure, level, method), exact.log10_estimate)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (clocked.unrepaired_parts, "guided"),
        (clocked.unrepaired_parts, "cross_entropy"),
        (clocked.cold_spares, "guided"),
        (clocked.loss_system, "guided"),
        (clocked.loss_system, "splitting"),
        (clocked.calls_in_time, "guided"),
        (clocked.resumed_work, "cross_entropy"),
        (clocked.erlang_parts_as_gamma, "guided"),
    ],
)
def test_a_random_model_with_a_known_answer(kind, method):
    task = kind(1)
    assert_right(simulated(task.parameters, task.measure, task.level, method), task.log10)


@pytest.mark.parametrize(("method", "level"), [("standard", 1), ("guided", 4)])
def test_the_long_run_of_parts_that_age(method, level):
    row = simulated(parts(5, WEIBULL, LOGNORMAL), "stationary", level, method)
    down = 1 / (1 + 400 * math.gamma(1 + 1 / 1.6))
    assert_right(row, math.log10(stats.binom.sf(level - 1, 5, down)))
    assert "after a warm-up" in row.note


def test_a_mean_time_without_regeneration():
    life = {"distribution": "gamma", "shape": 2, "mean": 900}
    parameters = parts(4, life, {"distribution": "gamma", "shape": 3, "mean": 1})
    assert_as_exact(parameters, "mean_time", 4, "guided")


@pytest.mark.parametrize("method", ["standard", "guided", "splitting"])
@pytest.mark.parametrize(
    "measure", ["overflow", "stationary", "mean_time", "mean_reward", "reward_until"]
)
def test_a_queue_with_a_fixed_service(measure, method):
    parameters = one_server(0.5, 1, first=1, stop="jobs == 0", reward="max(jobs - level, 0)")
    parameters["transitions"][1]["reward"] = "jobs >= level - 1"
    if measure == "reward_until":
        parameters["reward"] = "jobs"
    assert_as_exact(parameters, measure, 4 if method == "standard" else 9, method)


@pytest.mark.parametrize("method", ["standard", "guided", "splitting"])
@pytest.mark.parametrize(
    "measure", ["within", slow("at_horizon"), "reward_within", slow("reward_at")]
)
def test_a_queue_with_a_rush_hour(measure, method):
    service = {"distribution": "erlang", "phases": 2, "mean": 0.5}
    rush = "1.2 if time % 5 > 3 else 0.4 + 0.2 * sin(time)"
    parameters = one_server(rush, service, horizon=9.5, reward="max(jobs - level + 1, 0)")
    assert_as_exact(parameters, measure, 3 if method == "standard" else 6, method)


def test_the_long_run_of_a_periodic_rate():
    assert_as_exact(
        one_server("0.5 + 0.4 * sin(time)", {"distribution": "exponential", "mean": 1}),
        "stationary",
        3,
        "standard",
    )


@pytest.mark.parametrize("method", [slow("guided"), "splitting"])
def test_a_paused_clock_is_redrawn_given_its_age(method):
    parameters = one_server(0.3, LOGNORMAL | {"cv": 0.5})
    parameters["variables"]["up"] = 1
    parameters["transitions"][0]["when"] = "jobs < 12"
    parameters["transitions"][1] |= {"when": "jobs > 0 and up", "resume": True}
    parameters["transitions"] += [at_rate("up", 1, {"up": 0}), at_rate("not up", 3, {"up": 1})]
    assert_as_exact(parameters, "stationary", 9, method)


def test_a_rare_outcome_of_a_fixed_delay_is_forced():
    outcomes = [
        {"probability": 3e-9, "update": {"down": 2}},
        {"probability": "1 - 3e-9", "update": {"down": 0}},
    ]
    transitions = [
        at_rate("true", "(2 - down) * 1e-10", {"down": "down + 1"}),
        {"when": "down == 1", "after": 10, "outcomes": outcomes},
    ]
    parameters = {"variables": {"down": 0}, "transitions": transitions, "target": "down == 2"}
    assert_as_exact(parameters, "mean_time", 1, "guided")


def rare_outage():
    """Nearly every long queue comes from an outage, of which the target says nothing."""
    parameters = one_server(0.1, 1)
    parameters["variables"]["up"] = 1
    parameters["transitions"][0]["when"] = "jobs < 8"
    parameters["transitions"][1]["when"] = "jobs > 0 and up"
    parameters["transitions"] += [
        at_rate("up", 1e-9, {"up": 0}),
        at_rate("not up", 0.01, {"up": 1}),
    ]
    return parameters


def test_guided_finds_a_rare_cause_outside_the_target():
    assert_as_exact(rare_outage(), "stationary", 8, "guided")


def test_a_plain_sample_that_cannot_meet_a_cause_is_flagged():
    keys = {"measures": "stationary", "replications": 100_000}
    (row,) = rows("markov", rare_outage(), 2, "standard", **keys)
    assert row.status == "unreliable"
    assert "transitions.3 is too rare" in row.note


def test_guided_weighs_unlike_causes_behind_a_flag():
    loop = {"for": "i in 1..6"}
    fan = {"distribution": "weibull", "shape": 1.6, "scale": 2e5}
    parameters = parts(6, WEIBULL, horizon=10, target="lost == 1")
    parameters["variables"] |= {"fan[1..6]": 0, "lost": 0}
    parameters["transitions"] += [
        after("fan[i] == 0", fan, {"fan[i]": 1}, **loop),
        after("sum(down) >= 5 or sum(fan) >= 2", 0, {"lost": 1}),
    ]
    disks = stats.binom.sf(4, 6, stats.weibull_min.cdf(10, 1.6, scale=400))
    fans = stats.binom.sf(1, 6, stats.weibull_min.cdf(10, 1.6, scale=2e5))
    assert 0.2 < disks / fans < 5, "both causes must count"
    assert_right(simulated(parameters, "within", 1, "guided"), math.log10(disks + fans))


@pytest.mark.parametrize("method", ["standard", "guided"])
def test_measured_lives_with_ties(tmp_path, method):
    lives = [1, 2, 2, 3] + [50] * (16 if method == "standard" else 3996)
    file = tmp_path / "lives.csv"
    file.write_text("hours\n" + "\n".join(map(str, lives)))
    parameters = parts(4, {"file": str(file), "column": "hours", "scale": 2}, horizon=4)
    chance = stats.binom.sf(1, 4, 3 / len(lives))
    assert_right(simulated(parameters, "within", 2, method), math.log10(chance))


@pytest.mark.verify
def test_an_overloaded_queue_has_no_long_run():
    row = simulated(one_server(1.3, LOGNORMAL, reward="jobs"), "mean_reward", 1, "standard")
    assert row.status == "skipped"
    assert "overloaded" in row.note


def test_a_large_chain_runs_on_the_event_simulator():
    parameters = parts(300, {"distribution": "exponential", "rate": 1e-5}, horizon=2)
    chance = stats.binom.sf(2, 300, -math.expm1(-2e-5))
    assert_right(simulated(parameters, "within", 3, "auto"), math.log10(chance))


@pytest.mark.parametrize("method", ["guided", "splitting"])
def test_the_digits_do_not_depend_on_the_threads(method):
    keys = {"measures": "stationary", "replications": 20_000}
    given = spec("markov", lines(5, 0.6, LOGNORMAL), 5, method, **keys)
    one, two = (rare_sim.run(given, threads=threads).rows[0] for threads in (1, 2))
    assert one.estimate == two.estimate


def test_size_finds_the_longest_horizon():
    parameters = interrupted_work(10, 0.05, 2, True, horizon=20)
    given = spec("markov", parameters, 1, "auto", measures="not_within", relative_error=0.03)
    (size,) = rare_sim.size(given, clocked.late_work(10, 0.05, 2, 17), vary="parameters.horizon")
    assert size.status == "ok"
    assert abs(size.value - 17) < 0.1
