"""What `fit` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class FitResult:
    """A process with some `states`, fitted to a log's arrivals. `spec` has it in the log's place.

    `percentiles` are of the wait, in the replay, under the fit and under Poisson arrivals. `tails`
    has the same three as times and their chances. `rates` has the edges of some bins of time, and
    the log's rate in each. `doubt` says why the fit should not be trusted, if so.
    """

    name: str
    spec: Mapping[str, Any]
    states: int
    doubt: str
    percentiles: list[dict[str, float]]
    rates: tuple[list[float], list[float]]
    tails: Mapping[str, tuple[list[float], list[float]]]
    advice: str = ""  # another form of the spec that may suit the log better
