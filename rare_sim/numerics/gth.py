"""Linear algebra for Markov chains without subtraction, so that tiny entries keep their digits.

After Grassmann, Taksar and Heyman, "Regenerative analysis and steady state distributions for
Markov chains": a pivot is the sum of what leaves a state, never 1 minus what stays.
"""

import numpy as np

from rare_sim.numerics.arrays import Floats

_SMALL = 32  # below this, matrix products cost more in calls than they save
_AMPLE_EXITS = 0.05


def occupation(moves: Floats, exits: Floats) -> Floats:
    """The expected time in each state before leaving, from each start.

    `moves` holds the rates between states (its diagonal is ignored) and `exits` the rates of
    leaving. The result is the inverse of diag(row sums + exits) − moves. Given probabilities in
    place of rates, it is (I − moves)⁻¹, the expected visits.
    """
    size = len(exits)
    if size <= _SMALL:
        matrix = -moves
        np.fill_diagonal(matrix, 0)
        leaving = exits - matrix.sum(axis=1)
        if not (exits > _AMPLE_EXITS * leaving).all():
            return _eliminate(moves, exits)
        # No pivot can fall below its exit rate, so LAPACK's subtractions cost little. The
        # transpose is dominant by columns, so it swaps no rows either.
        np.fill_diagonal(matrix, leaving)
        return np.linalg.inv(matrix.T).T.astype(float, copy=False)
    a, b = slice(size // 2), slice(size // 2, size)
    within_a = occupation(moves[a, a], exits[a] + moves[a, b].sum(axis=1))
    a_to_b, b_to_a = within_a @ moves[a, b], moves[b, a] @ within_a
    result = np.empty((size, size))
    result[b, b] = occupation(moves[b, b] + moves[b, a] @ a_to_b, exits[b] + b_to_a @ exits[a])
    result[a, b] = a_to_b @ result[b, b]
    result[b, a] = result[b, b] @ b_to_a
    result[a, a] = within_a + a_to_b @ result[b, a]
    return result


def _eliminate(moves: Floats, exits: Floats) -> Floats:
    """Gauss–Jordan elimination of [moves | exits | I]."""
    size = len(exits)
    work = np.column_stack([moves, exits, np.eye(size)])
    for state in range(size):
        row = work[state, state + 1 :]
        row /= row[: size - state].sum()
        work[state, state] = 0
        work[:, state + 1 :] += work[:, state, None] * row
    return work[:, size + 1 :]
