"""Exponentials of matrices whose entries off the diagonal are not negative."""

import math
from collections.abc import Iterator

import numpy as np

from rare_sim.cancellation import checkpoint
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined, kernel

_TERMS = 10
_FULL_TERMS = 20


class Semigroup:
    """exp(tA) of one matrix at many times, with small entries as accurate as large ones."""

    def __init__(self, matrix: Floats) -> None:
        self._shift = float(matrix.diagonal().min())
        positive = matrix - self._shift * np.eye(len(matrix))
        self._step = 2.0 ** -math.frexp(max(positive.sum(axis=1).max(), abs(self._shift)))[1]
        self._unit = positive * self._step
        self._diagonal = matrix.diagonal()

    def at(self, start: Floats, times: Floats) -> tuple[Floats, Floats]:
        """A row start × exp(tA) for each time, and the log of its unit.

        A time is a whole number of steps, taken by repeated squaring, and a fraction of one.
        """
        is_diagonal = np.count_nonzero(self._unit) == np.count_nonzero(self._unit.diagonal())
        if is_diagonal:
            top = self._diagonal[start > 0].max()
            return start * np.exp(np.outer(times, (self._diagonal - top).clip(max=0))), top * times
        steps, fractions = np.divmod(times / self._step, 1)
        rows = self._within_a_step(start, fractions)
        log_units = self._shift * self._step * fractions
        powers = self._squared_powers()
        while steps.any():
            checkpoint()
            power, log_unit = next(powers)
            steps, is_odd = np.divmod(steps, 2)
            chosen = np.flatnonzero(is_odd)
            moved = rows[chosen] @ power
            totals = np.maximum(moved.sum(axis=1), 1e-300)
            rows[chosen] = moved / totals[:, None]
            log_units[chosen] += log_unit + np.log(totals)
        return rows, log_units

    def _within_a_step(self, start: Floats, fractions: Floats) -> Floats:
        """Taylor's series for the shifted matrix, with a row for each fraction of a step."""
        terms = [start]
        for order in range(1, _FULL_TERMS + min(len(start), 100)):
            terms.append(terms[-1] @ self._unit / order)
        return np.vander(fractions, len(terms), increasing=True) @ np.array(terms)

    def _squared_powers(self) -> Iterator[tuple[Floats, float]]:
        """The exponentials for 1, 2, 4, … steps, over their largest entries, and log units."""
        identity = np.eye(len(self._unit))
        power = identity
        for order in range(_FULL_TERMS, 0, -1):
            power = identity + self._unit @ power / order
        log_unit = self._shift * self._step
        while True:
            log_unit += math.log(power.max())
            power = power / power.max()
            yield power, log_unit
            power = power @ power
            log_unit *= 2


def scaled_exponentials(matrices: Floats) -> tuple[Floats, Floats]:
    """Each exponential over its largest entry, and the log of that. The last two axes are a matrix.

    Scaling and squaring, after a shift that leaves nothing to subtract.
    """
    results = np.array(matrices, float, order="C").reshape(-1, *matrices.shape[-2:])
    log_scales = np.empty(len(results))
    _exponentiate(results, log_scales, np.empty((2, *results.shape[1:])))
    return results.reshape(matrices.shape), log_scales.reshape(matrices.shape[:-2])


@kernel
def _exponentiate(matrices: Floats, log_scales: Floats, scratch: Floats) -> None:
    """Replace each matrix by its scaled exponential. `scratch` is room for two more."""
    for index in range(len(matrices)):
        matrix = matrices[index]
        if len(matrix) == 2 and matrix[0, 1] * matrix[1, 0] > 0:
            log_scales[index] = _exponentiate_two_states(matrix)
            continue
        shift = _shift_diagonal(matrix)
        squarings = _squarings_needed(matrix)
        scale = 0.5**squarings
        _taylor_series(matrix, scale, scratch[0], scratch[1])
        log_scale = shift * scale
        for _ in range(squarings):
            log_scale = 2 * log_scale + math.log(_square(matrix, scratch[1]))
        log_scales[index] = log_scale


@inlined
def _exponentiate_two_states(matrix: Floats) -> float:
    """The closed form, for states that lead to each other. Returns the log of the scale."""
    high = 0 if matrix[0, 0] > matrix[1, 1] else 1
    low = 1 - high
    half_difference = (matrix[high, high] - matrix[low, low]) / 2
    coupling = matrix[0, 1] * matrix[1, 0]
    gap = 2 * math.sqrt(half_difference * half_difference + coupling)  # between the eigenvalues
    excess = coupling / (gap / 2 + half_difference)  # of the larger one over the diagonal
    eigenvalue = matrix[high, high] + excess
    decay = math.exp(-gap)
    mixing = -math.expm1(-gap) / gap
    matrix[high, high] = decay + (gap - excess) * mixing
    matrix[low, low] = decay + excess * mixing
    matrix[0, 1] *= mixing
    matrix[1, 0] *= mixing
    largest = max(matrix[high, high], matrix[0, 1], matrix[1, 0])
    for i in range(2):
        for j in range(2):
            matrix[i, j] /= largest
    return float(eigenvalue + math.log(largest))


@inlined
def _shift_diagonal(matrix: Floats) -> float:
    """Subtract the least entry of the diagonal from all of it, and return that entry."""
    shift = math.inf
    for i in range(len(matrix)):
        shift = min(shift, matrix[i, i])
    for i in range(len(matrix)):
        matrix[i, i] -= shift
    return shift


@inlined
def _squarings_needed(matrix: Floats) -> int:
    """How often the matrix must be halved for a norm below 1."""
    norm = 0.0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            norm = max(norm, len(matrix) * matrix[i, j])
    return math.floor(math.log2(norm)) + 1 if norm >= 1 else 0


@inlined
def _taylor_series(matrix: Floats, scale: float, scaled: Floats, product: Floats) -> None:
    """Replace the matrix by exp(scale × matrix), by Horner's rule."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            scaled[i, j] = matrix[i, j] * scale
            matrix[i, j] = 1.0 if i == j else 0.0
    for term in range(_TERMS, 0, -1):
        _multiply(scaled, matrix, product)
        for i in range(size):
            for j in range(size):
                matrix[i, j] = product[i, j] / term + (1.0 if i == j else 0.0)


@inlined
def _square(matrix: Floats, product: Floats) -> float:
    """Replace the matrix by its square over the largest entry of that, which is returned."""
    largest = _multiply(matrix, matrix, product)
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] = product[i, j] / largest
    return largest


@inlined
def _multiply(left: Floats, right: Floats, product: Floats) -> float:
    """Fill in `product`, and return its largest entry."""
    largest = 0.0
    for i in range(len(left)):
        for j in range(len(left)):
            total = 0.0
            for k in range(len(left)):
                total += left[i, k] * right[k, j]
            product[i, j] = total
            largest = max(largest, total)
    return largest
