"""The `queue` model as its methods see it."""

import math

from rare_sim.models.contract import Answer, Tilt
from rare_sim.models.queue.parameters import QueueParameters
from rare_sim.models.queue.system import System, arrivals_of, law_of
from rare_sim.models.queue.tilt import describe


class QueueModel:
    def __init__(self, parameters: QueueParameters) -> None:
        self.system = System(
            arrivals_of(parameters.arrivals),
            law_of(parameters.service),
            parameters.servers,
            math.inf if parameters.waiting_places is None else parameters.waiting_places,
            law_of(parameters.patience) if parameters.patience else None,
        )

    @property
    def load(self) -> float:
        return self.system.load

    def overload(self, measure: str) -> str:
        """Why the queue has no steady state, if it has none."""
        if measure == "loss" or not self.system.is_overloaded:
            return ""
        servers = math.floor(self.system.offered_load * (1 + 1e-12)) + 1
        return (
            f"the load is {self.load:.4g}, so the queue grows without end; give at least "
            f"{servers:,} servers, or waiting_places, or patience"
        )

    def certainty(self, measure: str, level: float) -> Answer | None:
        if overload := self.overload(measure):
            return Answer(level, None, overload)
        if reason := _impossibility(self.system.for_row(measure, level), measure, level):
            return Answer(level, -math.inf, reason)
        shortest = 0 if self.system.patience else self.system.service.support[0]
        if measure == "sojourn_time" and level < shortest:
            return Answer(level, 0.0, "every service takes longer than that")
        if measure == "mean_waiting_time" and self.system.wait_index <= 1:
            reason = "the tail of the service time is so heavy that the mean wait is infinite"
            return Answer(level, None, f"{reason}; use the measure waiting_time")
        return None

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        return describe(self.system, measure)


def _impossibility(system: System, measure: str, level: float) -> str:
    """Why the measure is 0, if it is."""
    longest = system.longest_wait
    if measure in ("blocking", "loss"):
        is_zero = system.places == math.inf or system.never_waits
        return "nobody is ever turned away" * is_zero
    if measure == "tail":
        most = system.servers if system.never_waits else system.room
        return f"there are never more than {most:g} present" * (level > most)
    if measure == "abandonment":
        is_zero = not system.patience or not longest or longest < system.patience.support[0]
        return "nobody ever leaves unserved" * is_zero
    if measure == "sojourn_time":
        longest += system.service.support[1]
        return f"nobody stays longer than {longest:g}" * (level >= longest)
    if not longest:
        return "nobody ever waits"
    return f"nobody waits longer than {longest:g}" * (level >= longest)
