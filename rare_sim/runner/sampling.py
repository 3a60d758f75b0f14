"""Merge a sampler's batches in order, until each level can stop."""

import itertools
import math
from collections.abc import Iterator, Sequence

from rare_sim.experiment import Budget
from rare_sim.models.contract import Sampler
from rare_sim.runner.verdict import doubt, is_hopeless
from rare_sim.sampling.tally import Tally

_FAIR_TRY = 1_000_000


class Sampling:
    """A level that meets the target keeps the tally that met it, however long the others take.

    `whole` leaves out a last batch that the budget cut short. A larger budget goes on from there,
    and so gets the numbers that it would have got from the start.
    """

    def __init__(self, sampler: Sampler, budget: Budget, whole: Sequence[Tally] = ()) -> None:
        self._sampler, self._budget = sampler, budget
        self.whole = list(whole) or [Tally()] * len(sampler.levels)
        self.tallies = list(self.whole)
        self._unfinished = [index for index in range(len(self.whole)) if not self._can_stop(index)]

    @property
    def next_batch(self) -> int | None:
        """The number of the first batch that some level lacks."""
        return min(map(self._batches, self._unfinished), default=None)

    def sizes(self, first: int) -> Iterator[tuple[int, int]]:
        """Batch numbers, with their replications."""
        size, cap = self._sampler.batch_size, self._budget.replications
        if cap is None:
            return ((number, size) for number in itertools.count(first))
        return ((done // size, min(size, cap - done)) for done in range(first * size, cap, size))

    def add(self, number: int, batch: Sequence[Tally]) -> None:
        for index in [index for index in self._unfinished if self._batches(index) == number]:
            self.tallies[index] += batch[index]
            if batch[index].replications == self._sampler.batch_size:
                self.whole[index] = self.tallies[index]
            if self._can_stop(index):
                self._unfinished.remove(index)

    def is_finished(self, index: int) -> bool:
        return index not in self._unfinished

    @property
    def share_done(self) -> float:
        cap, target = self._budget.replications or math.inf, self._budget.relative_error or 0
        tallies = (self.tallies[index] for index in self._unfinished)
        shares = (max(t.replications / cap, (target / t.relative_error) ** 2) for t in tallies)
        return min([1.0, *shares])

    def _batches(self, index: int) -> int:
        return self.tallies[index].replications // self._sampler.batch_size

    def _can_stop(self, index: int) -> bool:
        """More replications cannot remove every doubt, so a hopeless row stops after a fair try."""
        sampler, tally, target = self._sampler, self.tallies[index], self._budget.relative_error
        if tally.replications >= (self._budget.replications or math.inf):
            return True
        if target is None or not tally.replications:
            return False
        if is_hopeless(sampler, sampler.levels[index], tally):
            return tally.relative_error <= target or tally.replications >= _FAIR_TRY
        return tally.relative_error <= target and not doubt(sampler, sampler.levels[index], tally)
