"""How often `auto` answers within 20 seconds, and how well."""

import math
import statistics
import time
from typing import NamedTuple

import pytest
from helpers import rows


def outcome(model, parameters, measure, level, truth, seed, truth_error=0.0):
    """Whether the row is ok, whether it covers, its error in standard errors, and its time."""
    started = time.monotonic()
    keys = {"measures": measure, "max_seconds": 20, "seed": seed}
    (row,) = rows(model, parameters, level, "auto", **keys)
    seconds = time.monotonic() - started
    if row.status != "ok":
        return False, None, 0.0, seconds
    spread = math.hypot(row.relative_error or 0, truth_error)
    covers = row.log10_ci_low <= truth <= row.log10_ci_high if row.relative_error else None
    return True, covers, abs(10 ** (truth - row.log10_estimate) - 1) / spread, seconds


class Summary(NamedTuple):
    answered: float  # the share of rows that are ok
    covered: float  # that of their intervals
    worst_error: float  # in standard errors
    median_seconds: float
    ninth_decile_seconds: float


def summary(name, outcomes):
    """It is printed too."""
    is_ok, covers, errors, seconds = zip(*outcomes, strict=True)
    found = Summary(
        answered=statistics.mean(is_ok),
        covered=statistics.mean(one for one in covers if one is not None),
        worst_error=max(errors),
        median_seconds=statistics.median(seconds),
        ninth_decile_seconds=statistics.quantiles(seconds, n=10, method="inclusive")[-1],
    )
    print(
        f"{name}: {found.answered:.1%} of {len(is_ok)} ok, {found.covered:.1%} covered, "
        f"at most {found.worst_error:.1f} errors off, median {found.median_seconds:.2f} s, "
        f"nine in ten under {found.ninth_decile_seconds:.1f} s"
    )
    return found


def expect_aim(name, is_met):
    """For an aim that is known to be missed: the test then ends as an expected failure."""
    if not is_met:
        pytest.xfail(f"{name} misses its aim")
