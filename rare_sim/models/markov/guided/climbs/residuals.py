"""How far a value function is from harmonic, on stretches of recorded paths.

In a state x the *residual* is log E h(next) − log h(x). A climb's log weight is the sum of its
residuals, less its discounts for marks, plus log h at its start less log h at its end.
"""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.guided.climbs.table import (
    Neighbours,
    Single,
    Table,
    bounded_exp,
    choose,
    evaluate,
    find_changes,
    find_neighbours,
    neighbours_of,
    next_form,
    ramp,
    ramp_slope,
    shift_of,
    table_of,
)
from rare_sim.models.markov.guided.climbs.value_function import RAMPS, ValueFunction
from rare_sim.models.markov.guided.excursions import WIDTH, Excursions
from rare_sim.models.markov.step.neighbours import neighbours_code
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.streams import STRIDE, logarithm

_LEAST_TOTAL = 1e-12  # where every transition would end the path


class Stretches(NamedTuple):
    """Stretches of paths to one goal."""

    goal: float
    states: Any  # by stretch, variable and step
    steps: Integers


class _Block(NamedTuple):
    """A stretch for each lane, and the results. Each array's last axis is the lane."""

    rows: Floats  # the states at one step
    is_due: Floats  # 0 if the stretch has ended before that step
    totals: Floats  # E h(next) / h(here)
    probabilities: Floats  # of the transitions, under the tilt
    by_forms: Any  # the gradient of the residual, by ramp
    chances: Any  # one row of the probabilities, in single precision
    parts: Any  # what one transition adds to one row of `by_forms`
    sums: Floats  # of the residuals; the others are its gradients, if they are wanted
    by_slopes: Any
    by_heights: Any
    by_linear: Any


def residuals(excursions: Excursions, value: ValueFunction, stretches: Stretches) -> Floats:
    """Their sum in each stretch."""
    blocks = _blocks(excursions, value, stretches, has_gradients=False)
    return np.concatenate([block.sums for block in blocks])[: len(stretches.steps)]


def residual_gradients(excursions: Excursions, value: ValueFunction, stretches: Stretches) -> Any:
    """Of the `residuals`: a row for each of the value function's parameters."""
    parts = []
    for block in _blocks(excursions, value, stretches, has_gradients=True):
        block.by_slopes[-2] = stretches.goal * block.by_slopes[-1]
        by_slopes = block.by_slopes.reshape(-1, WIDTH)
        parts.append(np.vstack([by_slopes, block.by_heights, block.by_linear]))
    return np.hstack(parts)[:, : len(stretches.steps)]


def _blocks(
    excursions: Excursions, value: ValueFunction, stretches: Stretches, has_gradients: bool
) -> list[_Block]:
    code = neighbours_code(excursions.chain.structure)
    neighbours = neighbours_of(excursions, code)
    table = table_of(value, stretches.goal)
    features = len(value.linear) if has_gradients else 0
    blocks = []
    for first in range(0, len(stretches.steps), WIDTH):
        block = _Block(
            rows=np.zeros((len(value.origin), STRIDE)),
            is_due=np.zeros(WIDTH),
            totals=np.zeros(WIDTH),
            probabilities=np.zeros((excursions.change.transitions, WIDTH)),
            by_forms=np.zeros((RAMPS, WIDTH), Single),
            chances=np.zeros(WIDTH, Single),
            parts=np.zeros(WIDTH, Single),
            sums=np.zeros(WIDTH),
            by_slopes=np.zeros((features, RAMPS, WIDTH), Single),
            by_heights=np.zeros((RAMPS, WIDTH), Single),
            by_linear=np.zeros((features, WIDTH), Single),
        )
        own = slice(first, first + WIDTH)
        _add_up(table, neighbours, stretches.states[own], stretches.steps[own], block)
        blocks.append(block)
    return blocks


@kernel
def _add_up(
    tables: Table, neighbours: Neighbours, states: Any, steps: Integers, block: _Block
) -> None:
    table = tables[0]
    for step in range(states.shape[2]):
        for lane in range(len(steps)):
            block.is_due[lane] = step < steps[lane]
            if step < steps[lane]:
                for variable in range(table.variables):
                    block.rows[variable, lane] = states[lane, variable, step]
        evaluate(table, block.rows)
        find_neighbours(neighbours, block.rows, WIDTH)
        _add_residuals(table, neighbours, block)
        if len(block.by_linear):
            _add_gradients(table, neighbours, block)


@inlined
def _add_residuals(table: Table, neighbours: Neighbours, block: _Block) -> None:
    """It also sets the block's `probabilities`."""
    tilted_total = block.totals
    for lane in range(WIDTH):
        tilted_total[lane] = _LEAST_TOTAL
    for transition in range(len(block.probabilities)):
        choose(table, neighbours, transition)
        find_changes(table)
        rates = neighbours.fields[transition]
        tilted = block.probabilities[transition]
        for lane in range(WIDTH):
            tilted[lane] = rates[lane] * bounded_exp(float(table.changes[lane]))
        for lane in range(WIDTH):
            tilted_total[lane] += tilted[lane]
    for tilted in block.probabilities:
        for lane in range(WIDTH):
            tilted[lane] = tilted[lane] / tilted_total[lane] if block.is_due[lane] else 0.0
    for lane in range(WIDTH):
        residual = logarithm(tilted_total[lane])
        block.sums[lane] += residual if block.is_due[lane] else 0.0


@inlined
def _add_gradients(table: Table, neighbours: Neighbours, block: _Block) -> None:
    """A residual's is the tilted mean of that of log h in the next state, less that in this one."""
    chance = block.chances
    part = block.parts
    for index in range(RAMPS):
        height = table.heights[index]
        for lane in range(WIDTH):
            is_due = Single(block.is_due[lane])
            block.by_heights[index, lane] -= is_due * ramp(table.forms[index, lane])
            block.by_forms[index, lane] = -is_due * height * ramp_slope(table.forms[index, lane])
    for transition in range(len(block.probabilities)):
        choose(table, neighbours, transition)
        for lane in range(WIDTH):
            chance[lane] = block.probabilities[transition, lane]
        for update in range(table.updates):
            _add_products(block.by_linear[table.moved[update]], chance, table.moves[update])
        for index in range(RAMPS):
            shift = shift_of(table, index)
            height = table.heights[index]
            for lane in range(WIDTH):
                form = next_form(table, shift, lane)
                block.by_heights[index, lane] += chance[lane] * ramp(form)
                part[lane] = chance[lane] * height * ramp_slope(form)
            for lane in range(WIDTH):
                block.by_forms[index, lane] += part[lane]
            for update in range(table.updates):
                by_slope = block.by_slopes[table.moved[update], index]
                _add_products(by_slope, part, table.moves[update])
    for index in range(RAMPS):
        by_form = block.by_forms[index]
        for variable in range(table.variables):
            _add_products(block.by_slopes[variable, index], by_form, table.distances[variable])
        for lane in range(WIDTH):
            block.by_slopes[-1, index, lane] += by_form[lane]


@inlined
def _add_products(sums: Any, lefts: Any, rights: Any) -> None:
    for lane in range(WIDTH):
        sums[lane] += lefts[lane] * rights[lane]
