import math

import numpy as np
import pytest
from helpers import assert_right, rows, seeds, spec
from scipy.special import gammaln, logsumexp
from tails import departures_law, random_served, served

import rare_sim


@pytest.mark.parametrize("seed", seeds(15))
def test_both_tails_agree_with_a_matrix_exponential(seed):
    parameters, _, level = random_served(seed)
    level = min(level, 12) + 1
    law = departures_law(parameters, level + 1)
    found = rows("performability", parameters, [1, level], measures=["at_least", "at_most"])
    for row, chance in zip(found, [law[1:], law[level:], law[:2], law[:-1]], strict=True):
        assert_right(row, math.log10(chance.sum()))


def log10_poisson(mean, counts):
    return logsumexp(counts * math.log(mean) - mean - gammaln(counts + 1)) / math.log(10)


def test_tails_far_below_the_range_of_a_double():
    """With room for one and equal rates, every second event of a Poisson process is a departure."""
    parameters = {"arrival_rate": 50, "server": {"rate": 50}, "capacity": 1, "horizon": 30}
    (many,) = rows("performability", parameters, 2500)
    (few,) = rows("performability", parameters, 20, measures="at_most")
    assert many.log10_estimate < -500
    assert few.log10_estimate < -500
    assert_right(many, log10_poisson(1500, np.arange(5000, 9000)))
    assert_right(few, log10_poisson(1500, np.arange(42)))


def test_a_server_that_never_works():
    measures = ["at_least", "at_most"]
    methods = ["exact", "is", "guided"]
    found = rows("performability", served(1, 0, 1, 1), 3, methods, measures=measures)
    assert [row.estimate for row in found] == [0, 0, 0, 1, 1, 1]


@pytest.mark.verify
def test_auto_and_the_limits_of_exact():
    assert rows("performability", served(9, 10, 0.1, 10), 440, "auto")[0].method == "exact"
    long = served(9, 10, 0.1, 10, capacity=30, horizon=4000)
    solved, chosen = rows("performability", long, 37_000, ["exact", "auto"])
    assert solved.status == "skipped"
    assert chosen.method == "guided"
    assert chosen.status == "ok"
    assert solved.note.endswith("use method guided")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrival_rate": 0}, "arrival_rate: is 0"),
        ({"horizon": 0}, "horizon: is 0"),
        ({"capacity": 0}, "capacity"),
        ({"server": {"rate": 1, "service": "deterministic"}}, "server.service: unknown key"),
        ({"server": {"rate": 1, "failure_rate": 1}}, "server.repair_rate: this key is missing"),
    ],
)
def test_a_wrong_parameter_is_named(change, message):
    with pytest.raises(rare_sim.SpecError, match=message):
        rare_sim.load(spec("performability", served(1, 2, 1, 1) | change, 5))
