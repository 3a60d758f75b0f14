import itertools
import math

import numpy as np
import pytest
from helpers import SMALL, approx, assert_right, breaking, built, on_off, rows, slow
from large_models import unlike
from random_models import random_model
from scipy.linalg import expm

from rare_sim.models.modulated.bandwidth import decay_rate
from rare_sim.models.modulated.guided.classes import classify
from rare_sim.solvers.exponential import scaled_exponentials

MEASURES = ["overflow", "tail", "loss"]


def assert_agree(model, parameters, levels, twin=None, method="guided", **keys):
    found = rows(model, parameters, levels, method, relative_error=0.02, **keys)
    for row, exact in zip(found, rows(model, twin or parameters, levels, **keys), strict=True):
        assert_right(row, exact.log10_estimate)
    return found


@pytest.mark.verify
def test_random_models():
    """Those that it refuses are overloaded, or have phase-type service."""
    served = 0
    for seed in range(30):
        model, parameters = random_model(seed)
        keys = {"measures": MEASURES[seed % 3], "relative_error": 0.02}
        exact, row = rows(model, parameters, 7, ["exact", "guided"], **keys)
        if row.status != "skipped":
            assert_right(row, exact.log10_estimate)
            if row.events:
                served += 1
    assert served >= 15


@pytest.mark.parametrize(
    ("model", "level", "groups"),
    [("fluid", 3, 50), ("mmpp", 40, 4), slow("fluid", 3, 4), slow("mmpp", 40, 50)],
)
def test_auto_on_hundreds_of_sources(model, level, groups):
    """Four groups have their own tilts, and fifty share one."""
    twin = {"sources": [on_off(200, 0.3, 2, 5)], "server": {"rate": 232}}
    large = twin | {"sources": unlike(twin["sources"], groups)}
    found = assert_agree(model, large, level, twin, "auto", measures=MEASURES)
    assert {row.method for row in found} == {"guided"}
    assert found[-1].estimate < 1e-6


def test_sources_that_share_a_tilt_keep_their_own_rates():
    """A chain of six states has 30 transitions, which leave no room for a second class."""
    random = np.random.default_rng(1)
    moves = list(itertools.permutations(range(1, 7), 2))
    sources = []
    for pace, peak in ((0.3, 3), (1, 4), (0.6, 6)):
        generator = [{"from": a, "to": b, "rate": pace * random.uniform(0.2, 1)} for a, b in moves]
        sources.append({"generator": generator, "rates": [0, 0, 0.5, 1, peak / 2, peak]})
    parameters = {"sources": sources, "server": {"rate": 7}}
    queue = built("fluid", parameters).queue
    assert [len(one.members) for one in classify(queue, decay_rate(queue))] == [3, 1]
    assert_agree("fluid", parameters, 2, measures=MEASURES)


@pytest.mark.parametrize("model", ["fluid", slow("mmpp")])
def test_outages_and_bursts_at_levels_where_either_or_both_matter(model):
    parameters = {"sources": [on_off(30, 1, 3, 4)], "server": breaking(60, 1e-7, 1.5)}
    levels = [4, 12, 20, 150] if model == "fluid" else [15, 45, 70, 200]
    found = assert_agree(model, parameters, levels, measures="tail")
    bursts = rows(model, parameters | {"server": {"rate": 60}}, levels, measures="tail")
    burst_fractions = [
        alone.estimate / row.estimate for alone, row in zip(bursts, found, strict=True)
    ]
    assert burst_fractions[0] > 0.9
    assert burst_fractions[-1] < 0.01


@pytest.mark.parametrize("measure", [slow("overflow"), "tail"])
def test_general_service(measure):
    def served(service):
        return {"sources": [on_off(25, 1, 3, 4)], "server": breaking(50, 1e-3, 2, service=service)}

    assert_agree("mmpp", served({"distribution": "erlang", "phases": 3}), 30, measures=measure)
    fixed = SMALL | {"server": breaking(9.5, 0.6, 3.2, service="deterministic")}
    (tilted,) = rows("mmpp", fixed, 20, "is", measures=measure, relative_error=0.002)
    assert_right(*rows("mmpp", fixed, 20, "guided", measures=measure), tilted.log10_estimate)


def test_is_lets_a_stiff_server_be_repaired():
    parameters = {"sources": [on_off(6, 50, 80, 2)], "server": breaking(9, 1e-3, 0.05)}
    parameters["start"] = {"sources": [3], "server": "down"}
    (row,) = rows("mmpp", parameters, 10, "is", replications=20_000)
    assert_right(row, math.log10(0.9180938))
    assert row.relative_error < 0.0025  # the repairs are 1% of the answer


@pytest.mark.parametrize("size", [2, 4])
def test_exponentials_of_any_size(size):
    matrices = np.random.default_rng(1).random((5, size, size)) * 9 - 30 * np.eye(size)
    scaled, log_scales = scaled_exponentials(matrices + 2000 * np.eye(size))
    for matrix, found, log_scale in zip(matrices, scaled, log_scales, strict=True):
        assert found * math.exp(log_scale - 2000) == approx(expm(matrix), rel=1e-5)
