"""A spec as it was typed, in the one spelling that validation knows.

Keys and choices go to lower case, and text that spells a number or a fraction becomes that number.
Names that users choose, and their prose, stay as they are.
"""

import re
import unicodedata
from fractions import Fraction
from typing import Any

from rare_sim.errors import SpecError
from rare_sim.models.validation.section import Where
from rare_sim.spec.paths import split
from rare_sim.spec.reader import Document, dotted, scalar

_HOLDING_NAMES = (
    "cases",
    "constants",
    "variables",
    "update",
    "files",
    "formulas",
    "properties",
    "where",
    "classes",
    "stations",
)
_PROSE = (
    "name",
    "description",
    "source",
    "case",
    "file",
    "path",
    "sha256",
    "properties",
    "sheet",
    "station",
)
_CHOICES = (
    "model",
    "measure",
    "methods",
    "method",
    "distribution",
    "service",
    "discipline",
    "balance",
    "measured",
    "server",
    "time",
    "start",
)
_FRACTION = re.compile(r"([^/]{1,40}?) ?/ ?([^/]{1,40})")


def respelt(document: Document) -> Document:
    result = Document(document.name)
    result.data = _respelt(
        document.data, meaning=(), old=(), new=(), source=document, result=result
    )
    return result


def respelt_path(path: str) -> str:
    where: Where = ()
    for part in split(path.strip()):
        where = (*where, _key(part, where))
    return dotted(where)


def respelt_value(value: Any, path: str) -> Any:
    """A value that is to be set at `path`."""
    document = Document(path)
    return _respelt(value, meaning=split(path), old=(), new=(), source=document, result=document)


def _holds_names(meaning: Where) -> bool:
    is_name = len(meaning) > 1 and _holds_names(meaning[:-1])
    return bool(meaning) and meaning[-1] in _HOLDING_NAMES and not is_name


def _key(key: Any, meaning: Where) -> Any:
    if not isinstance(key, str):
        return key
    return key if _holds_names(meaning) else _folded(key.strip())


def _respelt(
    data: Any, meaning: Where, old: Where, new: Where, source: Document, result: Document
) -> Any:
    """Respell `data`, which stands at `old` in `source` and will stand at `new` in `result`.

    `meaning` is where the value acts, which for a case or a sweep is not where it stands.
    """
    if old in source.lines:
        result.lines[new] = source.lines[old]
    if isinstance(data, list):
        return [
            _respelt(item, (*meaning, n), (*old, n), (*new, n), source, result)
            for n, item in enumerate(data)
        ]
    if not isinstance(data, dict):
        return _value(data, meaning) if isinstance(data, str) else data
    mapping = {}
    holds_paths = meaning == ("sweep",) or (len(meaning) == 2 and meaning[0] == "cases")
    for key, item in data.items():
        name = respelt_path(str(key)) if holds_paths else _key(key, meaning)
        if name in mapping:
            raise SpecError(
                f"{source.place((*old, key))}: {dotted((*new, name))}: is given twice; "
                "keep one of them"
            )
        inner = split(name) if holds_paths else (*meaning, name)
        mapping[name] = _respelt(item, inner, (*old, key), (*new, name), source, result)
    return mapping


def _value(text: str, meaning: Where) -> Any:
    while meaning and isinstance(meaning[-1], int):
        meaning = meaning[:-1]
    key = meaning[-1] if meaning and not _holds_names(meaning[:-1]) else ""
    if key in _PROSE or (not key and meaning[-2:-1] == ("where",)):
        return text
    text = text.strip().replace("\u2212", "-")
    fraction = _FRACTION.fullmatch(text)
    numbers = [scalar(part) for part in (fraction.groups() if fraction else [text])]
    if all(type(number) in (int, float) for number in numbers):
        if not fraction:
            return numbers[0]
        if numbers[1] and (not numbers[0] or 1e-300 < abs(numbers[0] / numbers[1]) < 1e300):
            return float(Fraction(str(numbers[0])) / Fraction(str(numbers[1])))
    return _folded(text) if key in _CHOICES else text


def _folded(word: str) -> str:
    """In lower case, and with plain letters for full-width ones."""
    return unicodedata.normalize("NFKC", word).lower()
