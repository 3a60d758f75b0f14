"""One simulated system, which goes on from where it stopped."""

import numpy as np

from rare_sim.models.finite_source import kernel, measures
from rare_sim.models.finite_source.importance import NO_TILT, ImportanceFunction
from rare_sim.models.finite_source.state import as_tables, new_state
from rare_sim.models.finite_source.system import System
from rare_sim.numerics.arrays import Floats
from rare_sim.sampling.streams import new_generator, new_lanes

_CALL_STEPS = 2**18


class Run:
    """It starts afresh whenever it gets to `level`."""

    def __init__(self, system: System, stream: np.random.SeedSequence, level: int = 0) -> None:
        self.system, self.tables, self.events = system, as_tables(system), 0
        self.states = new_state(system.size), new_state(system.size), new_state(system.size)
        lanes = new_lanes([], stream)
        self.streams = lanes, lanes.copy()  # the second is seeded before each use
        self._level, self._generator = level or -1, new_generator(stream)

    def restart(self, present: int) -> None:
        """With so many requests, in a random order."""
        queue = self._generator.permutation(self.system.size)[:present]
        kernel.start(self.tables, self.states[0], self.streams[0], queue)

    def totals(
        self, count: int, steps: int, importance: ImportanceFunction = NO_TILT, pace: float = 1.0
    ) -> Floats:
        """A row for each of `count` segments."""
        totals, rows = np.zeros((count, len(measures.TOTALS))), max(_CALL_STEPS // max(steps, 1), 1)
        state = self.tables, importance, *self.states[:2], self.streams[0], self._level
        for first in range(0, count, rows):
            for done in range(0, steps, _CALL_STEPS):
                some = min(_CALL_STEPS, steps - done)
                self.events += kernel.run(*state, pace, some, totals[first : first + rows])
        return totals
