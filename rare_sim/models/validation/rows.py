"""The keys that choose rows of a file wherever a spec takes `{file, column}`, and their effect."""

from typing import Annotated, Any, Protocol

from rare_sim.inputs.recording import Condition, Recording, Request, TableError
from rare_sim.models.validation.fields import faults_within
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.section import Before, Invalid

FILE_KEYS = ("file", "column", "sheet", "where", "skip_empty")
_Value = str | float | bool | None


def _as_filter(where: Any) -> Any:
    """Every value becomes text, so that `size` and `sensitivity` take none for a parameter."""
    if not isinstance(where, dict):
        raise Invalid("is not a mapping of columns to values; write it like {status: [200, 304]}")
    found: dict[str, str | list[str]] = {}
    for column, wanted in where.items():
        name = str(column)
        if wanted in ([], {}):
            raise Invalid("the list is empty; give at least one value", name)
        if isinstance(wanted, dict):  # as --set and a sweep make of a dotted key
            with faults_within(name):
                found |= {f"{name}.{key}": inner for key, inner in _as_filter(wanted).items()}
        elif isinstance(wanted, list):
            found[name] = [_as_cell(one, name) for one in wanted]
        else:
            found[name] = _as_cell(wanted, name)
    return found


def _as_cell(value: Any, column: str) -> str:
    if isinstance(value, dict | list):
        raise Invalid("is not a list of values; write one like [200, 304]", column)
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)


Filter = Annotated[
    dict[str, str | list[str]],
    Before(_as_filter, accepts=dict[str, _Value | list[_Value] | dict[str, Any]]),
]


class ColumnOfFile(Protocol):
    @property
    def column(self) -> int | str | list[int | str] | None: ...

    sheet: str | None
    where: Filter | None
    skip_empty: bool | None


def request_of(section: ColumnOfFile) -> Request:
    """For a column of durations or of counts."""
    columns = tuple(section.column) if isinstance(section.column, list) else (section.column,)
    conditions = [
        Condition(
            int(name) if name.isdecimal() and int(name) else name,
            tuple(sorted(wanted)) if isinstance(wanted, list) else (wanted,),
        )
        for name, wanted in sorted((section.where or {}).items())
    ]
    return Request(
        columns, sheet=section.sheet, where=tuple(conditions), skip_empty=section.skip_empty
    )


def read_column(name: str, request: Request, files: Files | None) -> Recording:
    """One column alone. The spec's notices say if rows were left out."""
    from rare_sim.inputs.reading import read_columns

    files = files or Files()
    try:
        (recording,) = files.read(name, read_columns, request)
    except (Invalid, TableError) as fault:
        raise Invalid(str(fault), "file") from None
    if any(recording.left_out) or recording.sheet:
        files.notices[f"{name}: {rows_summary(recording, request)}"] = None
    files.warnings |= dict.fromkeys(unmatched_values(name, recording))
    return recording


def unmatched_values(name: str | None, recording: Recording) -> list[str]:
    """A warning for each value in a list of `where` that no row has."""
    values = recording.left_out.unmatched
    return [f"no row of {name} has {value}; check its spelling" for value in values]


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
