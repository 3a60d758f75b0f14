"""The unit of a column of durations, as far as its name tells it."""

import re

SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_WORDS = {
    "ns": "ns|nsecs?|nanos?|nanosec(ond)?s?",
    "µs": "[µμu]s|[µμu]secs?|micros?|microsec(ond)?s?",
    "ms": "ms|msecs?|millis?|millisec(ond)?s?",
    "s": "s|secs?|seconds?|sekunden",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|stunden",
}


def words_of(name: str) -> list[str]:
    """In lower case, from a name like http.responseTimeMs."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def unit_in(name: str) -> str:
    """A key of `SECONDS` if the name ends in a unit, and otherwise empty."""
    last = "".join(words_of(name)[-1:])
    return next((unit for unit, words in _WORDS.items() if re.fullmatch(words, last)), "")
