import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import approx, assert_right, rows, seeds, spec
from networks import (
    FEEDBACK,
    log10_overflow,
    model_of,
    network_of,
    random_network,
    random_tandem,
    tandem,
)

import rare_sim
from rare_sim.models.jackson import exact, metastable, moments, reversal, simulate, tuning


def assert_agree(parameters, levels, methods, replications=40_000):
    found = rows(
        model_of(parameters), parameters, levels, ["exact", *methods], replications=replications
    )
    truths = {row.level: row.log10_estimate for row in found if row.method == "exact"}
    for row in found:
        assert_right(row, truths[row.level])
    return [row for row in found if row.method != "exact"]


@pytest.mark.parametrize(
    "parameters",
    [
        tandem(1, 6, 2.5),
        tandem(1, 6, 2.5, target="total"),
        tandem(1, 2.5, 6, target=1),
        tandem(1, 8, 2.5, slow=3, fraction=0.5),
        tandem(1, 8, 2.5, slow=2, at=3),
        tandem(1, 9, 2.5, 7, target=2),
        FEEDBACK | {"service_rates": [14, 19, 2.4], "target": 3},
        FEEDBACK | {"service_rates": [14, 2.7, 15]},
    ],
    ids=str,
)
def test_is_and_standard(parameters):
    assert_agree(parameters, [2, 4, 6], ["is", "standard"], 1_000_000)
    assert_agree(parameters, 30, ["is"], 100_000)


@pytest.mark.parametrize(
    "parameters",
    [tandem(1, 1.15, 1.08), tandem(1, 1.08, 1.15), tandem(1, 1.1, 1.1, target="total")],
)
def test_long_leaps_from_either_queue(parameters):
    assert_agree(parameters, 45, ["standard"], 1_000_000)


@pytest.mark.parametrize(
    ("parameters", "level"),
    [
        (tandem(1, 0.8, 9), 40),
        (tandem(1, 0.8, 9, 8), 3),
        (tandem(1, 1.3, 9, slow=0.01, at=1, target=1), 40),
    ],
    ids=str,
)
def test_standard_ends_paths_that_get_away(parameters, level):
    (row,) = rows("tandem", parameters, level, "standard", relative_error=0.03)
    assert_right(row, rows("tandem", parameters, row.level)[0].log10_estimate)


@pytest.mark.parametrize("seed", seeds(10))
def test_reversal_on_networks(seed):
    parameters = random_network(seed, heaviest=0.45)
    assert_agree(parameters, [1, 2, 9], ["reversal"])


@pytest.mark.parametrize(
    "parameters",
    [tandem(1, 1.5, 6), tandem(1, 6, 1.5), tandem(1, 3, 3), tandem(1, 3, 3, target="total")],
    ids=str,
)
def test_reversal_has_a_bounded_relative_error(parameters):
    near, far = assert_agree(parameters, [20, 200], ["reversal"], 20_000)
    assert far.relative_error == approx(near.relative_error, rel=0.15)


def test_reversal_stops_early_only_where_overflow_has_become_negligible():
    parameters = {
        "arrival_rates": [1, 0.5],
        "service_rates": [3, 4],
        "routing": [[0, 0.7], [0.3, 0]],
    }
    network = network_of(parameters, 70)
    potential = reversal.Reversal(network, 70).safe_potential
    assert potential > 10
    backwards = network.reversed().rates
    reversed_parameters = {
        "arrival_rates": backwards[2, :2].tolist(),
        "service_rates": backwards[:2].sum(axis=1).tolist(),
        "routing": (backwards[:2, :2] / backwards[:2].sum(axis=1, keepdims=True)).tolist(),
    }
    corners = np.diag(potential // -np.log(network.loads)).astype(int).tolist()
    worst = max(log10_overflow(reversed_parameters, 70, 70, start=tuple(x)) for x in corners)
    assert -12 < worst < -6


def test_auto_reaches_one_percent_on_twenty_nodes_that_never_empty():
    """Separate queues: against the time-reversal identity, with each factor in closed form."""
    loads = np.linspace(0.55, 0.8, 20)
    parameters = {"arrival_rates": loads.tolist(), "service_rates": [1] * 20, "routing": []}
    (row,) = rows("network", parameters | {"target": 1}, 155, "auto")
    flux = loads[0] ** 155 * (1 - loads[0])
    assert row.method == "reversal"
    assert row.relative_error <= 0.01
    assert_right(row, math.log10(flux * (1 - loads[0]) / np.prod(1 - loads) / loads.sum()))
    assert row.log10_estimate < -30


def test_paths_that_are_cut_off_once_they_have_forgotten_their_start(monkeypatch):
    """Three queues that are busy enough for many paths to outlast the cut."""
    monkeypatch.setattr(simulate, "is_metastable", lambda *_: True)
    monkeypatch.setattr(metastable, "forgetting_steps", lambda *_: 1500)
    parameters = tandem(1, 1.3, 1.25, 1.35, target="total")
    exact, row = rows("tandem", parameters, 45, ["exact", "reversal"], relative_error=0.03)
    assert_right(row, exact.log10_estimate)


@pytest.mark.parametrize("last_rate", [1.35, 400], ids=["all busy", "one idle"])
@pytest.mark.parametrize("level", [6, 45], ids=["common", "rare"])
def test_troops_of_long_paths(last_rate, level, monkeypatch):
    """An idle node takes the other kernel. A common overflow is reached from empty."""
    monkeypatch.setattr(simulate, "LONG_PATH", 0)
    monkeypatch.setattr(simulate, "_SLOW_RISE", 1)
    parameters = tandem(1, 1.3, 1.25, last_rate, target="total")
    exact, row = rows("tandem", parameters, level, ["exact", "reversal"], relative_error=0.02)
    assert_right(row, exact.log10_estimate)
    assert row.events > 64 * row.replications


def test_auto_answers_where_overflow_is_common_but_takes_millions_of_events():
    """Only an early return can prevent it, which a low level shows as well."""
    parameters = {"arrival_rates": [0.09] * 20, "service_rates": [0.1] * 10 + [0.2] * 10}
    parameters |= {"routing": [], "target": 1}
    (early,) = rows("network", parameters, 8, "standard", replications=2000)
    (late,) = rows("network", parameters, 130, "auto")
    assert late.method == "reversal"
    assert late.status == "ok"
    assert late.estimate == approx(early.estimate, 0.03)


@pytest.mark.verify
def test_a_network_that_seldom_empties_and_seldom_overflows(monkeypatch):
    level = 14
    loads = np.linspace(0.45, 0.55, 15).tolist()
    parameters = {"arrival_rates": loads, "service_rates": [1] * 15, "routing": [], "target": 1}
    (cut,) = rows("network", parameters, level, "reversal")
    monkeypatch.setattr(simulate, "is_metastable", lambda *_: False)
    (whole,) = rows("network", parameters, level, "reversal", relative_error=0.03)
    assert_right(whole, cut.log10_estimate)
    assert cut.events * cut.relative_error**2 < whole.events * whole.relative_error**2 / 2


def test_auto_runs_forwards_where_overflow_is_commoner_than_emptying():
    parameters = {"arrival_rates": [0.6] * 15, "service_rates": [1] * 15, "routing": []}
    (row,) = rows("network", parameters, 35, "auto")
    assert row.method == "standard"
    assert row.status == "ok"


def test_the_bundled_network_reaches_one_percent():
    found = rare_sim.run(rare_sim.load("service_mesh", {"seed": 1})).rows
    assert {row.method for row in found} == {"reversal"}
    assert {row.status for row in found} == {"ok"}
    assert found[-1].log10_estimate < -30


@pytest.mark.parametrize("seed", seeds(12))
def test_guided_in_every_case(seed):
    for row in assert_agree(random_tandem(seed), [2, 40], ["guided"], 10_000):
        assert row.hits == row.replications
        assert row.relative_error * 100 < 3


@pytest.mark.parametrize(
    "parameters",
    [
        tandem(1, 5, 2, slow=2.4, fraction=0.7),
        tandem(1, 5, 2, slow=1.3, fraction=0.4),
        tandem(1, 2, 5, slow=1.3, fraction=0.7),
    ],
    ids=["case 3", "case 4", "case 5"],
)
def test_guided_needs_no_solver(parameters, monkeypatch):
    truth = rows("tandem", parameters, 200)[0].log10_estimate
    for module in (exact, moments):
        monkeypatch.delattr(module, "absorption")
    monkeypatch.setattr(simulate, "tuned_change", partial(tuning.tuned_change, seconds=0))
    monkeypatch.setattr(moments, "SECONDS", 0)
    (row,) = rows("tandem", parameters, 200, "guided", replications=160_000)
    assert_right(row, truth)
    assert row.relative_error * 400 < 10


def test_psi_is_equation_17_or_26():
    def log_mean_square(row):
        variance = row.relative_error**2 * (row.replications - 1)
        return 2 * row.log10_estimate + math.log10(1 + variance)

    plain, solved = rows("tandem", tandem(1, 6, 2.5), 30, ["is", "exact"], replications=5000)
    assert plain.extras["psi"] == approx(log_mean_square(plain) / (30 * math.log10(0.4)))
    assert solved.extras["psi"] is None
    (slow,) = rows("tandem", tandem(1, 6, 2.5, slow=2, at=20), 30, "is", replications=5000)
    assert slow.extras["psi"] == approx(log_mean_square(slow) / slow.log10_estimate)


@pytest.mark.parametrize("methods", [["is", "guided", "standard"], ["reversal"]])
def test_threads_do_not_change_the_numbers(methods):
    given = spec("tandem", tandem(1, 5, 2), [5, 40], methods, replications=300_001)
    one, three = (rare_sim.run(given, threads=threads).rows for threads in (1, 3))
    assert [replace(row, seconds=0) for row in one] == [replace(row, seconds=0) for row in three]


@pytest.mark.parametrize("services", [(5, 2), (5, 2, 9)])
def test_the_time_budget_ends_an_endless_path(services):
    (row,) = rows("tandem", tandem(1, *services, target=2), 10**9, "is", max_seconds=0.2)
    assert row.status == "budget"
    assert row.estimate is None


def test_reversal_takes_any_level_since_its_paths_stop_early():
    near = rows("tandem", tandem(1, 5, 2), 100)[0].log10_estimate
    (far,) = rows("tandem", tandem(1, 5, 2), 10**9, "reversal")
    assert_right(far, near - (10**9 - 100) * math.log10(2))
