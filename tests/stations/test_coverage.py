"""How often the rows of random classes and networks are ok and right. For `make verify`."""

import functools
import math
import statistics

import pytest
import routes
from routes import row_of

pytestmark = pytest.mark.verify
KINDS = (routes.random_priorities, routes.random_line, routes.random_unlimited)


def with_formula(seed):
    *question, truth = KINDS[seed % len(KINDS)](seed)
    return question, truth, 0.0


def with_plain_run(seed):
    """At a level whose value is near 1e-3. The run has an error of its own."""
    if seed % 2:
        model, parameters, measure = "stations", routes.random_network(seed), "sojourn_time"
    else:
        model, (parameters, measure) = "queue", routes.random_ward(seed)
    name = list(parameters["classes"])[-(seed % 3 > 0)]
    run = functools.partial(row_of, model, parameters, measure, name=name, method="standard")
    level = 1 if measure == "tail" else 0.05
    while (run(level, replications=200).estimate or 0) > 1e-2:
        level = math.ceil(1.4 * level) if measure == "tail" else 1.5 * level
    truth = run(level, seed=seed + 1, relative_error=0.01, max_seconds=5)
    return (model, parameters, measure, level, name), truth.log10_estimate, truth.relative_error


def assert_trustworthy(cases, method, **keys):
    scores = []
    seconds = []
    for seed, (question, truth, own_error) in cases:
        row = row_of(*question, method, seed=seed, max_seconds=20, **keys)
        seconds.append(row.seconds)
        if row.status == "ok":
            error = math.hypot(row.relative_error or 0, own_error, 1e-6)
            scores.append((10 ** (truth - row.log10_estimate) - 1) / error)
        print(
            seed,
            row.method,
            row.status,
            f"{row.seconds:.1f} s",
            row.status == "ok" and f"{scores[-1]:.1f}",
            flush=True,
        )
    covered = statistics.fmean(abs(score) <= 1.96 for score in scores)
    print(f"{len(scores)} of {len(seconds)} ok; {covered:.1%} covered", end="; ")
    print(f"worst {max(map(abs, scores)):.1f} errors; median {statistics.median(seconds):.1f} s")
    assert len(scores) >= 0.98 * len(seconds)
    assert covered >= 0.93
    assert max(map(abs, scores)) < 5


def test_auto():
    cases = [(seed, with_formula(seed)) for seed in range(100, 220)]
    assert_trustworthy(cases + [(seed, with_plain_run(seed)) for seed in range(300, 340)], "auto")


def test_is_in_far_tails():
    cases = [(seed, with_formula(seed)) for seed in range(100, 220)]
    assert_trustworthy(cases, "is", relative_error=0.04)
