"""The units in which results are shown."""

from __future__ import annotations

import math
from typing import NamedTuple

# From how many seconds on each is used, its own seconds, and its name.
_UNITS_OF_TIME = (
    (1e-9, 1e-9, "ns"),
    (1e-6, 1e-6, "us"),
    (1e-3, 1e-3, "ms"),
    (1, 1, "s"),
    (120, 60, "min"),
    (2 * 3600, 3600, "h"),
    (100 * 3600, 86_400, "day"),
    (730 * 86_400, 31_557_600, "year"),
)


class Unit(NamedTuple):
    """A unit to show a number in: its `size` in the model's own, and the `suffix`, like " min"."""

    size: float
    suffix: str

    @staticmethod
    def for_time(time: float, seconds: float) -> Unit:
        """The unit that people would use for a time. The model's own has so many `seconds`."""
        unit = Unit(1 / seconds, " s")
        for least, size, name in _UNITS_OF_TIME:
            if least <= time * seconds < math.inf:
                unit = Unit(size / seconds, f" {name}")
        return unit

    def text(self, value: float, digits: int = 12) -> str:
        return f"{value / self.size:.{digits}g}{self.suffix}"
