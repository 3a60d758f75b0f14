"""The contract of every simulator: prepare once, and then sample batches that can be merged."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rare_sim.sampling.heavy_tail import can_allow_for_tail, widened_error
from rare_sim.sampling.intervals import is_too_uneven
from rare_sim.sampling.tally import Tally


@dataclass(frozen=True)
class Estimator:
    """What it takes to judge a sampler's tallies. It is small, and is pickled between processes.

    Every path serves all of the ascending `levels`.
    """

    levels: Sequence[float]
    batch_size: int  # depends on the spec alone, so that results do not depend on the machine
    is_weighted: bool = True
    note: str = ""
    flaw: str = ""  # why it can never be trusted, where theory says so
    remedy: str = ""  # what may help it, other than a larger budget or another method
    has_light_tails: bool = False  # whether theory rules out rare, heavy weights
    may_hide_weights: bool = False  # whether it is known for weights that small samples miss
    allows_for_tail: bool = False  # whether uneven weights may widen the interval, and not void it
    is_reciprocal: bool = False  # whether the estimate is one over the tally's mean
    model_error: float = 0.0  # the relative error that no sample removes; intervals include it
    # By level, the log of the weights' true mean square, where that can be computed.
    log_second_moments: Mapping[float, float | None] = field(default_factory=dict)
    # From a level and its tally: what theory says that a sample of this size has likely missed.
    blind_spot: Callable[[float, Tally], str] | None = None
    # Likewise, values for the family's own columns.
    extras: Callable[[float, Tally], Mapping[str, float]] | None = None
    # Raised whenever the law of a replication changes, so that a resumed row starts again.
    revision: int = 1

    def is_widened(self, tally: Tally) -> bool:
        """Whether the tally's error has an allowance for a heavy tail."""
        if not self.allows_for_tail or not can_allow_for_tail(tally) or tally.negatives:
            return False
        return is_too_uneven(tally, self.has_light_tails)

    def relative_error(self, tally: Tally) -> float:
        sampling_error = widened_error(tally) if self.is_widened(tally) else tally.relative_error
        return math.hypot(sampling_error, self.model_error)


class Sampler(NamedTuple):
    """`sample(stream, count)` gives a tally for each level. It is thread-safe."""

    estimator: Estimator
    sample: Callable[[np.random.SeedSequence, int], list[Tally]]
