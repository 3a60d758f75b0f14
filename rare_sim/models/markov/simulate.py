"""The methods `standard`, `cross_entropy` and `splitting`, which share one engine."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from rare_sim.models.interface.contract import DOUBTFUL, QUICK, SLOW, Method, OutOfReach
from rare_sim.models.markov.alternatives import doubts, split_target
from rare_sim.models.markov.cross_entropy import Learner, adapt, tilted_process
from rare_sim.models.markov.idle_alternatives import live_alternatives
from rare_sim.models.markov.long_runs import long_run_process
from rare_sim.models.markov.model import MarkovModel, Question
from rare_sim.models.markov.plain import NoRegeneration, plain_process
from rare_sim.models.markov.process import ChainProcess
from rare_sim.models.markov.queries import CYCLIC
from rare_sim.models.markov.sampler import Piloted, piloted_sampler
from rare_sim.models.markov.splitting import best_splitting
from rare_sim.models.markov.wells.simulation import simulated
from rare_sim.results.rows import Kind
from rare_sim.sampling.sampler import Sampler
from rare_sim.sampling.splitting.engine import Splitting
from rare_sim.sampling.tally import Tally

_COMMON_HITS = 300  # in a pilot of some milliseconds
_EVEN_WEIGHTS = 0.1  # effective hits for each hit


class _Alternative(NamedTuple):
    """One way to the target, with a tilt towards it that is learned when it is first needed."""

    plain: ChainProcess
    learn: Learner


def simulator(
    name: str, kind: Kind, build: Callable[[Question], Piloted], cost: Callable[[Tally], float]
) -> Method:
    """A method whose `cost` is read from its pilot."""

    def prepare(model: MarkovModel, measure: str, levels: Sequence[float]) -> Sampler:
        return model.question(measure, levels[0]).kept(build).sampler

    def piloted_cost(model: MarkovModel, measure: str, level: float, _: float) -> float:
        try:
            return cost(model.question(measure, level).kept(build).pilot)
        except OutOfReach:
            return math.inf

    return Method(name, kind, prepare, piloted_cost)


def standard(question: Question) -> Piloted:
    try:
        return piloted_sampler([Splitting(question.kept(_plain))], question)
    except NoRegeneration:
        if question.measure != "stationary":
            raise
    process = long_run_process(simulated(question).chain)
    note = f"from runs of length {process.chain.horizon:.3g}, which miss any slower change"
    return piloted_sampler([Splitting(process)], question, note=note)


def standard_cost(pilot: Tally) -> float:
    return QUICK if pilot.hits >= _COMMON_HITS else SLOW


def cross_entropy(question: Question) -> Piloted:
    if question.measure in CYCLIC or question.chain.structure.reward is not None:
        raise OutOfReach("cross_entropy is for overflow, within, not_within and at_horizon")
    tilted = [
        Splitting(tilted_process(plain, learn(math.inf)))
        for plain, learn in question.kept(_alternatives)
    ]
    return _sum_of_alternatives(tilted, question)


def cross_entropy_cost(pilot: Tally) -> float:
    if pilot.effective_hits > max(_EVEN_WEIGHTS * pilot.hits, _COMMON_HITS):
        return QUICK
    return DOUBTFUL if pilot.hits else math.inf


def splitting(question: Question) -> Piloted:
    remedy = "give a better score"
    if question.chain.structure.score is not None:
        by_own_score = best_splitting(question.kept(_plain), learn=lambda _: None)
        return piloted_sampler([by_own_score], question, remedy=remedy)
    each = [best_splitting(plain, learn) for plain, learn in question.kept(_alternatives)]
    return _sum_of_alternatives(each, question, remedy)


def splitting_cost(pilot: Tally) -> float:
    return QUICK if pilot.hits else (DOUBTFUL + SLOW) / 2


def _plain(question: Question) -> ChainProcess:
    return plain_process(simulated(question).chain, question.measure)


def _alternatives(question: Question) -> list[_Alternative]:
    plain = question.kept(_plain)
    # A path that is not within the target avoids all of its alternatives at once.
    aims = None if question.measure == "not_within" else live_alternatives(plain.chain)
    structures = split_target(plain.chain.structure, aims) if aims else []
    each = [replace(plain, chain=replace(plain.chain, structure=one)) for one in structures]
    return [_Alternative(process, cache(partial(adapt, process))) for process in each or [plain]]


def _sum_of_alternatives(
    each: Sequence[Splitting[ChainProcess]], question: Question, remedy: str = ""
) -> Piloted:
    if question.measure == "not_within":
        return piloted_sampler(each, question, remedy=remedy)
    flaw, own_remedy = doubts(question.chain.structure)
    return piloted_sampler(each, question, flaw, own_remedy or remedy)
