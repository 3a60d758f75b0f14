import numpy as np
import pytest
from scipy import stats

import rare_sim
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.runner.jobs import Attempts, list_jobs
from rare_sim.sampling.alias import alias_table, draw, even_table
from rare_sim.sampling.streams import LANES, logarithm, new_lanes, next_bits, uniform
from rare_sim.sampling.variates import VARIATE_FIELDS, fill_normals, minus_log, on_circle


@kernel
def fill_bits(lanes, bits):
    for step in range(len(bits)):
        for lane in range(LANES):
            bits[step, lane] = next_bits(lanes[0], lane)


def bits_of(lanes, steps):
    bits = np.empty((steps, LANES), np.uint64)
    fill_bits(lanes, bits)
    return bits


def compiled_values(helper, points, dtype=float):
    """The helper's value at each point, as a kernel computes it."""

    def apply(points, values):
        for index in range(len(points)):
            values[index] = helper(points[index])

    apply.__qualname__ = f"apply_{helper.__name__}"  # each gets its own place in the cache
    values = np.empty(points.size, dtype)
    kernel(apply)(points.ravel(), values)
    return values.reshape(points.shape)


@inlined
def complex_on_circle(turn):
    cosine, sine = on_circle(turn)
    return complex(cosine, sine)


@kernel
def count_draws(table, row, bits, counts):
    for word in bits:
        counts[draw(table, row, word)] += 1


def fresh_lanes(seed):
    return new_lanes([], np.random.SeedSequence(seed))


def test_generator_gives_the_published_xoshiro256_plus_plus_sequence():
    lanes = fresh_lanes(0)
    lanes["s0"] = 1
    lanes["s1"] = 2
    lanes["s2"] = 3
    lanes["s3"] = 4
    published = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205]
    assert bits_of(lanes, 5)[:, 7].tolist() == published


def test_lanes_are_uniform_and_uncorrelated():
    values = compiled_values(uniform, bits_of(fresh_lanes(1), 2000))
    assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-3
    correlations = np.corrcoef(values.T)[np.triu_indices(LANES, 1)]
    assert stats.kstest(correlations * np.sqrt(2000), "norm").pvalue > 1e-3


def test_uniform_never_reaches_its_ends():
    lowest, highest = compiled_values(uniform, np.array([0, 2**64 - 1], np.uint64))
    assert 0 < lowest < 1e-15
    assert 1 - 1e-15 < highest < 1


def test_single_precision_functions_round_both_ways():
    points = np.linspace(2.0**-32, 1, 1_000_001, dtype=np.float32)
    errors = compiled_values(minus_log, points) + np.log(points.astype(float))
    assert (abs(errors) < 3e-7 * (1 - np.log(points))).all()
    assert abs(errors.mean()) < 1e-8
    circle = compiled_values(complex_on_circle, points, complex)
    assert abs(circle + np.exp(2j * np.pi * points.astype(float))).max() < 2e-6
    assert abs(np.mean(abs(circle.astype(complex)) ** 2) - 1) < 1e-7


def test_normals_are_normal_and_independent():
    values = np.empty(2**21)
    fill_normals(new_lanes(VARIATE_FIELDS, np.random.SeedSequence(2)), values)
    assert stats.kstest(values, "norm").pvalue > 1e-3
    assert stats.binomtest(int((values > 3.5).sum()), len(values), stats.norm.sf(3.5)).pvalue > 1e-3
    one, other = values.reshape(-1, 2, LANES).transpose(1, 0, 2).reshape(2, -1)
    assert stats.pearsonr(one**2, other**2).pvalue > 1e-3


def test_logarithm_is_accurate_relative_to_its_value():
    points = np.concatenate(
        [np.geomspace(2.0**-53, 0.99, 100_000), 1 - np.geomspace(1e-16, 0.5, 999)]
    )
    np.testing.assert_allclose(compiled_values(logarithm, points), np.log(points), 2e-12)


@pytest.mark.parametrize("make_table", [alias_table, even_table])
def test_alias_cells_add_up_to_the_weights(make_table):
    random = np.random.default_rng(2)
    weights = np.exp(random.normal(0, 6, (50, 12))) * (random.random((50, 12)) < 0.7)
    weights[:, 3] = 1
    weights[0] = 1
    table = make_table([(row, np.arange(12), weights[row]) for row in range(50)])
    first = table.first if make_table is alias_table else 16 * np.arange(51)
    for row in range(50):
        cells = table.cells[first[row] : first[row + 1]]
        chances = np.zeros(12)
        kept = cells["threshold"] / 2.0**64
        np.add.at(chances, cells["outcomes"], np.column_stack([kept, 1 - kept]) / len(cells))
        np.testing.assert_allclose(chances, weights[row] / weights[row].sum(), 1e-6, 1e-15)


def test_alias_draws_follow_their_row():
    table = alias_table([(0, 9, 1.0), (1, np.arange(3), np.array([1.0, 6, 3]))])
    counts = np.zeros(3, np.int64)
    count_draws(table, np.uint64(1), bits_of(fresh_lanes(3), 400).ravel(), counts)
    assert stats.chisquare(counts, counts.sum() * np.array([0.1, 0.6, 0.3])).pvalue > 1e-3


def test_batches_and_rows_are_independent():
    """Each row of `draws` is the stream of one batch, of one of several tasks and seeds."""
    jobs = list_jobs(rare_sim.load("fluid_breakdown", {"sweep": {"seed": [1, 2]}}), "")
    keys = [job.entropy(job.method, [level], Attempts()) for job in jobs for level in (5, 10)]
    streams = [np.random.SeedSequence(key, spawn_key=(n,)) for key in keys for n in range(10)]
    draws = np.array([bits_of(new_lanes([], s), 8).ravel() for s in streams])
    assert len(np.unique(draws)) == draws.size
    correlations = np.corrcoef(draws / 2.0**64)[np.triu_indices(len(draws), 1)]
    assert stats.kstest(correlations * np.sqrt(draws.shape[1]), "norm").pvalue > 1e-3
