"""Paths of a chain under a change of measure, and how to run them in the kernel."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rare_sim.models.markov.chain import REWARD, SCORE, STOP, TARGET, Chain
from rare_sim.models.markov.expressions import Tree
from rare_sim.models.markov.guided import kernel
from rare_sim.models.markov.guided.change_of_measure import ChangeOfMeasure
from rare_sim.models.markov.guided.kernel import MEASURES, PLAIN, Memory, Plan
from rare_sim.models.markov.step.excursions import FAULTY, FIELDS, Form, step_code
from rare_sim.models.markov.vectors import Compiled
from rare_sim.numerics.arrays import Flags, Floats, private_zeros
from rare_sim.sampling.lanes import Efforts, LaneRun, Program
from rare_sim.sampling.streams import LANES, STRIDE, Lanes, fields

WIDTH = 64  # lanes
LAYOUT = fields(np.float64, *FIELDS)
_CALL_EFFORT = 2**20
_CHOSEN = "(alternative)"  # no model can have this name
_FAR = 1e12  # puts the alternatives that are not chosen out of the score's sight


def with_alternatives(chain: Chain, aims: list[Tree]) -> Chain:
    """The chain with a last constant that chooses the alternative to which its score leads.

    Its target is 1 + the number of the first alternative that holds, so that a hit counts once.
    """
    first_that_holds: Tree = float(len(aims))
    for number in reversed(range(len(aims) - 1)):
        first_that_holds = ("if", aims[number], number + 1.0, first_that_holds)
    chosen_aims = [
        ("and", ("==", ("*", _FAR, _CHOSEN), _FAR * number), aim) for number, aim in enumerate(aims)
    ]
    structure = chain.structure._replace(
        constants=(*chain.structure.constants, _CHOSEN),
        target=("if", chain.structure.target, first_that_holds, 0.0),
        aim=("or", *chosen_aims),
        score=None,
    )
    return replace(chain, structure=structure, constants=np.append(chain.constants, 0))


@dataclass(frozen=True)
class Excursions:
    """Paths from `origin` that are led to one `alternative` of the target, or plain ones."""

    chain: Chain  # `with_alternatives`
    measure: str
    regeneration: Floats  # NaN where there is no such state
    origin: Floats
    change: ChangeOfMeasure
    alternative: int = PLAIN
    leaves_at_once: bool = False  # whether the first stay in the origin takes no time
    steps: int = 1  # between two looks at the lanes
    unit: float = 1.0  # a usual step of the score
    fall: float = math.inf  # see `Plan`, as for the next
    spacing: float = 0.0

    @property
    def first_score(self) -> float:
        return float(self.scores(self.origin[:, None])[0])

    @property
    def step_cost(self) -> float:
        """What a step costs against a small model's, so that effort stays a measure of time."""
        size = self.change.transitions + len(self.origin)
        return 1 + size / 16 + self.change.smooth_parameters / 128

    def advancing(self, states: Floats) -> Flags:
        """The transitions that raise the score in some of these states, which are the columns."""
        evaluation = self.chain.evaluate(states)
        firsts, changed = self.chain.changes
        rules, columns = np.nonzero(evaluation.rates > 0)
        after = states[:, columns]
        for rule in np.unique(rules):
            own = np.flatnonzero(rules == rule)
            updates = slice(firsts[rule], firsts[rule + 1])
            after[np.ix_(changed[updates], own)] = evaluation.updates[updates, columns[own]]
        rises = self.scores(after) > self.scores(states)[columns]
        return np.isin(np.arange(len(evaluation.rates)), rules[rises])

    def start(
        self, stream: np.random.SeedSequence, deadlines: Floats, goal: float | None = None
    ) -> LaneRun:
        """Begin a path for each deadline. With a `goal`, each is recorded for learning."""
        program = self.program(deadlines, math.inf if goal is None else goal, goal is not None)
        return LaneRun(program, stream, len(deadlines))

    def program(self, deadlines: Floats, goal: float, is_learning: bool) -> Program:
        code = step_code(self.chain.structure, Form(self.measure, self.change.tilts, is_learning))

        def memory(lanes: Lanes, *_: Any) -> Memory:
            return self._new_memory(lanes, deadlines, is_learning)

        def refill(memory: Memory, _: Any, code: Compiled = code) -> Memory:
            """It keeps the `code` alive, since the kernel has only its address."""
            if memory.counters["faults"][0]:
                lane = (memory.fields[FIELDS.index("status")] == FAULTY).argmax()
                state = memory.rows[: len(self.origin), lane]
                raise self.chain.fault(state, (TARGET, STOP, REWARD))
            return memory

        return Program(
            layout=LAYOUT,
            kernel=kernel.run,
            tables=self._plan(code, float(goal)),
            memory=memory,
            refill=refill,
            most_paths=len(deadlines),
            width=WIDTH,
            efforts=Efforts(start=0, call=int(_CALL_EFFORT / self.step_cost)),
        )

    @property
    def constants(self) -> Floats:
        return np.append(self.chain.constants[:-1], max(self.alternative, 0))

    def scores(self, states: Floats) -> Floats:
        chain = replace(self.chain, constants=self.constants)
        parts = np.array_split(states, 1 + states.shape[1] // LANES, axis=1)
        return np.concatenate([chain.evaluate(part).conditions[SCORE] for part in parts])

    def _new_memory(self, lanes: Lanes, deadlines: Floats, is_learning: bool) -> Memory:
        change = self.change
        paths = len(deadlines)
        rows = len(self.origin) + change.transitions
        if is_learning:
            rows += 2 * change.transitions + change.smooth_parameters
        record_size = 2 * change.zone_factors.size + change.smooth_parameters
        branches = paths * math.ceil(self.chain.horizon / self.spacing + 1) if self.spacing else 0
        return Memory(
            fields=lanes.view(float).reshape(-1, STRIDE),
            rows=private_zeros(rows * STRIDE, np.dtype(float)).reshape(rows, STRIDE),
            counters=private_zeros(1, kernel.COUNTERS),
            deadlines=np.ascontiguousarray(deadlines, float),
            log_rewards=np.full(paths, math.nan),
            is_negative=np.zeros(paths, bool),
            lengths=np.zeros(paths),
            events=np.zeros(paths),
            records=np.zeros((paths if is_learning else 0, record_size), np.float32),
            branch_paths=np.empty(branches, np.int64),
            branch_times=np.empty(branches),
        )

    def _plan(self, code: Compiled, goal: float) -> Plan:
        change = self.change
        settings: list[Any] = [  # in the order in which the step reads them
            self.constants,
            change.tilt_factors.ravel(),
            change.slopes.ravel(),
            self.regeneration,
            change.floor_parts,
            change.floor,
            change.miss_factor,
            change.extra_rate,
            min(goal, 0),
            self.unit,
            self.leaves_at_once,
        ]
        return Plan(
            address=code.address,
            settings=np.hstack(settings),
            measure=MEASURES.index(self.measure),
            start=np.ascontiguousarray(self.chain.start),
            start_is_away=bool((self.chain.start != self.regeneration).any()),
            origin=np.ascontiguousarray(self.origin),
            origin_is_away=bool((self.origin != self.regeneration).any()),
            origin_target=float(self.chain.evaluate(self.origin[:, None]).conditions[TARGET, 0]),
            origin_score=self.first_score,
            thresholds=change.thresholds,
            zone_factors=np.ascontiguousarray(change.zone_factors),
            alternative=self.alternative,
            goal=goal,
            fall=float(self.fall),
            spacing=float(self.spacing),
            steps=self.steps,
        )
