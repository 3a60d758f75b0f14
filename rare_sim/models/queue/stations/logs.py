"""How far a row can be trusted when a network's arrivals or services come from a log."""

import functools
import math
from dataclasses import replace

import numpy as np

from rare_sim.laws.law import Law
from rare_sim.laws.sample import Sample
from rare_sim.models.queue import extrapolation
from rare_sim.models.queue.classes import logged_moments
from rare_sim.models.queue.model import QueueModel
from rare_sim.models.queue.parameters import QueueParameters
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.building import Blueprint
from rare_sim.models.queue.stations.importance.causes import Causes
from rare_sim.models.queue.stations.network import Fork, Network, Route, Visit, visits
from rare_sim.models.queue.stations.simulator.rules import Tables
from rare_sim.models.queue.system import SOJOURNS, TIMES
from rare_sim.results.rows import Row

Queues = dict[int, QueueModel]  # by the number of a class

_BINS = 200
_MOST_CORRELATION = 0.3
_MOST_END_FACTOR = 4.0


def queues_of(blueprint: Blueprint) -> Queues:
    """For each logged class, a queue of its own that is as busy as its busiest station.

    A process is fitted to the log for the waits that it gives there.
    """
    network = blueprint.network
    loads = network.loads.sum(axis=1)
    found = {}
    for number, arrivals in enumerate(blueprint.arrivals):
        if not arrivals.recording:
            continue
        one = network.classes[number]
        visit = max((visit for visit, _ in visits(one.route)), key=lambda x: loads[x.station])
        offered = one.arrivals.rate * visit.service.mean
        parameters = QueueParameters.model_construct(
            given_arrivals=arrivals,
            given_service=blueprint.services[visit],
            servers=math.ceil(offered / np.clip(loads[visit.station], 0.3, 0.95)),
        )
        found[number] = QueueModel(parameters)
    return found


def with_fit_note(row: Row, blueprint: Blueprint, queues: Queues) -> Row:
    if not queues:
        return row
    if blueprint.network.day:
        return _noted(row, "the log's mean counts are taken as the forecast", "")
    doubts = []
    for number, queue in queues.items():
        name = blueprint.network.classes[number].name
        if doubt := extrapolation.doubt(queue):
            doubts.append(f"class {name}: {doubt}" if name else doubt)
    note = "extrapolated by a model fitted to the log; an interval covers only simulation error"
    return _noted(row, note, next(iter(doubts), "") or _shared_bursts(blueprint))


def _shared_bursts(blueprint: Blueprint) -> str:
    """Each class is fitted alone, which loses any bursts that they have together."""
    logs = logged_moments(blueprint.arrivals, blueprint.opens)
    if len(logs) < 2:
        return ""
    span = min(map(np.min, logs)), max(map(np.max, logs))
    counts = np.array([np.histogram(log, _BINS, span)[0] for log in logs], float)
    excess = counts.sum(axis=0).var() / counts.var(axis=1).sum() - 1
    if excess <= _MOST_CORRELATION:
        return ""
    return "the classes have their bursts together, but are fitted apart; use method replay"


def with_sample_note(
    row: Row, network: Network, samples: dict[Visit, Sample], subject: Subject
) -> Row:
    """As in a queue without classes, a sojourn that rests on a sample's end is flagged."""
    if not samples or subject.measure not in TIMES:
        return row
    network = network.steady(subject.interval)
    log_chance = math.log(10) * max(row.log10_estimate or -20, -20)
    rarities = []
    for end in (Sample.without_longest, lambda sample: sample.with_longer(log_chance)):
        changed = _with_laws(network, {visit: end(sample) for visit, sample in samples.items()})
        causes = Causes(
            Tables(changed), changed, subject.class_number, subject.measure, subject.level
        )
        rarities.append(causes.log_rarity)
    if abs(rarities[0] - rarities[1]) <= math.log(_MOST_END_FACTOR):
        return row
    doubt = (
        "this rests on the longest few of the measured service times, so it may be far off; give a "
        "fitted law, such as a lognormal one with their mean and cv"
    )
    return _noted(row, "", doubt) if subject.measure in SOJOURNS else _noted(row, doubt, "")


def samples_of(blueprint: Blueprint) -> dict[Visit, Sample]:
    return {
        visit: Sample(time.recording.values * (time.scale or 1))
        for visit, time in blueprint.services.items()
        if time.recording
    }


def _with_laws(network: Network, laws: dict[Visit, Law]) -> Network:
    @functools.cache
    def changed(route: Route) -> Route:
        return tuple(
            replace(step, branches=tuple(map(changed, step.branches)))
            if isinstance(step, Fork)
            else replace(step, service=laws.get(step, step.service))
            for step in route
        )

    classes = tuple(replace(one, route=changed(one.route)) for one in network.classes)
    return replace(network, classes=classes)


def _noted(row: Row, note: str, doubt: str) -> Row:
    status = "unreliable" if doubt and row.log10_estimate is not None else row.status
    return replace(row, status=status, note="; ".join(filter(None, [doubt, row.note, note])))
