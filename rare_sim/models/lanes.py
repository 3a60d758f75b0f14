"""A sampler that runs a lane kernel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rare_sim.models.contract import Cancelled, Sampler
from rare_sim.sampling.lanes import Program, pilot_batch_size
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import as_tallies

_CALL_EFFORT = 2**23
_BATCH_EFFORT = 2**26
_PILOT_EFFORT = 2**22


@dataclass
class LaneSampler(Sampler):
    """Every weight is multiplied by exp(`log_factor`)."""

    levels: Sequence[float]
    program: Program
    is_weighted: bool
    advice: str
    log_factor: float = 0.0
    log_second_moments: Mapping[float, float | None] = field(default_factory=dict)
    note: str = ""
    may_hide_weights: bool = False
    batch_size: int = field(init=False)

    def __post_init__(self) -> None:
        program = self.program
        batch = program.new_batch(np.random.SeedSequence(0), program.most_paths, len(self.levels))
        calls = program.calls(batch, _PILOT_EFFORT)
        size = pilot_batch_size(calls, batch.progress, _PILOT_EFFORT, _BATCH_EFFORT)
        self.batch_size = min(size, program.most_paths)

    def sample(
        self, stream: np.random.SeedSequence, count: int, is_cancelled: Callable[[], bool]
    ) -> list[Tally]:
        batch = self.program.new_batch(stream, count, len(self.levels))
        for _ in self.program.calls(batch, _CALL_EFFORT):
            if is_cancelled():
                raise Cancelled
        tallies = as_tallies(batch.sums, count)
        return [replace(tally, log_scale=tally.log_scale + self.log_factor) for tally in tallies]

    def log_second_moment(self, level: float) -> float | None:
        return self.log_second_moments.get(level)
