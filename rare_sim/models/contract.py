"""What a model offers to the runner."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from rare_sim.models.fields import Section

if TYPE_CHECKING:
    import numpy as np

    from rare_sim.sampling.tally import Tally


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
    extras: Mapping[str, float | None] = field(default_factory=dict)


class Sampler(Protocol):
    """A prepared simulation, whose every path serves all of its ascending `levels`.

    By default, it knows nothing of its weights beforehand.
    """

    levels: Sequence[float]
    batch_size: int  # depends on the spec alone, so that results do not depend on the machine
    is_weighted: bool
    note: str
    advice: str  # what to try when the estimate cannot be trusted
    flaw: str = ""  # why it never can be, where theory says so
    has_light_tails: bool = False  # whether theory rules out rare, heavy weights
    may_hide_weights: bool = False  # whether it is known for weights that small samples miss
    is_reciprocal: bool = False  # whether the estimate is one over the tally's mean

    def sample(
        self, stream: np.random.SeedSequence, count: int, is_cancelled: Callable[[], bool]
    ) -> list[Tally]:
        """One tally for each level. Thread-safe; raises `Cancelled` soon after being asked to."""

    def blind_spot(self, level: float, tally: Tally) -> str:
        """What theory says that a sample of this size is likely to have missed."""
        return ""

    def log_second_moment(self, level: float) -> float | None:
        """The log of the weights' true mean square, where that can be computed."""
        return None

    def extras(self, level: float, tally: Tally) -> Mapping[str, float]:
        """Values for the family's own columns."""
        return {}


@dataclass(frozen=True)
class Tilt:
    """A change of measure. Each of `tables` is a list of records with the same keys."""

    decay_rate: float
    load: float
    route: str
    note: str = ""
    figures: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, list[dict[str, Any]]] = field(default_factory=dict)


def rate_record(component: str, quantity: str, original: float, tilted: float) -> dict[str, Any]:
    """A line of a tilt's table `rates`."""
    values = {"original": float(original), "tilted": float(tilted)}
    return {"component": component, "quantity": quantity, **values}


class Model(Protocol):
    @property
    def load(self) -> float:
        """Mean input over mean capacity; NaN if the model has none."""

    def choose_method(self, measure: str, level: float) -> str:
        """What `auto` stands for, in a spec whose highest level is `level`."""

    def prepare(
        self, measure: str, method: str, levels: Sequence[float]
    ) -> Iterator[list[Answer] | Sampler]:
        """Cover each of the ascending `levels` once. May raise `OutOfReach` for those left."""

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        """The change of measure, by one of the family's routes or the default one."""


def _no_reason(parameters: Any, subject: str) -> str:
    return ""


@dataclass(frozen=True)
class Family:
    """An entry of the registry. `build` does the heavy imports, so that reading a spec is quick.

    `columns` are added to its results. `objection(parameters, method)` says why the method can
    never work for these parameters, and is empty if it may. A model is given the level 0 for its
    `measures_without_level`. Estimates and intervals of its `shares` are capped at 1.

    For sizing, measures fall with the level unless they are `rising_measures`, and are best low
    unless they are `lifetimes`. `floor(parameters, path)` says why no value at that path may do.
    """

    name: str
    parameters: type[Section]
    measures: tuple[str, ...]
    methods: tuple[str, ...]
    routes: tuple[str, ...]
    has_whole_levels: bool
    build: Callable[[Any], Model]
    columns: tuple[str, ...] = ()
    measures_without_level: tuple[str, ...] = ()
    shares: tuple[str, ...] = ()
    objection: Callable[[Any, str], str] = _no_reason
    rising_measures: tuple[str, ...] = ()
    lifetimes: tuple[str, ...] = ()
    floor: Callable[[Any, str], str] = _no_reason
