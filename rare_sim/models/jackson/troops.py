"""Long paths, of which few are followed far.

Most paths that come back to where they began do so early. So a *troop* of many paths starts, and
at each of several marks only a few of those under way go on, and stand for all of them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.jackson.kernels.nodes import untilted_program
from rare_sim.models.jackson.kernels.uniformized import suits_uniformization, uniformized_program
from rare_sim.models.jackson.network import ENDLESS, DrawStarts, Network
from rare_sim.numerics.arrays import Floats, Integers, log_of
from rare_sim.sampling.lanes import LaneRun, Program
from rare_sim.sampling.sampler import Estimator, Sampler
from rare_sim.sampling.streams import new_generator, pilot_stream
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import log_tally

# The paths of a troop from mark to mark. Near overflow far more of them come back, and later.
FROM_EMPTY = (64, 8, 4, 2, 1)
FROM_FULL = (1024, 64, 16, 4, 1)
LONG_PATH = 2**17  # events; shorter paths are followed one by one
_MARK_RATIO = 4  # of the events up to one mark and up to the one before
_PILOT_PATHS = 8
_FIRST_PILOT_STEPS = 1024
_TROOPS = 16  # in a batch


class Fates(NamedTuple):
    """By troop, unbiased estimates of what has become of a path at the last mark."""

    overflows: Floats
    empties: Floats
    survives: Floats
    events: int


class Troops:
    """Untilted paths of a network, which end at the level, when empty, or at the safe potential."""

    def __init__(
        self,
        network: Network,
        level: int,
        draw_starts: DrawStarts,
        sizes: Sequence[int],
        safe_potential: float = 0.0,
    ) -> None:
        self._network = network
        self._level = level
        self._draw_starts = draw_starts
        self._sizes = sizes
        self._program = plain_program(network, level, self._blank_starts, safe_potential)

    def marks(self, steps: float) -> Floats:
        """The events up to each mark, for paths that are cut off after so many `steps`."""
        return steps / float(_MARK_RATIO) ** np.arange(len(self._sizes))[::-1]

    def fates(self, stream: np.random.SeedSequence, count: int, marks: Floats) -> Fates:
        """Follow so many troops. Each call takes fresh streams from `stream`."""
        troops = np.repeat(np.arange(count), self._sizes[0])
        states = self._draw_starts(new_generator(stream.spawn(1)[0]), len(troops))
        overflows = np.zeros(count)
        empties = np.zeros(count)
        survives = np.ones(count)
        events = 0
        for size, steps in zip(self._sizes, np.diff(marks, prepend=0), strict=True):
            goes_on = np.arange(len(troops)) - np.searchsorted(troops, troops) < size
            troops = troops[goes_on]
            states, stage_events = self._ends(stream, states[goes_on], steps)
            events += stage_events
            weights = survives / np.bincount(troops, minlength=count).clip(1)  # of one path
            is_full = self._network.heights(states) >= self._level
            is_empty = ~states.any(axis=1)
            has_survived = ~is_full & ~is_empty
            overflows += weights * np.bincount(troops, is_full, count)
            empties += weights * np.bincount(troops, is_empty, count)
            survives = weights * np.bincount(troops, has_survived, count)
            troops = troops[has_survived]
            states = states[has_survived]
        return Fates(overflows, empties, survives, events)

    def long_path_steps(self) -> int:
        """Roughly the events of the longer paths, by a pilot with a fixed seed."""
        stream = pilot_stream()
        states = self._draw_starts(new_generator(stream), self._sizes[0])
        steps = _FIRST_PILOT_STEPS
        while True:
            states, events = self._ends(stream, states, steps)
            states = states[(self._network.heights(states) < self._level) & states.any(axis=1)]
            states = states[:_PILOT_PATHS]
            if events < steps or not len(states):
                return steps
            steps *= 2

    def _blank_starts(self, _: np.random.Generator, count: int) -> Integers:
        return np.zeros((count, self._network.size), np.int64)

    def _ends(
        self, stream: np.random.SeedSequence, states: Integers, steps: float
    ) -> tuple[Integers, int]:
        """Where paths from these states are after so many events at most, and their events."""
        tables = self._program.tables._replace(most_steps=math.ceil(min(steps, ENDLESS)))
        run = LaneRun(self._program._replace(tables=tables), stream.spawn(1)[0], len(states))
        run.batch.memory.starts[:] = states
        batch = run.advance()
        return batch.memory.starts, int(batch.sums["events"].sum())


def plain_program(
    network: Network, level: int, draw_starts: DrawStarts, safe_potential: float
) -> Program:
    """The quicker kernel for untilted paths. A hit is one that does not reach the level."""
    program = uniformized_program if suits_uniformization(network) else untilted_program
    return program(network, level, draw_starts, safe_potential)


def troop_estimator(level: int) -> Estimator:
    """A replication is a troop, or one of each kind."""
    return Estimator([level], _TROOPS, has_light_tails=True, revision=4)


def rising_sampler(troops: Troops, level: int, marks: Floats) -> Sampler:
    """For paths from empty, of which those that survive count as overflows."""

    def sample(stream: np.random.SeedSequence, count: int) -> list[Tally]:
        fates = troops.fates(stream, count, marks)
        return [log_tally(log_of(fates.overflows + fates.survives), fates.events)]

    return Sampler(troop_estimator(level), sample)


def draining_sampler(troops: Troops, level: int, marks: Floats, log_factor: float) -> Sampler:
    """For reversed paths from just before an overflow, of which those that survive are safe."""

    def sample(stream: np.random.SeedSequence, count: int) -> list[Tally]:
        fates = troops.fates(stream, count, marks)
        return [log_tally(log_of(fates.empties + fates.survives) + log_factor, fates.events)]

    return Sampler(troop_estimator(level), sample)


def to_the_end(marks: Floats) -> Floats:
    """The same marks, but the last paths are never cut off."""
    return np.append(marks[:-1], math.inf)
