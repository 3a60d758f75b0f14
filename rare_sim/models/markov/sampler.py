"""The sampler of every `markov` simulator. A replication has a root for each route."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rare_sim.models.contract import OutOfReach, Sampler
from rare_sim.models.markov.kernel import Batch
from rare_sim.models.markov.paths import MOST_ROOTS, Paths, pilot_stream
from rare_sim.models.markov.survey import survey
from rare_sim.sampling.streams import LANES
from rare_sim.sampling.tally import Tally

_BATCH_EFFORT = 2**22
_LEAST_CHANCE = 1 / 16


class PathSampler(Sampler):
    """A route that adds little to the variance gets its root only by chance, and weighs more."""

    def __init__(self, routes: Sequence[Paths], level: float, advice: str, flaw: str = "") -> None:
        self.levels: Sequence[float] = [level]
        self._routes, self.advice, self.flaw = routes, advice, flaw
        mode = routes[0].mode
        is_steered = mode.is_tilted or len(routes) > 1 or len(routes[0].thresholds) > 0
        self.is_weighted = is_steered or mode.is_cyclic
        self.may_hide_weights = is_steered
        self.is_reciprocal = mode.measure == "mean_time"
        batches = [self._pilot(paths) for paths in routes]
        pilots = [paths.tally(batch) for paths, batch in zip(routes, batches, strict=True)]
        sizes = np.array([_log_root_mean_square(tally) for tally in pilots])
        self.pilot = pilots[sizes.argmax()]  # of the route that decides the variance
        is_unseen = sizes == -math.inf
        self._chances = np.ones(len(routes))
        self.note = ""
        if not is_unseen.all():
            self._chances = np.maximum(np.exp(sizes - sizes.max()), _LEAST_CHANCE)
            if is_unseen.any():
                self.note = (
                    f"no pilot reached {is_unseen.sum()} of the target's {len(routes)} "
                    "alternatives, so the estimate may leave them out"
                )
        cost = sum(
            chance * paths.step_cost * batch.progress["effort"][0] / len(batch.rewards)
            for chance, paths, batch in zip(self._chances, routes, batches, strict=True)
        )
        self._surveys = [
            survey(paths, tally.events / tally.replications)
            for paths, tally in zip(routes, pilots, strict=True)
            if not mode.is_tilted
        ]
        # Enough to keep the lanes busy while the last long paths end.
        self.batch_size = int(np.clip(_BATCH_EFFORT / cost, 4 * LANES, MOST_ROOTS))

    def sample(
        self, stream: np.random.SeedSequence, count: int, is_cancelled: Callable[[], bool]
    ) -> list[Tally]:
        first = self._routes[0]
        if len(self._routes) == 1:
            return [first.tally(first.finished(stream, count, is_cancelled))]
        roulette, *streams = stream.spawn(1 + len(self._routes))
        generator, events = np.random.default_rng(roulette), 0
        log_weights, lengths = np.full(count, -math.inf), np.zeros(count)
        for paths, chance, own in zip(self._routes, self._chances, streams, strict=True):
            roots = np.flatnonzero(generator.random(count) < chance)
            batch = paths.finished(own, len(roots), is_cancelled)
            found = paths.log_rewards(batch) - math.log(chance)
            log_weights[roots] = np.logaddexp(log_weights[roots], found)
            events += int(batch.progress["events"][0])
            if chance == 1:  # a root's own cycle has the same law on every route
                lengths = batch.lengths
        return [first.tally_of(log_weights, lengths, events)]

    def blind_spot(self, level: float, tally: Tally) -> str:
        found = (one.neglected(tally, self._routes[0].mode.measure) for one in self._surveys)
        index = next((index for index in found if index is not None), None)
        return "" if index is None else f"transitions.{index + 1} is too rare for this sample"

    def _pilot(self, paths: Paths) -> Batch:
        batch = paths.pilot(pilot_stream(2), _BATCH_EFFORT / 4 / paths.step_cost)
        if batch is None:
            raise OutOfReach(f"the steered paths do not end; {self.advice}")
        return batch


def _log_root_mean_square(tally: Tally) -> float:
    if not tally.hits:
        return -math.inf
    return tally.log_scale + math.log(tally.squares / tally.replications) / 2
