"""Pilots that learn how many branches each slot deserves, and how many probes find them.

Each pilot measures the weight that rises into every slot that it reaches. The next one starts
branches there, and so sees one rank further. Once branches earn, a slot gets them in proportion to
the share of the answer that passes through it, and every slot that could matter keeps some.
"""

import math
from typing import NamedTuple

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.markov.clocks.distances import distances
from rare_sim.models.markov.clocks.forcing.ages import has_falling_hazard, with_ages
from rare_sim.models.markov.clocks.forcing.axes import cells_of
from rare_sim.models.markov.clocks.forcing.calendar import period_ends
from rare_sim.models.markov.clocks.forcing.cells import Cells
from rare_sim.models.markov.clocks.forcing.haste import BINS, CLIMB, fitted_factors
from rare_sim.models.markov.clocks.forcing.process import ForcingProcess
from rare_sim.models.markov.clocks.forcing.records import Plan
from rare_sim.models.markov.clocks.simulator import mean_delays
from rare_sim.models.markov.clocks.system import System
from rare_sim.numerics.arrays import Flags, Floats
from rare_sim.sampling.splitting.engine import Pilot, Splitting
from rare_sim.sampling.streams import pilot_stream

_EFFORT = 2**14
_EFFORT_FOR_A_SLOT = 200
_MOST_EFFORT = 2**25  # of all pilots
_PATIENCE = 2**21
_MOST_STALLS = 4
_REFINEMENTS = 3
_MEMORY = 0.5  # of the earlier pilots' counts
_DEFENSIVE_SHARE = 0.25
_BRANCH_EFFORT = 4.0  # times that of the roots
_BRANCHES_OF_A_PROBE = 1.5
_FEWEST_PROBES = 0.05  # of a group, between two events
_MOST_PROBES = 4  # of a group, unless it has more clocks
_FEWEST_BRANCHES = 2.0
_REFINING_EFFORT = 200  # times the effort × squared relative error, so 2% of sampling to 1%
_MOST_REFINING_EFFORT = 2**20
_MOST_REDRAWN = 64  # clocks of a group, that run at the start
_CHEAP = 500  # a cost at which marking ages would not repay its pilots
_AFFORDABLE = 10_000  # the same, where no delay is likelier to go on for being old
_HIDDEN_VARIANCE = 1.3  # which a pilot without marked ages is likely to have missed
_NEGLIGIBLE = 1e-4  # of the answer


class _Learned(NamedTuple):
    splitting: Splitting[ForcingProcess]
    cost: float  # effort × squared relative error, in the last pilot
    recoveries: list[int]  # the groups that never lead towards the rare event


def learned_forcing(system: System) -> Splitting[ForcingProcess]:
    if system.measure == "not_within":
        raise OutOfReach("guided leads paths to the target, so it does not serve not_within")
    found = system.kept(distances)
    plain = _learned(cells_of(system, found))
    enough = _CHEAP if has_falling_hazard(system, plain.recoveries) else _AFFORDABLE
    if plain.cost < enough or not (marked := with_ages(system, plain.recoveries)):
        return plain.splitting
    aged_system, ages = marked
    aged = _learned(cells_of(aged_system, found, ages))
    return aged.splitting if aged.cost < _HIDDEN_VARIANCE * plain.cost else plain.splitting


def _learned(cells: Cells) -> _Learned:
    learner = _Learner(cells)
    stalls = 0
    refinements = 0
    spent = 0.0
    cost = 0.0
    number = 0
    while refinements < _REFINEMENTS and stalls <= _MOST_STALLS and spent < _MOST_EFFORT:
        effort = (_EFFORT + _EFFORT_FOR_A_SLOT * learner.live_slots) * 2**stalls
        effort = max(effort, min(_REFINING_EFFORT * cost, _MOST_REFINING_EFFORT))
        pilot = learner.splitting().pilot(pilot_stream(12, number), effort, patience=_PATIENCE)
        number += 1
        if pilot is None:
            learner.branch_less()
            stalls += 2
            continue
        pilot_effort = pilot.root_effort * pilot.tally.replications
        spent += pilot_effort
        has_seen_more = learner.learn(pilot)
        stalls = 0 if has_seen_more or pilot.tally.hits else stalls + 1
        if pilot.tally.hits and not has_seen_more:
            refinements += 1
            cost = pilot.root_effort * pilot.tally.relative_variance
    recoveries = np.flatnonzero(learner.never_rises).tolist()
    return _Learned(learner.splitting(), cost or math.inf, recoveries)


class _Learner:
    """Its arrays over slots have a row for each cell, and a column for each period."""

    def __init__(self, cells: Cells) -> None:
        system = cells.simulator.system
        self._cells = cells
        self._ranks = cells.ranks
        self._period_ends = period_ends(system)
        self._sizes = np.array([len(members) for members in system.groups])
        tables = cells.simulator.tables
        guards = tables.start.values[tables.transitions["guard"][:-1]] != 0
        running = np.add.reduceat(guards.astype(int), self._sizes.cumsum() - self._sizes)
        self._can_be_redrawn = running <= _MOST_REDRAWN
        shape = len(self._ranks), len(self._period_ends)
        self._rises = np.zeros(shape)  # that the estimates rest on
        self._flux = np.zeros(shape)  # the weight that rises, for each root
        self._earned = np.zeros(shape)  # by those rises, summed over the pilots
        self._answer = 0.0  # the roots' earnings, summed likewise
        self._roots = 0.0
        self._branches = 1.0  # for each root and rank
        self._probes = np.tile(np.maximum(self._sizes / 8, 1.0), (self._ranks.max() + 1, 1))
        self._has_risen = np.zeros(self._probes.shape, bool)
        self._climbs = np.zeros((len(self._probes), BINS), CLIMB)

    @property
    def live_slots(self) -> int:
        return int((self._flux * self._best_yield() > _NEGLIGIBLE).sum())

    @property
    def never_rises(self) -> Flags:
        """By group: whether no probe of it has found a rise, as for a repair."""
        return np.logical_not(self._has_risen.any(axis=0))

    def splitting(self) -> Splitting[ForcingProcess]:
        plan = Plan(
            axes=self._cells.axes,
            period_ends=self._period_ends,
            weights=self._weights().ravel(),
            haste=fitted_factors(self._climbs).ravel(),
            time_unit=min(self._cells.simulator.system.kept(mean_delays), default=1.0),
            probes=np.pad(self._probes.cumsum(axis=1), [(0, 0), (1, 0)]),
            group_firsts=np.append(0, self._sizes.cumsum()),
            is_redrawn=(self.never_rises | (self._sizes == 1)) & self._can_be_redrawn,
        )
        return Splitting(ForcingProcess(self._cells.simulator, plan))

    def branch_less(self) -> None:
        self._branches /= 8

    def learn(self, pilot: Pilot) -> bool:
        """Returns whether the pilot has reached a new cell that could matter."""
        roots = pilot.tally.replications
        slots = pilot.workspace.slots.reshape(self._flux.shape)
        was_known = self._flux.any(axis=1)
        earlier = _MEMORY * self._rises
        self._rises = earlier + slots["rises"]
        mixed = earlier * self._flux + slots["rises"] * slots["weight"] / roots
        self._flux = np.divide(mixed, self._rises, out=mixed, where=self._rises > 0)
        if self._answer or pilot.tally.hits:
            self._earned = _MEMORY * self._earned + slots["earned"]
            self._answer = _MEMORY * self._answer + abs(pilot.outcomes).sum()
            self._roots = _MEMORY * self._roots + roots
            self._learn_climbs(pilot)

        totals = pilot.workspace.totals[0]
        branch_effort = totals["effort"] - totals["root_effort"]
        change = 1.0
        if was_known.any():
            change = np.clip(_BRANCH_EFFORT * totals["root_effort"] / (branch_effort + 1), 1 / 8, 8)
            # Plain rises get their branches anyway, and rarer ones should get no fewer.
            plain = np.bincount(self._ranks, self._flux.sum(axis=1)).max()
            change = max(change, min(max(plain, _FEWEST_BRANCHES) / self._branches, 8))
        self._branches *= change
        self._learn_probes(pilot, change)
        is_live = (self._flux * self._best_yield() > _NEGLIGIBLE).any(axis=1)
        return bool((is_live & ~was_known).any())

    def _learn_climbs(self, pilot: Pilot) -> None:
        climbs = pilot.workspace.climbs.reshape(self._climbs.shape)
        for name, memory in (("branches", _MEMORY), ("earned", _MEMORY), ("squares", _MEMORY**2)):
            self._climbs[name] = memory * self._climbs[name] + climbs[name]

    def _learn_probes(self, pilot: Pilot, change: float) -> None:
        """A probe that finds a rise should call for few branches, after this change in them."""
        demands = pilot.workspace.demands
        self._has_risen |= demands["rises"] > 0
        is_measured = demands["branches"] > 0
        typical = (
            change
            / _BRANCHES_OF_A_PROBE
            * demands["squares"][is_measured]
            / demands["branches"][is_measured]
        )
        self._probes[is_measured] *= typical.clip(1 / 8, 8)
        is_idle = self._has_risen.any(axis=1, keepdims=True) & ~self._has_risen
        self._probes[is_idle] /= 2
        self._probes = self._probes.clip(_FEWEST_PROBES, np.maximum(self._sizes, _MOST_PROBES))

    def _best_yield(self) -> float:
        """The largest share of the answer that a unit of flux brings in any slot."""
        if not self._answer or not self._earned.any():
            return 1e300
        is_earning = self._earned > 0
        return float((self._earned[is_earning] / self._answer / self._flux[is_earning]).max())

    def _weights(self) -> Floats:
        """Infinite in a slot that is unknown, so that only plain rises start branches there."""
        is_known = self._flux > 0
        known_at_rank = np.bincount(self._ranks, is_known.sum(axis=1))[self._ranks, None]
        shares = np.ones(self._flux.shape) / known_at_rank.clip(1)
        if self._answer:
            most = np.minimum(self._flux * self._best_yield(), 1.0)
            shares = self._earned / self._answer + np.minimum(_DEFENSIVE_SHARE * shares, most)
        weights = np.full(self._flux.shape, math.inf)
        with np.errstate(divide="ignore"):
            weights[is_known] = self._flux[is_known] / (self._branches * shares[is_known])
        # A period in which no pilot has met a cell is taken to be like those in which one has.
        typical = np.where(is_known, weights, 0.0).max(axis=1, keepdims=True)
        return np.where(is_known | (typical == 0), weights, typical).clip(1e-300)
