from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_right, rows, seeds, slow, spec
from scipy.signal import lfilter
from sources import DISCIPLINES, MEANS, machines, modulated, random_system

import rare_sim
from rare_sim.models.finite_source import lanes, simulate
from rare_sim.sampling.batch_means import segment_length


def against(truth, parameters, measures, method, levels=None, **keys):
    found = rows("finite_source", parameters, levels, [truth, method], measures=measures, **keys)
    for right, row in zip(found[::2], found[1::2], strict=True):
        assert_right(row, right.log10_estimate)
    return found[1::2]


@pytest.fixture(params=["lanes", "one run"])
def either_kernel(request, monkeypatch):
    """Sends small systems, which have exact answers, through the kernel meant for large ones."""
    if request.param == "one run":
        monkeypatch.setattr(lanes, "MOST_SOURCES", 0)


@pytest.fixture(params=["tables", "rates"])
def either_tilted_kernel(request, monkeypatch):
    if request.param == "rates":
        monkeypatch.setattr(simulate, "TABULATING_SECONDS", 0)


@pytest.mark.parametrize("seed", [*range(5), *map(slow, range(5, 15))])
def test_standard(seed, either_kernel):
    parameters = random_system(seed) | ({"measured": 1} if seed % 5 < 4 and seed % 2 else {})
    measures = [*MEANS, "mean_time_to_level"]
    against("exact", parameters, measures, "standard", 2, relative_error=0.005)


@pytest.mark.parametrize("seed", seeds(15))
@pytest.mark.parametrize("speed", [3, 1e4])
def test_is_for_both_long_times_is_right(seed, speed, either_tilted_kernel):
    for parameters, measure in (
        (random_system(seed, service=speed), "mean_time_to_level"),
        (random_system(seed, request=3 * speed), "mean_busy_period"),
    ):
        size = sum(source["count"] for source in parameters["sources"])
        keys = {"measures": measure, "relative_error": 0.01}
        truth, row = rows("finite_source", parameters, size, ["exact", "is"], **keys)
        assert_right(row, truth.log10_estimate)


@pytest.mark.verify
@pytest.mark.parametrize("speed", [12, 1e8])
def test_the_busy_period_knows_the_phases_of_starved_requests(speed):
    entries = [(3, 1, 1), (1, 2, 2), (2, 0.7, 1.5), (1, 1, 1)]
    parameters = machines(*((n, a * speed, b) for n, a, b in entries), **DISCIPLINES[4])
    laws = [{"rates": [1, 1]}, {"rates": [5, 0.3], "go_on": [0.2]}, None, {"rates": [1, 2, 3]}]
    for source, law in zip(parameters["sources"], laws, strict=True):
        source["service_time"] = law
    against("exact", parameters, "mean_busy_period", "is", relative_error=0.005)


@pytest.mark.parametrize(
    ("fast", "measure"), [("service", "mean_time_to_level"), ("request", "mean_busy_period")]
)
@pytest.mark.verify
def test_the_relative_error_stays_bounded(fast, measure, either_tilted_kernel):
    # Below 1e5 a batch still averages over several cyclic orders, and its error is smaller.
    near, far = (
        against("exact", modulated(**{fast: speed}), measure, "is", 3, replications=1000)[0]
        for speed in (1e6, 1e15)
    )
    assert far.log10_estimate > 28
    assert far.relative_error < 1.3 * near.relative_error


@pytest.mark.verify
def test_the_busy_period_weighs_the_cyclic_orders_as_the_rare_swaps_do(either_tilted_kernel):
    parameters = machines((1, 1e9, 1), (1, 6e9, 9), (1, 2e9, 0.3), (1, 9e9, 3))
    against("exact", parameters, "mean_busy_period", "is", relative_error=0.005)


@pytest.mark.parametrize(
    ("measure", "request_rate"), [("mean_time_to_level", 1 / 150), ("mean_busy_period", 1 / 100)]
)
@pytest.mark.verify
def test_excursions_start_from_a_usual_level_far_from_empty(
    measure, request_rate, either_tilted_kernel
):
    (row,) = against("exact", machines((300, request_rate, 1)), measure, "is", 290)
    assert row.log10_estimate > 30


def test_a_hundred_different_sources_in_environments():
    generator = [[-1, 1], [2, -2]]
    sources = [
        {
            "generator": generator,
            "request_rates": [1, 1 + n / 100],
            "service_rate": 1e9 * (1 + n / 300),
        }
        for n in range(100)
    ]
    against("asymptotic", {"sources": sources}, "mean_time_to_level", "is", 12)


def test_rare_slow_requests_get_the_excursions():
    parameters = machines(*((1, 0.01 * n, 1e4 * (5 + n)) for n in range(1, 31)))
    against("asymptotic", parameters, "mean_time_to_level", "is", 20, relative_error=0.02)


def failing(rate):
    source = {"count": 6, "request_rate": 1, "service_rates": [500, 0]}
    return {"sources": [source], "server": {"generator": [[-rate, rate], [2, -2]]}}


def test_a_rare_state_of_the_server_is_waited_for_or_else_flagged(either_tilted_kernel):
    against("exact", failing(1e-3), "mean_time_to_level", "is", 5, relative_error=0.03)
    (row,) = rows(
        "finite_source", failing(1e-9), 5, "is", measures="mean_time_to_level", replications=20
    )
    assert row.status == "unreliable"
    assert "too slow to be sampled" in row.note


@pytest.mark.parametrize("measure", ["mean_in_system", "mean_time_to_level"])
def test_one_replication_has_no_upper_end(measure):
    (row,) = rows("finite_source", modulated(), 2, "is", measures=measure, replications=1)
    assert row.status == "unreliable"
    assert row.ci_low == 0
    assert row.ci_high is None


def test_standard_admits_that_it_saw_nothing():
    keys = {"measures": "mean_busy_period", "replications": 100}
    (row,) = rows("finite_source", machines((9, 1e3, 1)), None, "standard", **keys)
    assert row.status == "no_hits"
    assert row.estimate is None
    assert row.note.endswith("use method exact")


@pytest.mark.parametrize("memory", [3, 300])
def test_law_and_carson_make_batches_far_longer_than_the_memory(memory):
    noise = np.random.default_rng(1).standard_normal(10**6)
    series = 100 + lfilter([1], [1, 1 / memory - 1], noise)
    used = [0]

    def observe(count, steps):
        used.append(used[-1] + count * steps)
        sums = series[used[-2] : used[-1]].reshape(count, steps).sum(axis=1)
        return np.column_stack([sums, np.full(count, steps)])

    assert 10 * memory < segment_length(observe, 10, 10**5) < 80 * memory
    assert segment_length(observe, 10, 10) is None


def test_threads_do_not_change_the_numbers():
    given = spec("finite_source", modulated(), 3, ["is", "standard"], measures="mean_time_to_level")
    one, three = (rare_sim.run(given | {"replications": 9001}, threads=n).rows for n in (1, 3))
    assert [replace(row, seconds=0) for row in one] == [replace(row, seconds=0) for row in three]
