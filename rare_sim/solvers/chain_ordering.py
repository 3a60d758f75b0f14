"""An order in which to eliminate the states of a chain, by nested dissection of its variables."""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Flags, Integers
from rare_sim.numerics.sharing import shared_map
from rare_sim.solvers.dissection import Ordering, dissect
from rare_sim.solvers.subchain import Subchain

_HUB_MOVES = 64
_MOST_HUBS = 1000
_CACHED_MOVES = 2**15  # whose jumps fit the processor's cache


class ChainOrdering(NamedTuple):
    coordinates: Integers  # a row for each axis
    ordering: Ordering


def order_chain(chain: Subchain, variables: Any, leaf_size: int) -> ChainOrdering:
    """`variables` has a row for each variable of the states.

    A *hub* is a state that very many moves lead to, as after a reset. Hubs would spoil every axis,
    so they come last, in a front of their own.
    """
    origins = chain.origins
    targets = chain.targets
    is_hub = _find_hubs(chain)
    hubs = np.flatnonzero(is_hub)
    if len(hubs):
        kept = ~(is_hub[origins] | is_hub[targets])
        origins = origins[kept]
        targets = targets[kept]
    coordinates = _axes(variables, origins, targets)
    others = np.flatnonzero(~is_hub)
    of_others = dissect(coordinates.take(others, axis=1) if len(hubs) else coordinates, leaf_size)
    ordering = Ordering(
        points=np.append(others[of_others.points], hubs),
        sizes=np.append(of_others.sizes, len(hubs)),
        children=np.append(of_others.children, 1),
    )
    return ChainOrdering(coordinates, ordering)


def _find_hubs(chain: Subchain) -> Flags:
    entries = np.diff(chain.firsts)
    crowded = np.flatnonzero(entries > _HUB_MOVES)
    is_hub = np.zeros(chain.size, bool)
    is_hub[crowded[np.argsort(-entries[crowded], kind="stable")[:_MOST_HUBS]]] = True
    return is_hub


def _axes(variables: Any, origins: Integers, targets: Integers) -> Integers:
    """Coordinates that no move changes by more than 1."""
    axes: Integers = np.ascontiguousarray(variables, np.int64)
    jumps = np.array(shared_map(lambda values: _longest_jump(values, origins, targets), list(axes)))
    if (jumps == 1).all():
        return axes
    # Those axes are coarse, but the distance from any state is one too.
    return np.vstack([axes // jumps[:, None], *_distances(origins, targets, axes.shape[1])])


def _longest_jump(values: Integers, origins: Integers, targets: Integers) -> int:
    """Or 1 if there is none."""
    longest = 1
    for first in range(0, len(origins), _CACHED_MOVES):
        moves = slice(first, first + _CACHED_MOVES)
        jumps = values.take(origins[moves]) - values.take(targets[moves])
        longest = max(longest, int(abs(jumps).max()))
    return longest


def _distances(origins: Integers, targets: Integers, size: int) -> list[Integers]:
    """The fewest moves, in either direction, from each of two states; −1 where there is no way."""
    from scipy import sparse
    from scipy.sparse import csgraph

    graph = sparse.csr_matrix((np.ones(len(origins)), (origins, targets)), (size, size))
    distances = []
    for landmark in (origins[0], targets[-1]):
        steps = csgraph.dijkstra(graph, directed=False, indices=landmark, unweighted=True)
        distances.append(np.where(np.isfinite(steps), steps, -1).astype(np.int64))
    return distances
