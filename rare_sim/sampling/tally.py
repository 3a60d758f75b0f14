"""Sums of importance weights, on a log scale, that can be merged."""

import math
from dataclasses import dataclass

import numpy as np

TAIL_SIZE = 64


@dataclass(frozen=True)
class Tally:
    """What a set of replications found. Misses have weight 0 and appear only in the count.

    `total` and `squares` sum the weights and their squares in units of exp(`log_scale`), the
    largest weight; `log_total` and `log_squares` sum their logarithms and the squares of those.
    `largest` holds the logs of the greatest weights, in the same units and in falling order.

    If replications are cycles with `lengths`, the estimate is a ratio: weight for each unit of
    length. `products` sums weight × length. A reward can make weights or lengths negative; logs are
    then of their sizes.

    Where a weight is an average over several routes, `log_route_squares` is the log of what
    `squares` would be on average if each path had the weight of its own route.

    Hits may carry further numbers, such as where their time went. `marks` are the means of those,
    with each hit counted by its weight.
    """

    replications: int = 0
    hits: int = 0
    events: int = 0
    log_scale: float = -math.inf
    total: float = 0.0
    squares: float = 0.0
    log_total: float = 0.0
    log_squares: float = 0.0
    lengths: float = 0.0
    length_squares: float = 0.0
    products: float = 0.0
    largest: tuple[float, ...] = ()
    negatives: int = 0
    log_route_squares: float = -math.inf
    marks: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if math.isnan(self.log_scale + self.total + self.squares):
            raise FloatingPointError("a replication has a weight that is not a number")

    def __add__(self, other: "Tally") -> "Tally":
        high, low = (self, other) if self.log_scale >= other.log_scale else (other, self)
        ratio = math.exp(low.log_scale - high.log_scale) if low.hits else 0.0
        lower = (value + low.log_scale - high.log_scale for value in low.largest)
        return Tally(
            replications=self.replications + other.replications,
            hits=self.hits + other.hits,
            events=self.events + other.events,
            log_scale=high.log_scale,
            total=high.total + ratio * low.total,
            squares=high.squares + ratio**2 * low.squares,
            log_total=self.log_total + other.log_total,
            log_squares=self.log_squares + other.log_squares,
            lengths=self.lengths + other.lengths,
            length_squares=self.length_squares + other.length_squares,
            products=high.products + ratio * low.products,
            largest=tuple(sorted([*high.largest, *lower], reverse=True)[:TAIL_SIZE]),
            negatives=self.negatives + other.negatives,
            log_route_squares=float(np.logaddexp(self.log_route_squares, other.log_route_squares)),
            marks=_mean_marks(high, low, ratio * low.total),
        )

    @property
    def log_mean(self) -> float:
        if not self.total:
            return -math.inf
        return self.log_scale + math.log(abs(self.total / (self.lengths or self.replications)))

    @property
    def is_negative(self) -> bool:
        return (self.total < 0) != (self.lengths < 0)

    @property
    def log_mean_square(self) -> float:
        if not self.hits:
            return -math.inf
        return 2 * self.log_scale + math.log(self.squares / self.replications)

    @property
    def effective_hits(self) -> float:
        """Kish's effective sample size: how many equal weights would be as precise."""
        return self.total**2 / self.squares if self.hits else 0.0

    @property
    def effective_cycles(self) -> float:
        return self.lengths**2 / self.length_squares if self.lengths else self.replications

    @property
    def log_variance(self) -> float:
        """The variance of the hits' log weights."""
        return max(self.log_squares / self.hits - (self.log_total / self.hits) ** 2, 0.0)

    @property
    def has_equal_weights(self) -> bool:
        return not self.lengths and math.isclose(self.total, self.hits, rel_tol=1e-9)

    @property
    def relative_error(self) -> float:
        """Standard error / mean; infinite where the sample cannot tell.

        It is never below what one miss would give: a sample without spread proves no certainty.
        """
        if not self.total or self.replications < 2:
            return math.inf
        return max(math.sqrt(self._excess / (self.replications - 1)), 1 / self.replications)

    @property
    def relative_variance(self) -> float:
        """Of one replication; infinite where the sample cannot tell."""
        if not self.total or self.replications < 2:
            return math.inf
        return self._excess * self.replications / (self.replications - 1)

    @property
    def _excess(self) -> float:
        """The replications' mean squared deviation, over the squared estimate."""
        excess = self.replications / self.effective_hits - 1
        if self.lengths:  # the delta method
            shared = 2 * self.products / (self.total * self.lengths)
            excess += self.replications * (1 / self.effective_cycles - shared) + 1
        return max(excess, 0.0)


def _mean_marks(high: Tally, low: Tally, low_total: float) -> tuple[float, ...]:
    """`low_total` is in the units of `high`."""
    if not high.marks or not low.marks:
        return high.marks or low.marks
    share = low_total / (high.total + low_total)
    pairs = zip(high.marks, low.marks, strict=True)
    return tuple(one + share * (other - one) for one, other in pairs)
