"""Run a lane kernel over a batch of paths, in calls that are short enough to be cancelled.

Effort is counted in a kernel's own steps, of a nanosecond or a few each.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import private_zeros
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.streams import LANES, STRIDE, Lanes, new_lanes
from rare_sim.sampling.weights import Sums, empty_sums

_START_EFFORT = 32
PROGRESS_FIELDS = [(name, np.int64) for name in ("wanted", "running", "width", "start_effort")]


def pilot_batch_size(calls: Iterator[int], progress: Any, pilot: int, effort: int) -> int:
    """A power of two of paths that take about `effort`, from `calls` that spend `pilot` on many."""
    plenty = int(progress["wanted"][0])
    spent = next((spent for spent in calls if spent >= pilot), pilot)
    ended = plenty - int(progress["wanted"][0] + progress["running"][0])
    return max(LANES, 1 << (ended * effort // spent).bit_length() >> 1)


class Batch(NamedTuple):
    """The state of a batch between calls."""

    lanes: Lanes
    words: Any  # the lanes as a matrix, to move one lane whole
    progress: Any  # paths still to start, lanes running and available, and the effort of a start
    sums: Sums
    memory: Any


class Program(NamedTuple):
    """`advance` returns after about the effort given. `memory` makes what a batch needs besides."""

    layout: np.dtype[np.void]
    advance: Callable[[Batch, int], None]
    memory: Callable[[np.random.SeedSequence, int], Any] = lambda stream, count: ()
    most_paths: int = 2**40

    def new_batch(self, stream: np.random.SeedSequence, count: int, levels: int) -> Batch:
        progress = private_zeros(1, np.dtype(PROGRESS_FIELDS))
        progress[0] = count, 0, LANES, _START_EFFORT
        lanes = new_lanes(self.layout, stream)
        words = lanes.view(np.uint64).reshape(-1, STRIDE)
        return Batch(lanes, words, progress, empty_sums(levels), self.memory(stream, count))

    def calls(self, batch: Batch, effort: int) -> Iterator[int]:
        """Run the batch to its end. Before each call of the kernel, yields the effort so far."""
        progress, spent = batch.progress[0], 0
        while progress["wanted"] or progress["running"]:
            yield spent
            self.advance(batch, effort)
            spent += effort


@inlined
def move_words(batch: Batch, lane: int, source: int) -> None:
    for field in range(len(batch.words)):
        batch.words[field, lane] = batch.words[field, source]


def lane_kernel(
    start: Callable[[Any, Any, int], None],
    goes_on: Callable[[Any, Any, int], bool],
    advance: Callable[[Any, Any, int], int],
    move: Callable[[Any, int, int], None] = move_words,
    name: str = "",
) -> Callable[[Any, Any, int], None]:
    """Build a kernel `run(tables, batch, effort)`, which finishes every path that it starts.

    `start` begins a path in one lane. `goes_on` accounts for what a lane has reached, and is false
    once its path has ended. `advance` takes the first lanes a few steps, and returns its effort.
    The batch may be of any type that has `words` and `progress`.
    """

    def run(tables: Any, batch: Batch, effort: int) -> None:
        progress = batch.progress[0]
        while effort > 0 and (progress.wanted or progress.running):
            lane = 0
            while lane < (progress.width if progress.wanted else progress.running):
                if lane >= progress.running:
                    progress.running += 1
                elif goes_on(tables, batch, lane):
                    lane += 1
                    continue
                if progress.wanted:
                    progress.wanted -= 1
                    start(tables, batch, lane)
                    effort -= progress.start_effort
                else:  # close the gap, so that the last long paths do not pay for idle lanes
                    progress.running -= 1
                    move(batch, lane, progress.running)
            effort -= advance(tables, batch, progress.running)

    # This names the code and its cache files.
    run.__qualname__ = name or advance.__module__.replace(".", "_")
    return kernel(run)
