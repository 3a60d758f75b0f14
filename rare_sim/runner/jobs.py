"""A job is one measure of one variant by one method. Its rows are found, and saved, in groups."""

import functools
import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from rare_sim.errors import ModelFault
from rare_sim.experiment import MEAN_TIMES, Experiment, Variant
from rare_sim.models.interface.contract import PartLevel
from rare_sim.results.rows import Row
from rare_sim.runner.provenance import versions
from rare_sim.sampling.tally import Tally

INTERRUPTED = dict[str, Any](status="interrupted", note="stopped early; go on with --resume")


class GroupKey(NamedTuple):
    """What tells a group of rows from the others of its run."""

    job: int
    first_level: float


class Attempts(NamedTuple):
    """The methods that `auto` has given up on for a row.

    It goes back to the one that was only `interrupted`, if no other does better.
    """

    methods: Sequence[str] = ()
    interrupted: str = ""


@dataclass(frozen=True)
class Group:
    """The rows of levels that are solved together or share paths, as far as they have got.

    `tallies` are those of whole batches, from a sampler of this `batch_size` and `revision`.
    `made_by` lists the versions of the software that drew them.
    """

    job: int
    rows: Sequence[Row]
    made_by: tuple[Mapping[str, str], ...]
    tallies: Sequence[Tally] = ()
    batch_size: int = 0
    revision: int = 1
    seconds: float = 0.0
    is_final: bool = True
    has_failed: bool = False
    is_late: bool = False  # whether time ran out in the preparation
    attempts: Attempts = field(default_factory=Attempts)

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(row.key for row in self.rows)

    @property
    def key(self) -> GroupKey:
        return GroupKey(self.job, self.rows[0].key)


@dataclass(frozen=True)
class Job:
    """One measure of one variant by one method, at all its levels."""

    run: str  # a random name, since a worker may serve several runs
    number: int  # among the jobs of the run
    variant_number: int
    variant: Variant
    measure: str
    method: str

    @functools.cached_property
    def levels(self) -> tuple[float, ...]:
        """The keys of its rows. The runner treats them as levels, even if they are positions."""
        return self.variant.keys_of(self.measure)

    def for_model(self, key: float) -> float:
        """The level that a method is given for the row of this key."""
        return self._by_position[key] if self.variant.parameters.parts else key

    @functools.cached_property
    def _by_position(self) -> dict[float, float]:
        return {key: key for key in self.levels}

    @property
    def is_replay(self) -> bool:
        """What is certain in the long run need not hold for one pass of a log."""
        return self.variant.kind_of(self.method) == "replay"

    def blank(self, level: float, method: str, **fields: Any) -> Row:
        """A row of this job, which holds no result but the given fields."""
        variant = self.variant
        fields.setdefault("extras", dict.fromkeys(variant.family.columns))
        if known := variant.family.methods.get(method):
            fields["kind"] = known.kind
        if isinstance(located := self.for_model(level), PartLevel):
            fields |= {"position": int(level), "part": located.part}
            level = located.level
        shown = level if variant.has_level(self.measure) else None
        fields["level_text"] = variant.units.level_text(self.measure, shown)
        fields["time_unit"] = variant.units.seconds if self.measure in MEAN_TIMES else None
        return Row(variant.case, variant.point, self.measure, shown, method, **fields)

    def group(self, rows: Sequence[Row], **fields: Any) -> Group:
        return Group(self.number, rows, (versions(),), **fields)

    def failure(self, levels: Sequence[float], method: str, error: BaseException) -> Group:
        if isinstance(error, ModelFault):
            note = f"failed: {error}"
        else:
            note = f"failed: {str(error) or 'no message'} ({type(error).__name__})"
        rows = [self.blank(level, method, status="skipped", note=note) for level in levels]
        return self.group(rows, has_failed=True)

    @property
    def seconds(self) -> float:
        """The time allowed to one group. The default does not stop a solver that the spec names."""
        variant = self.variant
        if variant.kind_of(self.method) == "solver" and not variant.sets_time:
            return math.inf
        return variant.budget.max_seconds or math.inf

    def timeout(self, levels: Sequence[float], method: str, seconds: float) -> Group:
        note = "time ran out before the method was ready; raise max_seconds"
        fields = {"status": "budget", "note": note, "seconds": seconds / len(levels)}
        return self.group([self.blank(level, method, **fields) for level in levels], is_late=True)

    def entropy(self, method: str, levels: Sequence[float], attempts: Attempts) -> list[int]:
        """The seed and a hash of the task, so that other cases and methods move no numbers."""
        variant = self.variant
        parameters = self._given_parameters
        task = [variant.family.name, parameters, self.measure, method, [x or None for x in levels]]
        if variant.parameters.parts:
            task.append(variant.levels)
        if variant.common_streams:
            task = [variant.family.name, self.measure, method]
        digest = hashlib.sha256(json.dumps(task, sort_keys=True).encode()).digest()
        entropy = [int.from_bytes(digest), variant.seed]
        if method in attempts.methods:
            entropy.append(1)  # a second try must not repeat the draws that it was judged on
        return entropy

    @functools.cached_property
    def _given_parameters(self) -> dict[str, Any]:
        """Kept, since for a large model each task would hold the GIL for as long as it samples."""
        return self.variant.parameters.as_data(with_defaults=False)

    def gives_way(self, method: str) -> bool:
        """Whether this is `auto`, and its choice is a job of its own."""
        return method != self.method and method in self.variant.methods


def list_jobs(experiment: Experiment, run: str) -> list[Job]:
    jobs: list[Job] = []
    for variant_number, variant in enumerate(experiment.variants):
        for measure, method in itertools.product(variant.measures, variant.methods):
            job = Job(
                run=run,
                number=len(jobs),
                variant_number=variant_number,
                variant=variant,
                measure=measure,
                method=method,
            )
            jobs.append(job)
    return jobs


def table_rows(jobs: Sequence[Job], groups: Sequence[Group]) -> Iterator[Row]:
    """Every row in the spec's order, with those that were never reached as interrupted."""
    found = {}
    for group in groups:
        is_from_this_version = group.made_by == (versions(),)
        for row in group.rows:
            credited = row if is_from_this_version else replace(row, made_by=group.made_by)
            found[group.job, row.key] = credited
    for _, alike in itertools.groupby(jobs, lambda job: (job.variant_number, job.measure)):
        methods = list(alike)
        model = functools.cache(methods[0].variant.build)
        annotate = methods[0].variant.family.annotate
        for level, job in itertools.product(methods[0].levels, methods):
            row = found.get((job.number, level)) or job.blank(level, job.method, **INTERRUPTED)
            if not job.gives_way(row.method):
                if annotate and row.status not in ("skipped", "interrupted"):
                    row = annotate(model(), row)
                yield _with_published(row, job.variant)


def _with_published(row: Row, variant: Variant) -> Row:
    published = variant.published.get((row.measure, row.level or 0, row.method))
    if published is None or (row.part and (row.part.interval or row.part.class_name)):
        return row
    columns = {f"published_{name}": value for name, value in published.columns.items()}
    return replace(
        row,
        published=published.estimate,
        published_relative_error=published.relative_error,
        extras={**row.extras, **columns},
    )
