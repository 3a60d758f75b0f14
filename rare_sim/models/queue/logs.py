"""The reading of a queue's logs, and how they were read, in words for its user."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from rare_sim.inputs.recording import Recording, Request, TableError
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.section import Invalid
from rare_sim.models.validation.times import Time

Times = Mapping[str, Time]  # by their keys in the spec: arrivals, service and patience
_NOTABLE_SHARE = 0.01  # of the arrivals
_SMALL_UNIT = re.compile(r"(?<![a-z])([mµun]s(ecs?)?|(milli|micro|nano)(s|secs?|seconds?))\b", re.I)


def read(times: Times, files: Files | None) -> None:
    """Give each time that names a file its recording. A file is read once for all its columns."""
    for name, of_file in _by_file(times).items():
        from rare_sim.inputs.reading import read_columns

        requests = {
            key: time.request._replace(is_optional=key == "patience")
            for key, time in of_file.items()
        }
        try:
            recordings = (files or Files()).read(name, read_columns, *requests.values())
        except (Invalid, TableError) as fault:
            column = fault.column if isinstance(fault, TableError) else None
            at_fault = [key for key, one in requests.items() if column in one.needed_columns]
            raise Invalid(str(fault), (at_fault or list(requests))[0], "file") from None
        for (key, time), recording in zip(of_file.items(), recordings, strict=True):
            time._recording = recording
            values = recording.values
            if values.max() == (values.min() if key == "arrivals" else 0):
                fault_text = "are all at one moment" if key == "arrivals" else "are all 0"
                raise Invalid(f"the times in {name} {fault_text}; check the column", key)


def notices(times: Times) -> list[str]:
    """A line for each file, or for each choice of its rows."""
    summaries: dict[str, list[str]] = {}
    for key, time in times.items():
        if not time.recording:
            continue
        of_rows = summaries.setdefault(
            f"{time.file}: {rows_summary(time.recording, time.request)}", []
        )
        if key == "arrivals":
            of_rows.append(_arrivals_summary(time.recording, time.scale))
        else:
            of_rows.append(_durations_summary(key, time.recording, time.scale))
    return ["; ".join([rows, *of_rows]) for rows, of_rows in summaries.items()]


def warnings(times: Times) -> Iterator[Invalid]:
    for key, time in times.items():
        for value in time.recording.left_out.unmatched if time.recording else ():
            yield Invalid(f"no row of {time.file} has {value}; check its spelling", key, "where")
    arrivals = times.get("arrivals")
    if not arrivals or not arrivals.recording:
        return
    yield from _doubts_of_arrivals(arrivals.recording, arrivals.file)
    for key, time in times.items():
        if time is arrivals or not time.recording:
            continue
        if not time.scale and _may_not_be_seconds(time.column, time.recording, arrivals.recording):
            fault = f"column {time.column or 1} is read as seconds, but may have a smaller unit"
            yield Invalid(f"{fault}; add scale: 0.001 for milliseconds, or scale: 1", key)
        if time.file == arrivals.file and arrivals.where and time.where is None:
            fault = f"takes all the rows of {time.file}, but the arrivals take only some"
            yield Invalid(f"{fault}; give it the same where, or where: {{}} if that is meant", key)


def _doubts_of_arrivals(recording: Recording, name: str | None) -> Iterator[Invalid]:
    early = int((recording.values[1:] < recording.values[:-1]).sum())
    if early:
        rows = "1 row is" if early == 1 else f"{early:,} rows are"
        fault = f"in {name}, {rows} earlier than the row before"
        yield Invalid(f"{fault}; they are sorted by time", "arrivals")
    empty = recording.left_out.empty
    if (share := empty / (empty + len(recording.values))) > _NOTABLE_SHARE:
        fault = f"skip_empty drops {share:.0%} of the arrivals in {name}, which lowers the load"
        remedy = "to keep those that have a time, give the arrivals skip_empty: false"
        yield Invalid(f"{fault}; {remedy}", "arrivals")


def _by_file(times: Times) -> dict[str, dict[str, Time]]:
    found: dict[str, dict[str, Time]] = {}
    for key, time in times.items():
        if time.file:
            found.setdefault(time.file, {})[key] = time
    return found


def rows_summary(recording: Recording, request: Request) -> str:
    """How many rows were read, and which were not."""
    left_out = recording.left_out
    summary = _rows(len(recording.values))
    if recording.sheet:
        summary += f" of sheet {recording.sheet}"
    if request.where:
        total = len(recording.values) + left_out.filtered + left_out.empty
        summary += f" (of {total:,}) with {' and '.join(map(str, request.where))}"
    omissions = []
    if left_out.units:
        omissions.append("the row of units")
    if left_out.totals:
        count = left_out.totals
        omissions.append("the row of totals" if count == 1 else f"{count} rows of totals and notes")
    if left_out.empty:
        omissions.append(f"{_rows(left_out.empty)} with an empty cell")
    return f"{summary}, without {' and '.join(omissions)}" if omissions else summary


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def _arrivals_summary(recording: Recording, scale: float | None) -> str:
    """Describe the period that the arrivals span, and their mean rate."""
    period = recording.period
    assert period
    summary = f"arrivals from {period.start} to {period.end}"
    if period.form:
        summary += f" (read as {period.form})"
    elif not period.is_in_seconds:
        summary += f" (read in units of {scale:g} s)" if scale else " (read as seconds)"
    rate = (len(recording.values) - 1) / (np.ptp(recording.values) * (scale or 1))
    summary += f", at a mean rate of {_rounded(rate)}/s"
    if rate < 1:
        summary += f" ({_rounded(rate * 3600)}/h)"
    return summary


def _durations_summary(name: str, recording: Recording, scale: float | None) -> str:
    mean = _rounded(recording.values.mean() * (scale or 1))
    longest = _rounded(recording.values.max() * (scale or 1))
    return f"mean {name} {mean} s, longest {longest} s"


def _may_not_be_seconds(column: object, durations: Recording, arrivals: Recording) -> bool:
    """Whether durations beside dated arrivals seem to be in a smaller unit."""
    if not arrivals.period or not arrivals.period.is_in_seconds:
        return False
    if _SMALL_UNIT.search(str(column)):
        return True
    has_fine_arrivals = bool(_SMALL_UNIT.match(arrivals.period.form))
    return has_fine_arrivals and not (durations.values % 1).any()


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"
