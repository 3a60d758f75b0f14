"""Likelihood-ratio derivatives for the overflow paths of a joint chain that can be tabulated.

A queue of customers is a jump chain. A fluid's path is taken by its level, not by time: a state
with the drift d and the rate q of leaving moves the level by an exponential amount of mean d / q.
So the rates of flow have scores too, unless they give a drift to a state that has none.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.modulated import duality
from rare_sim.models.modulated.bandwidth import decay_rate
from rare_sim.models.modulated.chains import ModulatingChain, joint_chain, joint_size, net_rate
from rare_sim.models.modulated.model import ModulatedModel, within_double_range
from rare_sim.models.modulated.queue import Queue
from rare_sim.models.modulated.tilt import tilt_queue
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import kernel
from rare_sim.sampling.alias import AliasTable, alias_table, draw
from rare_sim.sampling.scores import EFFORT, STEP, ScoredPaths, Scorer, Terms, scored_paths
from rare_sim.sampling.streams import Lanes, logarithm, next_bits, next_uniform

_MOST_STATES = 4096
_WIDEST_LOG_WEIGHTS = 300  # so that their squares fit a double
_MOST_DRIFT_ELASTICITY = 50  # beyond it, a state's rare visits would carry the variance


class _Law(NamedTuple):
    """The terms of a path's log probability, which are differentiated."""

    log_moves: Floats  # a term for each move: the chain's, then arrivals, departures and starts
    hazards: Floats  # for each state, the rate of leaving for each unit of a fluid's level


class _Tables(NamedTuple):
    moves: AliasTable  # a row for each state, and a last one for the start
    targets: Integers  # of each move
    changes: Floats  # in the number of customers, by each move
    paces: Floats  # the mean change of a fluid's level over a sojourn
    weights: Floats  # of a hit in each state
    move_scores: Floats  # indexed [move, parameter]
    flow_scores: Floats  # indexed [state, parameter], for each unit of level
    start_level: float  # above that at which the queue is just busy
    goal: float


@within_double_range()
def tilted_scorer(
    model: ModulatedModel, neighbours: Sequence[ModulatedModel], measure: str, level: float
) -> Scorer:
    queue = model.queue_for(measure)
    if measure != "overflow" and not duality.has_dual(queue, measure):
        raise OutOfReach("a long run has no scores")
    return _scorer(model, neighbours, measure, level, decay_rate(queue))


@within_double_range()
def standard_scorer(
    model: ModulatedModel, neighbours: Sequence[ModulatedModel], measure: str, level: float
) -> Scorer:
    if measure != "overflow":
        raise OutOfReach("a long run has no scores")
    return _scorer(model, neighbours, measure, level, theta=0.0)


def _scorer(
    model: ModulatedModel,
    neighbours: Sequence[ModulatedModel],
    measure: str,
    level: float,
    theta: float,
) -> Scorer:
    queue, (goal,) = duality.overflow_problem(model.queue_for(measure), measure, theta, [level])
    if queue.has_general_service or joint_size(queue.components) > _MOST_STATES:
        raise OutOfReach("the chain cannot be tabulated")
    chain = joint_chain(queue.components)
    tilt = tilt_queue(queue, theta, goal)
    has_end = chain.size > 1 or not queue.is_fluid
    if tilt.theta < theta or not (chain.rates.is_irreducible and has_end):
        raise OutOfReach("paths may be discarded")
    tilted = joint_chain(tilt.queue.components)
    if np.ptp(tilted.log_harmonic) > _WIDEST_LOG_WEIGHTS:
        raise OutOfReach("the weights are too far apart")
    law = _law(queue, chain)
    scores = {}
    for place, neighbour in enumerate(neighbours):
        near = duality.overflow_problem(neighbour.queue_for(measure), measure, theta, [level]).queue
        has_same_start = neighbour.queue.start_level == model.queue.start_level
        if has_same_start and (found := _scores(queue, chain, law, near)):
            scores[place] = found
    if not scores:
        raise OutOfReach("these parameters have no scores")
    tables = _tables(queue, chain, tilted, goal, list(scores.values()))

    def sample(stream: np.random.SeedSequence, count: int) -> Terms:
        paths = scored_paths(_run, tables, np.zeros(2), stream, (count, len(scores)))
        return Terms(paths.weights, paths.weights[:, None] * paths.scores)

    return Scorer(list(scores), sample)


def _drifts(queue: Queue, chain: ModulatingChain) -> Floats:
    return net_rate(chain.inflow, chain.outflow) * queue.is_fluid


def _moves(queue: Queue, chain: ModulatingChain) -> tuple[Integers, Floats]:
    """The origin and the rate of each transition, arrival and departure."""
    states = np.arange(chain.size)
    events = chain.flows.ravel() * (not queue.is_fluid)
    return np.concatenate([chain.rates.origin, states, states]), np.append(chain.rates.rate, events)


def _log_starts(queue: Queue, chain: ModulatingChain) -> Floats:
    """A fluid that starts empty has ended unless it is filling."""
    has_ended = (queue.start_level == 0) & (_drifts(queue, chain) <= 0)
    return np.where(has_ended, -math.inf, queue.log_start(chain))


def _law(queue: Queue, chain: ModulatingChain) -> _Law:
    origins, rates = _moves(queue, chain)
    leaving = np.bincount(origins, rates)
    speeds = abs(_drifts(queue, chain))
    divisors = np.where(speeds > 0, speeds, leaving)
    with np.errstate(divide="ignore"):
        log_moves = np.append(np.log(rates / divisors[origins]), _log_starts(queue, chain))
    return _Law(log_moves, np.where(speeds > 0, leaving / divisors, 0.0))


def _scores(queue: Queue, chain: ModulatingChain, law: _Law, near: Queue) -> _Law | None:
    """The law's derivative towards a neighbour. None unless the same paths are possible there."""
    near_chain = joint_chain(near.components)
    rates = chain.rates
    near_rates = near_chain.rates
    if not np.array_equal([rates.origin, rates.target], [near_rates.origin, near_rates.target]):
        return None
    drifts = _drifts(queue, chain)
    if (
        abs(_drifts(near, near_chain) - drifts) > _MOST_DRIFT_ELASTICITY * STEP * abs(drifts)
    ).any():
        return None
    near_law = _law(near, near_chain)
    is_possible = np.isfinite(law.log_moves)
    if (np.isfinite(near_law.log_moves) != is_possible).any():
        return None
    log_ratios = np.zeros(len(is_possible))
    np.subtract(near_law.log_moves, law.log_moves, out=log_ratios, where=is_possible)
    return _Law(log_ratios / STEP, (near_law.hazards - law.hazards) / STEP)


def _tables(
    queue: Queue,
    chain: ModulatingChain,
    tilted: ModulatingChain,
    goal: float,
    scores: Sequence[_Law],
) -> _Tables:
    origins, rates = _moves(queue, tilted)
    states = np.arange(chain.size)
    log_starts = _log_starts(queue, chain) + tilted.log_harmonic
    entries = [
        (origins, np.arange(len(rates)), rates),
        (chain.size, len(rates) + states, np.exp(log_starts - log_starts.max())),
    ]
    sizes = [len(chain.rates.rate), *[chain.size] * 3]
    return _Tables(
        moves=alias_table(entries),
        targets=np.concatenate([chain.rates.target, states, states, states]),
        changes=np.repeat([0.0, 1.0, -1.0, 0.0], sizes),
        paces=_drifts(queue, chain) / np.bincount(origins, rates),
        weights=np.exp(tilted.log_harmonic.min() - tilted.log_harmonic),
        move_scores=np.column_stack([one.log_moves for one in scores]),
        flow_scores=-np.column_stack([one.hazards for one in scores]),
        start_level=float(queue.start_level - queue.first_busy_level),
        goal=float(goal - queue.first_busy_level),
    )


@kernel
def _run(tables: _Tables, lanes: Lanes, paths: ScoredPaths, position: Floats) -> None:
    """`position` holds the state and the level of a path that is under way."""
    generator = lanes[0]
    progress = paths.progress
    parameters = paths.scores.shape[1]
    state = int(position[0])
    level = position[1]
    for _ in range(EFFORT // (parameters + 8)):
        path = progress[0]
        if not progress[1]:
            progress[1] = 1
            state = len(tables.paces)
            level = tables.start_level
        move = draw(tables.moves, np.uint64(state), next_bits(generator, 0))
        state = tables.targets[move]
        flow = tables.paces[state]
        if flow != 0:
            flow *= -logarithm(next_uniform(generator, 0))
        distance = abs(min(flow, tables.goal - level))
        for parameter in range(parameters):
            flowing = distance * tables.flow_scores[state, parameter]
            paths.scores[path, parameter] += tables.move_scores[move, parameter] + flowing
        level += flow + tables.changes[move]
        if level >= tables.goal:
            paths.weights[path] = tables.weights[state]
        if level >= tables.goal or level < 0:
            progress[0] += 1
            progress[1] = 0
            if progress[0] == len(paths.weights):
                return
    position[0] = state
    position[1] = level
