"""The three stages of a replication: plain cycles with marks, a climb, and the way back.

Imagine that a path is *marked* at its start, and then at random, with odds that fall as its
state's value rises. A path that hits the target has exactly one last mark before the hit. So the
answer is the sum, over the marks of a plain cycle, of the chance to *climb* from there to the
target without another mark. A climb leaves the usual states at once. A whole cycle that hits may
wander among them for thousands of events, which is hard to imitate.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.guided.climbs import kernel
from rare_sim.models.markov.guided.climbs.kernel import (
    CLIMBING,
    MARKING,
    RETURNING,
    STRETCH_STEPS,
    Stage,
    WeightWindow,
)
from rare_sim.models.markov.guided.climbs.table import Single, neighbours_of, table_of
from rare_sim.models.markov.guided.climbs.value_function import ValueFunction
from rare_sim.models.markov.guided.excursions import LAYOUT, Excursions
from rare_sim.models.markov.guided.kernel import Memory
from rare_sim.models.markov.step.neighbours import neighbours_code
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.sampling.lanes import LaneRun
from rare_sim.sampling.streams import fields

_LAYOUT = LAYOUT + fields(np.float64, *kernel.FIELDS)
_ROOM_FOR_COPIES = 8  # paths, for each climb that starts


class Starts(NamedTuple):
    states: Floats  # as rows
    log_weights: Floats


class Marks(NamedTuple):
    """One from each bundle of plain cycles. It stands for those of a mean cycle of its bundle."""

    starts: Starts
    log_importances: Floats  # their weights times their values
    lengths: Floats  # of that mean cycle
    events: int


@dataclass(frozen=True)
class Paths:
    """Their value function is that for the `goal`, in the unit exp(`log_unit`)."""

    plain: Excursions
    tilted: Excursions  # whose factors the kernel replaces
    value: ValueFunction
    goal: float = 0.0
    log_unit: float = 0.0

    def cycles(self, stream: np.random.SeedSequence, count: int, stretches: int = 0) -> LaneRun:
        """Plain ones, of which so many `stretches` are recorded."""
        starts = Starts(np.tile(self.plain.origin, (count, 1)), np.zeros(count))
        return self._run(self.plain, MARKING, stream, starts, stretches=stretches)

    def marks(self, stream: np.random.SeedSequence, count: int, bundle: int) -> Marks:
        """From `count` bundles of so many cycles, each in proportion to its importance."""
        cycle_stream, choosing = stream.spawn(2)
        memory = self.cycles(cycle_stream, count * bundle).advance().memory
        cycles = memory.more.paths
        sums = cycles["importance"].reshape(count, bundle).cumsum(axis=1)
        points = np.random.default_rng(choosing).random(count) * sums[:, -1]
        chosen = np.arange(count) * bundle + (sums < points[:, None]).sum(axis=1)
        log_importances = log_of(sums[:, -1] / bundle)
        log_weights = log_importances - np.log(cycles["value"][chosen])
        return Marks(
            starts=Starts(memory.more.states[chosen], log_weights),
            log_importances=log_importances,
            lengths=memory.lengths.reshape(count, bundle).mean(axis=1),
            events=int(memory.counters["events"][0]),
        )

    def climbs(
        self,
        stream: np.random.SeedSequence,
        starts: Starts,
        score: float,
        window: WeightWindow,
        stretches: int = 0,
    ) -> LaneRun:
        """They end at this `score`, or at a hit. If it is infinite, the measure decides."""
        return self._run(self.tilted, CLIMBING, stream, starts, score, window, stretches)

    def returns(self, stream: np.random.SeedSequence, starts: Starts) -> LaneRun:
        """Plain paths from states in the target, which earn their rewards until they regenerate."""
        return self._run(replace(self.tilted, origin=starts.states[0]), RETURNING, stream, starts)

    def _run(
        self,
        excursions: Excursions,
        stage: int,
        stream: np.random.SeedSequence,
        starts: Starts,
        score: float = math.inf,
        window: WeightWindow = kernel.NO_WINDOW,
        stretches: int = 0,
    ) -> LaneRun:
        count, variables = starts.states.shape
        room = count * _ROOM_FOR_COPIES if window.high < math.inf else count
        program = excursions.program(np.zeros(room), score, is_learning=False)
        code = neighbours_code(excursions.chain.structure)
        more = kernel.Memory(
            table=table_of(self.value, self.goal, self.log_unit),
            neighbours=neighbours_of(excursions, code),
            paths=np.zeros(room, kernel.PATH),
            states=np.zeros((room, variables)),
            stretches=np.zeros(stretches, kernel.STRETCH),
            stretch_states=np.zeros((stretches, variables, STRETCH_STEPS), Single),
            stretch_count=np.zeros(1, np.int64),
        )
        more.states[:count] = starts.states
        more.paths["root"][:count] = np.arange(count)
        more.paths["log_weight"][:count] = starts.log_weights

        def memory(*arguments: Any) -> Memory:
            own: Memory = program.memory(*arguments)
            return own._replace(more=more)

        def refill(*arguments: Any, code: Any = code) -> Any:
            """It keeps the `code` alive, since the kernel has only its address."""
            return program.refill(*arguments)

        tables = Stage(program.tables, stage, window, most_log_value=-self.log_unit)
        own_program = program._replace(
            layout=_LAYOUT, kernel=kernel.run, tables=tables, memory=memory, refill=refill
        )
        return LaneRun(own_program, stream, count)
