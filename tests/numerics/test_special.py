import mpmath
import numpy as np
import pytest
from helpers import approx
from scipy import special

from rare_sim.numerics.special import (
    binomial_bound,
    log_normal_below,
    log_normal_excess,
    student_quantile,
)

SCORES = np.array([-1e6, -300, -20.1, -19.9, -3, 0, 0.7, 9, 19.9, 20.1, 30, 1e4])


def test_the_normal_tail():
    assert log_normal_below(SCORES) == approx(special.log_ndtr(SCORES), rel=1e-12)


def test_the_normal_excess():
    with mpmath.workdps(60):
        gaps = map(mpmath.mpf, SCORES)
        logs = [float(mpmath.log(mpmath.npdf(x) - x * mpmath.ncdf(-x))) for x in gaps]
    assert log_normal_excess(SCORES) == approx(logs, rel=1e-12)


@pytest.mark.parametrize("freedom", [1, 2, 3, 4, 9, 64, 99, 480, 1400, 10**4])
def test_students_quantile(freedom):
    for chance in (0.5005, 0.51, 0.9, 0.975, 0.9998, 1 - 1e-9):
        assert student_quantile(freedom, chance) == approx(
            special.stdtrit(freedom, chance), rel=1e-9
        )


@pytest.mark.parametrize("trials", [1, 2, 30, 5000, 10**6, 10**9])
def test_the_binomial_bound(trials):
    for hits in {0, 1, 2, 7, 100, 10**5, trials // 2, trials - 3, trials - 1}:
        for chance in (2e-5, 0.025, 0.5, 0.975, 1 - 2e-5) if 0 <= hits < trials else ():
            expected = special.betaincinv(hits + 1, trials - hits, 1 - chance)
            assert binomial_bound(hits, trials, chance) == approx(expected, rel=1e-7)
