"""Chooses the axes of the cells.

A distance counts only as far as it is shorter than those that a plain run often has.
"""

import math
from typing import Any

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.markov.clocks.distances import Distances
from rare_sim.models.markov.clocks.forcing.ages import AGE_STEPS
from rare_sim.models.markov.clocks.forcing.cells import AXIS, MOST_AXES, MOST_STEPS, Cells
from rare_sim.models.markov.clocks.forcing.process import unforced
from rare_sim.models.markov.clocks.frames import framed_simulator
from rare_sim.models.markov.clocks.records import UNDER_WAY
from rare_sim.models.markov.clocks.simulator import Simulator
from rare_sim.models.markov.clocks.system import System
from rare_sim.models.markov.expressions import Tree, joined
from rare_sim.models.markov.queries import WITH_HORIZON
from rare_sim.numerics.arrays import Floats
from rare_sim.sampling.splitting.engine import MOST_ROOTS, Splitting
from rare_sim.sampling.streams import pilot_stream

_MOST_CELLS = 2**12
_REAL_STEPS = 32  # along a distance that is not a whole number
_SCORE_STEPS = 128
_DEPARTURE_STEPS = 2
_MOST_DEPARTURES = 4
_OFTEN = 0.1  # of the time
_SELDOM = 0.01
_SNAPSHOTS = 400
_FIRST_SNAPSHOTS = 100  # are enough if every node has seldom been below its start
_SNAPSHOT_GAPS = (1, 2, 4, 7, 13)  # events; they vary, so that no rhythm of the model hides states
_SHORT_PATH = 24  # events
_LENGTH_EFFORT = 2**12


def cells_of(system: System, found: Distances, ages: Tree | None = None) -> Cells:
    """The model's own score is an axis too, and so is the sum of any marked `ages`."""
    rising = {system.structure.score: _SCORE_STEPS, ages: AGE_STEPS}
    scores = {joined("-", 0.0, tree): steps for tree, steps in rising.items() if tree is not None}
    trees = [*found.parts, *scores, *found.departures]
    simulator = framed_simulator(system, trees)
    nodes = simulator.watched[: len(trees)]
    axes = np.zeros(len(trees), AXIS)
    axes["node"] = nodes
    axes["usual"] = np.nan_to_num(simulator.tables.start.values[nodes])
    surveyed = axes[len(found.parts) if _has_short_paths(simulator) else 0 :]
    if len(surveyed):
        surveyed["usual"] = _usual_values(simulator, surveyed["node"])
    axes["unit"] = 1.0

    parts, own, departures = np.split(axes, np.cumsum([len(found.parts), len(scores)]))
    at_start = simulator.tables.start.values[parts["node"]]
    parts["usual"] = np.maximum(parts["usual"], np.minimum(at_start, 1))
    parts["steps"] = np.where(parts["usual"] % 1, _REAL_STEPS, parts["usual"].clip(max=MOST_STEPS))
    parts["unit"] = parts["usual"] / parts["steps"].clip(1)
    own["steps"] = list(scores.values())
    # Variables that often leave their start say little by doing so.
    is_rare = departures["usual"] == simulator.tables.start.values[departures["node"]]
    is_rare &= is_rare.cumsum() <= _MOST_DEPARTURES
    departures["steps"] = is_rare * departures["usual"].clip(max=_DEPARTURE_STEPS)
    return Cells(simulator, _fitted(axes[axes["steps"] > 0][:MOST_AXES]))


def _fitted(axes: Any) -> Any:
    """With their strides, and coarse enough for a table of all cells."""
    if not len(axes):
        raise OutOfReach("guided finds no rare step to force on the way to the target")
    while math.prod((axes["steps"] + 1).tolist()) > _MOST_CELLS:
        longest = axes["steps"].argmax()
        steps = axes["steps"][longest] * 3 // 4
        axes["unit"][longest] *= axes["steps"][longest] / steps
        axes["steps"][longest] = steps
    axes["stride"] = np.cumprod([1, *(axes["steps"][:-1] + 1)])
    return axes


def _has_short_paths(simulator: Simulator) -> bool:
    """Before a horizon, a usual step may have to come unusually soon. Few are cheap to force."""
    if simulator.system.measure not in WITH_HORIZON:
        return False
    plain = Splitting(unforced(simulator))
    pilot = plain.pilot(pilot_stream(15), _LENGTH_EFFORT, patience=_LENGTH_EFFORT)
    return pilot is not None and pilot.tally.events <= _SHORT_PATH * pilot.tally.replications


def _usual_values(simulator: Simulator, nodes: Any) -> Floats:
    """For each node, its start value, or a lower one that a plain run is often at or below."""
    start: Floats = np.nan_to_num(simulator.tables.start.values[nodes])
    plain = Splitting(unforced(simulator)).start(pilot_stream(11), MOST_ROOTS)
    values = [start]
    durations = [0.0]
    for number in range(_SNAPSHOTS):
        gap = _SNAPSHOT_GAPS[number % len(_SNAPSHOT_GAPS)] * (1 + len(simulator.variables) // 64)
        run = plain.advance(plain.progress["spent"][()] + gap).memory.workspace.run
        path = run.path[0]
        until = min(run.agenda.dues.min(), simulator.goal.horizon - path["epoch"])
        if path["status"] == UNDER_WAY and until < math.inf:
            values.append(run.state.values[nodes])
            durations.append(until - path["now"])
        if number == _FIRST_SNAPSHOTS:
            times_below = np.array(durations) @ (np.array(values) < start)
            if times_below.max() < _SELDOM * sum(durations):
                return start
    order = np.argsort(values, axis=0)
    times_below = np.array(durations)[order].cumsum(axis=0)
    often = (times_below >= _OFTEN * times_below[-1]).argmax(axis=0)
    usual: Floats = np.fmin(np.sort(values, axis=0)[often, np.arange(len(nodes))], start)
    return usual
