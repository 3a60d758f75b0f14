"""For kernels: a value function in the lanes' states, and in the states that can come next.

Every loop runs over all the lanes of one record, so that LLVM vectorises it without any checks.
"""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.guided.climbs.value_function import RAMPS, ValueFunction
from rare_sim.models.markov.guided.excursions import WIDTH, Excursions
from rare_sim.models.markov.vectors import Compiled
from rare_sim.numerics.arrays import Floats, Integers, private_zeros
from rare_sim.numerics.jit import call_address, inlined

MOST_VARIABLES = 16
# Single precision doubles the speed, and its errors only change the law that paths are drawn from.
Single = np.float32
Table = Any  # a record of this layout, or an array of one
_LAYOUT = np.dtype(
    [
        ("distances", Single, (MOST_VARIABLES, WIDTH)),  # from the origin
        ("forms", Single, (RAMPS + 1, WIDTH)),  # and a spare row
        ("ramps", Single, WIDTH),  # their sum
        ("logs", float, WIDTH),  # of the value
        ("moves", Single, (MOST_VARIABLES, WIDTH)),  # by update of the chosen transition
        ("changes", Single, WIDTH),  # that it makes to the logs
        ("slopes", Single, (RAMPS, MOST_VARIABLES)),
        ("offsets", Single, RAMPS),
        ("heights", Single, RAMPS),
        ("linear", Single, MOST_VARIABLES),
        ("origin", float, MOST_VARIABLES),
        ("moved", np.int64, MOST_VARIABLES),  # the variable of each of those updates
        ("updates", np.int64),
        ("variables", np.int64),
        ("constant", float),
    ]
)
_SPARE = RAMPS
_GROUP = 4  # variables that are added to a form in one pass
_WIDEST_LOG = 24.0
_SQUARINGS = 5


class Neighbours(NamedTuple):
    """The transitions from the lanes' states."""

    address: int  # of the `neighbours_code`, which reads the settings and fills the fields
    settings: Floats
    fields: Floats
    firsts: Integers  # see `chain.Changes`, as for the next
    variables: Integers


def neighbours_of(excursions: Excursions, code: Compiled) -> Neighbours:
    """`code` is the chain's `neighbours_code`, which the caller must keep."""
    chain = excursions.chain
    settings = np.append(excursions.constants, excursions.regeneration)
    return Neighbours(code.address, settings, chain.blank_evaluation(), *chain.changes)


def table_of(value: ValueFunction, goal: float, log_unit: float = 0.0) -> Table:
    """The function at this goal, in this unit. Kernels write to it, so each run needs its own."""
    variables = len(value.origin)
    tables = private_zeros(1, _LAYOUT)
    table = tables[0]
    table["variables"] = variables
    table["origin"][:variables] = value.origin
    table["slopes"][:, :variables] = value.slopes[:variables].T
    table["offsets"] = goal * value.slopes[-2] + value.slopes[-1]
    table["heights"] = value.heights
    table["linear"][:variables] = value.linear[:variables]
    table["constant"] = goal * value.linear[-2] + value.linear[-1] - log_unit
    return tables


@inlined
def ramp_slope(form: Single) -> Single:
    positive = form if form > Single(0) else Single(0)
    return positive if positive < Single(1) else Single(1)


@inlined
def ramp(form: Single) -> Single:
    """0 up to 0, then a parabola up to 1, and from there a line."""
    slope = ramp_slope(form)
    return slope * (form - Single(0.5) * slope)


@inlined
def bounded_exp(log: float) -> float:
    """The exponential, in a form that vectorises. It stays between 1e-11 and 1e11."""
    log = log if log < _WIDEST_LOG else _WIDEST_LOG
    x = (log if log > -_WIDEST_LOG else -_WIDEST_LOG) / 2**_SQUARINGS
    power: float = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))
    for _ in range(_SQUARINGS):
        power *= power
    return power


@inlined
def evaluate(table: Table, rows: Floats) -> None:
    """Set the table's `logs`, and what they are made of, for the states in the `rows`."""
    for lane in range(WIDTH):
        table.logs[lane] = table.constant
        table.ramps[lane] = 0
    for variable in range(table.variables):
        origin = table.origin[variable]
        linear = table.linear[variable]
        for lane in range(WIDTH):
            distance = rows[variable, lane] - origin
            table.distances[variable, lane] = distance
            table.logs[lane] += linear * distance
    for index in range(RAMPS):
        _add_ramp(table, index)
    for lane in range(WIDTH):
        table.logs[lane] += table.ramps[lane]


@inlined
def _add_ramp(table: Table, index: int) -> None:
    offset = table.offsets[index]
    height = table.heights[index]
    for lane in range(WIDTH):
        table.forms[_SPARE, lane] = offset
    for first in range(0, table.variables, _GROUP):  # unused variables have the slope 0
        slope_0 = table.slopes[index, first]
        slope_1 = table.slopes[index, first + 1]
        slope_2 = table.slopes[index, first + 2]
        slope_3 = table.slopes[index, first + 3]
        for lane in range(WIDTH):
            form = table.forms[_SPARE, lane] + slope_0 * table.distances[first, lane]
            form += slope_1 * table.distances[first + 1, lane]
            form += slope_2 * table.distances[first + 2, lane]
            table.forms[_SPARE, lane] = form + slope_3 * table.distances[first + 3, lane]
    for lane in range(WIDTH):
        table.forms[index, lane] = table.forms[_SPARE, lane]
        table.ramps[lane] += height * ramp(table.forms[_SPARE, lane])


@inlined
def find_neighbours(neighbours: Neighbours, rows: Floats, width: int) -> None:
    call_address(neighbours.address, neighbours.fields, rows, neighbours.settings, width)


@inlined
def choose(table: Table, neighbours: Neighbours, transition: int) -> None:
    """Make this the transition whose updates the table holds."""
    first = neighbours.firsts[transition]
    table.updates = neighbours.firsts[transition + 1] - first
    for lane in range(WIDTH):  # `next_form` reads two updates in any case
        table.moves[0, lane] = 0
        table.moves[1, lane] = 0
    for update in range(table.updates):
        table.moved[update] = neighbours.variables[first + update]
        moves = neighbours.fields[len(neighbours.firsts) - 1 + first + update]
        for lane in range(WIDTH):
            table.moves[update, lane] = moves[lane]


class Shift(NamedTuple):
    """How the chosen transition changes one linear form."""

    row: int  # of the `forms`, which holds the form after all updates but the first two
    first_slope: Single
    second_slope: Single


@inlined
def shift_of(table: Table, index: int) -> Shift:
    """Few transitions have more than two updates, so only those take a pass of their own."""
    row = index
    for update in range(2, table.updates):
        slope = table.slopes[index, table.moved[update]]
        for lane in range(WIDTH):
            table.forms[_SPARE, lane] = table.forms[row, lane] + slope * table.moves[update, lane]
        row = _SPARE
    return Shift(row, table.slopes[index, table.moved[0]], table.slopes[index, table.moved[1]])


@inlined
def next_form(table: Table, shift: Shift, lane: int) -> Single:
    form = table.forms[np.uint64(shift.row), lane] + shift.first_slope * table.moves[0, lane]
    return Single(form + shift.second_slope * table.moves[1, lane])


@inlined
def find_changes(table: Table) -> None:
    """Set the `changes` of the chosen transition."""
    for lane in range(WIDTH):
        table.changes[lane] = -table.ramps[lane]
    for update in range(table.updates):
        linear = table.linear[table.moved[update]]
        for lane in range(WIDTH):
            table.changes[lane] += linear * table.moves[update, lane]
    for index in range(RAMPS):
        shift = shift_of(table, index)
        height = table.heights[index]
        for lane in range(WIDTH):
            table.changes[lane] += height * ramp(next_form(table, shift, lane))
