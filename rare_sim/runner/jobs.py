"""A job is one measure of one variant by one method. It is done in parts, which can be saved."""

import functools
import hashlib
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rare_sim.errors import ModelFault
from rare_sim.experiment import Experiment, Variant
from rare_sim.results import Row
from rare_sim.sampling.tally import Tally

_INTERRUPTED: dict[str, Any] = {
    "status": "interrupted",
    "note": "stopped early; go on with --resume",
}


@dataclass(frozen=True)
class Part:
    """Levels that are solved together or share paths, as far as they have got.

    The rows of a part that is not `is_final` are provisional. `tallies` are those of whole batches.
    """

    job: int
    index: int
    rows: Sequence[Row]
    is_final: bool = True
    tallies: Sequence[Tally] = ()
    batch_size: int = 0
    seconds: float = 0.0
    share_done: float = 1.0
    has_failed: bool = False


Parts = Mapping[int, Part]  # of one job, by index


@dataclass(frozen=True)
class Job:
    """`run` and `place` tell its variant from every other that a worker may meet."""

    run: str
    number: int
    place: int
    variant: Variant
    measure: str
    method: str

    @functools.cached_property
    def levels(self) -> list[float]:
        return sorted(self.variant.levels_of(self.measure))

    def blank(self, level: float, method: str, **fields: Any) -> Row:
        variant = self.variant
        fields.setdefault("extras", dict.fromkeys(variant.family.columns))
        return Row(
            variant.case,
            variant.point,
            self.measure,
            level or None,
            method,
            **fields,
        )

    def lacking(self, parts: Parts) -> list[float]:
        """The levels without a final row."""
        found = {row.level or 0 for part in parts.values() if part.is_final for row in part.rows}
        return [level for level in self.levels if level not in found]

    def failure(self, parts: Parts, error: BaseException) -> Part:
        """A last part, for all that is lacking. Its index leaves the others as they are."""
        method = next((row.method for part in parts.values() for row in part.rows), self.method)
        note = f"failed: {str(error) or 'no message'} ({type(error).__name__})"
        note = f"failed: {error}" if isinstance(error, ModelFault) else note
        rows = [
            self.blank(level, method, status="skipped", note=note) for level in self.lacking(parts)
        ]
        return Part(self.number, max(parts, default=0) + 1, rows, has_failed=True)

    def entropy(self, method: str, levels: Sequence[float]) -> list[int]:
        """The seed and a hash of the task, so that other cases and methods move no numbers."""
        variant = self.variant
        parameters = variant.parameters.model_dump(by_alias=True, exclude_defaults=True)
        task = [variant.family.name, parameters, self.measure, method, [x or None for x in levels]]
        digest = hashlib.sha256(json.dumps(task, sort_keys=True).encode()).digest()
        return [int.from_bytes(digest), variant.seed]


def list_jobs(experiment: Experiment, run: str) -> list[Job]:
    tasks = (
        (place, variant, measure, method)
        for place, variant in enumerate(experiment.variants)
        for measure in variant.measures
        for method in variant.methods
    )
    return [Job(run, number, *task) for number, task in enumerate(tasks)]


def table_rows(jobs: Sequence[Job], parts: Sequence[Parts]) -> Iterator[Row]:
    """Every row in the spec's order, with those that were never reached as interrupted."""
    for _, group in itertools.groupby(jobs, lambda job: (job.place, job.measure)):
        by_method: dict[str, dict[float, Row]] = {}
        for job in group:
            ordered = sorted(parts[job.number].items())
            found = {row.level or 0: row for _, part in ordered for row in part.rows}
            method = next((row.method for row in found.values()), job.method)
            for level in job.levels:
                if level not in found:
                    found[level] = job.blank(level, method, **_INTERRUPTED)
            # `auto` gives way where its choice is listed too.
            if method == job.method or method not in job.variant.methods:
                by_method[method] = found
        for level in job.variant.levels_of(job.measure):
            yield from (_with_published(rows[level], job.variant) for rows in by_method.values())


def interrupted(row: Row) -> Row:
    return replace(row, **_INTERRUPTED)


def _with_published(row: Row, variant: Variant) -> Row:
    if published := variant.published.get((row.measure, row.level or 0, row.method)):
        value, error, theirs = published
        extras = {**row.extras, **{f"published_{name}": theirs[name] for name in theirs}}
        return replace(row, published=value, published_relative_error=error, extras=extras)
    return row
