import math
from dataclasses import replace

import pytest
from helpers import approx, assert_right, prepared, rows, seeds, slow, spec
from tails import random_served, served

import rare_sim


def against_exact(parameters, measure, level, methods, replications=30_000):
    keys = {"measures": measure, "replications": replications}
    exact, *found = rows("performability", parameters, level, ["exact", *methods], **keys)
    for row in found:
        assert_right(row, exact.log10_estimate)
    return found


@pytest.mark.parametrize("seed", seeds(18))
def test_guided_on_random_queues(seed):
    against_exact(*random_served(seed), ["guided"], 10_000)


@pytest.mark.parametrize(
    ("measure", "level", "idle"),
    [
        ("at_least", 22, True),
        ("at_most", 6, False),
        slow("at_least", 22, False),
        slow("at_most", 6, True),
    ],
)
@pytest.mark.parametrize(
    "server",
    [
        {"rate": 5, "failure_rate": 0.4, "repair_rate": 1.3},
        {"generator": [[-1, 0.7, 0.3], [2, -3, 1], [0, 1.5, -1.5]], "rates": [4, 7, 0]},
    ],
    ids=["two states", "three"],
)
def test_every_sampler(server, measure, level, idle):
    server = server | {"fails_when_idle": idle}
    parameters = {"arrival_rate": 3, "server": server, "capacity": 12, "horizon": 5}
    against_exact(parameters, measure, level, ["is", "standard", "guided"], 400_000)


@pytest.mark.parametrize(
    ("parameters", "measure", "level"),
    [
        (served(6, 10, 0.1, 0.5), "at_most", 100),
        (served(6, 10, 0.1, 0.5), "at_most", 160),
        (served(14, 10, 0.1, 1), "at_most", 200),
        (served(14, 10, 0.1, 1), "at_least", 480),
        (served(9, 10, 0.01, 0), "at_least", 440),
        (served(9, 10, 0.1, 10), "at_least", 300),
        (served(9, 10, 0.1, 10), "at_most", 390),
    ],
    ids=["slow repair", "both causes", "overloaded", "overloaded", "no repair", "usual", "usual"],
)
@pytest.mark.verify
def test_what_the_paper_leaves_out(parameters, measure, level):
    against_exact(parameters, measure, level, ["is", "guided"], 100_000)


@pytest.mark.parametrize(
    ("parameters", "measure", "level"),
    [
        (served(9, 10, 0.1, 10, capacity=5), "at_least", 440),
        (served(9, 10, 0.1, 10, capacity=3), "at_most", 220),
        (served(9, 10, 1e-6, 0.01), "at_most", 280),
        (served(9, 10, 2e-5, 0.3), "at_most", 280),
    ],
    ids=["small buffer", "small buffer", "rare failure", "rare failure"],
)
@pytest.mark.verify
def test_guided_covers_the_cases_for_which_is_is_flagged(parameters, measure, level):
    (row,) = rows("performability", parameters, level, "is", measures=measure, replications=30_000)
    assert row.status in ("unreliable", "no_hits")
    assert row.note.endswith("use method exact")
    (row,) = against_exact(parameters, measure, level, ["guided"], 10_000)
    assert row.relative_error * 100 < 1.5


def test_the_second_moment_agrees_with_the_sample():
    parameters = served(3, 5, 0.4, 1.3, 12, 5)
    given = spec("performability", parameters, 25, "is", replications=10**6)
    sampler = prepared("performability", parameters, 25, "is", "at_least")
    (row,) = rare_sim.run(given).rows
    log_sample = 2 * math.log(row.estimate) + math.log1p((1000 * row.relative_error) ** 2)
    assert sampler.estimator.log_second_moments[25] == approx(log_sample, abs=0.03)


def test_guided_far_below_the_range_of_a_double():
    (row,) = against_exact(served(1, 3, 0.2, 2, 20, 5), "at_least", 300, ["guided"], 5000)
    assert row.log10_estimate < -500


def test_threads_do_not_change_the_numbers():
    given = spec("performability", served(2, 5, 0.1, 10), 60, ["is", "guided"], measures="at_most")
    one, three = (rare_sim.run(given | {"replications": 200_001}, threads=n).rows for n in (1, 3))
    assert [replace(row, seconds=0) for row in one] == [replace(row, seconds=0) for row in three]


@pytest.mark.verify
def test_table_2():
    found = rare_sim.run("performability_tails").rows
    longer = rare_sim.run(
        rare_sim.load("performability_tails", {"methods": "is", "replications": 500_000})
    )
    for twisted, guided, exact, bound, precise in zip(
        *(found[n::4] for n in range(4)), longer.rows, strict=True
    ):
        assert exact.estimate == approx(exact.published, rel=0.01)
        assert bound.estimate == approx(bound.published, rel=0.04)
        assert_right(precise, exact.log10_estimate)
        assert_right(guided, exact.log10_estimate)
        assert guided.relative_error < twisted.relative_error / 8
