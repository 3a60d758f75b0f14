"""Part of a large sparse chain, with each state's incoming moves listed together."""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Flags, Floats, Integers, log_of
from rare_sim.numerics.jit import inlined, kernel


class Moves(NamedTuple):
    """State s has the moves from `firsts[s]` up to `firsts[s + 1]`."""

    firsts: Integers
    targets: Any  # in 32 bits
    rates: Floats

    def flow_into(self, values: Floats | Flags) -> Floats:
        """For each state, the sum of its rates, each times its target's value."""
        flows = np.zeros(len(self.firsts) - 1)
        if values.any():
            _add_flows(self, values.astype(float), flows)
        return flows

    def reaching(self, goals: Flags) -> Flags:
        return subchain(self, np.ones(len(goals), bool)).reaching(goals)

    def log_flow_into(self, log_values: Floats) -> Floats:
        """As `flow_into`, in logarithms. Each state must have a move."""
        terms = log_of(self.rates) + log_values[self.targets]
        return np.logaddexp.reduceat(terms, self.firsts[:-1])

    def classes(self) -> tuple[Integers, Flags]:
        """The communicating class of each state, and whether each class is closed."""
        from scipy import sparse
        from scipy.sparse import csgraph

        size = len(self.firsts) - 1
        graph = sparse.csr_matrix((self.rates, self.targets, self.firsts), (size, size), copy=True)
        graph.sum_duplicates()  # scipy's search for components needs that
        count, classes = csgraph.connected_components(graph, connection="strong")
        origins = np.repeat(classes, np.diff(self.firsts))
        exits = np.bincount(origins[origins != classes[self.targets]], minlength=count)
        return classes, exits == 0


class Subchain(NamedTuple):
    """State s has the incoming moves from `firsts[s]` up to `firsts[s + 1]`.

    Moves from a state to itself are in `loops`. `leaving` counts the `exits` too.
    """

    firsts: Integers
    origins: Any
    rates: Floats
    leaving: Floats
    loops: Floats
    exits: Floats

    @property
    def size(self) -> int:
        return len(self.leaving)

    @property
    def targets(self) -> Any:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.firsts))

    @property
    def sweep_seconds(self) -> float:
        """The time for a pass over all moves, by a formula, so that every machine decides alike."""
        return 1.2e-9 * (len(self.rates) + 2 * self.size + 20)

    def reaching(self, goals: Flags) -> Flags:
        """The states from which a goal can be reached."""
        found = goals.copy()
        _spread_back(self, found, np.empty(self.size, np.int32))
        return found


def subchain(moves: Moves, inside: Flags) -> Subchain:
    """The states that are `inside`, renumbered. Moves to any others become exits."""
    numbers = np.where(inside, inside.cumsum(dtype=np.int32) - 1, -1)
    size = int(inside.sum())
    chain = Subchain(
        firsts=np.zeros(size + 2, np.int64),
        origins=np.empty(len(moves.rates), np.int32),
        rates=np.empty(len(moves.rates)),
        leaving=np.zeros(size),
        loops=np.zeros(size),
        exits=np.zeros(size),
    )
    _transpose(moves, numbers, chain)
    count = chain.firsts[size]
    return chain._replace(
        firsts=chain.firsts[:-1], origins=chain.origins[:count], rates=chain.rates[:count]
    )


def restarting(chain: Subchain, source: int) -> Subchain:
    """The chain in which every exit leads to the `source`. The source's own exits become a loop."""
    if not chain.exits.any():
        return chain
    lasts = np.flatnonzero(chain.exits)
    lasts = lasts[lasts != source]
    place = chain.firsts[source]
    firsts = chain.firsts.copy()
    firsts[source + 1 :] += len(lasts)
    origins = np.insert(chain.origins, place, lasts)
    rates = np.insert(chain.rates, place, chain.exits[lasts])
    loops = chain.loops.copy()
    loops[source] += chain.exits[source]
    leaving = np.bincount(origins, rates, chain.size).astype(float)
    return Subchain(firsts, origins, rates, leaving, loops, exits=np.zeros(chain.size))


@kernel
def _transpose(moves: Moves, numbers: Any, chain: Subchain) -> None:
    """List the moves by their targets, with a counting sort.

    A target's count starts two places up in `firsts`. After the sums, its start is one place up,
    and serves as its cursor. When all is filled in, that has become the next target's start.
    """
    _count_moves(moves, numbers, chain)
    for state in range(2, len(chain.firsts)):
        chain.firsts[state] += chain.firsts[state - 1]
    _place_moves(moves, numbers, chain)


@inlined
def _count_moves(moves: Moves, numbers: Any, chain: Subchain) -> None:
    for state in range(len(numbers)):
        origin = numbers[state]
        if origin < 0:
            continue
        for move in range(moves.firsts[state], moves.firsts[state + 1]):
            target = numbers[np.uint32(moves.targets[move])]
            rate = moves.rates[move]
            if target == origin:
                chain.loops[origin] += rate
                continue
            chain.leaving[origin] += rate
            if target < 0:
                chain.exits[origin] += rate
            else:
                chain.firsts[target + 2] += 1


@inlined
def _place_moves(moves: Moves, numbers: Any, chain: Subchain) -> None:
    for state in range(len(numbers)):
        origin = numbers[state]
        if origin < 0:
            continue
        for move in range(moves.firsts[state], moves.firsts[state + 1]):
            target = numbers[np.uint32(moves.targets[move])]
            if target >= 0 and target != origin:
                place = chain.firsts[target + 1]
                chain.origins[place] = origin
                chain.rates[place] = moves.rates[move]
                chain.firsts[target + 1] = place + 1


@kernel
def _add_flows(moves: Moves, values: Floats, flows: Floats) -> None:
    for state in range(len(flows)):
        for move in range(moves.firsts[state], moves.firsts[state + 1]):
            flows[state] += moves.rates[move] * values[np.uint32(moves.targets[move])]


@kernel
def _spread_back(chain: Subchain, found: Flags, queue: Any) -> None:
    """Mark every state that leads to one that is `found`, by a breadth-first search."""
    count = 0
    for state in range(len(found)):
        if found[state]:
            queue[count] = state
            count = count + 1
    done = 0
    while done < count:
        for move in range(chain.firsts[queue[done]], chain.firsts[queue[done] + 1]):
            origin = chain.origins[move]
            if not found[origin]:
                found[origin] = True
                queue[count] = origin
                count = count + 1
        done += 1
