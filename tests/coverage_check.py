"""How often intervals marked `ok` cover the exact value, over random models."""

import statistics

from helpers import rows

BUDGETS = {
    "short": {"replications": 500},
    "long": {"replications": 20_000},
    "target": {"relative_error": 0.02, "replications": 100_000},
}


def assert_coverage(task, method, models=1500):
    """`task(seed)` gives a model, its parameters, a measure and a level."""
    cases = {name: {"relative_error": None} | budget for name, budget in BUDGETS.items()}
    covered, flagged = {name: [] for name in cases}, dict.fromkeys(cases, 0)
    for seed in range(10_000, 10_000 + models):
        model, parameters, measure, level = task(seed)
        truth = rows(model, parameters, level, measures=measure)[0].log10_estimate
        keys = {"measures": measure, "cases": cases, "seed": seed, "max_seconds": 1}
        for row in rows(model, parameters, level, method, **keys) if truth is not None else ():
            if row.status != "ok":
                flagged[row.case] += 1
            elif row.replications:
                low, high = row.log10_ci_low - 1e-9, row.log10_ci_high + 1e-9
                covered[row.case].append(low <= truth <= high)
    for name, outcomes in covered.items():
        share = flagged[name] / (flagged[name] + len(outcomes))
        coverage = f"{statistics.mean(outcomes):.1%} of {len(outcomes)}" if outcomes else "none"
        print(f"\n{name}: {coverage} covered; {share:.0%} not ok", end=" ")
    assert covered["long"]
    assert min(statistics.mean(outcomes) for outcomes in covered.values() if outcomes) >= 0.93
