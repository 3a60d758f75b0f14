"""`guided` against answers that share none of its code."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from heavy_queues import one_long_job, random_solvable, root_weibull_mixture
from helpers import approx, assert_right, rows, slow, spec
from queues import law, queue

import rare_sim
from rare_sim.models.queue.guided import fitting
from rare_sim.models.queue.guided.arrivals import Hastening
from rare_sim.models.queue.guided.question import question_of
from rare_sim.models.queue.guided.roulette import Roulette
from rare_sim.models.queue.guided.station import Station
from rare_sim.models.queue.guided.tail import Tail
from rare_sim.models.queue.guided.window import Window

RANDOM_QUEUES = 450  # so that the coverage has a standard error of one point
ROOT_WEIBULL = law("weibull", 1, shape=0.5)
MIXTURE = law("hyperexponential", 1, probabilities=[0.9, 0.1], rates=[4, 0.4])


def guided(parameters, level, method="guided", error=0.03, **keys):
    (row,) = rows("queue", parameters, level, method, relative_error=error, **keys)
    return row


def solved(parameters, level, **keys):
    (row,) = rows("queue", parameters, level, **keys)
    return row.log10_estimate


def test_the_mixture_has_the_tail_of_weibull():
    mixture = root_weibull_mixture(44)
    sizes = np.array([0.1, 1, 10, 100, 400])
    tails = np.exp(-np.outer(sizes, mixture["rates"])) @ mixture["probabilities"]
    assert tails == approx(np.exp(-np.sqrt(2 * sizes)), rel=1e-3)


@pytest.mark.verify
@pytest.mark.parametrize(("rate", "level"), [(0.5, 110), (1.0, 150), (1.2, 170), (1.75, 280)])
def test_auto_answers_for_weibull_jobs_at_two_servers(rate, level):
    row = guided(queue(rate, ROOT_WEIBULL, 2), level, "auto")
    assert row.method == "guided"
    assert_right(row, solved(queue(rate, root_weibull_mixture(44), 2), level))


@pytest.mark.parametrize(
    ("rate", "shape", "servers", "level"), [(2.4, 1.8, 3, 1e15), slow(49.5, 2.5, 50, 1e8)]
)
def test_one_long_job_from_the_distant_past(rate, shape, servers, level):
    row = guided(queue(rate, law("pareto", 1, shape=shape), servers), level, "auto", error=0.01)
    assert row.method == "guided"
    assert_right(row, one_long_job(rate, shape, servers, level))


@pytest.mark.parametrize(
    ("arrivals", "servers", "measure", "level"),
    [
        (law("erlang", 1 / 5, phases=3), 12, "waiting_time", 3),
        slow(4, 20, "waiting_time", 0),
        slow(6, 8, "waiting_time", 35),
        slow(2.5, 3, "sojourn_time", 120),
        slow(2, 3, "tail", 150),
        slow(9, 20, "tail", 22),
        slow(9, 20, "tail", 45),
    ],
)
def test_hyperexponential_jobs(arrivals, servers, measure, level):
    parameters = queue(arrivals, MIXTURE, servers)
    row = guided(parameters, level, measures=measure)
    assert_right(row, solved(parameters, level, measures=measure))


@pytest.mark.verify
@pytest.mark.parametrize(
    ("arrivals", "service", "level"),
    [
        (0.7, law("lognormal", 1, cv=3), 2e4),
        (0.95, law("pareto", 1, shape=2.2), 1e7),
        (law("deterministic", 1.6), law("weibull", 1, shape=0.4), 900),
        (law("lognormal", 2, cv=2), law("pareto", 1, shape=3.5), 2000),
    ],
)
def test_one_server_to_a_fine_error(arrivals, service, level):
    parameters = queue(arrivals, service)
    row = guided(parameters, level, error=0.004, max_seconds=300)
    assert_right(row, solved(parameters, level))


@pytest.mark.verify
def test_the_number_present_at_one_server():
    parameters = queue(0.7, law("lognormal", 1, cv=1.5))
    row = guided(parameters, 2000, error=0.01, measures="tail")
    assert_right(row, solved(parameters, 2000, measures="tail"))


@pytest.mark.verify
@pytest.mark.parametrize(
    ("rate", "service", "servers", "level"),
    [
        (3.2, law("lognormal", 1, cv=2), 5, 4),
        (14, law("pareto", 1, shape=2.4), 20, 0.25),
        (43, law("weibull", 1, shape=0.6), 50, 0.4),
    ],
)
def test_a_plain_run_agrees_at_a_moderate_level(rate, service, servers, level):
    parameters = queue(rate, service, servers)
    row = guided(parameters, level, error=0.007, max_seconds=120)
    plain = guided(parameters, level, "standard", error=0.007, max_seconds=120)
    spread = math.hypot(row.relative_error, plain.relative_error)
    assert spread < 0.012
    assert row.estimate == approx(plain.estimate, rel=4 * spread)


def test_auto_prefers_splitting_for_an_event_within_sight(cli, tmp_path):
    path = tmp_path / "near.yaml"
    path.write_text(json.dumps(spec("queue", queue(4, law("lognormal", 1, cv=1), 5), 9, "auto")))
    assert "auto picks splitting" in cli("check", str(path)).stdout


def test_the_error_is_never_below_that_of_pooling():
    parameters = queue(0.3, law("pareto", 1, shape=2), 4)
    (row,) = rows("queue", parameters, 1e6, "guided", measures="sojourn_time", replications=50_000)
    assert row.estimate == approx((0.5 / 1e6) ** 2, rel=4 * row.relative_error)
    assert row.relative_error >= 2e-4


def test_a_second_job_can_replace_the_tilt_of_a_slow_rise():
    # One long job leaves three servers balanced, and a second of three waits then fills them.
    wait = 6000
    parameters = queue(3, law("pareto", 1, shape=2.5), 4)
    (variant,) = rare_sim.load(spec("queue", parameters, wait)).variants
    system = variant.build().system
    station = Station(Tail(system.service), Hastening(system.arrivals.gap), system.servers)
    causes = Window(station, 1000 * wait, wait).causes()
    longest_second_job = max(cause.part_size for cause in causes if cause.full == 1)
    assert 0.8 * 3 * wait < longest_second_job < 1.1 * 3 * wait


def test_a_harsh_roulette_keeps_the_mean():
    """It drops most of the hits that count, on both sides."""
    parameters = queue(6, MIXTURE, 8)
    truth = solved(parameters, 12) * math.log(10)
    (variant,) = rare_sim.load(spec("queue", parameters, 12, "guided")).variants
    system = variant.build().system
    mixture = fitting.fitted_mixture(system, question_of(system, "waiting_time", 12))
    harsh = replace(mixture, roulette=Roulette(low=truth + 4, high=truth + 2))
    paths = 100_000
    hits = harsh.hits(np.random.SeedSequence(1), paths)
    log_weights = harsh.log_weights(hits.log_ratios)
    values = np.exp(hits.log_chances + log_weights - hits.log_survivals - truth)
    standard_error = math.sqrt(values @ values) / paths
    assert hits.log_survivals.max() < -0.9
    assert standard_error < 0.05
    assert values.sum() / paths == approx(1, rel=4 * standard_error)


@pytest.mark.parametrize("arrivals", [1.2, slow(law("erlang", 1 / 1.2, phases=2))])
def test_corrected_proposals_keep_the_mean(monkeypatch, arrivals):
    monkeypatch.setattr(fitting, "_is_worth_correcting", lambda _: True)
    parameters = queue(arrivals, law("erlang", 1, phases=6), 4)
    assert_right(guided(parameters, 2.5, error=0.02), solved(parameters, 2.5))


@pytest.mark.verify
def test_a_correction_pays_where_servers_work_in_rounds(monkeypatch):
    parameters = queue(7.5, law("pareto", 1, shape=4.5), 16)
    corrected = guided(parameters, 1.4, error=0.02, max_seconds=120)
    monkeypatch.setattr(fitting, "_is_worth_correcting", lambda _: False)
    plain = guided(parameters, 1.4, error=0.02, max_seconds=120)
    spread = math.hypot(corrected.relative_error, plain.relative_error)
    assert corrected.estimate == approx(plain.estimate, rel=4 * spread)
    assert corrected.replications < plain.replications / 2


@pytest.mark.verify
def test_threads_do_not_change_the_digits():
    given = spec("queue", queue(1.2, ROOT_WEIBULL, 2), 100, "guided", replications=20_000)
    (one,) = rare_sim.run(given, threads=1).rows
    (two,) = rare_sim.run(given, threads=2).rows
    assert one.log10_estimate == two.log10_estimate


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        (queue(1, ROOT_WEIBULL, 2, waiting_places=9), "unlimited room"),
        (queue(1, law("deterministic", 1), 2), "without an upper limit"),
        (queue(law("pareto", 1, shape=1.5), ROOT_WEIBULL, 2), "finite variance"),
        (queue(100, ROOT_WEIBULL, 300), "at most 256 servers"),
    ],
)
def test_it_says_what_it_does_not_serve(parameters, reason):
    row = guided(parameters, 2)
    assert row.status == "skipped"
    assert reason in row.note


@pytest.mark.verify
def test_coverage_on_random_queues():
    errors = []
    for seed in range(RANDOM_QUEUES):
        parameters, measure, level, truth = random_solvable(seed)
        row = guided(parameters, level, measures=measure, max_seconds=20, seed=seed)
        if row.status == "ok":
            errors.append(abs(10 ** (truth - row.log10_estimate) - 1) / row.relative_error)
        print(seed, row.status, errors[-1:], row.seconds)
    covered = np.mean(np.array(errors) < 1.96)
    print(f"{len(errors)} ok, {covered:.1%} covered, at most {max(errors):.1f} errors off")
    assert len(errors) >= 0.98 * RANDOM_QUEUES
    assert covered >= 0.93
    assert max(errors) < 5
