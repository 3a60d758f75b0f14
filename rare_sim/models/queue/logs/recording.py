"""What is asked of a log, and what it gives. This much needs no pandas."""

from dataclasses import dataclass, field
from typing import NamedTuple

from rare_sim.numerics.arrays import Floats


class Wanted(NamedTuple):
    """A column of moments, such as dates, or of durations."""

    column: str | int | None
    are_moments: bool
    day_first: bool | None


@dataclass(frozen=True)
class Recording:
    """A column in the order of its rows. Equal columns have equal digests."""

    values: Floats = field(compare=False, repr=False)
    digest: str
