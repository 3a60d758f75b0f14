"""Long statistical checks, for `make verify`."""

import pytest
from chains import LATER_MEASURES, MEASURES, random_chain, random_repairable, random_rewarded
from coverage_check import assert_coverage

pytestmark = pytest.mark.verify


@pytest.mark.parametrize("method", ["splitting", "cross_entropy", "standard"])
def test_markov(method):
    def task(seed):
        parameters, level = random_repairable(seed) if seed % 3 == 0 else random_chain(seed)
        return "markov", parameters, MEASURES[seed % (2 if method == "cross_entropy" else 4)], level

    assert_coverage(task, method, most_flagged=0.6, models=600, fewest_rows=1000)


@pytest.mark.parametrize(
    ("method", "measures"),
    [
        ("standard", LATER_MEASURES),
        ("splitting", LATER_MEASURES),
        ("cross_entropy", ["not_within", "at_horizon"]),
        ("guided", ["mean_reward", "reward_within", "reward_until"]),
    ],
)
def test_rewards_and_horizons(method, measures):
    def task(seed):
        parameters, level = random_rewarded(seed)
        return "markov", parameters, measures[seed // 6 % len(measures)], level

    assert_coverage(task, method, most_flagged=0.6, models=360)
