"""What a model offers to the runner."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from rare_sim.models.fields import Section

if TYPE_CHECKING:
    import numpy as np

    from rare_sim.numerics.intervals import WeightLaw
    from rare_sim.numerics.tally import Tally


class OutOfReach(Exception):
    """This method cannot handle this model. The message says why, and what to try."""


class Cancelled(Exception):
    """A batch was abandoned at the caller's request."""


@dataclass(frozen=True)
class Answer:
    """A value that needed no simulation. `log_value` is None when the level had to be skipped."""

    level: float
    log_value: float | None
    note: str = ""


class Sampler(Protocol):
    """A prepared simulation, whose every path serves all of its ascending `levels`."""

    levels: Sequence[float]
    batch_size: int  # depends on the spec alone, so that results do not depend on the machine
    is_weighted: bool
    note: str
    advice: str  # what to try when the estimate cannot be trusted

    def sample(
        self, stream: np.random.SeedSequence, count: int, is_cancelled: Callable[[], bool]
    ) -> list[Tally]:
        """One tally for each level. Thread-safe; raises `Cancelled` soon after being asked to."""

    def weight_law(self, level: float) -> WeightLaw | None:
        """The law of the weights, where theory gives it."""


@dataclass(frozen=True)
class Tilt:
    """A change of measure. Each of `tables` is a list of records with the same keys."""

    decay_rate: float
    load: float
    route: str
    note: str = ""
    figures: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, list[dict[str, Any]]] = field(default_factory=dict)


class Model(Protocol):
    @property
    def load(self) -> float:
        """Mean input over mean capacity."""

    def choose_method(self, measure: str) -> str:
        """What `auto` stands for."""

    def prepare(
        self, measure: str, method: str, levels: Sequence[float]
    ) -> Iterator[list[Answer] | Sampler]:
        """Cover each of the ascending `levels` once. May raise `OutOfReach` for those left."""

    def tilt(self, route: str | None) -> Tilt:
        """The change of measure, found by one of the family's routes or the default one."""


@dataclass(frozen=True)
class Family:
    """An entry of the registry. `build` does the heavy imports, so that reading a spec is quick."""

    name: str
    parameters: type[Section]
    measures: tuple[str, ...]
    methods: tuple[str, ...]
    routes: tuple[str, ...]
    has_whole_levels: bool
    build: Callable[[Any], Model]
