"""The keys that choose rows of a file, wherever a spec takes `{file, column}`."""

from typing import Annotated, Any, Protocol

from rare_sim.inputs.recording import Condition, Request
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
        if wanted == []:
            raise Invalid("the list is empty; give at least one value", name)
        is_list = isinstance(wanted, list)
        found[name] = [_as_cell(one, name) for one in wanted] if is_list else _as_cell(wanted, name)
    return found


def _as_cell(value: Any, column: str) -> str:
    if isinstance(value, dict | list):
        remedy = f"give a value or a list of them, and write a nested key like {column}.status"
        raise Invalid(f"is not a value of a cell; {remedy}", column)
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)


Filter = Annotated[
    dict[str, str | list[str]], Before(_as_filter, accepts=dict[str, _Value | list[_Value]])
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
