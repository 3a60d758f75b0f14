"""The numbers among a spec's parameters, and what they stand for.

A key means the same in every model, so a number's role is told from the keys that lead to it.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from rare_sim.experiment import Variant
from rare_sim.models.validation.section import Section, Where
from rare_sim.spec.paths import assigned
from rare_sim.spec.reader import dotted

# These name a state, a node or a column, say where a path starts and ends, or cut up a day.
_LABELS = re.compile(
    r".*\b(from|to|target|start|measured|column|sheet|where|year|interval"
    r"|variables|update|when|stop|score)\b.*"
)
_RAISE_TRAFFIC = re.compile(
    r"(.*\.)?(arrivals(\.(rate|rates|counts|generator|d0|d1))?|arrival_rates?|input_rates"
    r"|request_rates?|sources\.rates?|mean_rate|variance)"
)
_LOWER_TRAFFIC = re.compile(r"(.*\.)?arrivals\.(mean|low|high|scale)")
_ROUNDING = 1e-9


class Number(NamedTuple):
    """A number at a place. What a file holds for a day is one `value`: a list, or its section.

    `keys` are those of the model's own on the way there, without users' names and list entries.
    """

    where: Where
    keys: str
    value: Any

    @property
    def path(self) -> str:
        return dotted(self.where)

    @property
    def is_label(self) -> bool:
        return bool(_LABELS.fullmatch(self.keys))

    @property
    def traffic_power(self) -> int:
        """It is multiplied by this power of a factor on the traffic."""
        if _LOWER_TRAFFIC.fullmatch(self.keys):
            return -1
        return 1 if _RAISE_TRAFFIC.fullmatch(self.keys) else 0


def numbers_of(variant: Variant) -> list[Number]:
    """Without the diagonal of a generator, which follows from the rest of its row."""
    return list(_numbers(variant, variant.parameters, ("parameters",), "parameters"))


def in_full(path: str) -> str:
    """A `parallel` step may be written with one branch in place of a list."""
    return re.sub(r"(?<=\.parallel)\.(?=station|service|count|probability)", ".1.", path)


def as_data(variant: Variant) -> dict[str, Any]:
    return {"parameters": variant.parameters.as_data()}


def _numbers(variant: Variant, value: Any, where: Where, keys: str) -> Iterator[Number]:
    if type(value) in (int, float):
        yield Number(where, keys, value)
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if not (isinstance(value, list) and key == where[-1] and _is_implied(keys, value)):
                yield from _numbers(variant, item, (*where, key), keys)
    elif isinstance(value, Section):
        if len(where) > 1 and getattr(value, "file", None):
            yield from _numbers_in_file(variant, value, where, keys)
        for key, (_, item) in zip(value.fields(), value, strict=True):
            yield from _numbers(variant, item, (*where, key), f"{keys}.{key}")


def _is_implied(keys: str, row: list[Any]) -> bool:
    """Whether the diagonal entry of this row follows from others."""
    if not keys.endswith(".generator") or not all(type(x) in (int, float) for x in row):
        return keys.endswith(".d0")
    return bool(abs(sum(row)) <= _ROUNDING * max(map(abs, row)))


def _numbers_in_file(variant: Variant, section: Any, where: Where, keys: str) -> Iterator[Number]:
    """A day's column, or else the `scale` that measured times have if the spec gives none."""
    is_log = where[-1] == "arrivals"
    if "scale" not in section.fields():
        yield Number(where, keys, section.values)
    elif is_log and variant.parameters.profile:
        parameters: Any = variant.parameters
        row = variant.classes.index(str(where[-2])) if variant.classes else 0
        yield Number(where, keys, {"counts": parameters.day.counts[row].tolist()})
    elif section.scale is None:
        scale = _scale_of_log(variant, section, where) if is_log else 1.0
        yield Number((*where, "scale"), f"{keys}.scale", scale)


def _scale_of_log(variant: Variant, arrivals: Any, where: Where) -> float:
    """Times since 1970 are read in the unit that their size suggests, unless there is a scale."""
    data = assigned(as_data(variant), (*where, "scale"), 1.0)["parameters"]
    unscaled: Any = variant.family.parameters.validated(data, variant.files)
    for key in where[1:]:
        unscaled = getattr(unscaled, str(key)) if isinstance(unscaled, Section) else unscaled[key]
    read, raw = (one.recording.values for one in (arrivals, unscaled))
    return float(f"{(read.max() - read.min()) / (raw.max() - raw.min()):.1g}")
