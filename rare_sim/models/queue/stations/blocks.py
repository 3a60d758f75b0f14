"""A long run in blocks, each long enough for its neighbours to be nearly independent."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rare_sim.laws.arrivals import Arrivals, Renewal
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.queue.day.memory import service_memory
from rare_sim.models.queue.stations.network import Network, Route, Visit, visits
from rare_sim.models.queue.stations.simulator.counting import Question
from rare_sim.models.queue.stations.simulator.rules import Tables
from rare_sim.models.queue.stations.simulator.run import Program, Run
from rare_sim.models.queue.stations.simulator.state import Capacity
from rare_sim.models.queue.stations.stability import may_starve, starvations
from rare_sim.models.queue.system import TIMES
from rare_sim.numerics.arrays import Floats
from rare_sim.results.rows import SERVICE_SHARE, WAIT_SHARE
from rare_sim.sampling.streams import pilot_stream
from rare_sim.sampling.tally import Tally

_RELAXATIONS = 16
# The share of the services in progress that may outlast the warm-up. Excursions make their own.
_FORGOTTEN = 1e-5
_FORGOTTEN_WHEN_TILTED = 1e-3
_WIDEST = 2.0**12  # a squared coefficient of variation
_MOST_BLOCK_EVENTS = 2**26
_FIRST_JOBS = 2**10
_TRIAL_BLOCKS = 16
_MOST_DOUBLINGS = 7
_WAITS_IN_BLOCK = 30


class Subject(NamedTuple):
    """What a row is about. The runner knows it by its `key`. The whole day has no `interval`."""

    key: float
    measure: str
    level: float
    class_number: int
    interval: int | None

    def totals(self, run: Run) -> Floats:
        """A row for each block after the warm-up."""
        totals = run.counter.totals[1:, self.class_number]
        own: Floats = totals[:, self.interval - 1] if self.interval else totals.sum(axis=1)
        return own

    def arrival_rate(self, network: Network) -> float:
        """Of the requests that it is about, over all the time."""
        if network.day and self.interval:
            return float(network.day.rates[self.class_number, self.interval - 1]) / len(network.day)
        return network.classes[self.class_number].arrivals.rate


def first_capacity(network: Network) -> Capacity:
    clocks = len(network.classes) + 2.0
    for station, flows in zip(network.stations, network.flows, strict=True):
        busy = sum(flow.work for flow in flows)
        servers = network.day.staff.max() if network.day else station.servers
        clocks += min(servers * station.copies, busy + 6 * math.sqrt(busy) + 2)
    slots = 1 << math.ceil(math.log2(clocks))
    return Capacity(max(_FIRST_JOBS, 4 * slots), slots)


def plain_program(
    tables: Tables, measure: str, levels: Sequence[float], is_tilted: bool = False
) -> Program:
    """A tilted run can have shorter blocks, since its excursions share little of their past."""
    network = tables.network
    program = Program(tables.rules, Question.of(measure, levels), first_capacity(network))
    if network.day and not network.day.repeats:
        return program
    warm_up = _memory(network, _FORGOTTEN_WHEN_TILTED if is_tilted else _FORGOTTEN)
    if measure in TIMES and not is_tilted:
        warm_up += 2 * max(levels)
    if may_starve(network):
        warm_up = _tried_memory(program, warm_up)
    if warm_up * network.event_rate > _MOST_BLOCK_EVENTS:
        raise OutOfReach("the queues forget their past too slowly to simulate; add servers")
    length = warm_up / 4 if is_tilted else warm_up
    if network.day:
        period = len(network.day) * network.day.length
        warm_up = period * math.ceil(warm_up / period)
        length = period * math.ceil(length / period)
    return replace(program, warm_up=warm_up, block_length=length)


def block_time(network: Network, program: Program) -> float:
    """The time in a block during which requests arrive."""
    day = network.day
    return len(day) * day.length if day and not day.repeats else program.block_length


def _memory(network: Network, forgotten: float) -> float:
    """That of the longest service or gap, of the slowest queue, and the time of a whole route."""
    laws = {flow.visit.service for flows in network.flows for flow in flows}
    laws |= {one.patience for one in network.classes if one.patience and _needs_patience(network)}
    longest = max(service_memory(law, forgotten) for law in laws)
    arrivals = max(_arrivals_memory(one.arrivals) for one in network.classes)
    relaxations = [_relaxation(network, number) for number in range(len(network.stations))]
    routes = (
        sum(visit.service.mean + relaxations[visit.station] / 4 for visit in _visited(one.route))
        for one in network.classes
    )
    return longest + arrivals + _RELAXATIONS * max(relaxations) + 2 * max(routes)


def _visited(route: Route) -> set[Visit]:
    return {visit for visit, _ in visits(route)}


def _needs_patience(network: Network) -> bool:
    return bool(network.day) or network.loads.sum(axis=1).max() > 0.9


def _arrivals_memory(arrivals: Arrivals) -> float:
    if isinstance(arrivals, Renewal):
        return 0.0 if arrivals.gap.is_exponential else 4 * service_memory(arrivals.gap, 1e-3)
    return _RELAXATIONS * arrivals.memory


def _dispersion(arrivals: Arrivals) -> float:
    """Roughly, the variance of the arrivals in a long time over their mean; at least 1."""
    if isinstance(arrivals, Renewal):
        return float(np.clip(arrivals.gap.variance * arrivals.rate**2, 1, _WIDEST))
    variance = float(arrivals.stationary @ (arrivals.rates - arrivals.rate) ** 2)
    return 1 + 2 * variance * arrivals.memory / arrivals.rate


def _relaxation(network: Network, number: int) -> float:
    """Of the work at one station, as a Brownian motion. Classes that starve there are left out."""
    station = network.stations[number]
    starved = (one.first for one in starvations(network) if one.station == number)
    first_starved = min(starved, default=len(network.classes))
    flows = network.flows[number]
    if station.is_unlimited or not flows:
        return 0.0
    noise = 0.0
    work = patient_work = 0.0
    for one, alike in itertools.groupby(flows, lambda flow: flow.class_number):
        own = list(alike)
        of_class = network.classes[one]
        if one >= first_starved and not of_class.patience:
            continue
        own_work = sum(flow.work for flow in own)
        noise += own_work**2 / of_class.arrivals.rate * _dispersion(of_class.arrivals)
        for flow in own:
            law = flow.visit.service
            spread = (
                min(law.variance / law.mean**2, _WIDEST)
                + 1
                - min(flow.rate / of_class.arrivals.rate, 1)
            )
            noise += flow.work * law.mean * spread
        work += own_work
        patient_work += own_work * (of_class.patience is None)
    capacity = station.servers * station.copies
    noise *= station.copies if station.balance != "least_busy" else 1
    spares = [capacity - work, capacity - patient_work if patient_work else math.inf]
    free = noise / spares[0] ** 2 if spares[0] else math.inf
    if station.turns_away:
        depth = (min(station.places, station.room) + 1) * work / sum(flow.rate for flow in flows)
        filling = depth / -spares[0] if spares[0] < 0 else 0.0
        return min(free + filling, depth**2 / noise)
    patience = [service_memory(one.patience) / 8 for one in network.classes if one.patience]
    if not patience:
        return free
    impatient = max(patience) + (noise / spares[1] ** 2 if spares[1] else math.inf)
    return min(free if spares[0] > 0 else math.inf, impatient)


def _tried_memory(program: Program, length: float) -> float:
    """Where theory cannot tell whether a class starves, blocks grow until its waits are short."""
    question = Question.of("mean_waiting_time", [0])
    for doubling in range(_MOST_DOUBLINGS):
        trial = replace(program, question=question, warm_up=length, block_length=length)
        run = trial.run(pilot_stream(31, doubling), _TRIAL_BLOCKS, _MOST_BLOCK_EVENTS)
        waited, ended = run.counter.totals[_TRIAL_BLOCKS // 2 :].sum(axis=(0, 2)).T
        is_patient = program.rules.classes["patience_law"] < 0
        is_simulated = ~program.rules.nodes["is_starved"].astype(bool)
        if (waited * _WAITS_IN_BLOCK < length * ended)[is_patient & is_simulated].all():
            return length
        length *= 2
    raise OutOfReach("a class without patience seems to starve behind others; add servers")


def share_columns(
    network: Network, subjects: Sequence[Subject]
) -> Callable[[float, Tally], Mapping[str, float]]:
    """For an estimator whose tallies have the shares of every station as their marks."""
    classes = {subject.key: subject.class_number for subject in subjects}

    def columns(key: float, tally: Tally) -> Mapping[str, float]:
        if not tally.marks:
            return {}
        return columns_of(network, classes[key], np.reshape(tally.marks, (-1, 2)))

    return columns


def columns_of(network: Network, class_number: int, shares: Floats) -> dict[str, float]:
    """From a row for each station. Only those on the class's route have columns."""
    columns = {}
    for number in dict.fromkeys(x.station for x, _ in visits(network.classes[class_number].route)):
        name = network.stations[number].name
        columns[WAIT_SHARE + name], columns[SERVICE_SHARE + name] = shares[number].tolist()
    return columns
