"""The event simulator as a process for the splitting engine, plain or with scaled hazard rates."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.clocks import timers
from rare_sim.models.markov.clocks.events import next_event, step
from rare_sim.models.markov.clocks.faults import fault_of
from rare_sim.models.markov.clocks.records import FINISHED, NEW, OFF, Goal, Simulation
from rare_sim.models.markov.clocks.simulator import Simulator
from rare_sim.models.markov.clocks.system import AVERAGES, UNTIL_TARGET
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.splitting.engine import Pilot
from rare_sim.sampling.splitting.process import ENDED, FAULTY, Driver, Outcome, Traits
from rare_sim.sampling.splitting.restart import Memory, compiled_loop, unsplit_loop

EVENT_COST = 16.0  # against a step of a small Markov chain
WORDS_PER_EVENT = 128  # of a state, that are copied in the time of one event
_PLAIN_STEPS = 256


class Workspace(NamedTuple):
    """For trial paths, `records` has a row for each root: its best importance, and then the counts
    and the exposures of the groups.
    """

    run: Simulation
    records: Floats


@dataclass(frozen=True)
class ClockProcess:
    """With `factors`, each group's hazard rates are scaled, and an outcome is a log weight.

    A trial path is tilted too, and has hit once its importance reaches the `trial_goal`.
    """

    simulator: Simulator
    steps: int = _PLAIN_STEPS
    factors: Floats = field(default_factory=lambda: np.empty(0))
    trial_goal: float | None = None
    may_split: bool = False  # if not, its kernel compiles sooner

    @functools.cached_property
    def traits(self) -> Traits:
        return replace(
            traits_of(self.simulator), steps=self.steps, has_log_outcomes=len(self.factors) > 0
        )

    def driver(self, stream: np.random.SeedSequence, roots: int) -> Driver:
        recorded_roots = 0 if self.trial_goal is None else roots
        records = np.zeros((recorded_roots, 1 + 2 * len(self.factors)))

        def refill(memory: Memory) -> Workspace:
            workspace: Workspace = memory.workspace or Workspace(
                self.simulator.simulation(memory.states[:, 0], self.factors), records
            )
            if memory.counters["faults"][0]:
                raise fault_of(self.simulator, workspace.run)
            return workspace

        loop = _SPLITTING_LOOP if self.may_split else _UNSPLIT_LOOP
        return Driver(loop, math.inf if self.trial_goal is None else self.trial_goal, refill)

    def for_trial(self, factors: Floats, goal: float) -> "ClockProcess":
        return replace(self, steps=1, factors=factors, trial_goal=goal)

    def trial_records(self, pilot: Pilot) -> Floats:
        records: Floats = pilot.workspace.records[: len(pilot.outcomes)]
        return records


def traits_of(simulator: Simulator) -> Traits:
    measure = simulator.system.measure
    goal = simulator.goal
    outcome = Outcome.EVENT
    if "reward" in measure and measure not in UNTIL_TARGET:
        outcome = Outcome.REWARD
    elif measure == "stationary":
        outcome = Outcome.RUN_SHARE if goal.opens else Outcome.CYCLE_SHARE
    return Traits(
        state_size=simulator.state_size,
        outcome=outcome,
        start_importance=_importance(goal, simulator.tables.start.values),
        width=1,
        step_cost=EVENT_COST,
        pilot_effort=2**14,
        own_fields=("best",),
        is_ratio=measure in AVERAGES + UNTIL_TARGET,
    )


@inlined
def _start(trial_goal: float, batch: Batch, listed: Any) -> None:
    if len(listed):
        batch.memory.workspace.run.path[0].status = NEW
        batch.lanes[0].best[0] = -math.inf


@inlined
def _advance(trial_goal: float, batch: Batch, width: int, steps: int) -> int:
    if not width:
        return 1
    lanes = batch.lanes[0]
    run = batch.memory.workspace.run
    path = run.path[0]
    effort = 0
    if not lanes.events[0]:
        effort = len(run.words) // WORDS_PER_EVENT + len(run.clocks) // 4
        for clock in range(len(run.clocks) if lanes.birth[0] else 0):
            timers.redraw(run, lanes, np.uint32(clock))

    earned = 0.0
    taken = 0
    while taken < steps and path.status < FINISHED:
        step(run, lanes, next_event(run))
        earned += path.flowed + path.jumped
        taken += 1
    lanes.events[0] += taken
    lanes.reward[0] += earned * lanes.weight[0]
    lanes.time[0] = path.length
    _look(run, lanes, trial_goal)
    return effort + taken


@inlined
def _importance(goal: Goal, values: Floats) -> float:
    value: float = values[goal.importance]
    return goal.importance_table[int(value)] if len(goal.importance_table) else value


@inlined
def _look(run: Simulation, lanes: Any, trial_goal: float) -> None:
    path = run.path[0]
    importance = _importance(run.goal, run.state.values)
    importance += run.goal.time_slope * (path.epoch + path.now)
    if not math.isnan(importance):
        lanes.importance[0] = importance
        lanes.best[0] = max(lanes.best[0], importance)
    if path.status > FINISHED:
        lanes.status[0] = FAULTY
    elif importance >= trial_goal:
        lanes.status[0] = ENDED
        lanes.reward[0] = 1.0
    elif path.status == FINISHED:
        lanes.status[0] = ENDED


@inlined
def _outcome(trial_goal: float, batch: Batch, lane: int) -> float:
    lanes = batch.lanes[0]
    run = batch.memory.workspace.run
    factors = run.tilting.factors
    counts = run.tilting.counts
    exposures = run.tilting.exposures
    if not len(factors) or lanes.status[0] == FAULTY:
        return float(lanes.reward[0])
    for clock in range(len(run.clocks)):
        if run.clocks[clock].status != OFF:
            timers.stop(run, np.uint32(clock))
    is_hit = lanes.reward[0] != 0
    records = batch.memory.workspace.records
    log_weight = 0.0 if is_hit else -math.inf
    for group in range(len(factors)):
        log_weight += (factors[group] - 1) * exposures[group]
        log_weight -= counts[group] * math.log(factors[group])
        if len(records):
            records[lanes.root[0], 0] = math.inf if is_hit else lanes.best[0]
            records[lanes.root[0], 1 + group] = counts[group]
            records[lanes.root[0], 1 + len(factors) + group] = exposures[group]
        counts[group] = 0.0
        exposures[group] = 0.0
    return log_weight


_SPLITTING_LOOP = compiled_loop(_start, _advance, _outcome)
_UNSPLIT_LOOP = unsplit_loop(_start, _advance, _outcome)
