import contextlib
import math

import numpy as np
import pytest
from helpers import approx

from rare_sim.runner.executors import Threads
from rare_sim.solvers import dissection, frontal
from rare_sim.solvers.dissection import dissect
from rare_sim.solvers.frontal import Divergent, Walk, absorption, earnings_by_state


def random_walk(shape, seed):
    """Rates between all neighbours, diagonal ones too, and to two sinks; and as a dense matrix."""
    generator = np.random.default_rng(seed)
    points = np.indices(shape).reshape(len(shape), -1)
    size = points.shape[1]
    matrix = np.zeros((size + 1, size + 2))
    matrix[:size, :size] = np.abs(points[:, :, None] - points[:, None]).max(axis=0) == 1
    matrix[:size, size:] = (np.arange(size) % 23)[:, None] == [1, 4]
    matrix[size, generator.choice(size, 3)] = 1
    matrix *= generator.random(matrix.shape)
    matrix[size, size] = 0.25
    origins, targets = matrix.nonzero()
    return Walk(points, origins, targets + (targets >= size), matrix[origins, targets], 2), matrix


@pytest.mark.parametrize("shape", [(7,), (400,), (31, 45), (9, 11, 14)], ids=str)
def test_both_pivots_agree_with_a_dense_solve(shape):
    walk, matrix = random_walk(shape, len(shape))
    walk = walk._replace(weights=walk.weights / matrix.sum(axis=1)[walk.origins])
    matrix /= matrix.sum(axis=1, keepdims=True)
    ends = np.linalg.solve(np.eye(len(matrix) - 1) - matrix[:-1, :-2], matrix[:-1, -2:])
    expected = matrix[-1, :-2] @ ends + matrix[-1, -2:]
    for is_chain in (True, False):
        assert absorption(walk, is_chain=is_chain) == approx(expected, rel=1e-10)


@pytest.mark.parametrize("most_products", [10**3, 10**9], ids=["BLAS", "kernel"])
def test_trees_of_fronts_give_the_same_digits_on_other_threads(monkeypatch, most_products):
    walk, matrix = random_walk((31, 45), 5)
    monkeypatch.setattr(frontal, "_MOST_PRODUCTS", most_products)

    def solve(_):
        earning = walk._replace(rewards=1)
        by_state = earnings_by_state(earning, dissect(walk.coordinates, 16))
        return np.append(by_state, absorption(walk, is_chain=True))

    whole = solve(None)
    moves = matrix[:-1, :-2]
    leaving = matrix[:-1, :-1].sum(axis=1)
    expected = np.linalg.solve(np.diag(leaving) - moves, matrix[:-1, -1])
    assert whole[:-2] == approx(expected, rel=1e-10)
    monkeypatch.setattr(frontal, "_FEWEST_TO_SHARE", 50)
    monkeypatch.setattr(dissection, "_FEWEST_TO_SHARE", 50)
    with contextlib.closing(Threads(3)) as threads:
        assert np.array_equal(threads.submit(solve).result(), whole)


def ruin(size, up, down):
    states = np.arange(size)
    origins = np.concatenate([states, states, [size]])
    targets = np.concatenate([states[1:], [size + 1, size + 2], states[:-1], [0]])
    return Walk(states[None], origins, targets, np.repeat([up, down, 1], [size, size, 1]), 2)


def test_a_tiny_chance_keeps_its_digits():
    chance = absorption(ruin(599, 1.0, 3.0), is_chain=True)[0]
    assert math.log(chance) == approx(math.log(2) - 600 * math.log(3), abs=1e-11)


def test_weights_diverge_just_past_the_spectral_radius():
    critical = 0.5 / math.cos(math.pi / 301)
    assert absorption(ruin(300, *[critical * (1 - 1e-7)] * 2), is_chain=False)[0] > 0
    with pytest.raises(Divergent):
        absorption(ruin(300, *[critical * (1 + 1e-7)] * 2), is_chain=False)
