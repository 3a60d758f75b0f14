"""Classes of customers, as the specs of `queue` and `stations` give them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Literal, Protocol

from rare_sim.models.queue import logs
from rare_sim.models.queue.arrivals import Arrivals
from rare_sim.models.queue.day.forecast import moments_of
from rare_sim.models.validation.fields import Text
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.section import After, Invalid, Limits, Section
from rare_sim.models.validation.times import Time
from rare_sim.numerics.arrays import Floats

Discipline = Literal["fcfs", "priority", "preemptive", "processor_sharing"]
CLASSES = Limits(min_length=1, max_length=100)


def _usable_in_a_path(name: str) -> str:
    if not name.strip() or "." in name or name.isdigit():
        raise Invalid("a name is part of dotted paths; give it a letter, and no dot")
    return name


Name = Annotated[Text, After(_usable_in_a_path)]


class Customers(Section):
    """A class of a `queue`. Without `patience` none of it leaves."""

    arrivals: Arrivals
    service: Time
    patience: Time | None = None

    @property
    def _times(self) -> dict[str, Time]:
        return {key: time for key, time in self if time}

    def read_files(self, files: Files | None) -> None:
        logs.read(self._times, files)

    def notices(self) -> list[str]:
        return logs.notices(self._times)

    def warnings(self) -> Iterator[Invalid]:
        return logs.warnings(self._times)


class _HasNotices(Protocol):
    def notices(self) -> list[str]: ...


def class_notices(classes: Mapping[str, _HasNotices]) -> list[str]:
    return [f"class {name}: {line}" for name, one in classes.items() for line in one.notices()]


def logged_moments(arrivals: Sequence[Arrivals], opens: str | None) -> list[Floats]:
    """Each log's arrivals in the order of its rows, in seconds since the first day opened."""
    logs = [(one, one.recording) for one in arrivals if one.recording]
    moments = [moments_of(log, one.scale, opens) for one, log in logs]
    # By file: the least lead of a class, and the moment at which that class begins.
    starts: dict[str | None, tuple[float, float]] = {}
    for (one, log), own in zip(logs, moments, strict=True):
        if log.lead is not None:
            start = log.lead * (one.scale or 1), float(own.min())
            starts[one.file] = min(starts.get(one.file, start), start)
    for (one, log), own in zip(logs, moments, strict=True):
        if log.lead is not None:
            lead, moment = starts[one.file]
            own += moment + log.lead * (one.scale or 1) - lead - own.min()
    return moments
