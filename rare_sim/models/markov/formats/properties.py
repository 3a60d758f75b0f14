"""PRISM's properties. Each is read alone, so one that is at fault costs only its own row."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from rare_sim.models.markov.formats.network import Beyond, Network, Property, Unread
from rare_sim.models.markov.formats.prism import define
from rare_sim.models.markov.formats.property_syntax import STATEMENT
from rare_sim.models.validation.section import Invalid

_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*')
_TOKEN = re.compile(r'"[^"\n]*"|[\w.]+|!=|\S')
_NAME = re.compile(r'\s*"([^"\n]*)"\s*:')
_IS_DEFINITION = re.compile(r"(const|label|formula)\b|(rate|prob|int|double|bool)\s+\w")
# Older files end a property with its line, and have no semicolons. A line goes on with the next
# unless its last token can end an expression, and the next one's first can only begin one.
_LAST = re.compile(r'(?!(const|label|formula|int|double|bool)$)([\w.]+|".*"|[)\]])')
_FIRST = re.compile(r'[\w.]+|".*"|!')
_INTERVAL = re.compile(r"(?<=[FGUWR]) ?\[[^\[\],]*,[^\[\]]*\]")
# What a property that does not parse may have meant.
_BEYOND = {
    r"\b(multi|quantile)\s*\(|<<": "a property with several objectives",
    r"\b[EA]\s*\[": "CTL (the path quantifiers E and A)",
    r"\b[FGU]\s*[\^{]|\|\|": "a reward bound or a condition on a path",
    r"\b[FGUWX]\b[^\[\]]*\b[FGUWX]\b|[&|>]\s*[!(]*\s*[FGX]\b": "LTL (a path operator in another)",
    r"\b[FGUWX]\b[^\[\]]*\)\s*(&|\||=>|<=>)": "LTL (a path operator in another)",
}


def add_properties(network: Network, text: str, source: str, name: str = "") -> None:
    """Add the properties of a file, or of one entry of a spec, which has a `name`."""
    text = _COMMENT.sub(lambda found: found[1] or "", text)
    line = 1
    done = 0
    for start, end in _statements(text):
        named = _NAME.match(text, start, end)
        statement = text[named.end() if named else start : end].lstrip()
        if not (named or statement):
            continue
        start = end - len(statement)
        line += text.count("\n", done, start)
        done = start
        indent = start - text.rfind("\n", 0, start) - 1

        def within(row: int, column: int, line: int = line, indent: int = indent) -> str:
            if row == 1:
                column += indent
            return f"{source}, line {line + row - 1}, column {column}"

        place = source if name else f"{source}, line {line}"
        if not named and _IS_DEFINITION.match(statement):
            define(network, _definition(statement, place, within), place)
            continue
        key = name or (named and named[1]) or " ".join(statement.split())
        if (name or named) and key in network.properties:
            raise Invalid(f"{place}: two properties are named {key}; rename one")
        network.properties[key] = Property(place, _tree(statement, place, within))


def _statements(text: str) -> Iterator[tuple[int, int]]:
    """Where each statement starts and ends."""
    start = depth = 0
    last = None
    for token in _TOKEN.finditer(text):
        if token[0] == ";":
            yield start, token.start()
            start = token.end()
            depth = 0
        elif last and not depth and "\n" in text[last.end() : token.start()]:
            is_first = _FIRST.fullmatch(token[0]) or (token[0] == "(" and last[0] in ")]")
            if is_first and _LAST.fullmatch(last[0]):
                yield start, last.end()
                start = last.end()
        if token[0] in "([{":
            depth += 1
        elif token[0] in ")]}":
            depth -= 1
        last = token
    yield start, len(text)


def _is_definition(item: Any) -> bool:
    return isinstance(item, tuple) and item[0] in ("constant", "formula")


def _definition(text: str, place: str, within: Callable[[int, int], str]) -> Any:
    item = STATEMENT.parse(text, within)
    if not _is_definition(item):
        raise Invalid(f"{place}: this definition is incomplete; give a name and a value")
    return item


def _tree(text: str, place: str, within: Callable[[int, int], str]) -> Any:
    try:
        item = STATEMENT.parse(text, within)
    except Invalid as error:
        if text.count("[") != text.count("]") or text.count("(") != text.count(")"):
            if "\n" in text.strip():  # it may have swallowed the properties that follow
                raise
            return Unread(error.with_traceback(None))
        bare = _INTERVAL.sub("", re.sub(r'"[^"]*"', '""', " ".join(text[:1000].split())))
        meant = (Beyond(what) for pattern, what in _BEYOND.items() if re.search(pattern, bare))
        return next(meant, Unread(error.with_traceback(None)))
    if _is_definition(item):
        return Unread(Invalid(f"{place}: this is a definition; begin it with const, and no name"))
    return item
