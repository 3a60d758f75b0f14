"""The value function h: roughly, the probability of climbing from a state to the goal.

Its logarithm is linear in the *features*, plus a sum of ramps, each of which is a function of one
linear form. The features are the variables' distances from the origin, the goal, and 1.
"""

from typing import NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats

RAMPS = 32
_MOST_GROUPS = 7


class ValueFunction(NamedTuple):
    origin: Floats
    slopes: Floats  # of the linear forms, by feature and ramp
    heights: Floats  # by ramp
    linear: Floats  # by feature

    @staticmethod
    def flat(origin: Floats) -> "ValueFunction":
        features = len(origin) + 2
        return ValueFunction(
            origin, np.zeros((features, RAMPS)), np.zeros(RAMPS), np.zeros(features)
        )

    @property
    def parameters(self) -> Floats:
        return np.concatenate([self.slopes.ravel(), self.heights, self.linear])

    def with_parameters(self, parameters: Floats) -> "ValueFunction":
        slopes, heights, linear = np.split(parameters, [self.slopes.size, -len(self.linear)])
        return ValueFunction(self.origin, slopes.reshape(self.slopes.shape), heights, linear)

    def features(self, states: Floats, goal: float) -> Floats:
        """A row for each of the states, which are rows too."""
        ones = np.ones((len(states), 1))
        return np.hstack([states - self.origin, goal * ones, ones])

    def logs(self, features: Floats) -> Floats:
        logs: Floats = _ramps(features @ self.slopes) @ self.heights + features @ self.linear
        return logs

    def gradients(self, features: Floats) -> Floats:
        """Of the `logs`, by the `parameters`."""
        forms = features @ self.slopes
        by_forms = forms.clip(0, 1) * self.heights
        by_slopes = features[:, :, None] * by_forms[:, None, :]
        return np.hstack([by_slopes.reshape(len(forms), self.slopes.size), _ramps(forms), features])


def first_guess(
    origin: Floats, usual_states: Floats, steps: Floats, random: np.random.Generator
) -> ValueFunction:
    """It rises e-fold with each step of the score, of which the usual states have so many `steps`.

    Its ramps are low, and bend where a fit is likely to need them: near the origin of each
    variable, near that of some groups of variables, and near the goal.
    """
    variables = len(origin)
    distances = usual_states - origin
    towards = np.linalg.lstsq(distances, steps, rcond=None)[0]
    outwards = np.where(distances.mean(axis=0) < 0, -1.0, 1.0)
    groups = min(variables, _MOST_GROUPS)
    others = RAMPS - variables - groups
    of_singles = -0.3 * np.diag(outwards)
    of_groups = -0.15 * (random.random((groups, variables)) < 0.5) * outwards
    of_others = 0.08 * towards + random.normal(0.03, 0.05, (others, variables)) * outwards
    slopes = np.vstack(
        [
            np.vstack([of_singles, of_groups, of_others]).T,
            np.append(np.zeros(RAMPS - others), np.full(others, -0.08)),
            np.append(np.ones(RAMPS - others), random.random(others)),
        ]
    )
    return ValueFunction(origin, slopes, random.normal(0, 0.03, RAMPS), np.append(towards, [-1, 0]))


def _ramps(forms: Floats) -> Floats:
    rises = forms.clip(0, 1)
    ramps: Floats = rises * (forms - rises / 2)
    return ramps
