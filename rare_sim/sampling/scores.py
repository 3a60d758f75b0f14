"""Derivatives by the likelihood-ratio method.

After Glynn, "Likelihood ratio gradient estimation for stochastic systems". A path's score is the
derivative of the logarithm of its probability. The derivative of the logarithm of an event's
probability is then the mean score of the paths that hit it, by their weights.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.sampling.streams import Lanes, new_lanes

STEP = 1e-7  # in the logarithm of a parameter, from a model to its neighbour
_STEP_ERROR = 1e-5  # relative
EFFORT = 2**22  # in steps times parameters, after which a kernel returns


class ScoredPaths(NamedTuple):
    """The paths of a batch, as a kernel fills them in. A miss has the weight 0."""

    weights: Floats  # in any unit that is the same for all batches
    scores: Floats  # indexed [path, parameter]
    progress: Integers  # the paths that have ended, and whether one is under way


class Terms(NamedTuple):
    """For each path and parameter, a term whose mean is the derivative of the mean weight."""

    weights: Floats
    derivatives: Floats


class Scorer(NamedTuple):
    """`sample(stream, count)` is for the neighbours that it has `served`, given by their places."""

    served: Sequence[int]
    sample: Callable[[np.random.SeedSequence, int], Terms]


def scored_paths(
    run: Callable[[Any, Lanes, ScoredPaths, Any], None],
    tables: Any,
    memory: Any,
    stream: np.random.SeedSequence,
    shape: tuple[int, int],
) -> ScoredPaths:
    """Call a kernel until it has ended all paths. `shape` is that of their scores."""
    paths = ScoredPaths(np.zeros(shape[0]), np.zeros(shape), np.zeros(2, np.int64))
    lanes = new_lanes([], stream)
    while paths.progress[0] < shape[0]:
        run(tables, lanes, paths, memory)
    return paths


class ScoreSums:
    """The moments of the terms of many batches."""

    def __init__(self, parameters: int) -> None:
        self.paths = 0
        self._total = 0.0
        self._squares = 0.0
        self._moments = np.zeros((3, parameters))  # Σ d, Σ w d and Σ d², for weights w and terms d

    def add(self, terms: Terms) -> None:
        weights, derivatives = terms
        self.paths += len(weights)
        self._total += weights.sum()
        self._squares += float(weights @ weights)
        self._moments[0] += derivatives.sum(axis=0)
        self._moments[1] += weights @ derivatives
        self._moments[2] += np.square(derivatives).sum(axis=0)

    @property
    def effective_hits(self) -> float:
        return self._total**2 / self._squares if self._squares else 0.0

    @property
    def means(self) -> Floats:
        """The derivatives of the logarithm of the mean weight."""
        means: Floats = self._moments[0] / self._total
        return means

    @property
    def errors(self) -> Floats:
        """The standard errors of the `means`: by the delta method, and from the finite `STEP`.

        They also allow for a rare move that few paths, or none, happened to take.
        """
        _, products, squares = self._moments
        spread = squares - 2 * self.means * products + self.means**2 * self._squares
        errors: Floats = np.hypot(np.sqrt(spread.clip(0)) / self._total, 1 / self.effective_hits)
        return errors + _STEP_ERROR * abs(self.means)
