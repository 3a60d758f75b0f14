"""The four measures on an explored space. Nothing is subtracted, so tiny values keep their digits.

All but `within` follow one path from a source until it ends or comes back, and ask where it ends
and how long it takes.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rare_sim.models.contract import OutOfReach
from rare_sim.models.markov.chain import Chain
from rare_sim.models.markov.ending import Paths, totals
from rare_sim.models.markov.space import IS_TARGET, Space
from rare_sim.models.markov.transient import log_within
from rare_sim.numerics.arrays import Flags

_SMALLEST = 1e-280


class NoAnswer(OutOfReach):
    """The measure has no finite value, by any method."""


def solve(chain: Chain, space: Space, measure: str, seconds: float) -> tuple[float, str]:
    """The log value and a note. Raises `OutOfReach` if that would take over about `seconds`."""
    size, is_target = len(space.kinds), space.kinds == IS_TARGET
    graph = sparse.csr_matrix((space.rates, space.targets, space.firsts), (size, size))
    if measure == "stationary":
        recurrent = _recurrent(chain, space, graph)
        if not (is_target & recurrent).any():
            return -math.inf, "the target never holds in the long run"
        source = int(recurrent.argmax())
        _, _, time, in_target = totals(Paths(space, source, recurrent, False), seconds)
        return _log_ratio(in_target, time), ""
    hopeful = _reaching(graph, is_target)
    if measure == "mean_time" and not hopeful.all():
        state = chain.describe(space.states[hopeful.argmin()])
        raise NoAnswer(
            f"the mean time is infinite: the target cannot be reached from {state}; "
            "use the measure within"
        )
    if not hopeful[0]:
        return -math.inf, "cannot happen: the target cannot be reached"
    if measure == "within":
        return log_within(space, chain.horizon, seconds), ""
    inside = hopeful & (space.kinds == 0)
    hit, stopped, time, _ = totals(Paths(space, 0, inside, True), seconds)
    if measure == "mean_time":
        return -_log_ratio(hit, time), ""
    return _log_ratio(hit, hit + stopped), ""


def _log_ratio(part: float, whole: float) -> float:
    if not part > _SMALLEST or not whole < 1 / _SMALLEST:
        raise OutOfReach(
            "the value is beyond exact's number range; use method cross_entropy, or a lower level"
        )
    return math.log(part) - math.log(whole)


def _reaching(graph: Any, goals: Flags) -> Flags:
    """The states from which some goal can be reached."""
    backward, ends = graph.T.tocsr(), np.flatnonzero(goals)
    size, firsts = len(goals), np.append(backward.indptr, backward.nnz + len(ends))
    targets = np.append(backward.indices, ends)
    rooted = sparse.csr_matrix((np.ones(len(targets)), targets, firsts), (size + 1, size + 1))
    reached = np.zeros(size + 1, bool)
    reached[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return reached[:size]


def _recurrent(chain: Chain, space: Space, graph: Any) -> Flags:
    graph = graph.copy()
    graph.sum_duplicates()  # scipy's search for components needs that
    count, classes = csgraph.connected_components(graph, connection="strong")
    origins = np.repeat(classes, np.diff(space.firsts))
    closed = np.setdiff1d(np.arange(count), origins[origins != classes[space.targets]])
    if len(closed) > 1:
        one, other = (chain.describe(space.states[(classes == c).argmax()]) for c in closed[:2])
        raise NoAnswer(
            f"there is no single long run: the states {one} and {other} cannot reach each other; "
            "add a transition between them"
        )
    recurrent: Flags = classes == closed[0]
    return recurrent
