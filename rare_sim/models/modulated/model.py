"""The `fluid` and `mmpp` models as their methods see them."""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from rare_sim.models.contract import Answer, OutOfReach, Tilt
from rare_sim.models.modulated import duality
from rare_sim.models.modulated.describe import describe_tilt
from rare_sim.models.modulated.parameters import Parameters
from rare_sim.models.modulated.queue import Queue, build_queue


class ModulatedModel:
    def __init__(self, parameters: Parameters) -> None:
        self.queue = build_queue(parameters)

    @property
    def load(self) -> float:
        return self.queue.load

    def queue_for(self, measure: str) -> Queue:
        return self.queue if measure == "overflow" else self._settled

    def certainty(self, measure: str, level: float) -> Answer | None:
        if measure != "overflow":
            certain = duality.certainty(self._settled, measure)
            return Answer(level, *certain) if certain else None
        if level <= self.queue.start_level:
            return Answer(level, 0.0, "starts at or above the level")
        obstacle = self.queue.obstacle
        return Answer(level, -math.inf, f"cannot happen: {obstacle}") if obstacle else None

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        with within_double_range():
            return describe_tilt(self.queue, route)

    @cached_property
    def _settled(self) -> Queue:
        return duality.settled(self.queue)


@contextlib.contextmanager
def within_double_range() -> Iterator[None]:
    """A tilt that overflows or turns into NaN must skip its rows, and leave the others."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except ArithmeticError:
        raise OutOfReach("the rates are too far apart to find the tilt") from None
