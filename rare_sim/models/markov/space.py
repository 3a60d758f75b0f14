"""The reachable states, found breadth first in compiled code."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rare_sim.models.markov.chain import LARGEST, STOP, TARGET, Chain, evaluation_code
from rare_sim.models.markov.vectors import call_compiled
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.streams import LANES, STRIDE

IS_TARGET, IS_STOP = 1, 2
_DONE, _FULL = -1, -2
_FIRST_TRY = 2**14
_MOVES_PER_STATE = 10
_MOST_VALUES = 2**26


class Space(NamedTuple):
    """State 0 is the start. State s has the moves from `firsts[s]` up to `firsts[s + 1]`."""

    states: Any
    kinds: Any
    firsts: Integers
    targets: Any
    rates: Floats

    @property
    def matrix(self) -> Any:
        return sparse.csr_matrix((self.rates, self.targets, self.firsts), [len(self.kinds)] * 2)

    @property
    def leaving(self) -> Floats:
        leaving: Floats = self.matrix @ np.ones(len(self.kinds))
        return leaving


def explore(chain: Chain, measure: str, most_states: int) -> Space | None:
    """None if it is too large. Paths are followed no further than the measure needs."""
    most_states = min(most_states, _MOST_VALUES // len(chain.start))
    endings = {"overflow": IS_TARGET | IS_STOP, "stationary": 0}.get(measure, IS_TARGET)
    code = evaluation_code(chain.structure)
    for room in (min(_FIRST_TRY, most_states), most_states):
        moves = _MOVES_PER_STATE * room
        space = Space(
            np.empty((room + 1, len(chain.start)), np.int32),
            np.empty(room, np.int8),
            np.zeros(room + 1, np.int64),
            np.empty(moves, np.int32),
            np.empty(moves),
        )
        space.states[0] = chain.start
        table, size = np.zeros(2 << (room - 1).bit_length(), np.int32), np.zeros(1, np.int64)
        scratch = chain.blank_evaluation(), np.zeros((len(chain.start), STRIDE)), chain.constants
        outcome = _explore(code.address, *scratch, *chain.changes, endings, space, table, size)
        if outcome >= 0:
            conditions = (TARGET, STOP) if measure == "overflow" else (TARGET,)
            raise chain.fault(space.states[outcome].astype(float), conditions)
        if outcome == _DONE:
            states, kinds, firsts, targets, rates = space
            count, moves = size[0], firsts[size[0]]
            arcs = firsts[: count + 1], targets[:moves], rates[:moves]
            return Space(states[:count], kinds[:count], *arcs)
    return None


@inlined
def _number(states: Any, table: Any, count: int) -> int:
    """The number of the state in row `count`, which is `count` itself if the state is new."""
    key = np.uint64(0)
    for variable in range(states.shape[1]):
        key = (key + np.uint64(states[count, variable])) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    slot = np.int64(key >> np.uint64(1))
    while True:
        slot = (slot + 1) & (len(table) - 1)
        known = np.int64(table[slot]) - 1
        if known < 0:
            table[slot] = count + 1
            return count
        differences = 0
        for variable in range(states.shape[1]):
            differences += states[known, variable] != states[count, variable]
        if not differences:
            return int(known)


@kernel
def _explore(
    address: int,
    evaluation: Floats,
    rows: Floats,
    constants: Floats,
    first_updates: Integers,
    changed: Integers,
    endings: int,
    space: Space,
    table: Any,
    size: Integers,
) -> int:
    """Returns `_DONE`, `_FULL`, or the number of a state in which something is wrong."""
    states, rules = space.states, len(first_updates) - 1
    count, state, moves = _number(states, table, 0) + 1, 0, 0
    while state < count:
        width = min(count - state, LANES)
        for lane in range(width):
            for variable in range(len(rows)):
                rows[variable, lane] = states[state + lane, variable]
        call_compiled(address, evaluation, rows, constants, width)
        for lane in range(width):
            target = evaluation[TARGET, lane]
            stop = evaluation[STOP, lane] if endings & IS_STOP else 0.0
            if math.isnan(target + stop):
                return state
            space.kinds[state] = IS_TARGET if target else IS_STOP if stop else 0
            if not space.kinds[state] & endings or (state == 0 and not target):
                for rule in range(rules):
                    rate = evaluation[3 + rule, lane]
                    if not 0 <= rate < math.inf:
                        return state
                    if rate == 0:
                        continue
                    if count == len(space.kinds) or moves == len(space.rates):
                        return _FULL
                    for variable in range(len(rows)):
                        states[count, variable] = states[state, variable]
                    for update in range(first_updates[rule], first_updates[rule + 1]):
                        value = evaluation[3 + rules + update, lane]
                        if not (abs(value) <= LARGEST and value == math.floor(value)):
                            return state
                        states[count, changed[update]] = value
                    space.targets[moves], space.rates[moves] = _number(states, table, count), rate
                    count += space.targets[moves] == count
                    moves += 1
                if moves == space.firsts[state]:
                    return state
            state += 1
            space.firsts[state] = moves
    size[0] = count
    return _DONE
