"""What the benchmarks share. Every figure is a ratio of two measurements from the same run."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import rare_sim

MISSED = "MISSED"


class Figure(NamedTuple):
    """A measured ratio, the two measurements in words, and the bounds that it should keep."""

    name: str
    ratio: float
    detail: str
    at_least: float = 0.0
    at_most: float = math.inf

    @property
    def is_met(self) -> bool:
        return self.at_least <= self.ratio <= self.at_most

    def line(self) -> str:
        """The figure as it is printed, with its target if it has one."""
        text = f"{self.name}: {self.ratio:.2f} ({self.detail})"
        targets = []
        if self.at_least:
            targets.append(f"at least {self.at_least:g}")
        if self.at_most < math.inf:
            targets.append(f"at most {self.at_most:g}")
        if not targets:
            return text
        verdict = "met" if self.is_met else MISSED
        return f"{text} [{' and '.join(targets)}: {verdict}]"


def paper_parameters(count: int = 5, service_rate: float = 100) -> dict[str, Any]:
    """Kroese and Nicola's queue, with `count` sources of each type."""
    return {
        "sources": [
            {"count": count, "off_to_on": 3, "on_to_off": 2, "rate": 3},
            {"count": count, "off_to_on": 1, "on_to_off": 4, "rate": 6},
        ],
        "server": {"rate": service_rate, "failure_rate": 3, "repair_rate": 4},
        "start": {"sources": [0, 1], "server": "down"},
    }


def served_parameters(arrival_rate: float = 9, service_rate: float = 10) -> dict[str, Any]:
    """Obal and Sanders's queue."""
    server = {"rate": service_rate, "failure_rate": 0.1, "repair_rate": 10}
    return {"arrival_rate": arrival_rate, "server": server, "capacity": 100, "horizon": 40}


def one_row(
    model: str, parameters: dict[str, Any], level: float, threads: int = 1, **keys: Any
) -> rare_sim.Row:
    spec = {"model": model, "parameters": parameters, "levels": level, "methods": "is", **keys}
    return rare_sim.run(spec, threads=threads).rows[0]


def cpu_seconds(action: Callable[[], Any]) -> tuple[float, Any]:
    """The CPU time that the action takes, and what it returns."""
    started = time.process_time()
    outcome = action()
    return time.process_time() - started, outcome


def paired(
    first: Callable[[], float], second: Callable[[], float], rounds: int = 7
) -> tuple[float, float, float]:
    """The medians of first / second, of first and of second. Alternating evens out a busy host."""
    pairs = [(first(), second()) for _ in range(rounds)]
    ratios = [one / other for one, other in pairs]
    firsts, seconds = zip(*pairs, strict=True)
    return statistics.median(ratios), statistics.median(firsts), statistics.median(seconds)
