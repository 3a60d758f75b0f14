"""A run of the simulator, in blocks of time. Block 0 is the warm-up, if there is one."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.queue.stations.simulator.branching import (
    ARRIVAL,
    BRANCH,
    DEADLINE,
    EXCURSION,
    LOOK,
    NEW_FORMS,
    NEWS,
    PLAIN,
    PROGRESS,
    Branching,
    PilotCounts,
    Plan,
)
from rare_sim.models.queue.stations.simulator.counting import Counter, Question, count_present
from rare_sim.models.queue.stations.simulator.delays import Simulator
from rare_sim.models.queue.stations.simulator.events import begin_interval, fire, move
from rare_sim.models.queue.stations.simulator.excursions import pause
from rare_sim.models.queue.stations.simulator.mixture import Mixture
from rare_sim.models.queue.stations.simulator.rules import NONE, Rules
from rare_sim.models.queue.stations.simulator.service import fill_queue
from rare_sim.models.queue.stations.simulator.state import (
    FORMS,
    Capacity,
    empty_state,
    job_at,
    next_due,
    save,
)
from rare_sim.models.queue.stations.simulator.tilts import BAND_EDGES, BANDS, BINS, Tilts
from rare_sim.numerics.arrays import copy_words, private_zeros
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.streams import new_lanes, next_uniform

_PAUSED, _FINISHED, _NEEDS_JOBS, _NEEDS_SLOTS = range(4)
_FIRST_STATE = 2  # among the backups
_CALL_EVENTS = 2**18
LOOK_EVENTS = 4  # what a look costs, at the least
_MOST_JOBS = 2**21
_MOST_LEDGER_WORDS = 2**28
_TRAIL = 2**14


class Proposal(NamedTuple):
    """What importance sampling adds to a plain run."""

    tilts: Tilts
    mixture: Mixture
    plan: Plan


class Run(NamedTuple):
    """What a run has counted, and the capacity that it needed."""

    counter: Counter
    branching: Branching
    capacity: Capacity

    @property
    def progress(self) -> Any:
        return self.branching.progress[0]

    @property
    def excursion_cost(self) -> float:
        """The mean events of one, with its tags. The last may be unfinished."""
        progress = self.progress
        unfinished = progress["events"] - progress["excursion_start"] if progress["path"] else 0
        return float((progress["excursion_events"] + unfinished) / max(progress["excursions"], 1))


@dataclass(frozen=True)
class Program:
    """Where the network drains, as a log or a single day does, each block starts from empty."""

    rules: Rules
    question: Question
    capacity: Capacity
    warm_up: float = math.inf
    block_length: float = math.inf
    has_shares: bool = False
    proposal: Proposal | None = None

    def run(
        self,
        stream: np.random.SeedSequence,
        blocks: int,
        most_events: float = math.inf,
        is_pilot: bool = False,
    ) -> Run:
        """A run that outgrows its memory starts again with more, and makes the same draws."""
        program = self
        while True:
            simulator, branching = program._start(stream, blocks, is_pilot)
            status = _PAUSED
            while status == _PAUSED and branching.progress["events"][0] < most_events:
                status = _advance(simulator, branching, float(self.block_length))
            if status in (_PAUSED, _FINISHED):
                return Run(simulator.counter, branching, program.capacity)
            program = replace(program, capacity=program._enlarged(status))

    def _enlarged(self, status: int) -> Capacity:
        jobs, slots = self.capacity
        capacity = Capacity(4 * jobs, slots) if status == _NEEDS_JOBS else Capacity(jobs, 2 * slots)
        ledger_words = self.has_shares * capacity.jobs * len(self.rules.nodes)
        if max(capacity) > _MOST_JOBS or (not self.proposal and ledger_words > _MOST_LEDGER_WORDS):
            raise OutOfReach("a queue grows into the hundreds of thousands; add servers")
        return capacity

    def _start(
        self, stream: np.random.SeedSequence, blocks: int, is_pilot: bool
    ) -> tuple[Simulator, Branching]:
        rules = self.rules
        tilts, mixture, plan = self.proposal or no_proposal(rules)
        exposures = 2 * BANDS * len(tilts.bins) // BINS if is_pilot else 0
        state = empty_state(rules, self.capacity, len(mixture.groups), exposures)
        state.head["block_end"] = self.warm_up
        state.head["block"] = self.warm_up == math.inf

        levels = len(self.question.levels)
        intervals = max(len(rules.staff), 1)
        ledgers = self.has_shares * (1 if self.proposal else self.capacity.jobs)
        counter = Counter(
            question=self.question,
            totals=np.zeros((blocks + 1, len(rules.classes), intervals, levels + 1)),
            ledgers=np.zeros((ledgers, len(rules.nodes), 2)),
            shares=np.zeros((len(rules.classes), levels, len(rules.stations), 2)),
        )
        branching = Branching(
            # A whole number here would need a kernel of its own.
            plan=plan._replace(horizon=float(plan.horizon), time_allowed=float(plan.time_allowed)),
            mixture=mixture._replace(flows=private_zeros(len(mixture.starts), np.dtype(float))),
            counts=PilotCounts(
                trail=np.zeros((_TRAIL * is_pilot, 3), np.int64),
                starts=np.zeros_like(mixture.starts),
                start_intervals=np.zeros(intervals),
                leaves=np.zeros((*mixture.leaves.shape, 2)),
                moves=np.zeros(mixture.moves.shape),
                exposures=np.zeros(exposures),
                ratios=np.zeros((len(plan.tags), 4)),
            ),
            progress=private_zeros(1, PROGRESS),
            backups=np.empty((3, len(state.words))),
            outcomes=np.zeros(blocks + 1),
        )
        return Simulator(rules, tilts, state, counter, new_lanes([], stream)), branching


def no_proposal(rules: Rules) -> Proposal:
    """It has no regimes, and its first look never comes."""
    integers = np.zeros(0, np.int64)
    floats = np.zeros(0)
    sources = FORMS * rules.sources
    tilts = Tilts(
        tables=np.full((1, sources), NONE),
        first_charges=np.zeros(sources + 1, np.int64),
        charged_regimes=integers,
        charged_tables=integers,
        bins=np.zeros((0, 4)),
        reaches=floats,
        band_edges=BAND_EDGES,
        chances=floats,
        log_ratios=floats,
    )
    mixture = Mixture(
        integers, integers, floats, floats, np.zeros((0, 0)), np.zeros((0, 0, 0)), floats
    )
    plan = Plan(
        class_number=NONE,
        is_inserted=True,
        unreachable_stage=0,
        horizon=0.0,
        time_allowed=0.0,
        early_spacing=math.inf,
        late_spacing=math.inf,
        start_chance=0.0,
        start_weights=floats,
        tag_weights=floats,
        tags=floats,
        bin_width=0.0,
        ceiling=0.0,
        log_unit=0.0,
    )
    return Proposal(tilts, mixture, plan)


@kernel
def _advance(simulator: Simulator, branching: Branching, block_length: float) -> int:
    """Each round does one small thing, and needs at most one slot, and a job for each node."""
    state = simulator.state
    head = state.head[0]
    progress = branching.progress[0]
    if not progress.first_words:
        progress.first_words = save(state, branching.backups[_FIRST_STATE])
        progress.credit = next_uniform(simulator.lanes[0])
        head.next_look = _first_look(simulator, branching)
    most_jobs = len(state.jobs) - len(simulator.rules.nodes) - 2
    last_event = progress.events + _CALL_EVENTS
    while progress.events < last_event:
        if head.used_jobs > most_jobs:
            return _NEEDS_JOBS
        if not head.free_slots:
            return _NEEDS_SLOTS
        reason = NONE
        if progress.path == EXCURSION and progress.tags_left:
            reason = BRANCH
        elif head.unfilled != NONE:
            fill_queue(simulator)
        elif head.has_news:
            reason = NEWS
        elif head.moving != NONE:
            move(simulator)
        elif head.is_surely_late:
            reason = DEADLINE
        elif head.has_new_forms:
            reason = NEW_FORMS
        else:
            stop = min(min(head.next_look, head.deadline), min(head.interval_end, head.block_end))
            is_drained = not head.open_streams and not head.present and progress.path == PLAIN
            if next_due(state) < stop and not is_drained:
                fire(simulator)
                progress.events += 1
                reason = _arrival_to_tag(simulator, branching)
            elif is_drained or stop == head.block_end:
                if not _begin_block(simulator, branching, block_length):
                    return _FINISHED
            elif stop == head.interval_end:
                begin_interval(simulator)
                progress.events += 1
            else:
                head.now = max(head.now, stop)
                reason = DEADLINE if stop == head.deadline else LOOK
        if reason != NONE:
            progress.events += LOOK_EVENTS
            pause(simulator, branching, reason)
    return _PAUSED


@inlined
def _arrival_to_tag(simulator: Simulator, branching: Branching) -> int:
    head = simulator.state.head[0]
    newcomer = head.newcomer
    head.newcomer = NONE
    if branching.plan.is_inserted or newcomer == NONE or branching.progress[0].path != EXCURSION:
        return NONE
    is_of_class = job_at(simulator.state, newcomer).class_number == branching.plan.class_number
    return ARRIVAL if is_of_class else NONE


@inlined
def _begin_block(simulator: Simulator, branching: Branching, block_length: float) -> bool:
    """False after the last one."""
    state = simulator.state
    head = state.head[0]
    block = head.block + 1
    if head.block_end < math.inf:
        head.now = max(head.now, head.block_end)
        for number in range(len(state.counts)):
            count_present(simulator.counter, state, number)
        head.block_end += block_length
    else:
        copy_words(
            state.words, branching.backups[_FIRST_STATE, : branching.progress[0].first_words]
        )
        head.next_look = _first_look(simulator, branching)
    head.block = block
    branching.progress[0].events += 1
    return bool(block < len(branching.outcomes))


@inlined
def _first_look(simulator: Simulator, branching: Branching) -> float:
    """As if looks had gone on for ever, so that they come evenly from the start."""
    spacing = branching.plan.early_spacing * math.sqrt(0.25 + 2 * next_uniform(simulator.lanes[0]))
    return spacing * next_uniform(simulator.lanes[0])
