"""A validated spec: what `spec` produces and `runner` consumes."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rare_sim.models.interface.contract import Family, Model, PartLevel
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.parameters import ModelParameters
from rare_sim.results.rows import Kind, Part
from rare_sim.results.units import Unit

_DEFAULT_RELATIVE_ERROR = 0.01
_DEFAULT_SECONDS = 60.0
# The measures whose level is a time, and those whose value is one, in whichever model has them.
TIME_TAILS = ("waiting_time", "sojourn_time", "unanswered", "unfinished")
MEAN_TIMES = ("mean_waiting_time", "mean_sojourn_time", "mean_time")
TRAFFIC = "traffic"  # in place of a path: every number that sets how much arrives


@dataclass(frozen=True)
class Budget:
    """When a simulated row stops. With a `relative_error` target, `replications` is a cap."""

    replications: int | None
    relative_error: float | None
    max_seconds: float | None

    @staticmethod
    def with_defaults(
        replications: int | None, relative_error: float | None, max_seconds: float | None
    ) -> "Budget":
        if not relative_error and not replications:
            relative_error = _DEFAULT_RELATIVE_ERROR
        if relative_error and not max_seconds:
            max_seconds = _DEFAULT_SECONDS
        return Budget(replications, relative_error, max_seconds)


class PublishedResult(NamedTuple):
    """What a paper gives for one row. `columns` has values for the family's own columns."""

    estimate: float
    relative_error: float | None
    columns: Mapping[str, float]


@dataclass(frozen=True)
class Units:
    """How a spec wrote its times and rates. `seconds` is None if it gave no units at all."""

    seconds: float | None = None  # in the model's own unit of time
    of_parameters: Mapping[str, Unit] = field(default_factory=dict)  # by dotted path
    level_texts: Mapping[float, str] = field(default_factory=dict)

    def level_text(self, measure: str, level: float | None) -> str:
        """Empty without units. A level that the spec did not write gets a unit that suits it."""
        if self.seconds is None or level is None:
            return ""
        if measure not in TIME_TAILS or not level:
            return str(level)
        return self.level_texts.get(level) or Unit.for_time(level, self.seconds).text(level, 7)


@dataclass(frozen=True)
class Variant:
    """One case at one sweep point, with every default filled in.

    `published` is keyed by measure, level and method. Only a spec that `sets_time` can stop a
    solver that it names. Variants that have `common_streams` draw the same random numbers, whatever
    their parameters and levels, so that their differences are less noisy.
    """

    case: str
    point: Mapping[str, Any]
    family: Family
    parameters: ModelParameters
    measures: tuple[str, ...]
    levels: tuple[float, ...]
    methods: tuple[str, ...]
    budget: Budget
    confidence: float
    seed: int
    published: Mapping[tuple[str, float, str], PublishedResult]
    sets_time: bool = False
    files: Files = field(default_factory=Files, compare=False)
    units: Units = Units()
    common_streams: bool = False
    sets_levels: bool = True  # false if its one level only stands in for that which is sought
    only_class: str = ""  # if the others are to have no rows
    has_intervals: bool = True  # false if a day is to have only the row of its whole

    @property
    def classes(self) -> list[str]:
        names = (part.class_name for part in self.parameters.parts if part.class_name)
        return list(dict.fromkeys(names))

    def kind_of(self, method: str) -> Kind | None:
        """The kind of the method with this name; None for `auto`."""
        known = self.family.methods.get(method)
        return known.kind if known else None

    def levels_of(self, measure: str) -> tuple[float, ...]:
        """A measure without a level is given 0."""
        return self.levels if self.has_level(measure) else (0,)

    def keys_of(self, measure: str) -> tuple[float, ...]:
        """What a method is given for each row of the measure: its level, or else a `PartLevel`."""
        pairs = itertools.product(self.levels_of(measure), self.parameters.parts)
        keys = [PartLevel(n, level, part) for n, (level, part) in enumerate(pairs, 1)]
        return tuple(key for key in keys if self._wants(key.part)) or self.levels_of(measure)

    def _wants(self, part: Part) -> bool:
        is_of_class = self.only_class in ("", part.class_name)
        return is_of_class and (self.has_intervals or part.interval is None)

    def has_level(self, measure: str) -> bool:
        return bool(self.levels) and self.family.has_level(measure)

    def is_probability(self, measure: str) -> bool:
        return measure in self.family.probabilities or self.parameters.is_probability(measure)

    @property
    def has_whole_levels(self) -> bool:
        return self.family.has_counts(self.measures) or bool(self.parameters.is_count(("level",)))

    def build(self) -> Model:
        return self.family.build(self.parameters)


@dataclass(frozen=True)
class Experiment:
    """`resolved` is a spec that repeats this experiment: overrides applied, and the seed fixed.

    `recorded_versions` are those of the run that it was read from, if it was.
    """

    name: str
    description: str
    seed: int
    is_seed_drawn: bool
    published_source: str
    variants: tuple[Variant, ...]
    resolved: Mapping[str, Any]
    recorded_versions: Mapping[str, str] | None = None
    warnings: tuple[str, ...] = ()

    def notices(self) -> list[str]:
        """The lines that the commands print about the inputs, without repeats."""
        lines = list(self.variants[0].files.notices)  # which all the variants share
        lines += [line for variant in self.variants for line in variant.parameters.notices()]
        return list(dict.fromkeys(lines))
