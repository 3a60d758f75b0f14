"""The method `splitting`: the network as a process for the shared engine.

A root is one long run that starts empty. The importance of a state is the longest time that a
request of the class can expect: what it has spent, and the work ahead of it in its queue.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.queue.stations import blocks
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.network import Network, Visit, visits
from rare_sim.models.queue.stations.simulator.counting import Counter, Question
from rare_sim.models.queue.stations.simulator.delays import Simulator, redraw_all
from rare_sim.models.queue.stations.simulator.events import fire, move
from rare_sim.models.queue.stations.simulator.rules import NONE, Rules, Tables
from rare_sim.models.queue.stations.simulator.run import no_proposal
from rare_sim.models.queue.stations.simulator.service import fill_queue
from rare_sim.models.queue.stations.simulator.state import (
    SERVING,
    Capacity,
    State,
    empty_state,
    job_at,
    line_of,
    next_due,
    state_in,
)
from rare_sim.models.queue.stations.simulator.tilts import Tilts
from rare_sim.models.queue.system import TIMES
from rare_sim.numerics.arrays import Flags, Floats, copy_words
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.sampler import Estimator, Sampler
from rare_sim.sampling.splitting.calibration import calibrate
from rare_sim.sampling.splitting.process import ENDED, FAULTY, Driver, Outcome, Traits
from rare_sim.sampling.splitting.restart import Memory, compiled_loop

_LOOKS_IN_LEVEL = 40
_COUNTED_WARM_UPS = 4
_MOST_JOBS = 2**12
_ROOM = 3  # for jobs, against those that arrive within the level


class _Workspace(NamedTuple):
    rules: Rules
    tilts: Tilts
    state: State
    counter: Counter


class _Tables(NamedTuple):
    class_number: int
    level: float
    spacing: float  # the time between two looks
    warm_up: float
    end: float
    expected: float  # arrivals of the class after the warm-up
    means: Floats  # of the services, by node
    is_on_route: Flags  # by station
    first_state: Floats


def obstacle(network: Network, subject: Subject) -> str:
    if subject.measure not in TIMES or not subject.level or network.day or network.turns_away:
        return "splitting serves times above 0, with unlimited room and no day"
    if _capacity(network, subject.level).jobs > _MOST_JOBS:
        return "too many requests arrive within the level for splitting to copy them"
    return ""


def _capacity(network: Network, level: float) -> Capacity:
    slots = 2 * blocks.first_capacity(network).slots
    waiting = level * max(sum(flow.rate for flow in flows) for flows in network.flows)
    widest = max(len(list(visits(one.route))) for one in network.classes)
    jobs = math.ceil(_ROOM * (waiting + 4 * widest)) + slots + 64
    is_impatient = any(one.patience for one in network.classes)
    return Capacity(jobs, 1 << (jobs - 1).bit_length() if is_impatient else slots)


def sampler(tables: Tables, subject: Subject) -> Sampler:
    splitting, pilot = calibrate(_Process(tables, subject))
    if pilot is None:
        raise OutOfReach("the queues forget their past too slowly for splitting")
    return Sampler(
        Estimator([subject.key], splitting.batch_size(pilot.root_effort)), splitting.sample
    )


@dataclass(frozen=True)
class _Process:
    tables: Tables
    subject: Subject

    @cached_property
    def _capacity(self) -> Capacity:
        return _capacity(self.tables.network, self.subject.level)

    @cached_property
    def _constants(self) -> _Tables:
        network = self.tables.network
        subject = self.subject
        warm_up = blocks.plain_program(self.tables, subject.measure, [2 * subject.level]).warm_up
        route = {visit.station for visit, _ in visits(network.classes[subject.class_number].route)}
        steps = self.tables.steps
        return _Tables(
            class_number=subject.class_number,
            level=float(subject.level),
            spacing=subject.level / _LOOKS_IN_LEVEL,
            warm_up=warm_up,
            end=(1 + _COUNTED_WARM_UPS) * warm_up,
            expected=_COUNTED_WARM_UPS * warm_up * subject.arrival_rate(network),
            means=np.array([x.service.mean if isinstance(x, Visit) else 0.0 for x in steps]),
            is_on_route=np.isin(np.arange(len(network.stations)), list(route)),
            first_state=empty_state(self.tables.rules, self._capacity, 0, 0).words,
        )

    @cached_property
    def traits(self) -> Traits:
        constants = self._constants
        size = len(constants.first_state)
        events = constants.spacing * self.tables.network.event_rate
        return Traits(
            state_size=size,
            outcome=Outcome.RUN_SHARE,
            start_importance=0.0,
            width=1,
            step_cost=50 + 25 * events + size / 40,
            pilot_effort=2**14,
        )

    def driver(self, stream: np.random.SeedSequence, roots: int) -> Driver:
        rules = self.tables.rules
        question = Question.of(self.subject.measure, [self.subject.level])
        totals = np.zeros((2, len(rules.classes), 1, 2))
        counter = Counter(question, totals, np.zeros((0, 0, 2)), np.zeros((0, 0, 0, 2)))
        tilts = no_proposal(rules).tilts

        def refill(memory: Memory) -> _Workspace:
            if memory.counters["faults"][0]:
                raise OutOfReach("a queue grew too long for splitting to copy it")
            state = state_in(memory.states[:, 0], rules, self._capacity, 0, 0)
            return _Workspace(rules, tilts, state, counter)

        return Driver(_LOOP, self._constants, refill)


@inlined
def _start(tables: _Tables, batch: Batch, lanes: Any) -> None:
    if len(lanes):
        copy_words(batch.memory.states[:, 0], tables.first_state)


@inlined
def _advance(tables: _Tables, batch: Batch, width: int, steps: int) -> int:
    if not width:
        return 1
    rules = batch.memory.workspace.rules
    state = batch.memory.workspace.state
    counter = batch.memory.workspace.counter
    simulator = Simulator(rules, batch.memory.workspace.tilts, state, counter, batch.lanes)
    lanes = batch.lanes[0]
    head = state.head[0]
    late = counter.totals[1, tables.class_number, 0]
    late[0] = 0.0
    head.block = head.now >= tables.warm_up
    until = min(head.now + steps * tables.spacing, tables.end if head.block else tables.warm_up)
    redraw_all(simulator)  # or the copies of a path would share their fate
    while True:
        if head.used_jobs + len(rules.nodes) + 2 > len(state.jobs) or not head.free_slots:
            lanes.status[0] = FAULTY
            return steps
        if head.unfilled != NONE:
            fill_queue(simulator)
        elif head.moving != NONE:
            move(simulator)
        elif next_due(state) < until:
            fire(simulator)
            lanes.events[0] += 1
        else:
            break
    head.now = until
    lanes.reward[0] += lanes.weight[0] * late[0] / tables.expected
    lanes.importance[0] = min(_longest_time(tables, simulator), tables.level)
    if until >= tables.end:
        lanes.status[0] = ENDED
    return steps


@inlined
def _longest_time(tables: _Tables, simulator: Simulator) -> float:
    state = simulator.state
    longest = 0.0
    if simulator.counter.question.counts_service:
        for number in range(state.head[0].used_jobs):
            if job_at(state, number).status == SERVING:
                longest = max(longest, _expected_time(tables, simulator, number, 0.0))
    for number in range(len(state.queues)):
        queue = state.queues[number]
        ahead = 0.0
        for rank in range(len(state.counts) + 1):
            job = line_of(state, number, rank).first
            while job != NONE:
                ahead += tables.means[job_at(state, job).node] / queue.servers
                longest = max(longest, _expected_time(tables, simulator, job, ahead))
                job = job_at(state, job).next
        longest = max(longest, ahead * tables.is_on_route[queue.station])
    return longest


@inlined
def _expected_time(tables: _Tables, simulator: Simulator, number: int, ahead: float) -> float:
    """It is 0 for a job of another class."""
    state = simulator.state
    job = job_at(state, number)
    spent: float = state.head[0].now - job_at(state, job.request).arrived
    return spent + ahead if job.class_number == tables.class_number else 0.0


_LOOP = compiled_loop(_start, _advance)
