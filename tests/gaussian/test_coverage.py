"""Long statistical checks, for `make verify`."""

import pytest
from coverage_check import assert_coverage
from tails import random_gaussian

pytestmark = pytest.mark.verify


@pytest.mark.parametrize("method", ["is", "standard"])
def test_gaussian(method):
    most_flagged = 0.05 if method == "is" else 0.45
    assert_coverage(lambda seed: ("gaussian", *random_gaussian(seed)), method, most_flagged)
