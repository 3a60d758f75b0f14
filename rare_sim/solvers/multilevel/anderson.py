"""Anderson's acceleration of an iteration x ← g(x).

See Walker and Ni, "Anderson acceleration for fixed-point iterations". The next x is the mixture of
the last few values of g whose changes g(x) − x most nearly cancel.
"""

import numpy as np

from rare_sim.numerics.arrays import Floats

_MEMORY = 8
_SINGULAR = 1e-6  # relative to the largest singular value, in single precision


class Anderson:
    """Differences are kept in single precision. Their rounding can only cost another iteration."""

    def __init__(self, size: int) -> None:
        self._value_steps = np.empty((_MEMORY, size), np.float32)
        self._change_steps = np.empty((_MEMORY, size), np.float32)
        self._products = np.zeros((_MEMORY, _MEMORY))
        self._count = 0
        self._last: tuple[Floats, Floats] | None = None

    def forget(self) -> None:
        self._count = 0
        self._last = None

    def next_point(self, value: Floats, change: Floats) -> Floats:
        """From g(x) and g(x) − x at the last point."""
        last = self._last
        self._last = (value, change)
        if last is None:
            return value
        row = self._count % _MEMORY
        self._count += 1
        kept = min(self._count, _MEMORY)
        self._remember(row, value - last[0], change - last[1])
        steps = self._change_steps[:kept]
        self._products[row, :kept] = self._products[:kept, row] = steps @ steps[row]
        overlaps = steps @ change.astype(np.float32)
        weights = np.linalg.lstsq(self._products[:kept, :kept], overlaps, _SINGULAR)[0]
        point: Floats = value - weights.astype(np.float32) @ self._value_steps[:kept]
        return point

    def _remember(self, row: int, value_step: Floats, change_step: Floats) -> None:
        """Scaled so that the steps of all iterations count alike."""
        length = np.linalg.norm(change_step) or 1.0
        np.divide(value_step, length, out=self._value_steps[row])
        np.divide(change_step, length, out=self._change_steps[row])
