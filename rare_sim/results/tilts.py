"""What `tilt` returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class TiltResult:
    """The change of measure for one case and sweep point.

    `decay_rate` is θ in p ≈ exp(−θK): 0 at loads of 1 and above, and infinite where overflow
    cannot happen. `figures` and `tables` hold what the model adds, such as the tilted `rates`.
    """

    name: str
    case: str
    point: Mapping[str, Any]
    model: str
    decay_rate: float
    load: float
    route: str
    note: str = ""
    figures: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, list[dict[str, Any]]] = field(default_factory=dict)

    @property
    def decay_factor(self) -> float:
        """z = exp(−θ)."""
        return math.exp(-self.decay_rate)

    def to_dataframe(self, table: str = "rates") -> pandas.DataFrame:
        """One of `tables`; empty if there is no tilt."""
        import pandas

        return pandas.DataFrame(self.tables.get(table, []))
