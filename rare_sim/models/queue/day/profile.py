"""A day's arrivals and staff as lists of one length, with an entry for each interval."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.arrivals import Arrivals
from rare_sim.models.queue.classes import logged_moments
from rare_sim.models.queue.day.forecast import DAY, MOST_INTERVALS, Column, mean_counts
from rare_sim.models.validation.section import Invalid, Where
from rare_sim.numerics.arrays import Floats

MOST_SERVERS = 1_000_000


class Profile(NamedTuple):
    counts: Floats  # a row for each class
    staff: list[float]


def profile_of(
    arrivals: Mapping[Where, Arrivals],
    staff: int | Sequence[float],
    interval: float,
    opens: str | None,
) -> Profile:
    """The arrivals are keyed by their places in the spec, for the faults."""
    listed = _listed_counts(arrivals, interval, opens)
    length = len(next(iter(listed.values()))) if listed else np.size(staff)
    rows = []
    for where, one in arrivals.items():
        counts = listed.get(where, [(one.rate or 0) * interval] * length)
        if len(counts) != length:
            fault = f"has {len(counts):,} intervals, but another class has {length:,}"
            raise Invalid(f"{fault}; give each class the same number", *where)
        if length > MOST_INTERVALS:
            raise Invalid(f"give at most {MOST_INTERVALS:,} intervals", *where, "counts")
        if not any(counts):
            raise Invalid("nobody arrives all day; give a count above 0", *where, "counts")
        rows.append(counts)
    return Profile(np.array(rows, float), _checked_staff(staff, length))


def _listed_counts(
    arrivals: Mapping[Where, Arrivals], interval: float, opens: str | None
) -> dict[Where, Sequence[float]]:
    """Of the arrivals that are not one rate. A class's log spans as much time as all the logs."""
    logged = {where: one for where, one in arrivals.items() if one.recording}
    moments = dict(zip(logged, logged_moments(list(logged.values()), opens), strict=True))
    found: dict[Where, Sequence[float]] = {}
    for where, one in arrivals.items():
        if where in moments:
            everyone = np.concatenate(list(moments.values()))
            found[where] = mean_counts(moments[where], interval, one.period or DAY, everyone)
        elif one.counts is not None:
            found[where] = one.counts.values if isinstance(one.counts, Column) else one.counts
    return found


def _checked_staff(given: int | Sequence[float], length: int) -> list[float]:
    staff: list[float] = [given] * length if isinstance(given, int) else list(given)
    if len(staff) != length:
        fault = f"has {len(staff):,} entries, but there are arrivals for {length:,} intervals"
        raise Invalid(f"{fault}; give one for each, or a single number", "servers")
    for number, servers in enumerate(staff, 1):
        if servers % 1 or servers > MOST_SERVERS:
            fault = f"interval {number} has {servers:g} servers"
            raise Invalid(f"{fault}; give whole numbers up to {MOST_SERVERS:,}", "servers")
    return staff
