"""The simulators of a day, against its exact solver and against formulas."""

import math

import numpy as np
import pytest
from days import MEASURES, day
from helpers import approx, assert_right, rows, slow, spec
from scipy import integrate, stats

import rare_sim


def assert_as_exact(parameters, measure, level, method):
    exact = rows("queue", parameters, level, measures=measure)
    simulated = rows("queue", parameters, level, method, measures=measure, relative_error=0.03)
    for row, truth in zip(simulated, exact, strict=True):
        assert_right(row, truth.log10_estimate)


@pytest.mark.parametrize("start", [{}, {"start": "empty"}])
@pytest.mark.parametrize("measure", MEASURES)
def test_standard_gives_every_measure(measure, start):
    parameters = day([8, 20, 0, 5], [4, 6, 0, 2], patience=2.5, waiting_places=4, **start)
    assert_as_exact(parameters, measure, 5 if measure in ("tail", "loss") else 0.8, "standard")


def test_standard_with_a_queue_that_outgrows_its_first_pool():
    assert_as_exact(day([150, 5], [2, 80], start="empty"), "tail", 100, "standard")


@pytest.mark.parametrize(
    ("measure", "level", "keys"),
    [
        ("waiting_time", 2.5, {}),
        slow("unanswered", 1.5, {"patience": 400.0, "start": "empty"}),
        slow("sojourn_time", 12, {}),
        ("tail", 20, {}),
        slow("blocking", 1, {"waiting_places": 12}),
        slow("mean_waiting_time", 1, {"patience": 3.0}),
    ],
)
def test_is_gives_rare_values(measure, level, keys):
    assert_as_exact(day([6, 10], [7, 9], **keys), measure, level, "is")


@pytest.mark.parametrize("method", [slow("is"), "exact"])
def test_lognormal_stays_and_beds_for_all(method):
    """Those present are Poisson, with the mean of the earlier arrivals that still stay."""
    stay = stats.lognorm(math.sqrt(math.log(2)), scale=1 / math.sqrt(2))

    def crowded(moment):
        mean, _ = integrate.quad(
            lambda at: (2 if at < 3 else 4) * stay.sf(moment - at), 0, moment, points=[3]
        )
        return stats.poisson.sf(19, mean)

    moments = np.linspace(3, 6, 61)
    expected = integrate.simpson([crowded(moment) for moment in moments], x=moments) / 3
    parameters = day(
        [6, 12], 200, service={"distribution": "lognormal", "mean": 1, "cv": 1}, start="empty"
    )
    found = rows("queue", parameters, 20, method, measures="tail", relative_error=0.03)
    assert_right(found[1], math.log10(expected))


@pytest.mark.parametrize("start", [{}, {"start": "empty"}])
def test_ample_staff_gives_the_tail_of_the_chain(start):
    nearly_exponential = {"distribution": "weibull", "mean": 1, "shape": 1 + 1e-9}
    found = rows(
        "queue", day([6, 0, 15], 200, service=nearly_exponential, **start), 25, measures="tail"
    )
    expected = rows("queue", day([6, 0, 15], 200, **start), 25, measures="tail")
    assert [row.estimate for row in found] == approx([row.estimate for row in expected], rel=1e-6)


def test_a_tail_that_waits_could_change_is_not_solved_as_if_nobody_waited():
    stay = {"distribution": "deterministic", "mean": 1}
    found = rows("queue", day([6], 30, service=stay), 28, measures="tail")
    assert {row.status for row in found} == {"skipped"}


def test_auto_shares_a_plain_run_where_the_event_is_common():
    service = {"distribution": "lognormal", "mean": 1, "cv": 1}
    found = rows("queue", day([9, 9], [4, 5], service=service), 0.2, "auto", relative_error=0.03)
    assert [row.method for row in found] == ["standard"] * 3


@pytest.mark.verify
def test_the_digits_do_not_depend_on_the_threads():
    parameters = day([6], [3])
    level = 0.5
    given = spec(
        "queue", parameters, level, ["standard", "is"], measures="unanswered", replications=1500
    )
    one, two = (rare_sim.run(given, threads=threads).rows for threads in (1, 2))
    assert [row.estimate for row in one] == [row.estimate for row in two]


@pytest.mark.parametrize("intervals", [2, 2048])
def test_exact_refuses_stays_that_outlast_its_look_back(intervals):
    stay = {"distribution": "pareto", "mean": 1, "shape": 1.1}
    with pytest.raises(rare_sim.SpecError, match="exact needs exponential"):
        rows("queue", day([6] * intervals, 200, service=stay), 5, measures="tail")
