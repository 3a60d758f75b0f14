"""The modules' commands, synchronised into one list of moves."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from rare_sim.models.markov.expressions import Tree, combined, joined
from rare_sim.models.markov.formats.assignments import Pending
from rare_sim.models.markov.formats.names import Names
from rare_sim.models.markov.formats.network import Bindings, Command, Module, Network
from rare_sim.models.validation.section import Invalid

MOST_RULES = 5000
_MOST_PAIRS = 200_000
_MOST_MERGED = 64  # moves, since each nests an update deeper
_SUM_TOLERANCE = 1e-5  # PRISM's own


class Move(NamedTuple):
    place: str
    action: str
    when: Tree
    rate: Tree
    assignments: tuple[Pending, ...]
    pins: Mapping[str, float]  # the values that the guard demands of variables


_ByAction = dict[str, list[Move]]


class _TooMany(Invalid):
    def __init__(self, place: str) -> None:
        fault = f"the commands make over {MOST_RULES:,} transitions once they are synchronised"
        super().__init__(f"{place}: {fault}; let fewer modules choose in one step")


def conjuncts(condition: Tree) -> list[Tree]:
    """Conditions that all hold just if this one does."""
    found = []
    seen = set()
    waiting = [condition]
    while waiting:
        part = waiting.pop()
        if id(part) in seen:
            continue
        seen.add(id(part))
        if isinstance(part, tuple) and part[0] == "and":
            waiting += reversed(part[1:])
        else:
            found.append(part)
    return found


def pins(condition: Tree) -> dict[str, float]:
    """The values that the condition plainly demands of variables."""
    found = {}
    for part in conjuncts(condition):
        match part:
            case ("==", str(name), float(value)) | ("==", float(value), str(name)):
                found[name] = value
            case "not", str(name):
                found[name] = 0.0
            case str(name):
                found[name] = 1.0
    return found


def own_moves(module: Module, names: Names, is_discrete: bool) -> _ByAction:
    found: _ByAction = {}
    guards: dict[str, list[Tree]] = {action: [] for action in module.input_enabled}
    for command in module.commands:
        guard = names.value(command.guard, "bool", command.place, module.renaming)
        moves = _moves_of(command, guard, module.renaming, names, is_discrete)
        found.setdefault(command.action, []).extend(moves)
        if command.action in guards:
            guards[command.action].append(guard)
    for action, own in guards.items():
        is_idle = joined("not", combined("or", own))
        found.setdefault(action, []).append(Move("", action, is_idle, 1.0, (), {}))
    return found


def _moves_of(
    command: Command, guard: Tree, renaming: Bindings, names: Names, is_discrete: bool
) -> Iterator[Move]:
    place = command.place
    rates = [names.value(one.weight, "double", place, renaming) for one in command.branches]
    if is_discrete or command.rate is not None:
        total = joined("bounded", combined("+", rates), 1 - _SUM_TOLERANCE, 1 + _SUM_TOLERANCE)
        rate = 1.0 if command.rate is None else names.value(command.rate, "double", place)
        rates = [combined("*", [rate, _probability(weight, total)]) for weight in rates]
    pinned = pins(guard)
    for branch, rate in zip(command.branches, rates, strict=True):
        assignments = tuple(Pending(one, renaming, place) for one in branch.assignments)
        yield Move(place, command.action, guard, rate, assignments, pinned)


def _probability(weight: Tree, total: Tree) -> Tree:
    if weight == total:
        return 1.0
    return weight if total == 1 else joined("/", weight, total)


def synchronised(network: Network, modules: list[_ByAction]) -> list[Move]:
    """Where every combination would be too many, a module's exclusive moves count as one."""
    live = [
        {action: [x for x in moves if x.when != 0 and x.rate != 0] for action, moves in own.items()}
        for own in modules
    ]
    try:
        return _combinations(network, live)
    except _TooMany:
        merged = [{key: _merged(moves) if key else moves for key, moves in x.items()} for x in live]
        return _combinations(network, merged)


def _combinations(network: Network, modules: list[_ByAction]) -> list[Move]:
    moves = [move for own in modules for move in own.get("", [])]
    for action, takers in network.joint:
        joint = [Move("", action, 1.0, 1.0, (), {})]
        for number, own_action in takers.items():
            theirs = modules[number].get(own_action, [])
            if len(joint) * len(theirs) > _MOST_PAIRS:
                raise _TooMany(theirs[0].place)
            pairs = (pair for pair in itertools.product(joint, theirs) if _may_meet(*pair))
            joint = [_together(*pair) for pair in itertools.islice(pairs, MOST_RULES + 1)]
            if joint and len(moves) + len(joint) > MOST_RULES:
                raise _TooMany(theirs[0].place or joint[0].place)
        moves += joint
    if len(moves) > MOST_RULES:
        raise _TooMany(moves[-1].place)
    return moves


def _may_meet(one: Move, other: Move) -> bool:
    """False if their guards plainly rule each other out."""
    return all(one.pins.get(name, value) == value for name, value in other.pins.items())


def _together(one: Move, other: Move) -> Move:
    """Two synchronised moves as one, whose rate is the product of theirs."""
    place = one.place or other.place
    if one.place and other.place:
        place = f"{one.place} with {other.place.rpartition(', ')[2]}"
    return Move(
        place,
        one.action,
        combined("and", [one.when, other.when]),
        combined("*", [one.rate, other.rate]),
        one.assignments + other.assignments,
        {**one.pins, **other.pins},
    )


def _merged(moves: list[Move]) -> list[Move]:
    """Fewer moves that do the same. One without a place is idle, and meets no other."""
    if len(moves) ** 2 > _MOST_PAIRS:
        return moves
    groups: list[list[Move]] = []
    for move in moves:
        for group in groups:
            is_exclusive = not move.place or not any(_may_meet(move, other) for other in group)
            if is_exclusive and len(group) < _MOST_MERGED:
                group.append(move)
                break
        else:
            groups.append([move])
    return list(map(_as_one, groups))


def _as_one(group: list[Move]) -> Move:
    """Of moves that are never enabled together."""
    first = group[0]
    if len(group) == 1:
        return first
    rate = first.rate
    if any(move.rate != rate for move in group):
        rate = combined("+", [joined("if", move.when, move.rate, 0.0) for move in group])
    when = combined("or", [move.when for move in group])
    assignments = tuple(
        one._replace(when=move.when, group=group) for move in group for one in move.assignments
    )
    return Move(first.place, first.action, when, rate, assignments, {})
