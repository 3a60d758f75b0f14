"""Values from every state at once, against closed forms and dense algebra."""

import math

import numpy as np
import pytest
from helpers import approx, slow
from scipy import sparse, special, stats

from rare_sim.solvers import long_run
from rare_sim.solvers.backward import until_exit, until_time
from rare_sim.solvers.subchain import Moves, subchain


def chain_of(rates):
    """The last state stands for the exits."""
    matrix = sparse.csr_matrix(rates)
    moves = Moves(matrix.indptr.astype(np.int64), matrix.indices, matrix.data)
    return subchain(moves, np.arange(matrix.shape[0]) < matrix.shape[0] - 1)


def line(size, up, down):
    return sparse.diags([np.full(size, up), np.full(size, down)], [1, -1], dtype=float)


@pytest.mark.parametrize("size", [100, slow(1000)])
@pytest.mark.parametrize("down", [1.5, 1e4])
def test_the_mean_time_to_climb_a_line(size, down):
    log_steps = np.logaddexp.accumulate(np.arange(size) * math.log(down))
    wanted = np.logaddexp.accumulate(log_steps[::-1])[::-1]
    chain = chain_of(line(size, 1, down))
    found = until_exit.log_totals(chain, np.zeros(size), np.arange(size)[None], 10)
    assert found == approx(wanted, 0, 1e-8)


def test_elimination_on_a_grid():
    random = np.random.default_rng(1)
    side = 25
    grid = sparse.kronsum(line(side - 1, 1, 2), line(side - 1, 3, 1)).toarray()
    rates = np.pad(grid * random.uniform(0.5, 2, grid.shape), (0, 1))
    rates[random.integers(side**2, size=20), -1] = 1
    earnings = random.random(side**2)
    wanted = np.linalg.solve((np.diag(rates.sum(axis=1)) - rates)[:-1, :-1], earnings)
    variables = np.array(np.divmod(np.arange(side**2), side))
    found = until_exit.log_totals(chain_of(rates), np.log(earnings), variables, 10)
    assert np.exp(found) == approx(wanted, 1e-9)


@pytest.mark.verify
def test_iteration_finds_the_time_until_all_parts_are_down(monkeypatch):
    monkeypatch.setattr(long_run, "LARGEST_FRONT", 0)
    parts = 9
    failure = 1e-3
    part = line(1, failure, 1)
    rates = part
    for _ in range(parts - 1):
        rates = sparse.kronsum(rates, part)
    bits = np.arange(2**parts - 1) >> np.arange(parts)[:, None] & 1
    steps = [0.0]
    for down in range(parts):
        steps.append((1 + down * steps[-1]) / ((parts - down) * failure))
    wanted = np.cumsum(steps[:0:-1])[::-1][bits.sum(axis=0)]
    found = until_exit.log_totals(chain_of(rates), np.zeros(len(wanted)), bits, 10)
    assert np.exp(found) == approx(wanted, 1e-9)


def climb(size, time, is_discrete, up=0.25):
    """The logs of the chances to have left a line by its top."""
    rates = line(size, up, 0) + sparse.eye(size + 1) * (1 - up)
    earnings = np.append(np.full(size - 1, -math.inf), math.log(up))
    finals = np.full(size, -math.inf)
    return until_time.log_values(chain_of(rates), earnings, finals, time, is_discrete, 10)


def log_tails(log_chances, size):
    return np.array([special.logsumexp(log_chances[count:]) for count in range(size, 0, -1)])


@pytest.mark.parametrize(("size", "time"), [(30, 10.0), (300, 2.0), (30, 1e-12)])
def test_a_poisson_tail_from_each_state(size, time):
    wanted = log_tails(stats.poisson.logpmf(np.arange(size + 100), time / 4), size)
    assert climb(size, time, False) == approx(wanted, 0, 1e-9)


@pytest.mark.parametrize(
    ("size", "steps", "up"), [(30, 20, 0.25), (30, 40, 1e-20), (5, 10**9, 1e-9)]
)
def test_a_binomial_tail_from_each_state(size, steps, up):
    wanted = log_tails(stats.binom.logpmf(np.arange(size + 100), steps, up), size)
    assert climb(size, steps, True, up) == approx(wanted, 0, 1e-5 if steps > 1e6 else 1e-9)


def test_a_stiff_chain_is_squared():
    chain = chain_of(np.array([[0, 1e6, 1e-6], [1e6, 0, 1e-6], [0, 0, 0]]))
    found = until_time.log_values(chain, np.full(2, -math.inf), np.log([1, 3]), 1e6, False, 1)
    assert np.exp(found) == approx([2 / math.e] * 2, 1e-9)
