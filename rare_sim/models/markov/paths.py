"""Ways to run a chain on lanes, for pilots and for samplers."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rare_sim.errors import ModelFault
from rare_sim.models.contract import OutOfReach
from rare_sim.models.markov import kernel
from rare_sim.models.markov.chain import REWARD, SCORE, STOP, TARGET, Chain
from rare_sim.models.markov.kernel import LAYOUT, PATH_FIELDS, Memory, Plan, Regions
from rare_sim.models.markov.step import ENDED, FAULTY, FIELDS, Mode, Settings, step_code
from rare_sim.models.markov.vectors import Compiled
from rare_sim.numerics.arrays import Floats, private_zeros
from rare_sim.sampling.lanes import Efforts, LaneRun, Program
from rare_sim.sampling.streams import LANES, STRIDE, Lanes
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import hits_tally

_CALL_EFFORT = 2**21
_PATIENCE = 2**27
MOST_ROOTS = 2**19
_MOST_SCORES = 2**19
_SETTLING_STEPS = 4000


class NoRegeneration(OutOfReach):
    """Some paths do not come back to any one state."""


def pilot_stream(*key: int) -> np.random.SeedSequence:
    """No estimate has such a stream, since theirs are keyed by a hash."""
    return np.random.SeedSequence(0, spawn_key=key)


class Pilot(NamedTuple):
    """The arrays are those of `Memory`."""

    tally: Tally
    effort: float  # of a root with its retrials
    rewards: Floats
    lengths: Floats
    records: Floats
    scores: Floats
    retrials: float  # for each time that a path was split


@dataclass(frozen=True)
class Paths:
    """A way to run a chain."""

    chain: Chain
    mode: Mode
    settings: Settings
    origin: Floats
    steps: int = 4
    thresholds: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def step_cost(self) -> float:
        """Against a small model's, so that effort stays a measure of time."""
        return 1 + (len(self.settings.factors) + len(self.origin)) / 16

    @functools.cached_property
    def _code(self) -> Compiled:
        return step_code(self.chain.structure, self.mode._replace(has_opening=self.chain.opens > 0))

    @functools.cached_property
    def _regions(self) -> Regions:
        return Regions.of(self.thresholds)

    def start(self, stream: np.random.SeedSequence, count: int, stride: int = 0) -> LaneRun:
        """Scores are recorded if there is a `stride`."""
        counts = 2 * len(self.settings.factors) * self.mode.is_adapting

        def memory(lanes: Lanes, *_: Any) -> Memory:
            lanes["status"] = ENDED
            rows = private_zeros((len(self.origin) + counts) * STRIDE, np.dtype(float))
            return Memory(
                fields=lanes.view(float).reshape(-1, STRIDE)[: len(PATH_FIELDS)],
                rows=rows.reshape(-1, STRIDE),
                counters=private_zeros(1, kernel.COUNTERS),
                rewards=np.empty(count),
                lengths=np.empty(count),
                records=np.zeros((count * self.mode.is_adapting, 1 + counts)),
                splits=np.empty((4 * LANES, kernel.STATE + len(self.origin))),
                scores=np.empty((_MOST_SCORES * bool(stride), 2)),
                stride=stride or 1,
            )

        code = self._code

        def refill(memory: Memory, _: Any, code: Compiled = code) -> Memory:
            """It keeps the `code` alive, since the kernel has only its address."""
            if memory.counters["faults"][0]:
                raise self._fault(memory)
            if memory.counters["waiting"][0] + LANES >= len(memory.splits):
                return memory._replace(splits=np.vstack([memory.splits] * 2))
            return memory

        plan = Plan(
            code.address,
            self.settings.as_array(self.chain),
            np.ascontiguousarray(self.origin),
            self._regions,
            self.steps,
            self.mode.is_timed and not self.chain.structure.is_discrete,
            self.mode.is_tilted,
        )
        efforts = Efforts(start=0, call=int(_CALL_EFFORT / self.step_cost))

        program = Program(LAYOUT, kernel.run, plan, memory, refill, efforts=efforts)
        return LaneRun(program, stream, count)

    def pilot(
        self,
        stream: np.random.SeedSequence,
        effort: float,
        most: int = MOST_ROOTS,
        is_recorded: bool = False,
        patience: float = math.inf,
    ) -> Pilot | None:
        """Starts roots for about `effort`, and finishes them. None if that takes too much more."""
        run = self.start(stream, most, is_recorded * math.ceil(2 * effort / _MOST_SCORES))
        counters = run.advance(effort).memory.counters[0]
        run.progress["wanted"], count = counters["waiting"], counters["started"]
        memory = run.advance(min(8 * effort + _PATIENCE / self.step_cost, effort + patience)).memory
        if run.unfinished:
            return None
        rewards, lengths = memory.rewards[:count], memory.lengths[:count]
        return Pilot(
            self.tally(rewards, lengths, int(counters["events"])),
            run.progress["spent"] / count,
            rewards,
            lengths,
            memory.records[:count],
            memory.scores[: counters["recorded"]],
            counters["retrials"] / max(counters["splits"], 1),
        )

    def tally(self, rewards: Floats, lengths: Floats, events: int) -> Tally:
        """Under a tilt the rewards are logarithms."""
        hits = np.flatnonzero(rewards > -math.inf if self.mode.is_tilted else rewards != 0)
        found, cycles = rewards[hits], lengths if self.mode.is_cyclic else None
        logs, is_negative = (
            (found, None) if self.mode.is_tilted else (np.log(abs(found)), found < 0)
        )
        return hits_tally(logs, hits, len(lengths), events, cycles, is_negative)

    def _fault(self, memory: Memory) -> ModelFault:
        lane = (memory.fields[FIELDS.index("status")] == FAULTY).argmax()
        needed = {TARGET: True, STOP: True, REWARD: True, SCORE: self.mode.is_scored}
        conditions = tuple(row for row in needed if needed[row])
        return self.chain.fault(memory.rows[: len(self.origin), lane], conditions)


def _commonest(states: Floats) -> Floats:
    """`np.unique` would take ten times as long over rows."""
    states = states[np.lexsort(states.T[::-1])]
    firsts = np.flatnonzero(np.r_[True, (states[1:] != states[:-1]).any(axis=1), True])
    found: Floats = states[firsts[np.diff(firsts).argmax()]]
    return found


def plain_paths(chain: Chain, measure: str) -> Paths:
    """Under the original law. Cycles run from the state that a pilot has met most often."""
    if measure == "never":
        raise OutOfReach("no simulated path can show that something never happens")
    nowhere = np.full(len(chain.start), math.nan)
    settings = Settings(nowhere, np.ones(len(chain.structure.rules)), np.zeros(len(nowhere)))
    paths = Paths(chain, Mode(measure), settings, chain.start)
    if paths.mode.is_cyclic:
        seen = []
        run = replace(paths, steps=1).start(pilot_stream(0), LANES)
        for step in range(_SETTLING_STEPS // 2, _SETTLING_STEPS, 31):
            seen.append(run.advance(step * (LANES + 16)).memory.rows[:, :LANES].T.copy())
        paths = replace(paths, settings=settings._replace(regeneration=_commonest(np.vstack(seen))))
    pilot = paths.pilot(pilot_stream(1), 2**14)
    if pilot is None and paths.mode.is_cyclic:
        regeneration = chain.describe(paths.settings.regeneration)
        raise NoRegeneration(
            f"simulation needs a state that recurs, but not even {regeneration} does"
        )
    if pilot is None:
        remedy = (
            "shorten the horizon"
            if paths.mode.is_timed
            else "check that stop or the target is reached"
        )
        raise OutOfReach(f"paths do not end within millions of events; {remedy}")
    length = pilot.tally.events / pilot.tally.replications
    origin = paths.settings.regeneration if paths.mode.is_cyclic else chain.start
    return replace(paths, origin=origin, steps=int(np.clip(math.sqrt(length), 1, 16)))
