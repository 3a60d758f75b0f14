"""The records in a JSON document, in the shapes that services and pandas give them."""

from collections.abc import Iterator
from typing import Any

from rare_sim.inputs.recording import TableError

_DEEPEST_LIST = 3  # Elasticsearch has its records under hits.hits


def records_of(document: Any, title: str) -> list[Any]:
    if isinstance(document, list):
        return _with_header(document)
    if not isinstance(document, dict):
        return [document]
    if _are_names(document.get("columns")) and isinstance(document.get("data"), list):
        return _named(document["columns"], document["data"])
    if columns := _columns(document):
        return _named(list(document), list(map(list, zip(*columns, strict=True))))
    lists = dict(_lists(document, ()))
    if len(lists) > 1:
        lists = {key: one for key, one in lists.items() if key != "schema.fields" and len(one) > 1}
    if len(lists) > 1:
        names = ", ".join(list(lists)[:10])
        raise TableError(f"{title} has several lists of records ({names}); save one of them alone")
    return _with_header(*lists.values()) if lists else [document]


def _with_header(entries: list[Any]) -> list[Any]:
    """Rows that are lists may have the names in the first."""
    if not entries or not _are_names(entries[0]) or any(name[:1].isdigit() for name in entries[0]):
        return entries
    return _named(entries[0], entries[1:])


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(type(name) is str for name in value)


def _named(names: list[str], rows: list[Any]) -> list[Any]:
    return [dict(zip(names, row, strict=False)) if type(row) is list else row for row in rows]


def _columns(document: dict[str, Any]) -> list[list[Any]]:
    """The document's values, if each is a column: a list of cells, or cells by their index."""
    values = list(document.values())
    if all(isinstance(one, dict) and one and next(iter(one)).isdecimal() for one in values):
        return [[one.get(index) for index in values[0]] for one in values]
    if not all(isinstance(one, list) and one and len(one) == len(values[0]) for one in values):
        return []
    return [] if all(isinstance(one[0], dict | list) for one in values) else values


def _lists(mapping: dict[str, Any], parents: tuple[str, ...]) -> Iterator[tuple[str, list[Any]]]:
    """The lists of records in it, by their dotted keys."""
    for key, value in mapping.items():
        if isinstance(value, list) and value and isinstance(value[0], dict | list):
            yield ".".join((*parents, key)), value
        elif isinstance(value, dict) and len(parents) < _DEEPEST_LIST:
            yield from _lists(value, (*parents, key))
