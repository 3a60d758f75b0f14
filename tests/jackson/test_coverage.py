"""Long statistical checks, for `make verify`."""

import statistics

import numpy as np
import pytest
from coverage_check import assert_coverage
from helpers import rows
from networks import model_of, random_network, random_tandem, tandem

from rare_sim.models.jackson import moments, simulate

pytestmark = pytest.mark.verify


@pytest.mark.parametrize("method", ["is", "is_without_moment", "guided", "reversal", "standard"])
def test_intervals_marked_ok_cover_the_exact_value(method, monkeypatch):
    def task(seed):
        parameters = random_tandem(seed)
        level = [4, 10, 25][seed // 3 % 3]
        is_refused = method == "reversal" and "slowdown" in parameters
        if method != "guided" and (seed % 2 == 1 or is_refused):
            parameters = random_network(seed, heaviest=0.45)
            level = level // 3 + 2
        return model_of(parameters), parameters, "overflow", level

    if method == "is_without_moment":  # nearest to the limit, so it needs the most rows
        monkeypatch.setattr(moments, "SECONDS", 0)
        assert_coverage(task, "is", most_flagged=0.6, fewest_rows=1500)
    else:
        assert_coverage(task, method, 0.05 if method in ("guided", "reversal") else 0.6)


def test_intervals_of_troops_cover_the_exact_value(monkeypatch):
    """Small networks are made to take the samplers of large ones, which `exact` cannot solve."""
    monkeypatch.setattr(simulate, "LONG_PATH", 0)
    monkeypatch.setattr(simulate, "_SLOW_RISE", 1)
    monkeypatch.setattr(simulate, "is_metastable", lambda *_: False)

    def task(seed):
        loads = np.random.default_rng(seed % 9).uniform(0.8, 0.92, 3)  # exact takes a second each
        parameters = tandem(1, *(1 / loads).tolist(), target="total")
        return "tandem", parameters, "overflow", [15, 50][seed % 2]

    budgets = {"long": {"replications": 600}, "target": {"relative_error": 0.03}}
    assert_coverage(task, "reversal", 0.05, models=300, budgets=budgets)


def test_guided_keeps_a_small_relative_error_at_level_200():
    errors = []
    for seed in range(20_000, 20_150):
        parameters = random_tandem(seed)
        if "slowdown" in parameters:
            (row,) = rows("tandem", parameters, 200, "guided", replications=40_000)
            assert row.status == "ok", parameters
            errors.append(200 * row.relative_error)
    print(f"\nmedian {statistics.median(errors):.2f}, largest {max(errors):.2f}", end=" ")
    assert max(errors) < 20
