"""A network as the runner sees it: `stations`, or a `queue` with classes or processor sharing."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from rare_sim.laws.sample import Sample
from rare_sim.models.interface.contract import Answer, Method, OutOfReach, PartLevel, Schedule, Tilt
from rare_sim.models.queue import unserved
from rare_sim.models.queue.stations import certainties, description, logs, standard
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.building import Blueprint
from rare_sim.models.queue.stations.network import Network, Visit
from rare_sim.models.queue.stations.simulator.rules import Tables
from rare_sim.models.queue.stations.simulator.run import Run
from rare_sim.models.queue.stations.stability import instability
from rare_sim.models.queue.system import WAITS
from rare_sim.results.rows import Row


class NetworkModel:
    def __init__(self, blueprint: Blueprint, methods: Mapping[str, Method]) -> None:
        self.blueprint = blueprint
        self.own_methods = methods
        self.plain_pilot = functools.lru_cache(maxsize=16)(self._plain_pilot)
        self._tables = functools.lru_cache(maxsize=4)(self._tables_with_room)

    @property
    def outline(self) -> Network:
        """With Poisson arrivals in place of any log: enough for the loads, with no fit."""
        return self.blueprint.network

    @cached_property
    def network(self) -> Network:
        """With a process fitted to each log of arrivals, unless those make a day."""
        if self.outline.day:
            return self.outline
        classes = list(self.outline.classes)
        for number, queue in self.logged_queues.items():
            classes[number] = replace(classes[number], arrivals=queue.system.arrivals)
        return replace(self.outline, classes=tuple(classes))

    @cached_property
    def logged_queues(self) -> logs.Queues:
        return logs.queues_of(self.blueprint)

    def tables_for(self, measure: str, level: float) -> Tables:
        return self._tables(level if measure == "loss" else None)

    def _tables_with_room(self, room: float | None) -> Tables:
        return Tables(self.network.for_row("loss", room) if room else self.network)

    def _plain_pilot(self, measure: str, level: float) -> Run | None:
        return standard.pilot(self.tables_for(measure, level), measure, level)

    @property
    def is_queue(self) -> bool:
        return not self.outline.stations[0].name

    def has_shares(self, measure: str) -> bool:
        return not self.is_queue and measure == "sojourn_time"

    def subject(self, measure: str, key: float) -> Subject:
        if not isinstance(key, PartLevel):
            return Subject(key, measure, key, 0, None)
        number = self.outline.class_numbers[key.part.class_name or ""]
        return Subject(key, measure, key.level, number, key.part.interval)

    @property
    def load(self) -> float:
        """Of the busiest station."""
        has_queues = not all(station.is_unlimited for station in self.outline.stations)
        return float(self.outline.loads.sum(axis=1).max()) if has_queues else math.nan

    @property
    def lines(self) -> list[str]:
        """For `check`."""
        return description.lines(self.outline)

    def overload(self, measure: str) -> str:
        """Why the first class has no steady state, if none has."""
        network = self.outline.for_row(measure, 1)
        reasons = [instability(network, number) for number in range(len(network.classes))]
        return reasons[0] if all(reasons) else ""

    def certainty(self, measure: str, level: float) -> Answer | None:
        subject = self.subject(measure, level)
        return certainties.certainty(self.outline.for_row(measure, subject.level), subject)

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        if self.outline.day:
            raise OutOfReach(
                "a day that varies has no one decay rate; ask for one interval's rates"
            )
        return description.tilt(self.network, self.load)

    def annotate(self, row: Row) -> Row:
        """Add what does not depend on the row's method."""
        number = self.outline.class_numbers[row.class_name]
        interval = row.part.interval if row.part else None
        subject = Subject(row.key, row.measure, row.level or 0, number, interval)
        if row.kind != "replay" and not instability(self.outline, number):
            row = logs.with_fit_note(row, self.blueprint, self.logged_queues)
            row = logs.with_sample_note(row, self.outline, self._samples, subject)
        discipline = self.outline.stations[0].discipline
        if discipline == "preemptive" and number and row.measure in (*WAITS, "mean_waiting_time"):
            note = (
                "a wait ends when the service first starts; sojourn_time counts its interruptions"
            )
            row = replace(row, note="; ".join(filter(None, [row.note, note])))
        is_abandoned = bool(self.outline.classes[number].patience)
        is_abandoned &= discipline != "processor_sharing"
        return unserved.annotate(row, is_abandoned, self.outline.turns_away)

    @cached_property
    def _samples(self) -> dict[Visit, Sample]:
        return logs.samples_of(self.blueprint)

    def schedule(self, measure: str, level: float, target: float) -> Schedule:
        return description.first_schedule(self.outline, measure, level, target)
