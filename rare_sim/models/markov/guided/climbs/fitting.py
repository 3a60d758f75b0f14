"""A better value function from recorded climbs, by Levenberg and Marquardt's least squares.

Were every residual equal to its discount, and h equal to 1 at the goal, all climbs would have the
same weight. Each state gives its residual exactly, so a few dozen paths are enough for a fit.
Small errors of one sign add up, though, so log h is also held loosely to the log weights that the
paths went on to have, and below a ceiling where they went astray.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.guided.climbs.residuals import Stretches, residual_gradients, residuals
from rare_sim.models.markov.guided.climbs.table import Single
from rare_sim.models.markov.guided.climbs.value_function import RAMPS, ValueFunction
from rare_sim.models.markov.guided.excursions import Excursions
from rare_sim.numerics.arrays import Floats

_STEPS = 3
_MOST_RETRIES = 8
_OUTLIER = 3.0  # times the upper decile of the errors; a larger one counts only linearly
_LEAST_DAMPING = 1e-3  # as a part of the stretches' sum of squares
_HEIGHT_UNIT = 0.3
_LINEAR_UNIT = 0.1


class Anchors(NamedTuple):
    """States in which log h should have a given value."""

    features: Floats
    logs: Floats
    weights: Floats


class Evidence(NamedTuple):
    """What the climbs of one trial show."""

    stretches: Stretches
    log_discounts: Floats  # by stretch
    stretch_weights: Floats
    ends: Anchors
    ways: Anchors  # they hold only for the value function that led these climbs
    ceilings: Anchors  # which log h may stay below
    spreads: Floats  # of the features


class Fit(NamedTuple):
    value: ValueFunction
    damping: float


def improved(fit: Fit, excursions: Excursions, trials: Sequence[Evidence]) -> Fit:
    """After a few steps on these trials, of which the last is the latest."""
    squares = _Squares(excursions, trials)
    for _ in range(_STEPS):
        fit = _step(fit, squares, _units(trials[-1].spreads))
    return fit


class _Squares:
    """The weighted errors of a value function: first those of the stretches, then the anchors'."""

    def __init__(self, excursions: Excursions, trials: Sequence[Evidence]) -> None:
        self._excursions = excursions
        self._trials = trials
        ceilings = [trial.ceilings for trial in trials]
        anchors = [*(trial.ends for trial in trials), trials[-1].ways, *ceilings]
        self._anchors = Anchors(*map(np.concatenate, zip(*anchors, strict=True)))
        self._first_ceiling = len(self._anchors.logs) - sum(len(one.logs) for one in ceilings)
        of_stretches = np.concatenate([trial.stretch_weights for trial in trials])
        self.stretches = len(of_stretches)
        self._weights = np.append(of_stretches, self._anchors.weights)

    def errors(self, value: ValueFunction) -> Floats:
        of_stretches = [
            residuals(self._excursions, value, trial.stretches) - trial.log_discounts
            for trial in self._trials
        ]
        of_anchors = value.logs(self._anchors.features) - self._anchors.logs
        of_anchors[self._first_ceiling :] = of_anchors[self._first_ceiling :].clip(min=0)
        errors: Floats = np.concatenate([*of_stretches, of_anchors]) * self._weights
        return errors

    def gradients(self, value: ValueFunction, factors: Floats) -> Any:
        """Of the errors times these factors."""
        parts = [residual_gradients(self._excursions, value, one.stretches) for one in self._trials]
        gradients = np.hstack([*parts, value.gradients(self._anchors.features).T], dtype=Single)
        gradients *= (self._weights * factors).astype(Single)
        return gradients


def _step(fit: Fit, squares: _Squares, units: Floats) -> Fit:
    errors = squares.errors(fit.value)
    factors = np.concatenate([_huber(part) for part in np.split(errors, [squares.stretches])])
    errors *= factors
    is_binding = errors != 0  # unlike a ceiling that log h stays below
    gradients = squares.gradients(fit.value, factors * is_binding)
    curvature = (gradients @ gradients.T).astype(float)
    slope = gradients @ errors.astype(Single)
    damping = fit.damping
    for _ in range(_MOST_RETRIES):
        penalty = np.diag(damping * units**2 + 1e-5 * np.diag(curvature))
        step = np.linalg.solve(curvature + penalty, -slope)
        value = fit.value.with_parameters(fit.value.parameters + step)
        after = squares.errors(value) * factors
        if after @ after < errors @ errors:
            least = _LEAST_DAMPING * float((after[: squares.stretches] ** 2).sum())
            return Fit(value, max(damping / 3, least))
        damping *= 5
    return fit


def _huber(errors: Floats) -> Floats:
    """Factors with which an outlier's square grows only as the error does."""
    if not errors.any():
        return np.ones_like(errors)
    bound = _OUTLIER * np.quantile(abs(errors[errors != 0]), 0.9)
    factors: Floats = np.sqrt(bound / np.maximum(abs(errors), bound))
    return factors


def _units(spreads: Floats) -> Floats:
    """For each parameter, how much a change of 1 matters."""
    heights = np.full(RAMPS, _HEIGHT_UNIT)
    return np.concatenate([np.repeat(spreads, RAMPS), heights, _LINEAR_UNIT * spreads])
