"""What `size` refuses, where it spends its time, and what it says when that runs out."""

import json
import math
import time
from types import SimpleNamespace

import pytest
from helpers import SMALL, approx, spec
from queues import law, queue

import rare_sim
from rare_sim.runner import evaluation

SERVERS = "parameters.servers"
CALLS = queue(2, law("exponential", 1), 4)


@pytest.mark.parametrize(
    ("target", "remedy"), [("99.99", "0.0001"), ("5", "0.05"), ("1e9", "1e-4")]
)
def test_a_probability_has_no_target_above_one(cli, target, remedy):
    outcome = cli("size", "staffing", "--target", target, "--vary", SERVERS)
    assert outcome.exit_code == 2
    assert "is a probability" in outcome.stderr
    assert outcome.stderr.rstrip().endswith(remedy)


def test_a_mean_may_have_a_target_above_one():
    given = spec("queue", queue(0.5, law("exponential", 1), 1), None, measures="mean_waiting_time")
    (found,) = rare_sim.size(given, 9, vary="parameters.arrivals.rate")
    assert found.value == approx(0.9)


@pytest.fixture
def simulator(monkeypatch):
    """A stand-in with its own clock. Its measure is exp(−servers × level), and an error of 1% takes
    `seconds_for_1_percent`."""
    state = SimpleNamespace(now=0.0, seconds_for_1_percent=1.0, least_seen=0.0, errors={})

    def run(experiment, threads, progress):
        (variant,) = experiment.variants
        budget = variant.budget
        exponent = variant.parameters.servers * variant.levels[0]
        row = {"case": "", "point": {}, "measure": "waiting_time", "level": 1, "method": "is"}
        if math.exp(-exponent) < state.least_seen:
            state.now += budget.max_seconds
            return SimpleNamespace(rows=[rare_sim.Row(**row, status="no_hits")])
        needed = state.seconds_for_1_percent * (0.01 / budget.relative_error) ** 2
        seconds = min(needed, budget.max_seconds)
        state.now += seconds
        progress(1.0, "")
        error = budget.relative_error * math.sqrt(needed / seconds)
        state.errors[exponent] = error
        row |= {
            "status": "ok" if seconds == needed else "budget",
            "relative_error": error,
            "replications": 1000,
            "log10_estimate": -exponent / math.log(10),
            "log10_ci_low": (-exponent - 2 * error) / math.log(10),
            "log10_ci_high": (-exponent + 2 * error) / math.log(10),
        }
        return SimpleNamespace(rows=[rare_sim.Row(**row)])

    monkeypatch.setattr(evaluation, "run_experiment", run)
    monkeypatch.setattr(time, "monotonic", lambda: state.now)
    return state


def test_only_a_count_that_is_a_close_call_is_simulated_precisely(simulator):
    (found,) = rare_sim.size(spec("queue", CALLS, 1, "is"), math.exp(-20.06), vary=SERVERS)
    assert found.value == 21
    assert found.status == "ok"
    assert [servers for servers, error in simulator.errors.items() if error < 0.05] == [20]


def test_a_level_has_the_precision_that_was_asked_for(simulator):
    (found,) = rare_sim.size(spec("queue", CALLS, None, "is"), math.exp(-20))
    assert found.value == approx(5, 1e-3)
    assert found.row.relative_error == approx(0.01)


def test_a_value_without_hits_gets_only_a_glance(simulator):
    simulator.least_seen = math.exp(-30)
    given = spec("queue", CALLS | {"servers": 100}, 1, "is")
    (found,) = rare_sim.size(given, math.exp(-20.5), vary=SERVERS)
    assert found.value == 21
    assert found.status == "ok"
    assert simulator.now < 20


def test_no_answer_rests_on_a_glance(simulator):
    simulator.least_seen = math.exp(-10.5)
    (found,) = rare_sim.size(spec("queue", CALLS, 1, "is"), math.exp(-20.5), vary=SERVERS)
    assert found.status in ("no_hits", "budget")


@pytest.mark.parametrize("max_seconds", [None, 10])
def test_a_slow_search_keeps_to_its_budget(simulator, max_seconds):
    simulator.seconds_for_1_percent = 1000
    given = spec("queue", CALLS, None, "is", max_seconds=max_seconds)
    (found,) = rare_sim.size(given, math.exp(-20))
    assert simulator.now <= (max_seconds or 120)
    assert found.status == "budget"
    assert found.low <= 5 <= found.high


def test_an_unfinished_search_gives_what_it_is_sure_of(simulator):
    def use_up_the_time(progress):
        if "met at" in progress.activity and "missed at" in progress.activity:
            simulator.now += 1000

    given = spec("queue", CALLS, 1, "is")
    (found,) = rare_sim.size(given, math.exp(-50.5), vary=SERVERS, progress=use_up_the_time)
    assert found.status == "budget"
    assert found.low <= 51 <= found.high == found.value
    assert f"met at {found.value} and missed at {found.low - 1}" in found.note


def test_an_unfinished_search_for_a_level_has_the_range_of_its_nearest_run(simulator):
    def use_up_the_time(progress):
        if min(simulator.errors.values(), default=1) < 0.011:
            simulator.now += 1000

    given = spec("queue", CALLS, None, "is")
    (found,) = rare_sim.size(given, math.exp(-20), progress=use_up_the_time)
    assert found.status == "budget"
    assert 4.98 < found.low < 5 < found.value


def test_a_last_run_that_is_too_short_does_not_spoil_what_is_known(simulator):
    def leave_too_little_time(progress):
        if "met at" in progress.activity and "missed at" in progress.activity:
            simulator.now = max(simulator.now, 100)
            simulator.least_seen = 1

    given = spec("queue", CALLS, 1, "is")
    (found,) = rare_sim.size(given, math.exp(-50.5), vary=SERVERS, progress=leave_too_little_time)
    assert found.status == "budget"
    assert found.low <= 51 <= found.value


def test_a_search_without_time_for_any_run_has_no_value():
    (found,) = rare_sim.size(spec("fluid", SMALL, None, "is", max_seconds=1e-9), 1e-9)
    assert found.status == "budget"
    assert found.value is None
    assert "nothing is sure yet; raise max_seconds" in found.note


def test_a_long_search_shows_progress_unless_it_is_quiet(cli, simulator):
    simulator.seconds_for_1_percent = 20
    command = "size", "latency_target", "--target", "1e-9", "--format", "json"
    command += "--set", "relative_error=0.01"
    outcome = cli(*command)
    assert "trying level" in outcome.stderr
    assert json.loads(outcome.stdout)[0]["value"] > 0
    assert cli(*command, "--quiet").stderr == ""


def test_a_search_for_headroom_that_is_cut_short_gives_none(simulator):
    def use_up_the_time(progress):
        if "trying traffic" in progress.activity and "met at" in progress.activity:
            simulator.now += 1000

    given = spec("queue", CALLS, 1, "is")
    (found,) = rare_sim.size(given, math.exp(-20.5), vary=SERVERS, progress=use_up_the_time)
    assert found.value == 21
    assert found.headroom is None


def test_a_target_that_runs_out_of_its_share_gets_what_the_others_leave(simulator):
    def use_up_one_share(progress):
        simulator.now = max(simulator.now, 60)

    targets = [f"waiting_time<={math.exp(-50.5)}", f"waiting_time<={math.exp(-4.5)}"]
    given = spec("queue", CALLS, 1, "is")
    (found,) = rare_sim.size(given, targets, vary=SERVERS, progress=use_up_one_share)
    assert found.status == "ok"
    assert found.value == 51
