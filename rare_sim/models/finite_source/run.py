"""Simulated systems, which go on from where they stopped."""

import numpy as np

from rare_sim.models.finite_source import kernel, lanes, measures
from rare_sim.models.finite_source.chains import as_chains
from rare_sim.models.finite_source.importance import NO_TILT, ImportanceFunction
from rare_sim.models.finite_source.state import as_tables, new_state
from rare_sim.models.finite_source.system import System
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.sampling.streams import new_generator, new_lanes

_CALL_STEPS = 2**18
_NO_LEVEL = -1  # which a run never gets to


class Run:
    """One system. If there is a `level`, it starts afresh whenever it gets there."""

    def __init__(self, system: System, stream: np.random.SeedSequence, level: int = 0) -> None:
        self.system = system
        self.tables = as_tables(system)
        self.events = 0
        self._state = new_state(system.size)
        self._excursion = new_state(system.size)
        self._lanes = new_lanes([], stream)
        self._level = level or _NO_LEVEL
        self._generator = new_generator(stream)
        # For `starvation`: a third state for the visits, and lanes that are seeded before each use.
        self.states = self._state, self._excursion, new_state(system.size)
        self.streams = self._lanes, self._lanes.copy()

    def restart(self, present: int) -> None:
        """Start again with so many requests, in a random order."""
        self.restart_with(self._generator.permutation(self.system.size)[:present])

    def restart_with(self, queue: Integers) -> None:
        kernel.start(self.tables, self._state, self._lanes, queue)

    def totals(
        self, count: int, steps: int, importance: ImportanceFunction = NO_TILT, pace: float = 1.0
    ) -> Floats:
        """A row of `measures.TOTALS` for each of `count` segments of so many steps."""
        totals = np.zeros((count, len(measures.TOTALS)))
        rows = max(_CALL_STEPS // max(steps, 1), 1)
        for first in range(0, count, rows):
            for done in range(0, steps, _CALL_STEPS):
                self.events += kernel.run(
                    self.tables,
                    importance,
                    self._state,
                    self._excursion,
                    self._lanes,
                    self._level,
                    pace,
                    min(_CALL_STEPS, steps - done),
                    totals[first : first + rows],
                )
        return totals


class Runs:
    """Up to `lanes.WIDTH` untilted systems side by side, each with `present` requests at first."""

    def __init__(
        self,
        system: System,
        stream: np.random.SeedSequence,
        width: int,
        present: int,
        level: int = 0,
    ) -> None:
        self._system = system
        self._width = width
        self._level = level or _NO_LEVEL
        self._lanes = new_lanes(lanes.LAYOUT, stream)
        sources = np.tile(np.arange(system.size, dtype=np.uint64), (width, 1))
        self._starts = new_generator(stream).permuted(sources, axis=1)[:, :present].copy()

    @property
    def events(self) -> int:
        return int(self._lanes["moves"].sum())

    @property
    def queues(self) -> list[Integers]:
        """For each run, the sources at the server, in their order."""
        keys = self._lanes["keys"][0, : self._system.size, : self._width].T
        levels = self._lanes["level"][0, : self._width]
        return [row.argsort()[: int(level)] for row, level in zip(keys, levels, strict=True)]

    def totals(self, count: int, steps: int, pace: float = 1.0) -> Floats:
        """By run, a row of `measures.TOTALS` for each of `count` segments of so many steps."""
        chains = as_chains(self._system, pace)
        call_steps = 4 * _CALL_STEPS // lanes.WIDTH
        rows = max(call_steps // max(steps, 1), 1)
        parts = []
        for first in range(0, count, rows):
            part = np.zeros((self._width, min(rows, count - first), len(measures.TOTALS)))
            for done in range(0, max(steps, 1), call_steps):  # even without steps, runs must start
                some = min(call_steps, steps - done)
                lanes.run(chains, self._lanes, self._starts, self._level, some, part)
                self._starts = self._starts[:0]
            parts.append(part)
        return np.concatenate(parts, axis=1)
