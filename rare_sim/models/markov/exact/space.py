"""The reachable states, found breadth first in compiled code.

A search with a `depth` goes on only from states whose likeliest path has a chance above
exp(−depth). The states just beyond are *cut*.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.chain import (
    FIRST_RATE,
    REWARD,
    STOP,
    TARGET,
    Chain,
    evaluation_code,
)
from rare_sim.models.markov.expressions import LARGEST
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import call_address, inlined, kernel
from rare_sim.sampling.streams import LANES, STRIDE
from rare_sim.solvers.subchain import Moves

IS_TARGET = 1
IS_STOP = 2
IS_CUT = 4
_DONE, _FULL, _FAULTY = range(3)
_FIRST_ROOM = 2**12
_MOVES_PER_STATE = 16
_MOST_VALUES = 2**27
_LEAST_COST = 1e-3  # of a move, so that a path of certain moves ends too
_GOLDEN_RATIO = 0x9E3779B97F4A7C15  # in 64 bits, for multiplicative hashing
_NEIGHBOURS = 16  # slots, which fill a line of the cache
_PROGRESS = np.dtype([(name, np.int64) for name in ("found", "done", "moves", "hashed")])


class Space(NamedTuple):
    """State 0 is the start."""

    states: Any  # a row of variables for each
    kinds: Any  # sums of IS_TARGET, IS_STOP and IS_CUT
    rewards: Floats
    anchors: Any  # the state halfway along the likeliest path to each
    moves: Moves


class _Search(NamedTuple):
    """A state's hash is the sum of its variables times `factors`, so a move changes few terms."""

    address: int  # of the compiled evaluation
    evaluation: Floats
    rows: Floats
    constants: Floats
    first_updates: Integers
    changed: Integers
    factors: Integers
    widest: int  # the variable with the most values so far
    endings: int
    is_discrete: bool
    depth: float
    decay: float  # a rate that competes with every move, since time is limited


class _Found(NamedTuple):
    """A space under construction, with room to spare."""

    space: Space
    hashes: Integers
    costs: Floats  # −log of the probability of the likeliest known path to each state


def explore(
    chain: Chain, endings: int, most_states: int, depth: float = math.inf, starts: Any = None
) -> Space | None:
    """The reachable states, or None if too many. Those of the kinds `endings` have no moves.

    Rows of `starts` take the place of the chain's own start, as the first states.
    """
    size = len(chain.start)
    code = evaluation_code(chain.structure)
    rules = len(chain.structure.rules)
    most_states = min(most_states, _MOST_VALUES // size) + rules
    search = _Search(
        address=code.address,
        evaluation=chain.blank_evaluation(),
        rows=np.zeros((size, STRIDE)),
        constants=chain.constants,
        first_updates=chain.changes.firsts,
        changed=chain.changes.variables,
        factors=np.random.default_rng(0).integers(-(2**63), 2**63, size) | 1,
        widest=0,
        endings=endings,
        is_discrete=chain.structure.is_discrete,
        depth=float(depth),
        decay=1 / chain.horizon if chain.horizon else 0.0,
    )
    found = _starts_alone([chain.start] if starts is None else starts, search.factors)
    progresses = np.zeros(1, _PROGRESS)
    progress = progresses[0]
    progress["found"] = len(found.hashes)
    room = max(_FIRST_ROOM // 4, len(found.hashes))
    table = np.zeros(0, np.int32)
    # A start that is a stop has not ended, so a path that comes back to it finds a copy.
    is_copied = endings & IS_STOP and chain.evaluate(chain.start[:, None]).conditions[STOP, 0]
    while True:
        if progress["found"] + rules >= len(found.hashes):
            if room >= most_states:
                return None
            room = min(4 * room + rules, most_states)
            found = _with_room_for_states(found, room + 1)
            table = np.zeros(2 ** (int(1.5 * room).bit_length()), np.int32)
            sample = found.space.states[: progress["found"] : progress["found"] // 256 + 1]
            search = search._replace(widest=int(np.ptp(sample, axis=0).argmax()))
            progress["hashed"] = 1 if is_copied else 0
        if progress["moves"] + rules >= len(found.space.moves.rates):
            if progress["moves"] >= _MOVES_PER_STATE * most_states:
                return None
            found = _with_room_for_moves(found, 4 * (progress["moves"] + rules + _FIRST_ROOM))
        outcome = _explore(search, found.space, found.hashes, found.costs, table, progresses)
        if outcome == _FAULTY:
            state = found.space.states[progress["done"]].astype(float)
            raise chain.fault(state, (TARGET, STOP, REWARD))
        if outcome == _DONE:
            return _filled_part(found.space, progress["found"], progress["moves"])


def _starts_alone(starts: Any, hash_factors: Integers) -> _Found:
    states = np.array(starts, np.int32)
    space = Space(
        states=states,
        kinds=np.zeros(1, np.int8),
        rewards=np.zeros(1),
        anchors=np.zeros(1, np.int32),
        moves=Moves(firsts=np.zeros(1, np.int64), targets=np.zeros(0, np.int32), rates=np.zeros(0)),
    )
    return _Found(space, hashes=states @ hash_factors, costs=np.zeros(len(states)))


def _with_room_for_states(found: _Found, room: int) -> _Found:
    space = found.space
    larger = Space(
        states=_enlarged(space.states, room),
        kinds=_enlarged(space.kinds, room),
        rewards=_enlarged(space.rewards, room),
        anchors=_enlarged(space.anchors, room),
        moves=space.moves._replace(firsts=_enlarged(space.moves.firsts, room)),
    )
    return _Found(larger, _enlarged(found.hashes, room), _enlarged(found.costs, room))


def _with_room_for_moves(found: _Found, room: int) -> _Found:
    moves = found.space.moves
    larger = Moves(moves.firsts, _enlarged(moves.targets, room), _enlarged(moves.rates, room))
    return found._replace(space=found.space._replace(moves=larger))


def _filled_part(space: Space, states: int, moves: int) -> Space:
    return Space(
        states=space.states[:states],
        kinds=space.kinds[:states],
        rewards=space.rewards[:states],
        anchors=space.anchors[:states],
        moves=Moves(
            firsts=space.moves.firsts[: states + 1],
            targets=space.moves.targets[:moves],
            rates=space.moves.rates[:moves],
        ),
    )


def _enlarged(array: Any, length: int) -> Any:
    larger = np.empty((length, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


@inlined
def _number(search: _Search, states: Any, hashes: Integers, table: Any, state: int) -> int:
    """The number of an equal state that the table has; or else this one's, which joins it.

    Most of the time is waiting for memory. So states that are close along the widest variable try
    neighbouring slots, and a slot keeps a part of the hash in the bits above the number.
    """
    own_hash = hashes[np.uint64(state)]
    offset = states[np.uint64(state), np.uint64(search.widest)] % _NEIGHBOURS
    key = np.uint64(own_hash - offset * search.factors[np.uint64(search.widest)])
    key = (key ^ key >> np.uint64(32)) * np.uint64(_GOLDEN_RATIO)
    slot = np.int64(key >> np.uint64(32)) + offset
    step = np.int64(key >> np.uint64(8)) | 1
    mask = len(table) - 1
    tag = own_hash >> 32 & ~mask
    while True:
        slot = (slot + step) & mask
        entry = table[np.uint64(slot)]
        if not entry:
            table[np.uint64(slot)] = tag | (state + 1)
            return state
        if entry & ~mask == tag:
            known = np.uint32((entry & mask) - 1)
            differences = 0
            for variable in range(states.shape[1]):
                differences |= states[known, variable] ^ states[np.uint64(state), variable]
            if not differences:
                return np.int64(known)  # type: ignore[return-value]


@kernel
def _explore(
    search: _Search, space: Space, hashes: Integers, costs: Floats, table: Any, progresses: Any
) -> int:
    """Goes on until it is `_DONE`, an array is `_FULL`, or the next state is `_FAULTY`.

    Indices are unsigned so that the compiled loop need not allow for negative ones.
    """
    states = space.states
    moves = space.moves
    progress = progresses[0]
    evaluation = search.evaluation
    rules = len(search.first_updates) - 1
    is_limited = search.depth < math.inf
    for state in range(progress.hashed, progress.found):
        _number(search, states, hashes, table, state)
    while progress.done < progress.found:
        width = min(progress.found - progress.done, LANES)
        for lane in range(width):
            for variable in range(len(search.rows)):
                search.rows[variable, lane] = states[progress.done + lane, variable]
        call_address(search.address, evaluation, search.rows, search.constants, width)
        for lane in range(width):
            state = progress.done
            new = progress.found
            move = progress.moves
            progress.hashed = new
            if new + rules >= len(states) or move + rules >= len(moves.rates):
                return _FULL
            target = evaluation[TARGET, lane]
            stop = evaluation[STOP, lane]
            kind = IS_TARGET if target != 0 else 0
            if stop != 0 and state > 0:
                kind |= IS_STOP
            if not kind & search.endings and is_limited and costs[state] > search.depth:
                kind = IS_CUT
            is_open = not kind & (search.endings | IS_CUT)
            open_rules = rules if is_open else 0
            total = 0.0
            space.kinds[state] = kind
            space.rewards[state] = 0.0
            if is_open:
                space.rewards[state] = evaluation[REWARD, lane]
            for rule in range(open_rules):
                rate = evaluation[FIRST_RATE + rule, lane]
                total += rate if rate >= 0 else math.nan
            if math.isnan(target + stop + space.rewards[state]) or (
                is_open and not 0 < total < math.inf
            ):
                return _FAULTY
            for rule in range(open_rules):
                rate = evaluation[FIRST_RATE + rule, lane]
                if not rate:
                    continue
                key = hashes[state]
                for variable in range(len(search.rows)):
                    states[np.uint64(new), variable] = states[np.uint64(state), variable]
                for update in range(search.first_updates[rule], search.first_updates[rule + 1]):
                    value = evaluation[np.uint64(FIRST_RATE + rules + update), lane]
                    if not (abs(value) <= LARGEST and value == math.floor(value)):
                        return _FAULTY
                    changed = np.uint64(search.changed[np.uint64(update)])
                    key += search.factors[changed] * (int(value) - states[np.uint64(new), changed])
                    states[np.uint64(new), changed] = value
                hashes[new] = key
                number = _number(search, states, hashes, table, new)
                rate /= total if search.is_discrete else 1.0
                if move > progress.moves and moves.targets[move - 1] == number:  # a like command
                    move -= 1
                    rate += moves.rates[move]
                moves.targets[move] = number
                moves.rates[move] = rate
                move += 1
                if is_limited:
                    leaving = 1.0 if search.is_discrete else total
                    cost = costs[state] - math.log(rate / (leaving + search.decay)) + _LEAST_COST
                    if number == new or (number > state and cost < costs[number]):
                        costs[number] = cost
                        space.anchors[number] = space.anchors[state]
                        if 2 * cost <= search.depth:
                            space.anchors[number] = number
                if number == new:
                    new += 1
            progress.done = state + 1
            progress.found = new
            progress.moves = move
            moves.firsts[state + 1] = move
    return _DONE
