"""Rates that vary with time, as programs that give their range over a stretch of time."""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.clocks.graph import Graph
from rare_sim.models.markov.clocks.operations import CODES, MIRRORED, Interval, enclose, may_switch
from rare_sim.models.markov.expressions import TIME, Tree, mentions, nodes
from rare_sim.numerics.arrays import Flags, Floats
from rare_sim.numerics.jit import called, inlined, kernel

# Besides operators, whose operands are earlier steps, a step can load the time or a node.
_LOAD_TIME, _LOAD_NODE = range(100, 102)
STEP = np.dtype([(name, np.uint32) for name in ("code", "first", "second", "third")])


class Program(NamedTuple):
    """Some steps, of which the last gives the value, and the nodes that they load."""

    steps: range
    inputs: list[int]


class Programs:
    """Collects the steps of many programs. What does not vary with time is left to the graph."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._steps: list[tuple[int, ...]] = []

    def add(self, tree: Tree) -> Program:
        first = len(self._steps)
        places: dict[Tree, int] = {TIME: self._emit(_LOAD_TIME)}
        inputs = []
        for node in nodes(tree, is_known=lambda part: not mentions(part, TIME)):
            for operand in node[1:]:
                if operand not in places:
                    inputs.append(self._graph.node(operand))
                    places[operand] = self._emit(_LOAD_NODE, inputs[-1])
            places[node] = self._operation(node[0], [places[operand] for operand in node[1:]])
        return Program(range(first, places[tree] + 1), inputs)

    def table(self) -> Any:
        return np.array(self._steps, STEP)

    def _operation(self, operator: str, operands: list[int]) -> int:
        if operator in MIRRORED:
            return self._operation(MIRRORED[operator], operands[::-1])
        if operator in ("if", "bounded"):
            return self._emit(CODES[operator], *operands)
        if len(operands) == 1:
            is_chain_of_one = operator in ("and", "or", "+", "*")
            return operands[0] if is_chain_of_one else self._emit(CODES[operator], *operands * 2)
        place = operands[0]
        for operand in operands[1:]:
            place = self._emit(CODES[operator], place, operand)
        return place

    def _emit(self, code: int, first: int = 0, second: int = 0, third: int = 0) -> int:
        self._steps.append((code, first, second, third))
        return len(self._steps) - 1


@called
def range_of(
    steps: Any, first: int, end: int, values: Floats, times: Interval, ranges: Floats
) -> Interval:
    """What a program can give at these times. `ranges` gets a row for each of its steps."""
    found = times
    for place in range(first, end):
        step = steps[place]
        if step.code == _LOAD_TIME:
            found = times
        elif step.code == _LOAD_NODE:
            found = values[step.first], values[step.first]
        else:
            operands = _row(ranges, step.first), _row(ranges, step.second), _row(ranges, step.third)
            found = enclose(step.code, operands[0], operands[1], operands[2])
        ranges[place, 0] = found[0]
        ranges[place, 1] = found[1]
    return found


@inlined
def _row(ranges: Floats, place: int) -> Interval:
    return ranges[place, 0], ranges[place, 1]


@kernel
def find_ranges(steps: Any, values: Floats, times: Floats, ranges: Floats, switches: Flags) -> None:
    """For each row of two times: every step's range, and whether any may jump or kink there."""
    for row in range(len(times)):
        range_of(steps, 0, len(steps), values, _row(times, row), ranges[row])
        switches[row] = False
        for step in steps:
            if step.code < _LOAD_TIME:
                first = _row(ranges[row], step.first)
                switches[row] |= may_switch(step.code, first, _row(ranges[row], step.second))
