import contextlib
import math

import numpy as np
import pytest
from helpers import approx, rows, seeds, slow
from scipy import sparse, special

from rare_sim.runner.executors import Threads
from rare_sim.solvers import gauss_seidel, long_run
from rare_sim.solvers.gth import log_stationary_law
from rare_sim.solvers.multilevel import cycle, iteration
from rare_sim.solvers.subchain import Moves, subchain

UNITS = np.eye(3, dtype=int)
NEIGHBOURS = [*UNITS, *-UNITS]


def box(*shape):
    return np.indices(shape).reshape(len(shape), -1)


def rates_on(points, steps, rate):
    """The matrix of `rate(number of the step, origins, targets)`, for steps among the points."""
    numbers = np.full(points.max(axis=1) + 2, -1)
    numbers[tuple(points)] = np.arange(points.shape[1])
    matrix = sparse.csr_matrix((points.shape[1],) * 2)
    for kind, step in enumerate(steps):
        targets = numbers[tuple(points + np.array(step)[:, None])]
        origins = np.flatnonzero(targets >= 0)
        targets = targets[origins]
        values = np.broadcast_to(rate(kind, origins, targets), len(origins))
        matrix += sparse.csr_matrix((values, (origins, targets)), matrix.shape)
    return matrix


def chain_of(matrix, inside=None):
    moves = Moves(matrix.indptr.astype(np.int64), matrix.indices, matrix.data)
    return subchain(moves, np.ones(matrix.shape[0], bool) if inside is None else inside)


def log_law(matrix, points, seconds=100):
    return iteration.log_law(chain_of(matrix), 0, points, seconds)


def assert_law(found, log_weights):
    """Every state's probability is right to nine digits, however small it is."""
    assert found == approx(log_weights - special.logsumexp(log_weights), abs=1e-9)


def network(room, arrival_rate):
    """Three queues in series with feedback, and a shared room. Its law has a product form."""
    points = box(*[room + 1] * 3)
    points = points[:, points.sum(axis=0) <= room]
    steps = [(1, 0, 0), (-1, 1, 0), (0, -1, 1), (0, 0, -1), (1, 0, -1)]
    rates = [arrival_rate, 2.5, 2.2, 1.5, 0.9]
    loads = arrival_rate * 2.4 / 1.5 / np.array([2.5, 2.2, 2.4])
    return rates_on(points, steps, lambda kind, *_: rates[kind]), points, np.log(loads) @ points


def reversible(points, log_weights, speeds=(1, 1, 1)):
    def rate(kind, origins, targets):
        return speeds[kind % 3] * np.exp((log_weights[targets] - log_weights[origins]) / 2)

    return rates_on(points, NEIGHBOURS, rate)


def two_wells():
    """They are 1e-35 apart, and one holds 20 times as much as the other."""
    points = box(21, 7, 7)
    x, y, z = points
    return points, -80 * np.sin(np.pi * x / 20) ** 2 + 0.15 * x - 0.2 * y * z


@pytest.mark.parametrize("arrival_rate", [1e-20, 0.01, 1.3, 40])
def test_a_network_has_its_product_form_at_any_load(arrival_rate):
    matrix, points, log_weights = network(20, arrival_rate)
    assert_law(log_law(matrix, points), log_weights)


def test_two_wells_get_their_weights():
    points, log_weights = two_wells()
    assert_law(log_law(reversible(points, log_weights), points), log_weights)


def test_variables_may_move_at_very_different_speeds():
    points = box(11, 10, 12)
    x, y, z = points
    log_weights = 0.1 * x * y - 0.3 * y * z + np.sin(x + z)
    matrix = reversible(points, log_weights, speeds=(1e-18, 1e12, 1))
    assert_law(log_law(matrix, points), log_weights)


@pytest.mark.parametrize("seed", seeds(2, 40))
def test_random_rates_agree_with_elimination(seed):
    generator = np.random.default_rng(seed)
    points = box(7, 8, 9)
    steps = [*NEIGHBOURS, (-1, 1, 0), (0, -1, 1)]
    spread = 1 + seed % 4

    def rate(kind, origins, targets):
        return generator.lognormal(generator.normal(), spread, len(origins))

    matrix = rates_on(points, steps, rate)
    assert_law(log_law(matrix, points), log_stationary_law(matrix.toarray()))


def test_a_path_that_exits_starts_again_at_the_source():
    matrix, points, _ = network(12, 0.5)
    inside = points[2] < 9
    source = 1
    restarted = matrix[inside][:, inside].toarray()
    restarted[:, source] += matrix[inside][:, ~inside].toarray().sum(axis=1)
    found = iteration.log_law(chain_of(matrix, inside), source, points[:, inside], 100)
    assert_law(found, log_stationary_law(restarted))


def test_an_iteration_that_is_blind_to_a_slow_error_gives_no_answer(monkeypatch):
    """Sweeps alone come to rest within each well, whatever the wells' weights are."""
    points, log_weights = two_wells()

    def only_sweeps(steps, sweeps):
        for _ in range(20):
            cycle.descend(steps[0])

    monkeypatch.setattr(iteration, "cycle", only_sweeps)
    assert log_law(reversible(points, log_weights), points) is None


def test_there_is_no_answer_when_time_is_up():
    matrix, points, _ = network(20, 1.3)
    assert log_law(matrix, points, iteration.usual_seconds(chain_of(matrix)) / 10) is None


def test_there_is_no_answer_if_a_state_is_never_entered():
    matrix, points, _ = network(12, 1.3)
    is_entered = np.arange(matrix.shape[0]) != 50
    assert log_law(matrix @ sparse.diags(is_entered * 1.0), points) is None


def test_the_digits_are_the_same_with_any_help():
    matrix, points, _ = network(20, 1.3)
    found = []
    for count in (1, 3):
        with contextlib.closing(Threads(count)) as threads:
            found.append(threads.submit(lambda _: log_law(matrix, points)).result())
    assert np.array_equal(*found)


@pytest.mark.parametrize("is_log", [False, slow(True)])
def test_sweeps_in_halves_give_the_same_right_digits_with_any_help(monkeypatch, is_log):
    monkeypatch.setattr(gauss_seidel, "_FEWEST_TO_SHARE", 0)
    monkeypatch.setattr(gauss_seidel, "_WIDEST_BORDER", 1)
    matrix, points, log_weights = network(14, 0.1)
    is_full = points[2] == 14

    def solve(_):
        sweeps = gauss_seidel.GaussSeidel(chain_of(matrix), 0, [is_full * 1.0], 1, is_log)
        return sweeps.log_means(1)

    found = solve(None)
    assert found == approx(log_weights[is_full] - special.logsumexp(log_weights), abs=1e-9)
    with contextlib.closing(Threads(2)) as threads:
        assert threads.submit(solve).result() == found


def test_a_start_that_is_hardly_ever_met_again_needs_no_wide_numbers(monkeypatch):
    monkeypatch.delattr(long_run, "widened")
    points = box(300, 2, 2)
    log_weights = 3.0 * points[0] - points[1]
    is_full = points[0] == 299
    chain = chain_of(reversible(points, log_weights))
    found = long_run.log_means(long_run.LongRun(chain, 0, [is_full * 1.0], 1, points), 10)
    assert found == approx([math.log1p(-math.exp(-3))], abs=1e-12)


@pytest.mark.verify
def test_auto_solves_three_long_queues_exactly():
    room = 90
    parameters = {
        "variables": {"a": 0, "b": 0, "c": 0},
        "transitions": [
            {"when": f"a + b + c < {room}", "rate": 1, "update": {"a": "a + 1"}},
            {"when": "a > 0", "rate": 1.02, "update": {"a": "a - 1", "b": "b + 1"}},
            {"when": "b > 0", "rate": 0.99, "update": {"b": "b - 1", "c": "c + 1"}},
            {"when": "c > 0", "rate": 4, "update": {"c": "c - 1"}},
        ],
        "target": "c >= level",
    }
    points = box(*[room + 1] * 3)
    weights = np.exp(-np.log([1.02, 0.99, 4]) @ points) * (points.sum(axis=0) <= room)
    (row,) = rows("markov", parameters, 85, "auto", measures="stationary")
    assert row.method == "exact"
    truth = math.log10(weights[points[2] >= 85].sum() / weights.sum())
    assert row.log10_estimate == approx(truth, abs=1e-10)
