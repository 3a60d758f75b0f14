"""The reading of a queue's logs, and how they were read, in words for its user."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from rare_sim.inputs import rounding, units
from rare_sim.inputs.recording import Recording, TableError
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.rows import rows_summary, unmatched_values
from rare_sim.models.validation.section import Invalid
from rare_sim.models.validation.times import Time, law_of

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
        if time.recording:
            for doubt in unmatched_values(time.file, time.recording):
                yield Invalid(doubt, key, "where")
            if key != "arrivals":
                yield from _doubts_of_unit(key, time, times.get("arrivals"))
    arrivals = times.get("arrivals")
    if not arrivals or not arrivals.recording:
        return
    yield from _doubts_of_arrivals(arrivals.recording, arrivals.file)
    if "service" in times:
        yield from _doubts_of_rounding(arrivals, times["service"])
    for key, time in times.items():
        if time is arrivals or not time.recording:
            continue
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


def _doubts_of_rounding(arrivals: Time, service: Time) -> Iterator[Invalid]:
    assert arrivals.recording
    moments = arrivals.recording.values
    if "spread" in arrivals.model_fields_set or not rounding.has_ties(moments):
        return
    scale = arrivals.scale or 1
    if rounding.hides_gaps(moments, law_of(service).mean / scale):
        step = f"{rounding.step_of(moments) * scale:g} s"
        yield Invalid(
            f"{arrivals.file} rounds its times to {step}, so many arrive together and wait "
            f"too long; add spread: true to place them at random within each {step}, "
            "or spread: false if they do arrive together",
            "arrivals",
        )


def _doubts_of_unit(key: str, time: Time, arrivals: Time | None) -> Iterator[Invalid]:
    """Beside dated arrivals, plain numbers are seconds."""
    recording = time.recording
    assert recording
    column = f"column {time.column or 1}"
    if recording.are_seconds and time.scale in set(units.SECONDS.values()) - {1}:
        fault = f"the cells of {column} give their own unit, and scale multiplies them again"
        yield Invalid(f"{fault}; remove scale, unless that is meant", key, "scale")
    period = arrivals.recording.period if arrivals and arrivals.recording else None
    if time.scale or recording.are_seconds or not period or not period.is_in_seconds:
        return
    unit = units.unit_in(recording.unit) or units.unit_in(str(time.column))
    has_fine_arrivals = bool(_SMALL_UNIT.match(period.form))
    if unit not in ("", "s", "ms"):
        fault = f"{column} is read as seconds, but seems to be in {unit}"
        yield Invalid(f"{fault}; add scale: {units.SECONDS[unit]:g} if so, or scale: 1", key)
    elif (
        unit == "ms"
        or _SMALL_UNIT.search(str(time.column))
        or (has_fine_arrivals and not unit and not (recording.values % 1).any())
    ):
        fault = f"{column} is read as seconds, but may have a smaller unit"
        yield Invalid(f"{fault}; add scale: 0.001 for milliseconds, or scale: 1", key)


def _by_file(times: Times) -> dict[str, dict[str, Time]]:
    found: dict[str, dict[str, Time]] = {}
    for key, time in times.items():
        if time.file:
            found.setdefault(time.file, {})[key] = time
    return found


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
    if recording.spread_over:
        summary += f", spread at random within each {recording.spread_over * (scale or 1):g} s"
    return summary


def _durations_summary(name: str, recording: Recording, scale: float | None) -> str:
    mean = _rounded(recording.values.mean() * (scale or 1))
    longest = _rounded(recording.values.max() * (scale or 1))
    return f"mean {name} {mean} s, longest {longest} s"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"
