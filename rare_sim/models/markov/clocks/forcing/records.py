"""What the kernel of `guided` reads and writes."""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.clocks.circuit import Worklist
from rare_sim.models.markov.clocks.records import (
    Simulation,
)
from rare_sim.numerics.arrays import Flags, Floats, Integers

BRANCH = np.dtype(
    [
        ("weight", np.float64),
        ("box", np.int64),  # the packed progress of its birth
        ("elder", np.int64),  # the depth of the last ancestor that is not its twin, or −1
        ("outer", np.int64),  # the depth of the last ancestor whose box is not within that, or −1
        ("is_away", np.int64),  # whether it has left its box
        ("rank", np.int64),
        ("slot", np.int64),  # of its birth
        ("climb", np.int64),  # the rank and the bin of its birth
        ("began", np.float64),  # the time at which its climb did
        ("earned", np.float64),  # with its own branches
        # Until its next event:
        ("period", np.int64),
        ("until", np.float64),  # the end of that period
        ("probe", np.float64),  # the next one's place among the groups' probes
        ("group", np.int64),
        ("outcomes", np.int64),  # of that event, which are still to be tried
        # The branches that it has still to start:
        ("waiting", np.int64),
        ("waiting_weight", np.float64),
        ("waiting_box", np.int64),
        ("waiting_slot", np.int64),
        ("waiting_climb", np.int64),
        ("moment", np.float64),
        ("clock", np.int64),  # NO_CLOCK for twins
        ("outcome", np.int64),
    ]
)
# A **slot** is a cell in one period of time. These are sums over the rises into it.
SLOT = np.dtype([(name, np.float64) for name in ("rises", "weight", "earned")])
# By rank and group, over the probes that found a rise: the branches that were called for.
DEMAND = np.dtype([(name, np.float64) for name in ("rises", "branches", "squares")])
TOTALS = np.dtype([("depth", np.int64), ("root_effort", np.int64), ("effort", np.int64)])


class Plan(NamedTuple):
    axes: Any
    period_ends: Floats
    weights: Floats  # by cell and period, that a branch born there should have
    haste: Floats  # by rank and bin of a climb's time, a factor on the number of branches
    time_unit: float  # of those bins
    probes: Floats  # by rank, the mean number between two events, summed up to each group
    group_firsts: Integers
    is_redrawn: Flags  # by group, whether a branch draws the rest of those clocks afresh


class Workspace(NamedTuple):
    run: Simulation
    branches: Any  # the running one's ancestors, from the root on
    saved: Floats  # their states
    ignored: Worklist  # for the clocks that a trial update touches
    credits: Floats  # by depth, the fraction of a branch that earlier rises have left over
    totals: Any
    slots: Any
    climbs: Any
    demands: Any
