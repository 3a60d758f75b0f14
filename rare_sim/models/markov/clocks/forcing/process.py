"""The forcing kernel as a process. To the splitting engine, a root is one path that earns."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from rare_sim.models.markov.clocks.circuit import new_worklist
from rare_sim.models.markov.clocks.faults import fault_of
from rare_sim.models.markov.clocks.forcing import kernel
from rare_sim.models.markov.clocks.forcing.cells import AXIS
from rare_sim.models.markov.clocks.forcing.haste import BINS, CLIMB
from rare_sim.models.markov.clocks.forcing.records import (
    BRANCH,
    DEMAND,
    SLOT,
    TOTALS,
    Plan,
    Workspace,
)
from rare_sim.models.markov.clocks.process import traits_of
from rare_sim.models.markov.clocks.simulator import Simulator
from rare_sim.sampling.splitting.process import Driver, Traits
from rare_sim.sampling.splitting.restart import Memory

_STEPS = 1024


@dataclass(frozen=True)
class ForcingProcess:
    simulator: Simulator
    plan: Plan
    steps: int = _STEPS

    @functools.cached_property
    def traits(self) -> Traits:
        return replace(traits_of(self.simulator), steps=self.steps)

    def driver(self, stream: np.random.SeedSequence, roots: int) -> Driver:
        def refill(memory: Memory) -> Workspace:
            workspace: Workspace = memory.workspace or self._workspace(memory)
            if memory.counters["faults"][0]:
                raise fault_of(self.simulator, workspace.run)
            return workspace

        return Driver(kernel.LOOP, self.plan, refill)

    def _workspace(self, memory: Memory) -> Workspace:
        run = self.simulator.simulation(memory.states[:, 0], factors=np.empty(0))
        ranks = len(self.plan.probes)
        depths = ranks if len(self.plan.axes) == 1 else 2 * ranks
        depths += len(self.plan.period_ends) - 1  # for twins
        return Workspace(
            run=run,
            branches=np.zeros(depths, BRANCH),
            saved=np.empty((depths, len(run.words))),
            ignored=new_worklist(len(run.clocks)),
            credits=np.zeros(depths),
            totals=np.zeros(1, TOTALS),
            slots=np.zeros(len(self.plan.weights), SLOT),
            climbs=np.zeros(len(self.plan.haste), CLIMB),
            demands=np.zeros((ranks, len(self.plan.is_redrawn)), DEMAND),
        )


def unforced(simulator: Simulator) -> ForcingProcess:
    """Plain paths, one step at a time. Unlike a `ClockProcess`, it compiles no second kernel."""
    plan = Plan(
        axes=np.zeros(0, AXIS),
        period_ends=np.array([math.inf]),
        weights=np.array([math.inf]),
        haste=np.ones(BINS),
        time_unit=1.0,
        probes=np.zeros((1, 1)),
        group_firsts=np.zeros(1, np.int64),
        is_redrawn=np.zeros(0, bool),
    )
    return ForcingProcess(simulator, plan, steps=1)
