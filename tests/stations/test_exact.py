"""The formulas for classes and lines, against other inversions and chains."""

import math

import pytest
import routes
from helpers import approx, rows, slow
from routes import classes, erlang, exponential, fixed, lognormal, one_class, visit
from scipy import integrate, stats


def solved(model, parameters, measure, level, name):
    row = routes.row_of(model, parameters, measure, level, name, "exact")
    assert row.status == "ok", row.note
    return row


@pytest.mark.parametrize("kind", ["priorities", "line"])
@pytest.mark.parametrize("seed", [2, *map(slow, range(3, 40))])
def test_random_formulas(kind, seed):
    *question, truth = getattr(routes, f"random_{kind}")(seed)
    assert solved(*question).log10_estimate == approx(truth, abs=1e-7)


def test_a_preempting_class_is_alone_even_far_below_the_range_of_a_double():
    parameters = classes([0.8, 0.15], [exponential(0.5), lognormal(2, 3)], discipline="preemptive")
    row = solved("queue", parameters, "sojourn_time", 2000, "a")
    assert row.log10_estimate == approx(-1.2 * 2000 / math.log(10), abs=1e-7)


def test_cobhams_mean_waits():
    parameters = classes([0.3, 0.2], [fixed(1), lognormal(2, 2)], discipline="priority")
    residual = (0.3 + 0.2 * 4 * 5) / 2
    first, second = rows("queue", parameters, None, measures="mean_waiting_time")
    assert first.estimate == approx(residual / 0.7)
    assert second.estimate == approx(residual / 0.7 / 0.3)


@pytest.mark.parametrize(("rate", "servers", "level"), [(0.6, 1, 90), (2.1, 3, 25)])
def test_processor_sharing(rate, servers, level):
    parameters = classes([rate / 3, 2 * rate / 3], [exponential(1)] * 2, servers=servers)
    row = solved(
        "queue", parameters | {"discipline": "processor_sharing"}, "sojourn_time", level, "b"
    )
    assert row.log10_estimate == approx(routes.sharing_tail(rate, servers, level), abs=1e-7)


def test_a_class_under_processor_sharing_is_geometric_under_any_law():
    parameters = classes([0.1, 0.2], [lognormal(2, 4), fixed(1.5)], discipline="processor_sharing")
    assert solved("queue", parameters, "tail", 30, "a").estimate == approx((0.2 / 0.7) ** 30)


def test_a_quorum_of_unlimited_servers():
    fork = {"parallel": visit("disks", lognormal(1, 1), count=5), "wait_for": 3}
    parameters = one_class({"disks": {"servers": "unlimited"}}, 2, fork)
    late = routes.scipy_law(lognormal(1, 1)).sf(40)
    row = solved("stations", parameters, "sojourn_time", 40, "web")
    assert row.estimate == approx(stats.binom.sf(2, 5, late))


def test_the_shares_of_a_wait_and_two_services():
    stations = {"app": {}, "wire": {"servers": "unlimited"}}
    parameters = one_class(stations, 0.5, visit("app", exponential(1)), visit("wire", erlang(3, 2)))
    wire = routes.scipy_law(erlang(3, 2))

    def share_of_wire(time):
        """The stay at the queue is exponential, with the rate 0.5."""

        def weighted(stay):
            return time / (time + stay) * 0.5 * math.exp(-0.5 * stay)

        return wire.pdf(time) * integrate.quad(weighted, max(20 - time, 0), math.inf)[0]

    row = solved("stations", parameters, "sojourn_time", 20, "web")
    expected = integrate.quad(share_of_wire, 0, 80, points=[20])[0] / row.estimate
    assert row.extras["service_share.wire"] == approx(expected, rel=1e-3)
    assert row.extras["wait_share.wire"] == 0


def test_a_line_with_overtaking_is_not_solved():
    stations = {"first": {}, "middle": {"servers": 2}, "last": {}}
    parameters = one_class(stations, 0.5, *(visit(name, exponential(1)) for name in stations))
    with pytest.raises(ValueError, match="overtakes"):
        rows("stations", parameters, 10)


def test_a_starving_class_still_holds_the_server():
    parameters = classes([0.5, 0.8], [exponential(1)] * 2, discipline="priority")
    assert solved("queue", parameters, "waiting_time", 30, "a").estimate == approx(math.exp(-15))
