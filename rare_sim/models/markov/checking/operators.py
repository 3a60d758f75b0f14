"""The operators P, S and R in every state of a finite chain, as logarithms.

Searches of the graph find the exact zeros, ones and infinities, and the backward equations the
rest. A chance and its opposite are each found directly.
"""

import math

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.markov.checking.formulas import Until
from rare_sim.models.markov.exact.space import Space
from rare_sim.numerics.arrays import Flags, Floats, log_of
from rare_sim.solvers import long_run
from rare_sim.solvers.backward import until_exit, until_time
from rare_sim.solvers.subchain import subchain


def _logs_of(flags: Flags) -> Floats:
    return np.where(flags, 0.0, -math.inf)


class Operators:
    """Rewards are not negative. Each solve raises `OutOfReach` rather than take over `seconds`."""

    def __init__(self, space: Space, is_discrete: bool, seconds: float) -> None:
        self._space = space
        self._moves = space.moves
        self._is_discrete = is_discrete
        self._seconds = seconds
        self._all = np.ones(len(space.kinds), bool)
        self._zeros = np.full(len(space.kinds), -math.inf)

    def of_jump_chain(self) -> "Operators":
        moves = self._moves
        totals = np.repeat(moves.flow_into(self._all), np.diff(moves.firsts))
        space = self._space._replace(moves=moves._replace(rates=moves.rates / totals))
        return Operators(space, True, self._seconds)

    def until(self, until: Until, holds: Flags, target: Flags) -> Floats:
        found = self._after_opening(holds, target, until.horizon - until.opens, until.is_opposite)
        opens = until.opens
        if not opens:
            return found
        if self._is_discrete:  # the state at the opening step itself need not keep to `holds`
            found = self._moves.log_flow_into(found)
            opens -= 1
        failed = _logs_of(~holds & until.is_opposite)
        earnings = self._moves.log_flow_into(failed)
        return np.where(holds, self._in_time(holds, earnings, found, opens), failed)

    def _after_opening(self, holds: Flags, target: Flags, span: float, is_opposite: bool) -> Floats:
        maybe = self._reaching(target, holds) & ~target
        missed = ~(target | maybe)
        goal, other = (missed, target) if is_opposite else (target, missed)
        if span == math.inf:
            is_open = self._reaching(other, maybe) & maybe
            log_ends = _logs_of(goal | (maybe & ~is_open))
            return np.where(is_open, self._on_exit(is_open, log_ends), log_ends)
        earnings = log_of(self._moves.flow_into(goal))
        found = self._in_time(maybe, earnings, _logs_of(maybe & is_opposite), span)
        return np.where(maybe, found, _logs_of(goal))

    def at_time(self, log_rewards: Floats, time: float) -> Floats:
        return self._in_time(self._all, self._zeros, log_rewards, time)

    def up_to_time(self, log_rewards: Floats, time: float) -> Floats:
        return self._in_time(self._all, log_rewards, self._zeros, time)

    def may_miss(self, target: Flags) -> Flags:
        """The states from which some path never meets the target."""
        return self._reaching(~self._reaching(target, self._all), ~target)

    def up_to_exit(self, log_rewards: Floats, inside: Flags) -> Floats:
        """Every path must leave the states that are `inside`."""
        inside = self._reaching(inside & (log_rewards > -math.inf), inside)
        found = self._zeros.copy()
        if inside.any():
            chain = subchain(self._moves, inside)
            variables = self._space.states[inside].T
            totals = until_exit.log_totals(chain, log_rewards[inside], variables, self._seconds)
            found[inside] = self._solved(totals)
        return found

    def total(self, log_rewards: Floats) -> Floats:
        classes, is_closed = self._moves.classes()
        is_recurrent = is_closed[classes]
        is_endless = self._reaching(is_recurrent & (log_rewards > -math.inf), self._all)
        found = self.up_to_exit(log_rewards, ~(is_endless | is_recurrent))
        return np.where(is_endless, math.inf, found)

    def long_run(self, log_rewards: Floats) -> Floats:
        """Each closed class's mean, weighted by the chance to end up in it."""
        classes, is_closed = self._moves.classes()
        is_recurrent = is_closed[classes]
        found = np.where(is_recurrent, log_rewards, -math.inf)  # right for a class of one state
        earning = np.bincount(classes, found > -math.inf) > 0
        for number in np.flatnonzero(earning & (np.bincount(classes) > 1)):
            own = classes == number
            found[own] = self._class_mean(own, log_rewards[own])
        return np.where(is_recurrent, found, self._on_exit(~is_recurrent, found))

    def _class_mean(self, own: Flags, log_rewards: Floats) -> float:
        top: float = log_rewards.max()
        problem = long_run.LongRun(
            chain=subchain(self._moves, own),
            source=0,
            rewards=[np.exp(log_rewards - top)],
            needed=1,
            variables=self._space.states[own].T,
        )
        return float(self._solved(long_run.log_means(problem, self._seconds))[0]) + top

    def _on_exit(self, inside: Flags, log_ends: Floats) -> Floats:
        """The mean of the value in the first state that is not `inside`."""
        return self.up_to_exit(self._moves.log_flow_into(log_ends), inside)

    def _in_time(
        self, inside: Flags, log_earnings: Floats, log_finals: Floats, time: float
    ) -> Floats:
        if not time:
            return log_finals
        inside = self._reaching(inside & (np.maximum(log_earnings, log_finals) > -math.inf), inside)
        found = self._zeros.copy()
        if inside.any():
            values = until_time.log_values(
                chain=subchain(self._moves, inside),
                log_earnings=log_earnings[inside],
                log_finals=log_finals[inside],
                time=time,
                is_discrete=self._is_discrete,
                seconds=self._seconds,
            )
            found[inside] = self._solved(values)
        return found

    def _reaching(self, goals: Flags, through: Flags) -> Flags:
        """The goals, and the states that lead to one by way of those that paths may go through."""
        kept = goals | through
        found = goals.copy()
        if goals.any():
            found[kept] = subchain(self._moves, kept).reaching(goals[kept])
        return found

    def _solved(self, values: Floats | None) -> Floats:
        if values is None:
            states = f"each of {len(self._all):,} states"
            raise OutOfReach(f"exact would take too long to solve this from {states}")
        return values
