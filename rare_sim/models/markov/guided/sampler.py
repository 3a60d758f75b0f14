"""The sampler of `guided`: each measure as a sum over excursions from a regeneration state.

- `overflow` is one excursion from the start.
- `stationary` and `mean_time` are ratios. An excursion gives one cycle's time in the target, or its
  hits, and a plain cycle gives its length.
- `within` and accumulated rewards run a plain path to the horizon. Excursions branch off it at
  evenly spaced moments of its time in the regeneration state, each standing for the departures that
  are due in that space. If the chain starts elsewhere, one more excursion leads from there.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.markov.alternatives import doubts, unreached
from rare_sim.models.markov.chain import STOP, Chain
from rare_sim.models.markov.guided.change_of_measure import ChangeOfMeasure
from rare_sim.models.markov.guided.climbs.sampler import CycleLengths, cycle_lengths, learn_climbs
from rare_sim.models.markov.guided.excursions import Excursions, with_alternatives
from rare_sim.models.markov.guided.mixture import Mixture, learn_mixture
from rare_sim.models.markov.guided.regeneration import PlainPaths, plain_paths
from rare_sim.models.markov.idle_alternatives import live_alternatives
from rare_sim.models.markov.model import MarkovModel, Question
from rare_sim.models.markov.queries import TIMED
from rare_sim.models.markov.wells.simulation import Simulated, simulated
from rare_sim.sampling.excursions import Costs, Scheme, Starts, Stretch
from rare_sim.sampling.sampler import Estimator, Sampler
from rare_sim.sampling.tally import Tally

_BATCH_EFFORT = 2**23
_MOST_IN_BATCH = 2**14
_MOST_BRANCHES = 256  # of a path
_AMPLE_BRANCHES = 16
_FEWEST_CLIMBS = 512  # in a batch, or its last ones would leave most lanes idle
_LONG_CYCLE = 100  # events
_MARKED_EVENT_COST = 2.0
# These two are costs. 10,000 of it take about a second to a relative error of 1%.
_COSTLY_EXCURSIONS = 30_000
_COSTLY_CLIMBS = 1_000_000


def prepare(model: MarkovModel, measure: str, levels: Sequence[float]) -> Sampler:
    return model.question(measure, levels[0]).kept(_sampler)


def _sampler(question: Question) -> Sampler:
    simulation = simulated(question)
    chain = simulation.chain
    measure = question.measure
    if measure in ("never", "not_within", "at_horizon") or chain.opens:
        raise OutOfReach("guided serves only measures that start from a first visit to the target")
    aims = live_alternatives(chain) or [chain.structure.target]
    start = _start(with_alternatives(chain, aims), measure)
    plain = None if measure == "overflow" else plain_paths(start)
    cycles = plain.paths if plain else start
    may_climb = measure not in TIMED and len(aims) == 1
    way = _quickest_way(
        partial(_by_excursions, start, plain, len(aims)),
        cycles,
        cycle_lengths(cycles) if may_climb else None,
    )
    flaw, remedy = doubts(question.chain.structure)
    estimator = Estimator(
        [question.level],
        way.batch_size,
        note=way.note,
        flaw=simulation.flaw or flaw,
        remedy=simulation.remedy or remedy,
        may_hide_weights=way.may_hide_weights,
        is_reciprocal=measure == "mean_time",
        blind_spot=partial(_blind_spot, simulation, measure),
        revision=5,
    )
    return Sampler(estimator, way.sample)


class _Way(NamedTuple):
    """One way to sample."""

    sample: Callable[[np.random.SeedSequence, int], list[Tally]]
    batch_size: int
    cost: float  # the effort of a replication, times its relative variance
    may_hide_weights: bool = True
    note: str = ""


def _quickest_way(
    by_excursions: Callable[[], _Way], cycles: Excursions, lengths: CycleLengths | None
) -> _Way:
    """Climbs are likely to do better where cycles are long. A good first way spares the other."""
    if lengths is None:
        return by_excursions()
    by_climbs = partial(_by_climbs, cycles, lengths)
    if lengths.met > _LONG_CYCLE:
        first = by_climbs()
        ways = [first] if first and first.cost < _COSTLY_CLIMBS else [first, by_excursions()]
    else:
        first = by_excursions()
        ways = [first] if first.cost < _COSTLY_EXCURSIONS else [first, by_climbs()]
    return min(filter(None, ways), key=lambda way: way.cost)


def _by_climbs(cycles: Excursions, lengths: CycleLengths) -> _Way | None:
    climbs = learn_climbs(cycles, lengths)
    if climbs is None:
        return None
    effort = climbs.events * _MARKED_EVENT_COST * cycles.step_cost
    batch_size = int(np.clip(_BATCH_EFFORT / effort, _FEWEST_CLIMBS, _MOST_IN_BATCH))
    return _Way(climbs.sample, batch_size, effort * climbs.variance)


def _by_excursions(start: Excursions, plain: PlainPaths | None, alternatives: int) -> _Way:
    parts = _learn_parts(start, plain, alternatives)
    costs = parts.costs()
    branching = costs.branching(fewest=1, most=_MOST_BRANCHES)
    branches = costs.excursions(branching)
    effort = costs.effort(branching)
    fewest_in_batch = 128 if branches > 2 else 512
    excursions = parts.cycles.excursions if parts.cycles else None
    evenness = min(mixture.evenness for mixture in parts.mixtures)
    return _Way(
        sample=Scheme(parts.plain_run, excursions, branching).sample,
        batch_size=int(np.clip(_BATCH_EFFORT / effort, fewest_in_batch, _MOST_IN_BATCH)),
        cost=effort / max(branches, 1) / evenness**2 if evenness else math.inf,
        may_hide_weights=branches < _AMPLE_BRANCHES,
        note=unreached(min(mixture.unreached for mixture in parts.mixtures), alternatives),
    )


def _blind_spot(simulation: Simulated, measure: str, level: float, tally: Tally) -> str:
    if measure == "mean_time" and not tally.lengths:
        return "the sample has met no reward"
    return simulation.unseen_reward(tally)


@dataclass(frozen=True)
class _Cycles:
    """Plain paths, and the excursions that leave their regeneration state."""

    plain: PlainPaths
    mixture: Mixture

    def plain_stretch(
        self, stream: np.random.SeedSequence, count: int, probability: float
    ) -> Stretch:
        """A cycle is its own start. A path to the horizon lists fewer starts by spacing them."""
        paths = replace(self.plain.paths, spacing=self.plain.paths.spacing / probability)
        replications = np.arange(count)
        deadlines = np.full(count, paths.chain.horizon)
        memory = paths.start(stream, deadlines).advance().memory
        events = int(memory.counters["events"][0])
        if not paths.spacing:
            starts = Starts(replications, {"deadlines": deadlines})
            return Stretch(events, replications, lengths=memory.lengths, starts=starts)
        listed = memory.counters["branches"][0]
        deadlines = paths.chain.horizon - memory.branch_times[:listed]
        starts = Starts(memory.branch_paths[:listed], {"deadlines": deadlines})
        return Stretch(events, replications, starts=starts)

    def excursions(self, stream: np.random.SeedSequence) -> Callable[[Starts], Stretch]:
        log_departures = math.log(self._departures())

        def draw(starts: Starts) -> Stretch:
            deadlines = starts.states["deadlines"]
            return self.mixture.draw(stream, starts.replications, deadlines, log_departures)

        return draw

    def _departures(self) -> float:
        """The mean number of those from the regeneration state that one start stands for."""
        paths = self.plain.paths
        if not paths.spacing:
            return 1.0
        if paths.chain.structure.is_discrete:
            return paths.spacing
        return paths.spacing * float(paths.chain.evaluate(paths.regeneration[:, None]).rates.sum())


@dataclass(frozen=True)
class _Parts:
    """A replication is the sum of an excursion from the start and of cycles, or just one."""

    from_start: Mixture | None
    cycles: _Cycles | None

    @property
    def mixtures(self) -> list[Mixture]:
        mixtures = [self.from_start, self.cycles.mixture if self.cycles else None]
        return [mixture for mixture in mixtures if mixture]

    def costs(self) -> Costs:
        first_effort = self.from_start.effort if self.from_start else 0.0
        if not self.cycles:
            return Costs(first_effort, starts=0.0, excursion_effort=0.0)
        plain = self.cycles.plain
        return Costs(first_effort + plain.effort, plain.starts, self.cycles.mixture.effort)

    def plain_run(
        self, stream: np.random.SeedSequence, count: int, probability: float
    ) -> Iterator[Stretch]:
        start_stream, cycle_stream = stream.spawn(2)
        if self.from_start:
            deadlines = np.full(count, self.from_start.alternatives[0].chain.horizon)
            yield self.from_start.draw(start_stream, np.arange(count), deadlines)
        if self.cycles:
            yield self.cycles.plain_stretch(cycle_stream, count, probability)


def _start(chain: Chain, measure: str) -> Excursions:
    """Plain paths from the start of the chain."""
    start = Excursions(
        chain,
        measure,
        regeneration=np.full(len(chain.start), math.nan),
        origin=chain.start,
        change=ChangeOfMeasure.original(len(chain.structure.rules), len(chain.start)),
    )
    if measure == "overflow" and chain.evaluate(chain.start[:, None]).conditions[STOP, 0]:
        return replace(start, regeneration=chain.start)
    return start


def _learn_parts(start: Excursions, plain: PlainPaths | None, alternatives: int) -> _Parts:
    chain = start.chain
    horizon = np.array([chain.horizon])
    if plain is None:
        return _Parts(learn_mixture(start, alternatives, horizon), cycles=None)
    regeneration = plain.paths.regeneration
    start = replace(start, regeneration=regeneration)
    leaving = replace(start, origin=regeneration, leaves_at_once=True)
    cycles = _Cycles(plain, learn_mixture(leaving, alternatives, plain.deadlines))
    if start.measure in TIMED and (regeneration != chain.start).any():
        return _Parts(learn_mixture(start, alternatives, horizon), cycles)
    return _Parts(from_start=None, cycles=cycles)
