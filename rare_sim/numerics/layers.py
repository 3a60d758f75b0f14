"""First passage across a strip of levels, in time logarithmic in its thickness.

A process with a level and a finite phase is described by what a layer does to a path that enters
it. Two layers stack into one, so thickness doubles at each step. Nothing is subtracted, and the
chance of passing upward carries a log scale. A path crosses a boundary upward in one of U
channels and downward in one of D.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.gth import occupation


class Side(NamedTuple):
    """The fate of a path that enters a layer from one side, by the channels of entry and exit."""

    returns: Floats
    passes: Floats  # in units of exp(log_scale)
    log_scale: float = 0.0
    times: Floats | None = None  # the mean time until it leaves, either way

    @property
    def passing(self) -> Floats:
        """The chance of passing, by the channel of entry."""
        chances: Floats = self.passes.sum(axis=1) * math.exp(self.log_scale)
        return chances


class Layer(NamedTuple):
    """`fluxes`, if the phase is reversible, are the stationary flows in the U and D channels.

    A path and its mirror image, run backward, then carry the same flow. So the passing matrices
    are symmetric and the returning ones transposes, up to scaling, which saves a third of the work.
    """

    from_below: Side  # returns U×D, passes U×U
    from_above: Side  # returns D×U, passes D×D
    fluxes: tuple[Floats, Floats] | None = None

    def flipped(self) -> "Layer":
        return Layer(self.from_above, self.from_below, self.fluxes and self.fluxes[::-1])


def normalized(
    returns: Floats, passes: Floats, log_scale: float = 0.0, times: Floats | None = None
) -> Side:
    """Rescale, and make each row sum to 1: otherwise rounding would double with the thickness."""
    totals = Side(returns, passes, log_scale).passing[:, None] + returns.sum(axis=1, keepdims=True)
    largest = float(passes.max(initial=0.0)) or 1.0
    return Side(returns / totals, passes / (totals * largest), log_scale + math.log(largest), times)


def doubled(layer: Layer) -> Layer:
    """Two copies of `layer`, one on the other."""
    below, above, fluxes = layer
    if len(above.returns) > len(below.returns):  # bounces are summed over the fewer channels
        return doubled(layer.flipped()).flipped()
    scale, bounces = math.exp(below.log_scale + above.log_scale), _bounces(above, below)
    turned_down = below.passes @ below.returns
    falling, sinking = turned_down @ bounces, above.passes @ bounces
    back_down = below.returns + scale * (falling @ above.passes)
    if fluxes:
        up, down = fluxes[0][:, None], fluxes[1][:, None]
        turned_up, back_up = (turned_down * up).T / down, (back_down * up).T / down
        half = below.passes / np.sqrt(fluxes[0])
        straight_up = half @ half.T  # numpy computes only half of this product
        straight_up *= fluxes[0]
    else:
        turned_up, straight_up = above.returns @ below.passes, below.passes @ below.passes
        back_up = above.returns + scale * (sinking @ turned_up)
    times_down = None
    if above.times is not None and below.times is not None:
        times_down = above.times + math.exp(above.log_scale) * (
            sinking @ (above.times + above.returns @ below.times)
        )
    return Layer(
        normalized(
            back_down,
            np.add(straight_up, falling @ turned_up, out=straight_up),
            2 * below.log_scale,
            _times(layer, below, bounces),
        ),
        normalized(back_up, sinking @ above.passes, 2 * above.log_scale, times_down),
        fluxes,
    )


def backed(layer: Layer, beyond: Side) -> Side:
    """What a path from below meets in `layer` with `beyond` on top of it."""
    below, above, _ = layer
    log_scale = below.log_scale + beyond.log_scale
    if not beyond.returns.any():
        passes = below.passes @ beyond.passes
        times = _times(layer, beyond, np.eye(len(above.returns)))
        return normalized(below.returns, passes, log_scale, times)
    scale, bounces = math.exp(below.log_scale + above.log_scale), _bounces(above, beyond)
    back = np.linalg.multi_dot([below.passes, beyond.returns, bounces, above.passes])
    onward = beyond.passes + beyond.returns @ (bounces @ (above.returns @ beyond.passes))
    return normalized(
        below.returns + scale * back,
        below.passes @ onward,
        log_scale,
        _times(layer, beyond, bounces),
    )


def _times(layer: Layer, beyond: Side, bounces: Floats) -> Floats | None:
    """The mean time that a path from below spends in `layer` and `beyond` together."""
    below, above, _ = layer
    if below.times is None or above.times is None or beyond.times is None:
        return None
    onward = beyond.times + beyond.returns @ (
        bounces @ (above.times + above.returns @ beyond.times)
    )
    return below.times + math.exp(below.log_scale) * (below.passes @ onward)


def _bounces(floor: Side, ceiling: Side) -> Floats:
    """The expected downward crossings of the boundary between two sides (D×D)."""
    if not floor.returns.any():
        return np.eye(len(floor.returns))
    exits = floor.passing + floor.returns @ ceiling.passing
    return occupation(floor.returns @ ceiling.returns, exits)


def thickened(
    unit: Layer, floors: Sequence[tuple[Side, int]], ceilings: Sequence[tuple[Side, int]]
) -> tuple[list[Side], list[Side]]:
    """Put the given number of `unit` layers on each floor, and under each ceiling.

    All share one run of doublings, and only the latest doubling is kept in memory.
    """
    sides, counts = map(list, zip(*floors, *ceilings, strict=True))
    while True:
        # A doubling costs as much as attaching two or three layers, so the last is left out.
        last = sum(count // 2 for count in counts) <= 2
        for index, count in enumerate(counts):
            for _ in range(count if last else count % 2):
                sides[index] = backed(unit.flipped() if index < len(floors) else unit, sides[index])
        if last:
            return sides[: len(floors)], sides[len(floors) :]
        unit, counts = doubled(unit), [count // 2 for count in counts]


def escape(upward: Floats, downward: Floats, floor: Side, ceiling: Side) -> Floats:
    """The chance of passing the ceiling before the floor, in the ceiling's scale and columns.

    The path starts on the boundary between them; `upward` and `downward` give its channel.
    """
    falling = (downward + upward @ ceiling.returns) @ _bounces(floor, ceiling)
    return (upward + falling @ floor.returns) @ ceiling.passes
