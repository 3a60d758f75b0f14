"""The rows that a run has found so far, kept in step with its journal."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rare_sim.results.rows import Row
from rare_sim.runner.jobs import Group, GroupKey, Job, table_rows

if TYPE_CHECKING:
    from rare_sim.runner.journal import Journal


class Findings:
    """The latest state of every group of rows, starting with those that the journal holds."""

    def __init__(
        self, jobs: Sequence[Job], spec: Mapping[str, Any], journal: "Journal | None"
    ) -> None:
        self._jobs = jobs
        self._journal = journal
        saved = journal.begin(spec, jobs) if journal else []
        self.groups = {group.key: group for group in saved}
        self.levels_done = sum(len(group.rows) for group in saved if group.is_final)
        self._unsaved: dict[GroupKey, Group] = {}
        self._fallbacks: dict[GroupKey, Row] = {}

    @property
    def has_failed(self) -> bool:
        return any(group.has_failed for group in self.groups.values())

    def rows(self) -> tuple[Row, ...]:
        return tuple(table_rows(self._jobs, list(self.groups.values())))

    def record(self, group: Group) -> None:
        """Replace any earlier state of the group."""
        fallback = self._fallbacks.get(group.key)
        row = group.rows[0]
        has_found_nothing = not row.replications and row.status != "ok"
        if fallback and group.is_final and has_found_nothing:
            group = self._jobs[group.job].group([fallback], has_failed=group.has_failed)
        self.groups[group.key] = group
        self._unsaved[group.key] = group
        if group.is_final:
            self.levels_done += len(group.rows)

    def keep_fallback(self, key: GroupKey, row: Row) -> None:
        """Keep the first row that `auto` gives up on, in case its next method finds nothing."""
        self._fallbacks.setdefault(key, row)

    def save(self) -> None:
        """Write to the journal what has been recorded since the last time."""
        groups = list(self._unsaved.values())
        self._unsaved = {}
        if self._journal and groups:
            self._journal.write(groups, self._jobs)

    def finish(self) -> None:
        if self._journal:
            self._journal.finish()
