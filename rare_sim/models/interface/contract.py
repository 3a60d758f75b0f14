"""What a model offers to the runner."""

import bisect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from rare_sim.models.validation.parameters import ModelParameters
from rare_sim.results.rows import Kind, Part, Row
from rare_sim.sampling.sampler import Sampler
from rare_sim.sampling.scores import Scorer

# Likely costs, in seconds, of simulators that have no formula for their own.
QUICK = 2.0  # it suits the model and the measure
DOUBTFUL = 100.0  # its weights may turn out too uneven
SLOW = 200.0  # the event may be too rare for it
SHARED_SPAN = 200  # beyond this factor, a far level would hold up a near one that shared its paths


class OutOfReach(Exception):
    """This method cannot serve this row. The message says why, and names no other method."""


class NoAnswer(OutOfReach):
    """The measure has no finite value, by any method."""


@dataclass(frozen=True)
class Answer:
    """A value that needed no simulation. `log_value` is None when the level had to be skipped.

    One that was counted has its `trials` and `hits`. `log_value` is that of the value's size.
    """

    level: float
    log_value: float | None
    note: str = ""
    extras: Mapping[str, float | None] = field(default_factory=dict)
    trials: int | None = None
    hits: int | None = None
    is_negative: bool = False


class PartLevel(float):
    """Stands for a level where a measure has parts. As a number, it is its row's position.

    Its `level` is the spec's, and its `part` is that row's.
    """

    level: float
    part: Part

    def __new__(cls, position: int, level: float, part: Part) -> "PartLevel":
        self = super().__new__(cls, position)
        self.level = level
        self.part = part
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return PartLevel, (int(self), self.level, self.part)


class Schedule(NamedTuple):
    """Servers for each interval of a day. Unless it `is_exact`, it is only a first guess.

    `steady` is what the steady-state formula would staff.
    """

    servers: list[int]
    steady: list[int]
    is_exact: bool


class Fitted(NamedTuple):
    """A process in place of a log, as the keys of a spec. The rest is as in `FitResult`."""

    arrivals: Mapping[str, Any]
    states: int
    doubt: str
    percentiles: list[dict[str, float]]
    rates: tuple[list[float], list[float]]
    tails: Mapping[str, tuple[list[float], list[float]]]
    advice: str = ""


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

    def certainty(self, measure: str, level: float) -> Answer | None:
        """The value, or why there is none, where that takes no method."""

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        """The change of measure, by one of the family's routes or the default one."""


def all_levels(model: Any, measure: str, levels: Sequence[float]) -> int:
    """A method's `group` that takes every level together."""
    return len(levels)


def near_levels(model: Any, measure: str, levels: Sequence[float]) -> int:
    """A method's `group` that takes the levels up to `SHARED_SPAN` times the first."""
    return sum(level <= levels[0] * SHARED_SPAN for level in levels)


def leading(levels: Sequence[float], holds: Callable[[float], bool]) -> int:
    """Count the first level and those after it that `holds` accepts, which must come first."""
    if isinstance(levels[0], PartLevel):  # these come in no useful order
        return 1 + sum(1 for _ in itertools.takewhile(holds, levels[1:]))
    if len(levels) == 1 or holds(levels[-1]):
        return len(levels)
    return bisect.bisect_left(levels, True, 1, len(levels) - 1, key=lambda level: not holds(level))


def costs(seconds: float) -> Callable[..., float]:
    """A method's `cost` that is the same for every row."""
    return lambda *_: seconds


@dataclass(frozen=True)
class Method:
    """A line of a family's table. Each function takes the model first.

    prepare(model, measure, levels)
        Answers or a sampler for one group of ascending levels. It may raise `OutOfReach`.
    cost(model, measure, level, patience)
        The likely seconds to a row that is ok, by a formula that is the same on every machine. It
        may be infinite for anything beyond `patience`.
    group(model, measure, levels)
        How many of the first levels are solved together, or share paths; by default one.
    obstacle(model, measure, level)
        Why it cannot serve a row, as far as can be told at once; otherwise empty.
    objection(model)
        Why it can serve no row of this model, which makes it an error to ask for it.
    scorer(model, neighbours, measure, level)
        Likelihood-ratio derivatives towards models that each differ by `scores.STEP` in the
        logarithm of one parameter. It may raise `OutOfReach`.
    """

    name: str
    kind: Kind
    prepare: Callable[[Any, str, Sequence[float]], list[Answer] | Sampler]
    cost: Callable[[Any, str, float, float], float] = lambda *_: math.inf
    group: Callable[[Any, str, Sequence[float]], int] | None = None
    obstacle: Callable[[Any, str, float], str] = lambda *_: ""
    objection: Callable[[Any], str] | None = None
    scorer: Callable[[Any, Sequence[Any], str, float], Scorer] | None = None

    def refusal(self, model: Model, measure: str, level: float) -> str:
        objection = self.objection(model) if self.objection else ""
        return objection or self.obstacle(model, measure, level)


@dataclass(frozen=True)
class Family:
    """An entry of the registry. Its `table` lists its methods, with the preferred ones first.

    `meanings` put its measures into words, for titles. `columns` are added to its results. A model
    is given the level 0 for its `measures_without_level`. Estimates and intervals of its
    `probabilities` are capped at 1.

    For sizing, measures fall with the level unless they are `rising_measures`, and are best low
    unless they are `lifetimes`. `floor(parameters, path)` says why no value at that path may do.

    The levels of `counting_measures` are whole even if the others' are not. `overload(model,
    measure)` says why a queue has no steady state; a spec in which none has one is wrong, at the
    key `capacity_key` of its parameters.

    Without `measures`, the parameters name their own, and none has a level. `annotate(model, row)`
    adds to a finished row what does not depend on its method.

    `schedule(model, measure, level, target)` staffs a model whose parameters have a `profile`.

    `describe(model)` gives the lines that `check` prints about it, beside its load.

    A family that restates some of its models as another's names that one in `borrows`. The registry
    then calls `build(parameters, borrowed=...)`, with a function that returns the other family.
    """

    name: str
    parameters: type[ModelParameters]
    build: Callable[..., Model]
    table: tuple[Method, ...]
    measures: tuple[str, ...]
    probabilities: tuple[str, ...]
    has_whole_levels: bool
    meanings: Mapping[str, str] = field(default_factory=dict, compare=False)
    routes: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    measures_without_level: tuple[str, ...] = ()
    rising_measures: tuple[str, ...] = ()
    lifetimes: tuple[str, ...] = ()
    floor: Callable[[Any, str], str] = lambda *_: ""
    measures_from_zero: tuple[str, ...] = ()
    counting_measures: tuple[str, ...] = ()
    overload: Callable[[Any, str], str] | None = None
    capacity_key: str = "servers"
    annotate: Callable[[Any, Row], Row] | None = None
    fit: Callable[[Any], Fitted] | None = None
    schedule: Callable[[Any, str, float, float], Schedule] | None = None
    describe: Callable[[Any], list[str]] = lambda _: []
    borrows: str = ""

    def has_level(self, measure: str) -> bool:
        return bool(self.measures) and measure not in self.measures_without_level

    def has_counts(self, measures: Sequence[str]) -> bool:
        """Whether the levels of these measures must be whole."""
        return self.has_whole_levels or any(name in self.counting_measures for name in measures)

    @property
    def methods(self) -> dict[str, Method]:
        return {method.name: method for method in self.table}
