"""The method `replay`: the logged requests, once, through a network that starts empty."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rare_sim.models.interface.contract import Answer, OutOfReach
from rare_sim.models.queue.classes import logged_moments
from rare_sim.models.queue.stations import blocks
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.building import Blueprint
from rare_sim.models.queue.stations.network import Network, Visit
from rare_sim.models.queue.stations.simulator.counting import Counter, Question
from rare_sim.models.queue.stations.simulator.rules import NONE, Log, Tables
from rare_sim.models.queue.stations.simulator.run import Program
from rare_sim.models.validation.times import Time, law_of
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.sampling.source import Source
from rare_sim.sampling.streams import pilot_stream

_MOST_SERVICES = 2**28


def objection(blueprint: Blueprint) -> str:
    for one, arrivals in zip(blueprint.network.classes, blueprint.arrivals, strict=True):
        if not arrivals.recording:
            whose = f"class {one.name}" if one.name else "the queue"
            return f"replay needs a log of arrivals; give those of {whose} as {{file, column}}"
    return ""


def solve(blueprint: Blueprint, subjects: Sequence[Subject], has_shares: bool) -> list[Answer]:
    first = subjects[0]
    network = blueprint.network.for_row(first.measure, first.level)
    if network.day and not network.day.staff[None if network.day.repeats else -1].any():
        raise OutOfReach("the day ends without staff; give it a server")
    levels = sorted({subject.level for subject in subjects})
    counters = _replayed(blueprint, network, Question.of(first.measure, levels), has_shares)
    totals = sum(counter.totals[1] for counter in counters)
    shares = sum(counter.shares for counter in counters)
    answers = []
    for subject in subjects:
        of_class = np.asarray(totals)[subject.class_number]
        own = of_class[subject.interval - 1] if subject.interval else of_class.sum(axis=0)
        place = levels.index(subject.level)
        answer = _answer(blueprint, subject, float(own[place]), float(own[-1]))
        if has_shares and own[place]:
            means = np.asarray(shares)[subject.class_number, place] / own[place]
            answer = replace(answer, extras=blocks.columns_of(network, subject.class_number, means))
        answers.append(answer)
    return answers


def _answer(blueprint: Blueprint, subject: Subject, total: float, counted: float) -> Answer:
    recording = blueprint.arrivals[subject.class_number].recording
    assert recording
    trials = len(recording.values) if subject.measure == "tail" else int(counted)
    is_count = subject.measure != "tail" and not subject.measure.startswith("mean")
    hits = int(total) if is_count or (subject.measure == "tail" and not total) else None
    note = "one pass over the log, with no interval of confidence"
    times = [*blueprint.services.values(), *filter(None, blueprint.patience)]
    if not all(time.recording for time in times):
        note += "; the times that it lacks are drawn once"
    log_value = math.log(total / counted) if total else -math.inf
    return Answer(subject.key, log_value, note, trials=trials, hits=hits)


def _replayed(
    blueprint: Blueprint, network: Network, question: Question, has_shares: bool
) -> list[Counter]:
    """One run, or one for each day if days start empty."""
    tables = Tables(network)
    log, classes = _log(blueprint, tables)
    day = network.day
    period = len(day) * day.length if day and not day.repeats else math.inf
    if not day:
        log = log._replace(moments=log.moments - log.moments.min())
    days = (log.moments // period).astype(np.int64)
    nodes = tables.rules.nodes.copy()
    nodes["is_starved"] = False  # a log ends, so nothing piles up for ever
    stations = tables.rules.stations.copy()
    stations["backlog"] = NONE
    counters = []
    for number in np.unique(days).tolist():
        rows = np.flatnonzero(days == number)
        of_day = Log(log.moments[rows] % period, log.services[rows], log.patience[rows])
        of_classes = tables.rules.classes.copy()
        edges = classes[rows].searchsorted(np.arange(len(of_classes) + 1))
        of_classes["first_logged"] = edges[:-1]
        of_classes["beyond_logged"] = edges[1:]
        rules = tables.rules._replace(
            nodes=nodes, stations=stations, classes=of_classes, log=of_day
        )
        program = Program(rules, question, blocks.first_capacity(network), has_shares=has_shares)
        counters.append(program.run(pilot_stream(33, number), blocks=1).counter)
    return counters


def _log(blueprint: Blueprint, tables: Tables) -> tuple[Log, Integers]:
    """With the class of each request. A column with a row for each arrival is paired with it."""
    rules = tables.rules
    all_moments = logged_moments(blueprint.arrivals, blueprint.opens)
    classes = np.repeat(np.arange(len(all_moments)), list(map(len, all_moments)))
    steps = np.bincount(rules.nodes["class_number"])
    if len(classes) * steps.max() > _MOST_SERVICES:
        raise OutOfReach("the log has too many requests for so many steps; give a part of it")
    services = np.zeros((len(classes), steps.max()))
    patience = np.full(len(classes), math.inf)
    source = Source(pilot_stream(34))
    for number, moments in enumerate(all_moments):
        order = moments.argsort(kind="stable")
        first = rules.classes["first_node"][number]
        for column, step in enumerate(tables.steps[first : first + steps[number]]):
            if isinstance(step, Visit):
                services[classes == number, column] = _times(
                    blueprint.services[step], order, source
                )
        if time := blueprint.patience[number]:
            patience[classes == number] = _times(time, order, source)
    moments = np.concatenate(list(map(np.sort, all_moments)))
    return Log(moments, services, patience), classes


def _times(time: Time, order: Integers, source: Source) -> Floats:
    if time.recording and len(time.recording.values) == len(order):
        return time.recording.values[order] * (time.scale or 1)
    return law_of(time).sample(source, len(order))
