"""Batches of paths, for pilots and for samplers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from rare_sim.models.contract import Cancelled, OutOfReach
from rare_sim.models.markov import kernel
from rare_sim.models.markov.chain import SCORE, STOP, TARGET, Chain
from rare_sim.models.markov.kernel import Batch, Plan
from rare_sim.models.markov.step import ENDED, LAYOUT, Mode, Steering, step_code
from rare_sim.numerics.arrays import Floats, log_of, private_zeros
from rare_sim.sampling.streams import LANES, STREAM_FIELDS, STRIDE, new_lanes
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import log_tally

_CALL_EFFORT = 2**21
_PATIENCE = 2**27
MOST_ROOTS = 2**19
_MOST_SCORES = 2**19
_SETTLING_STEPS = 4000


def pilot_stream(*key: int) -> np.random.SeedSequence:
    """No estimate has such a stream, since theirs are keyed by a hash."""
    return np.random.SeedSequence(0, spawn_key=key)


@dataclass(frozen=True)
class Paths:
    """A way to run a chain."""

    chain: Chain
    mode: Mode
    steering: Steering
    origin: Floats
    steps: int = 4
    thresholds: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def step_cost(self) -> float:
        """Against a small model's, so that effort stays a measure of time."""
        return 1 + (len(self.steering.factors) + len(self.origin)) / 16

    def new_batch(self, stream: np.random.SeedSequence, count: int, stride: int = 0) -> Batch:
        lanes, progress = new_lanes(LAYOUT, stream), private_zeros(1, kernel.PROGRESS)
        lanes["status"], progress["wanted"] = ENDED, count
        counts = 2 * len(self.steering.factors) * self.mode.learns
        return Batch(
            lanes,
            fields=lanes.view(float).reshape(-1, STRIDE)[: -len(STREAM_FIELDS)],
            rows=private_zeros((len(self.origin) + counts) * STRIDE, np.dtype(float)).reshape(
                -1, STRIDE
            ),
            progress=progress,
            rewards=np.zeros(count),
            lengths=np.zeros(count),
            lessons=np.zeros((count * self.mode.learns, 1 + counts)),
            splits=np.empty((4 * LANES, kernel.STATE + len(self.origin))),
            scores=np.empty((_MOST_SCORES * bool(stride), 2)),
            stride=stride or 1,
        )

    def advance(
        self, batch: Batch, effort: float, is_cancelled: Callable[[], bool] = bool
    ) -> Batch:
        """Until the batch has ended, or has had so much effort in all."""
        code, progress = step_code(self.chain.structure, self.mode), batch.progress[0]
        plan = Plan(
            code.address,
            self.steering.settings(self.chain),
            np.ascontiguousarray(self.origin),
            np.concatenate([[-math.inf], self.thresholds, [math.inf]]),
            np.exp2(-np.arange(len(self.thresholds) + 1.0)),
            self.steps,
            self.mode.measure == "within",
            self.mode.is_tilted,
        )
        while not has_ended(batch) and progress["effort"] < effort:
            if is_cancelled():
                raise Cancelled
            if progress["waiting"] + LANES >= len(batch.splits):
                batch = batch._replace(splits=np.vstack([batch.splits] * 2))
            lane = kernel.run(
                plan,
                batch,
                int(min(_CALL_EFFORT / self.step_cost, effort - progress["effort"] + 1)),
            )
            if lane >= 0:
                conditions = (
                    TARGET,
                    *[STOP] * (self.mode.measure == "overflow"),
                    *[SCORE] * self.mode.is_scored,
                )
                raise self.chain.fault(batch.rows[: len(self.origin), lane], conditions)
        return batch

    def pilot(
        self,
        stream: np.random.SeedSequence,
        effort: float,
        most: int = MOST_ROOTS,
        is_recorded: bool = False,
    ) -> Batch | None:
        """Starts roots for about `effort`, and finishes them. None if they do not end."""
        batch = self.new_batch(stream, most, is_recorded * math.ceil(2 * effort / _MOST_SCORES))
        batch = self.advance(batch, effort)
        count = batch.progress["wanted"][0] = batch.progress["started"][0]
        batch = self.advance(batch, 8 * effort + _PATIENCE / self.step_cost)
        rewards, lengths, lessons = (
            batch.rewards[:count],
            batch.lengths[:count],
            batch.lessons[:count],
        )
        return (
            batch._replace(rewards=rewards, lengths=lengths, lessons=lessons)
            if has_ended(batch)
            else None
        )

    def finished(
        self, stream: np.random.SeedSequence, count: int, is_cancelled: Callable[[], bool]
    ) -> Batch:
        return self.advance(self.new_batch(stream, count), math.inf, is_cancelled)

    def log_rewards(self, batch: Batch) -> Floats:
        return batch.rewards if self.mode.is_tilted else log_of(batch.rewards)

    def tally(self, batch: Batch) -> Tally:
        events = int(batch.progress["events"][0])
        return self.tally_of(self.log_rewards(batch), batch.lengths, events)

    def tally_of(self, log_weights: Floats, lengths: Floats, events: int) -> Tally:
        if self.mode.is_cyclic:
            return log_tally(log_weights, lengths, events)
        hits = log_weights[log_weights > -math.inf]
        return replace(log_tally(hits, np.zeros(len(hits)), events), replications=len(lengths))


def has_ended(batch: Batch) -> bool:
    progress = batch.progress[0]
    return bool(
        progress["started"] == progress["wanted"] and not progress["running"] + progress["waiting"]
    )


def plain_paths(chain: Chain, measure: str) -> Paths:
    """Under the original law. Cycles run from the state that a pilot has met most often."""
    nowhere = np.full(len(chain.start), math.nan)
    steering = Steering(nowhere, np.ones(len(chain.structure.rules)), np.zeros(len(nowhere)))
    paths = Paths(chain, Mode(measure), steering, chain.start)
    if paths.mode.is_cyclic:
        roaming, seen = replace(paths, steps=1), []
        lanes = roaming.new_batch(pilot_stream(0), LANES)
        for step in range(_SETTLING_STEPS // 2, _SETTLING_STEPS, 31):
            seen.append(roaming.advance(lanes, step * (LANES + 16) - 1).rows[:, :LANES].T.copy())
        states, counts = np.unique(np.vstack(seen), axis=0, return_counts=True)
        paths = replace(paths, steering=steering._replace(home=states[counts.argmax()]))
    batch = paths.pilot(pilot_stream(1), 2**14)
    if batch is None and paths.mode.is_cyclic:
        home = chain.describe(paths.steering.home)
        raise OutOfReach(
            f"simulation needs a state that recurs, but not even {home} does; "
            "bound the variables, or use the measure within"
        )
    if batch is None:
        remedy = (
            "shorten the horizon"
            if measure == "within"
            else "check that stop or the target is always reached"
        )
        raise OutOfReach(f"paths do not end within millions of events; {remedy}")
    length = batch.progress["events"][0] / len(batch.rewards)
    origin = paths.steering.home if paths.mode.is_cyclic else chain.start
    return replace(paths, origin=origin, steps=int(np.clip(math.sqrt(length), 1, 16)))
