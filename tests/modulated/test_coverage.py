"""Long statistical checks, for `make verify`."""

import pytest
from helpers import rows
from random_models import random_model

pytestmark = pytest.mark.verify


@pytest.mark.parametrize(
    "budget",
    [{"replications": 500}, {"replications": 30_000}, {"relative_error": 0.02}],
    ids=["short", "long", "target"],
)
@pytest.mark.parametrize("spread", [1, 5], ids=["mild", "stiff"])
def test_intervals_marked_ok_cover_the_exact_value(spread, budget):
    covered, flagged = {"is": [], "standard": []}, {"is": 0, "standard": 0}
    for seed in range(10_000, 12_500):
        model, parameters = random_model(seed, spread)
        keys = {"replications": 300_000, **budget, "seed": seed, "max_seconds": 0.5}
        exact, *simulated = rows(
            model, parameters, [4, 12][seed // 2 % 2], ["exact", *covered], **keys
        )
        for row in simulated:
            if row.status != "ok":
                flagged[row.method] += 1
            elif row.replications:
                truth = exact.log10_estimate
                covered[row.method].append(
                    row.log10_ci_low - 1e-9 <= truth <= row.log10_ci_high + 1e-9
                )
    for method, outcomes in covered.items():
        coverage, share = (
            sum(outcomes) / len(outcomes),
            flagged[method] / (flagged[method] + len(outcomes)),
        )
        print(f"\n{method}: {coverage:.1%} of {len(outcomes)} covered; {share:.1%} not ok", end=" ")
        assert coverage >= 0.93
