"""The four measures on an explored space. Nothing is subtracted, so tiny values keep their digits.

All but `within` follow one path from a source until it ends or comes back, and ask where it ends
and how long it takes.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from rare_sim.models.contract import Answer, NoAnswer, OutOfReach
from rare_sim.models.markov import transient
from rare_sim.models.markov.absorption import Excursions, log_totals
from rare_sim.models.markov.chain import Chain
from rare_sim.models.markov.model import MarkovModel, Question
from rare_sim.models.markov.space import IS_TARGET, Space, explore
from rare_sim.numerics.arrays import Flags, Floats, Integers, log_add
from rare_sim.numerics.jit import kernel
from rare_sim.sampling.alias import pick
from rare_sim.solvers.rates import reachable

_MOST_STATES, _MOST_SECONDS = 2**22, 300
_QUICK_STATES, _QUICK_SECONDS = 2**18, 3
_MOST_WALKED = 10**6


def solve(model: MarkovModel, measure: str, levels: Sequence[float]) -> list[Answer]:
    question = model.question(measure, levels[0])
    try:
        return [question.kept(_solve_if_quick)]
    except NoAnswer:
        raise
    except OutOfReach:
        return [_solve(question, _MOST_STATES, _MOST_SECONDS)]


def seconds(model: MarkovModel, measure: str, level: float, patience: float) -> float:
    """Only an attempt can tell, and only a quick one is made."""
    try:
        model.question(measure, level).kept(_solve_if_quick)
    except OutOfReach as reason:
        return 0.0 if isinstance(reason, NoAnswer) else math.inf
    return 0.0


def _solve_if_quick(question: Question) -> Answer:
    return _solve(question, _QUICK_STATES, _QUICK_SECONDS)


def _solve(question: Question, most_states: int, seconds: float) -> Answer:
    space = explore(question.chain, question.measure, most_states)
    if space is None:
        raise OutOfReach("the states are too many for exact, or unbounded; bound the variables")
    return Answer(question.level, *_log_value(question.chain, space, question.measure, seconds))


def _log_value(chain: Chain, space: Space, measure: str, seconds: float) -> tuple[float, str]:
    """With a note. Raises `OutOfReach` if it would take over about `seconds`."""
    is_target, graph = space.kinds == IS_TARGET, space.matrix
    if measure == "stationary":
        recurrent = _recurrent(chain, space, graph)
        if not (is_target & recurrent).any():
            return -math.inf, "the target never holds in the long run"
        source = _likely_state(space, int(recurrent.argmax()))
        _, _, time, in_target = log_totals(Excursions(space, source, recurrent, False), seconds)
        return min(in_target - time, 0.0), ""
    hopeful = reachable(graph.T, is_target)
    if measure == "mean_time" and not hopeful.all():
        state = chain.describe(space.states[hopeful.argmin()])
        raise NoAnswer(
            f"the mean time is infinite: the target cannot be reached from {state}; "
            "use the measure within"
        )
    if not hopeful[0]:
        return -math.inf, "cannot happen: the target cannot be reached"
    if measure == "within":
        if transient.seconds(space, chain.horizon) > seconds:
            raise OutOfReach(f"exact would need too many steps over {len(hopeful):,} states")
        return transient.log_within(space, chain.horizon), ""
    inside = hopeful & (space.kinds == 0)
    hit, stopped, time, _ = log_totals(Excursions(space, 0, inside, True), seconds)
    return time - hit if measure == "mean_time" else hit - log_add(hit, stopped), ""


def _likely_state(space: Space, start: int) -> int:
    """The one that a walk from `start` leaves most often, so that cycles from it are short."""
    points = np.random.default_rng(0).random(min(100 * len(space.kinds), _MOST_WALKED))
    visits = np.zeros(len(space.kinds), np.int64)
    _walk(space.firsts, space.targets, space.rates, space.leaving, start, points, visits)
    return int(visits.argmax())


@kernel
def _walk(
    firsts: Integers,
    targets: Any,
    rates: Floats,
    leaving: Floats,
    state: int,
    points: Floats,
    visits: Integers,
) -> None:
    for point in points:
        visits[state] += 1
        first = firsts[state]
        state = targets[first + pick(rates[first : firsts[state + 1]], point * leaving[state])]


def _recurrent(chain: Chain, space: Space, graph: Any) -> Flags:
    graph = graph.copy()
    graph.sum_duplicates()  # scipy's search for components needs that
    count, classes = csgraph.connected_components(graph, connection="strong")
    origins = np.repeat(classes, np.diff(space.firsts))
    closed = np.setdiff1d(np.arange(count), origins[origins != classes[space.targets]])
    if len(closed) > 1:
        one, other = (chain.describe(space.states[(classes == c).argmax()]) for c in closed[:2])
        raise NoAnswer(
            f"there is no single long run: the states {one} and {other} cannot reach each other; "
            "add a transition between them"
        )
    recurrent: Flags = classes == closed[0]
    return recurrent
