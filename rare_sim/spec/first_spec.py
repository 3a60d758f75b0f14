"""A first spec for a log that has none, with the reasons for its choices."""

import math
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rare_sim.errors import SpecError
from rare_sim.inputs import rounding, units
from rare_sim.inputs.recording import TableError
from rare_sim.spec.schema import file_name_from
from rare_sim.spec.sources import is_log

if TYPE_CHECKING:
    from rare_sim.inputs.guessing import Guess

_PLACEHOLDER_LOAD = 0.5
_MOST_LOAD = 100_000


class FirstSpec(NamedTuple):
    """`choices` are whole sentences."""

    spec: dict[str, Any]
    choices: list[str]


def first_spec(source: object) -> FirstSpec | None:
    """None unless the source is a file of data."""
    if not isinstance(source, str | PathLike) or not is_log(Path(source)):
        return None
    from rare_sim.inputs.guessing import guess_columns

    path = Path(source)
    try:
        guess = guess_columns(path)
    except TableError as fault:
        raise SpecError(str(fault)) from None
    except OSError as error:
        raise SpecError(f"{path}: cannot be read ({error.strerror}); check the file") from None
    return _spec_of(guess, path)


def _spec_of(guess: "Guess", path: Path) -> FirstSpec:
    request = guess.arrivals
    columns = list(request.columns)
    shared: dict[str, Any] = {"sheet": request.sheet} if request.sheet else {}
    if not guess.recordings or guess.recordings[0].left_out.empty:
        shared["skip_empty"] = True
    file = {"file": path.as_posix()}
    arrivals = file | {"column": columns if len(columns) > 1 else columns[0]} | shared
    choices = [
        f"The arrivals are column {' with '.join(map(str, columns))}{_rivals(guess.other_times)}."
    ]
    if request.day_first is not None:
        arrivals["day_first"] = request.day_first
        first = "day" if request.day_first else "month"
        choices.append(f"Their dates are taken to give the {first} first.")

    rate, mean = _rate_and_mean(guess)
    if spans := guess.durations:
        service = file | {"column": spans.column} | shared
        unit = f", in {spans.unit} ({spans.reason})" if spans.reason else ""
        if spans.reason:
            service["scale"] = f"1 {spans.unit}"
        rivals = _rivals(guess.other_durations)
        choices.append(f"The service times are column {spans.column}{unit}{rivals}.")
    else:
        service = {"distribution": "exponential", "mean": f"{mean:g} s"}
        choices.append("No column looks like durations, so the service is made up: give your own.")
    if guess.recordings and rounding.hides_gaps(guess.recordings[0].values, mean):
        arrivals["spread"] = True
        choices.append("The log rounds its times, so they are spread out at random.")

    load = min(rate * mean, _MOST_LOAD)
    servers = max(math.ceil(load + math.sqrt(load)), 1) if spans else 1
    level = _rounded(mean / (servers - load))
    choices.append("The servers and the level are only a start: give your own.")
    spec = {
        "name": file_name_from(path.name.partition(".")[0] or "log"),
        "model": "queue",
        "parameters": {"arrivals": arrivals, "service": service, "servers": servers},
        "measures": "waiting_time",
        "levels": f"{level:g} s",
        "methods": ["replay", "auto"],
        "seed": 1,
    }
    return FirstSpec(spec, choices)


def _rate_and_mean(guess: "Guess") -> tuple[float, float]:
    """Of the arrivals and the service. Those of a log that cannot be read are never used."""
    if not guess.recordings or not np.ptp(guess.recordings[0].values):
        return _PLACEHOLDER_LOAD, 1.0
    moments = guess.recordings[0].values
    rate = (len(moments) - 1) / float(np.ptp(moments))
    if not guess.durations:
        return rate, _rounded(_PLACEHOLDER_LOAD / rate)
    mean = float(guess.recordings[1].values.mean()) * units.SECONDS[guess.durations.unit]
    return rate, mean or 1.0


def _rivals(names: list[str]) -> str:
    return f"; {' or '.join(names[:4])} might serve too" if names else ""


def _rounded(number: float) -> float:
    return float(f"{number:.1g}")
