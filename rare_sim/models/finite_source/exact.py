"""The chain, eliminated one level at a time without subtraction and with a running log scale."""

from dataclasses import replace

import numpy as np

from rare_sim.models.finite_source import measures
from rare_sim.models.finite_source.chain import State, TooLarge, explore, served_places
from rare_sim.models.finite_source.system import System
from rare_sim.numerics.arrays import Floats
from rare_sim.solvers.levels import log_passage_times, log_stationary_rewards


def log_totals(system: System, seconds: float) -> Floats:
    """The logs of the long-run totals of `measures`, up to a common constant."""
    system = _unordered(system, is_stationary=True)
    chain = explore(system, None, seconds)
    system, top = replace(system, groups=chain.groups), len(chain.firsts) - 2

    def rewards(level: int) -> Floats:
        states = chain.states[slice(*chain.firsts[level : level + 2])]
        found = np.array([_rewards(system, state) for state in states])
        if not level:
            found[:, measures.STARTS] = chain.block(0, 1).sum(axis=1)
        return found

    return log_stationary_rewards(top, chain.block, rewards)


def log_times_to_levels(system: System, levels: list[int], seconds: float) -> list[float]:
    """For every level from 1 to the highest of the ascending `levels` that is within reach."""
    if not levels:
        return []
    try:
        chain = explore(_unordered(system, is_stationary=False), top := levels[-1], seconds)
    except TooLarge:
        return log_times_to_levels(system, levels[: len(levels) // 2], seconds)
    totals: list[float] = log_passage_times(top, chain.block, chain.log_start).tolist()
    return totals


def fits(system: System, top: int | None, seconds: float) -> bool:
    try:
        explore(_unordered(system, is_stationary=top is None), top, seconds)
    except TooLarge:
        return False
    return True


def _unordered(system: System, is_stationary: bool) -> System:
    """Where the order of the queue cannot matter, a shared server gives a far smaller chain."""
    if not system.has_exponential_services or any(len(g.requests) > 1 for g in system.groups):
        return system
    is_product_form = system.discipline == "fcfs" and not system.has_environments
    if len(system.groups) == 1 or (is_stationary and is_product_form and system.has_equal_services):
        return replace(system, discipline="processor_sharing", is_preemptive=False)
    return system


def _rewards(system: System, state: State) -> Floats:
    rewards = np.zeros(len(measures.TOTALS))
    present = sum(group.count for group in system.groups if group.is_measured)
    present -= sum(count for source, count in state.idle if system.groups[source[0]].is_measured)
    for place, count, share in served_places(system, state.queue):
        number, _, phase = state.queue[place]
        if (group := system.groups[number]).is_measured:
            rate = group.services[state.server] * group.service_phases.ends[phase]
            rewards[[measures.SERVING, measures.DEPARTURES]] += count * share, count * share * rate
    rewards[[measures.TIME, measures.BUSY, measures.PRESENT]] = 1, bool(state.queue), present
    rewards[measures.WAITING] = present - rewards[measures.SERVING]
    return rewards
