"""The variants near a spec's own, along one parameter, and the derivative that they give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rare_sim.experiment import Variant
from rare_sim.results.effects import Estimate
from rare_sim.runner.evaluation import Parameter, is_overloaded

BOTH_SIDES = (1, -1)
_NEAREST = 1e-7  # in the parameter's logarithm; a limit so near is at the value itself
_ONE_SIDED: dict[tuple[int, ...], str] = {
    (1,): "at the edge of its range, so this is for an increase",
    (-1,): "at the edge of its range, so this is for a decrease",
}
STUCK = "the spec would be wrong with any other value; vary a constant that keeps it right"
OUT_OF_TIME = "time ran out; raise max_seconds"


class Slope(NamedTuple):
    """An elasticity, as far as it was found. `status` and `note` are as a row's."""

    estimate: Estimate | None
    technique: str = ""
    status: str = "ok"
    note: str = ""


@dataclass
class Neighbours:
    """A step is a change in the logarithm of the parameter."""

    variant: Variant
    parameter: Parameter
    _known: dict[float, Variant | None] = field(default_factory=dict)

    def at(self, step: float) -> Variant | None:
        """None if the spec would be wrong there, or its queue unstable."""
        if step not in self._known:
            value = self.parameter.value(self.variant) * math.exp(step)
            found = self.parameter.with_value(self.variant, value)
            self._known[step] = None if found is None or is_overloaded(found) else found
        return self._known[step]

    def sides(self) -> tuple[int, ...]:
        """The directions in which the parameter can move at all."""
        return tuple(side for side in BOTH_SIDES if self.at(side * _NEAREST))

    def longest_step(self, sides: Sequence[int], step: float, reach: float) -> float:
        """Halve the step until there is room for `reach` of them."""
        while step > _NEAREST and not all(self.at(side * step * reach) for side in sides):
            step /= 2
        return step


def edge_note(sides: tuple[int, ...]) -> str:
    return _ONE_SIDED.get(sides, "")


def derivative_weights(steps: Sequence[float]) -> list[float]:
    """Those that give the slope at 0 of the polynomial through values at the steps."""
    unit = max(map(abs, steps))
    powers = np.vander(np.divide(steps, unit), increasing=True)
    weights: list[float] = (np.linalg.inv(powers)[1] / unit).tolist()
    return weights
