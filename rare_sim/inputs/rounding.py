"""Times of arrival that a log rounds, as an access log does to whole seconds."""

import numpy as np

from rare_sim.numerics.arrays import Floats

# In seconds, or in the smaller unit of a column that has a scale.
_STEPS = (1e9, 1e6, 3600.0, 1000.0, 900.0, 300.0, 60.0, 1.0, 0.1, 0.01, 0.001)
_SAMPLED = 20_000


def step_of(moments: Floats) -> float:
    """The coarsest of a clock's usual steps to which they are rounded, or 0 if there is none."""
    elapsed = moments[:: len(moments) // _SAMPLED + 1] - moments[0]
    for step in _STEPS:
        rounded = step * (elapsed / step).round()
        if rounded.any() and (abs(elapsed - rounded) < 1e-3 * min(step, 1)).all():
            return step
    return 0.0


def has_ties(moments: Floats) -> bool:
    """Whether over a tenth of the rows have the same time as the row before."""
    return 10 * int(np.count_nonzero(moments[1:] == moments[:-1])) > len(moments)


def spread(moments: Floats) -> Floats:
    """Each falls uniformly within its step, as Poisson arrivals would. Their order is kept.

    The stream is fixed, so that a log always gives the same times.
    """
    order = moments.argsort(kind="stable")
    within = np.random.default_rng(0).random(len(moments))
    within[0] = 0  # the log still begins when it says
    found = np.empty_like(moments)
    found[order] = np.sort(moments[order] + step_of(moments) * within)
    return found


def hides_gaps(moments: Floats, mean_service: float) -> bool:
    """Whether rounding makes batches of arrivals that would lengthen the waits."""
    return has_ties(moments) and step_of(moments) > mean_service / 4
