"""The resume journal: a header, and then a line for each group as it grows.

A line is a checksum and a JSON object. Each stands alone and replaces any earlier one for its
group, so a torn line costs only its own progress.
"""

import json
import os
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from rare_sim.atomic import write_atomically
from rare_sim.errors import SpecError
from rare_sim.results.rows import Row
from rare_sim.runner.jobs import INTERRUPTED, Attempts, Group, GroupKey, Job
from rare_sim.sampling.tally import Tally

FORMAT_VERSION = 2
# What the lines of format 1 lack.
_FORMAT_1 = {"revision": 1, "made_by": [{"rare-sim": "0.1.0"}], "attempts": []}
# The keys of a spec that may change between a run and its resumption.
_FREE_KEYS = (
    "replications",
    "relative_error",
    "max_seconds",
    "confidence",
    "description",
    "published",
)
_CHECKSUM_BYTES = 9  # eight hexadecimal digits and a space
_MOST_DIFFERENCES_SHOWN = 3
_SECONDS_BETWEEN_SYNCS = 2
_SLACK = 2**22  # bytes of outdated lines that are never worth a rewrite
_ROW_FIELDS = (
    "status",
    "note",
    "log10_estimate",
    "relative_error",
    "log10_ci_low",
    "log10_ci_high",
    "replications",
    "hits",
    "events",
    "seconds",
    "extras",
    "is_negative",
)


class Journal:
    """Holds the lock on its run's output from `with` to its end."""

    def __init__(self, folder: Path, name: str) -> None:
        self.path = folder / f"{name}.journal"
        self._lock = FileLock(folder / f".{name}.lock", blocking=False, thread_local=False)
        self._lines: dict[GroupKey, bytes] = {}
        self._spec: Mapping[str, Any] | None = None
        self._header = b""
        self._file = -1
        self._synced = 0.0
        self._outdated = 0

    def __enter__(self) -> "Journal":
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise SpecError(
                f"{self.path}: another run is writing these results; wait for it, "
                "or choose another --out"
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._close()
        self._lock.release()

    def read(self) -> Mapping[str, Any] | None:
        """Take up the journal's groups. Returns its spec, or None if there is no journal."""
        if not self.path.exists():
            return None
        with self.path.open("rb") as file:
            header = _decoded(next(file, b""))
            if not header or header.get("format_version") not in (1, FORMAT_VERSION):
                later = "comes from a later rare-sim; upgrade"
                fault = later if header else "is damaged; delete it"
                raise SpecError(f"{self.path}: the journal {fault}, or run without --resume")
            for line in file:
                record = _decoded(line)
                if record and record.get("rows"):
                    self._lines[GroupKey(record["job"], _key(record["rows"][0]))] = line
        self._spec = dict(header["spec"])
        return self._spec

    def set_aside(self) -> Path | None:
        """Keep the journal of an unfinished run, in case --resume was forgotten."""
        if not self.path.exists():
            return None
        with self.path.open("rb") as file:
            file.seek(max(self.path.stat().st_size - len(_FINISHED), 0))
            if file.read() == _FINISHED:
                return None
        return self.path.replace(f"{self.path}.old")

    def check(self, spec: Mapping[str, Any]) -> None:
        """Refuse a journal that was read and describes another study."""
        found = list(_differences(self._spec, json.loads(json.dumps(spec)))) if self._spec else []
        if found:
            listed = "; ".join(found[:_MOST_DIFFERENCES_SHOWN])
            if len(found) > _MOST_DIFFERENCES_SHOWN:
                listed += f"; and {len(found) - _MOST_DIFFERENCES_SHOWN} more"
            raise SpecError(
                f"{self.path}: the journal is from another spec: {listed}. "
                "Undo that, or run without --resume"
            )

    def begin(self, spec: Mapping[str, Any], jobs: Sequence[Job]) -> list[Group]:
        """Open for writing, and return the groups that were read."""
        self.check(spec)
        records = (_FORMAT_1 | json.loads(line[_CHECKSUM_BYTES:]) for line in self._lines.values())
        groups = [self._group(record, jobs) for record in records]
        self._header = _encoded({"format_version": FORMAT_VERSION, "spec": spec})
        self._rewrite()
        return groups

    def write(self, groups: Iterable[Group], jobs: Sequence[Job]) -> None:
        """What has failed or was never ready is left out, so that a resumed run tries again."""
        kept = (group for group in groups if not (group.has_failed or group.is_late))
        lines = {group.key: _encoded(_record(group, jobs[group.job])) for group in kept}
        self._outdated += sum(len(self._lines.get(key, b"")) for key in lines)
        self._lines |= lines
        self._append(b"".join(lines.values()))
        if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
            if self._outdated > _SLACK and self._outdated > sum(map(len, self._lines.values())):
                self._rewrite()
            os.fsync(self._file)
            self._synced = time.monotonic()

    def finish(self) -> None:
        self._append(_FINISHED)

    def _append(self, data: bytes) -> None:
        try:
            while data:
                data = data[os.write(self._file, data) :]
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from None

    def _rewrite(self) -> None:
        self._close()
        write_atomically({self.path: b"".join([self._header, *self._lines.values()])})
        self._file = os.open(self.path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0))
        self._outdated = 0
        self._synced = time.monotonic()

    def _close(self) -> None:
        if self._file >= 0:
            os.close(self._file)
        self._file = -1

    def _group(self, record: dict[str, Any], jobs: Sequence[Job]) -> Group:
        """A simulated group is final only for the budget and confidence that it was run with."""
        job = jobs[record["job"]]
        tallies = list(map(_tally, record["tallies"]))
        done = max((tally.replications for tally in tallies), default=0)
        if (cap := job.variant.budget.replications) and done > cap:
            raise SpecError(
                f"{self.path}: replications: the journal already holds {done:,}; "
                "ask for as many or more, or run without --resume"
            )
        rows = [_row(fields, job) for fields in record["rows"]]
        is_same = not tallies or record["terms"] == _terms(job)
        return Group(
            job=job.number,
            rows=rows if is_same else [replace(row, **INTERRUPTED) for row in rows],
            made_by=tuple(record["made_by"]),
            tallies=tallies,
            batch_size=record["batch_size"],
            revision=record["revision"],
            seconds=record["seconds"],
            is_final=record["is_final"] and is_same,
            attempts=Attempts(*record["attempts"]),
        )


def _key(fields: Mapping[str, Any]) -> float:
    key: float = fields.get("position") or fields["level"] or 0
    return key


def _row(fields: Mapping[str, Any], job: Job) -> Row:
    results = {name: fields[name] for name in _ROW_FIELDS if name in fields}
    return job.blank(_key(fields), fields["method"], **results)


def _tally(fields: Mapping[str, Any]) -> Tally:
    sequences: dict[str, Any] = {name: tuple(fields.get(name, ())) for name in ("largest", "marks")}
    return Tally(**{**fields, **sequences})


def _terms(job: Job) -> list[float | None]:
    """The settings that decide when a simulated row is finished."""
    budget = job.variant.budget
    return [budget.replications, budget.relative_error, budget.max_seconds, job.variant.confidence]


def _record(group: Group, job: Job) -> dict[str, Any]:
    names = "job", "is_final", "batch_size", "revision", "seconds", "made_by", "attempts"
    record = {name: getattr(group, name) for name in names}
    columns = ("level", "method", "position") if group.rows[0].part else ("level", "method")
    rows = [{name: getattr(row, name) for name in columns + _ROW_FIELDS} for row in group.rows]
    return record | {"terms": _terms(job), "rows": rows, "tallies": list(map(vars, group.tallies))}


def _encoded(record: Mapping[str, Any]) -> bytes:
    text = json.dumps(record, separators=(",", ":"), default=lambda number: number.item()).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _decoded(line: bytes) -> dict[str, Any] | None:
    """The record on a line, or None if the line is torn."""
    checksum = line[:_CHECKSUM_BYTES]
    text = line[_CHECKSUM_BYTES:-1]
    is_whole = checksum == b"%08x " % zlib.crc32(text) and line.endswith(b"}\n")
    return json.loads(text) if is_whole else None


_FINISHED = _encoded({"finished": True})


def _differences(old: Any, new: Any, path: tuple[str, ...] = ()) -> Iterator[str]:
    """In words, each change between two specs that forbids a resumption."""
    is_top = len(path) == 1 or (len(path) == 3 and path[0] == "cases")
    if is_top and path[-1] in _FREE_KEYS:
        return
    if len(path) == 2 and path[0] == "files" and old and new:  # it may have moved
        if old["sha256"] != new["sha256"]:
            yield f"{path[1]} has changed"
    elif isinstance(old, dict) and isinstance(new, dict):
        # Their order numbers the jobs.
        if path in (("cases",), ("sweep",)) and list(old) != list(new):
            yield f"{path[0]} had {', '.join(old)} and now has {', '.join(new)}"
            return
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), (*path, key))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for number, pair in enumerate(zip(old, new, strict=True), 1):
            yield from _differences(*pair, (*path, str(number)))
    elif old != new:
        was, now = ("not given" if x is None else json.dumps(x)[:60] for x in (old, new))
        yield f"{'.'.join(path)} was {was} and is now {now}"
