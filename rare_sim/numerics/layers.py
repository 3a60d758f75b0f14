"""First passage across a strip of levels, in time logarithmic in its thickness.

A process with a level and a finite phase is described by what a layer does to a path that enters
it. Two layers stack into one, so thickness doubles at each step. Nothing is subtracted, and the
chance of passing upward carries a log scale. A path crosses a boundary upward in one of U
channels and downward in one of D.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.gth import occupation


class Side(NamedTuple):
    """The fate of a path that enters a layer from one side, by the channels of entry and exit."""

    returns: Floats
    passes: Floats  # in units of exp(log_scale)
    log_scale: float = 0.0

    @property
    def passing(self) -> Floats:
        """The chance of passing, by the channel of entry."""
        chances: Floats = self.passes.sum(axis=1) * math.exp(self.log_scale)
        return chances


class Layer(NamedTuple):
    from_below: Side  # returns U×D, passes U×U
    from_above: Side  # returns D×U, passes D×D

    def flipped(self) -> "Layer":
        return Layer(self.from_above, self.from_below)


def normalized(returns: Floats, passes: Floats, log_scale: float = 0.0) -> Side:
    """Rescale, and make each row sum to 1: otherwise rounding would double with the thickness."""
    totals = Side(returns, passes, log_scale).passing[:, None] + returns.sum(axis=1, keepdims=True)
    largest = float(passes.max(initial=0.0)) or 1.0
    return Side(returns / totals, passes / (totals * largest), log_scale + math.log(largest))


def doubled(layer: Layer) -> Layer:
    """Two copies of `layer`, one on the other."""
    below, above = layer
    if len(above.returns) > len(below.returns):  # bounces are summed over the fewer channels
        return doubled(layer.flipped()).flipped()
    bounces = _bounces(above, below)
    rising = above.returns @ below.passes
    falling = above.passes @ bounces
    scale = math.exp(below.log_scale + above.log_scale)
    from_above = normalized(
        above.returns + scale * (falling @ rising), falling @ above.passes, 2 * above.log_scale
    )
    return Layer(_backed(layer, below, bounces, rising), from_above)


def backed(layer: Layer, beyond: Side) -> Side:
    """What a path from below meets in `layer` with `beyond` on top of it."""
    above = layer.from_above
    return _backed(layer, beyond, _bounces(above, beyond), above.returns @ beyond.passes)


def _backed(layer: Layer, beyond: Side, bounces: Floats, rising: Floats) -> Side:
    below, above = layer
    falling = below.passes @ beyond.returns @ bounces
    return normalized(
        below.returns + math.exp(below.log_scale + above.log_scale) * (falling @ above.passes),
        below.passes @ beyond.passes + falling @ rising,
        below.log_scale + beyond.log_scale,
    )


def _bounces(floor: Side, ceiling: Side) -> Floats:
    """The expected downward crossings of the boundary between two sides (D×D)."""
    exits = floor.passing + floor.returns @ ceiling.passing
    return occupation(floor.returns @ ceiling.returns, exits)


def thickened(
    unit: Layer, floor: tuple[Side, int], ceilings: Sequence[tuple[Side, int]]
) -> tuple[Side, list[Side]]:
    """Put the given number of `unit` layers on the floor, and under each ceiling.

    All share one run of doublings, and only the latest doubling is kept in memory.
    """
    sides, counts = map(list, zip(floor, *ceilings, strict=True))
    while True:
        # Two layers attach for less than one doubling costs, so the last doubling is left out.
        last = max(counts) <= 3
        for index, count in enumerate(counts):
            for _ in range(count if last else count % 2):
                sides[index] = backed(unit if index else unit.flipped(), sides[index])
        if last:
            return sides[0], sides[1:]
        unit, counts = doubled(unit), [count // 2 for count in counts]


def escape(upward: Floats, downward: Floats, floor: Side, ceiling: Side) -> Floats:
    """The chance of passing the ceiling before the floor, in the ceiling's scale and columns.

    The path starts on the boundary between them; `upward` and `downward` give its channel.
    """
    falling = (downward + upward @ ceiling.returns) @ _bounces(floor, ceiling)
    return (upward + falling @ floor.returns) @ ceiling.passes
