"""Building blocks for the validated parts of a spec."""

import contextlib
import difflib
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

Where = tuple[str | int, ...]  # keys and 0-based indices
_TINY = re.compile(r"[0-9]*\.?[0-9]+[eE]-[0-9]{3,}")
UNUSED_LEVEL = type("UnusedLevel", (int,), {})(1)  # fills `levels` while the level is sought
# An editor must accept "250 ms", although validation never sees it.
WITH_UNIT = BeforeValidator(lambda value: value, json_schema_input_type=float | str)


class Invalid(ValueError):
    """A fault and its remedy, at the keys and 0-based indices `where` below the value in hand."""

    def __init__(self, message: str, *where: str | int) -> None:
        super().__init__(message)
        self.where = where


@contextlib.contextmanager
def faults_at(*where: str | int) -> Iterator[None]:
    try:
        yield
    except Invalid as error:
        raise Invalid(str(error), *where) from None


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The remedy for a word that is not one of `choices`."""
    choices = list(choices)
    spellings = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(word).lower(), spellings, n=1)
    guess = f"did you mean '{spellings[nearest[0]]}'? The" if nearest else "the"
    return f"{guess} choices are: {', '.join(choices)}"


class Section(BaseModel):
    """A mapping in a spec. An unknown key is reported first, since it explains a missing one."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            refuse_unknown_keys(cls, data)
        return data

    @classmethod
    def without_units(cls, spec: dict[str, Any]) -> dict[str, Any]:
        """For a model's parameters: the whole spec, with plain numbers for any quantities."""
        return spec

    def check_measure(self, measure: str) -> None:
        """For a model's parameters: raise `Invalid` if they lack what the measure needs."""

    @property
    def needs_level(self) -> bool:
        return True

    @property
    def own_measures(self) -> Sequence[str]:
        """Of a model that names its own."""
        return ()

    def is_probability(self, measure: str) -> bool:
        """For one of those."""
        return False

    def is_count(self, where: Where) -> bool | None:
        """Whether a number, or ("level",), is a count; None leaves that to its type."""
        return None

    def warnings(self) -> Iterator[Invalid]:
        """What is allowed, but seldom meant."""
        return iter(())

    def require_form(self, *forms: tuple[str, ...]) -> None:
        """Of the keys that `forms` mention, exactly those of one form must be given."""
        given = {key for form in forms for key in form if getattr(self, key) is not None}
        nearest = max(forms, key=lambda form: (len(given & set(form)), -len(form)))
        remedy = "give " + ", or ".join("{" + ", ".join(form) + "}" for form in forms)
        for key in sorted(given - set(nearest)):
            raise Invalid(f"does not go with the other keys; {remedy}", key)
        for key in nearest:
            if key not in given:
                raise Invalid(f"this key is missing; {remedy}", key)


def refuse_unknown_keys(section: type[Section], data: dict[str, Any]) -> None:
    known = [field.alias or name for name, field in section.model_fields.items()]
    for key in data:
        if key in known:
            continue
        if str(key).isdigit() and data[key] is None:  # YAML reads {rate: 0,7} so
            raise Invalid("unknown key; if this follows a decimal comma, use a point", str(key))
        raise Invalid(f"unknown key; {suggestion(key, known)}", str(key))


def _refuse_lookalikes(value: Any) -> Any:
    """Pydantic would read true as 1, and a number too small for a double as 0."""
    if isinstance(value, bool):
        raise Invalid(f"{str(value).lower()} is not a number; write a number")
    if isinstance(value, str) and _TINY.fullmatch(value) and float(value) == 0:
        raise Invalid(f"{value} is below the range of a double; write 0, or a larger number")
    return value


def _within_range(rate: float) -> float:
    # Products of a few rates must stay inside the range of a double.
    if rate and not 1e-50 <= rate <= 1e50:
        raise Invalid(f"{rate:g} is outside 1e-50 to 1e50; choose other units")
    return rate


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


Text = Annotated[str, BeforeValidator(_as_text)]
TrueNumber = BeforeValidator(_refuse_lookalikes)
Number = Annotated[float, Field(allow_inf_nan=False), TrueNumber]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), TrueNumber]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), TrueNumber]
Rate = Annotated[NonNegative, AfterValidator(_within_range)]
RateList = Annotated[list[Rate], Field(min_length=1)]
Count = Annotated[int, Field(ge=1), TrueNumber]
Whole = Annotated[int, Field(ge=0), TrueNumber]


class Transition(Section):
    """One entry of a sparse generator."""

    origin: Count = Field(alias="from")
    target: Count = Field(alias="to")
    rate: Rate


def _generator_form(value: Any) -> str:
    is_sparse = isinstance(value, list) and value and isinstance(value[0], dict | Transition)
    return "<sparse>" if is_sparse else "<dense>"


# Tags are in angle brackets so that error messages can tell them from keys.
Generator = Annotated[
    Annotated[list[list[Number]], Tag("<dense>")] | Annotated[list[Transition], Tag("<sparse>")],
    Discriminator(_generator_form),
]


def transitions(generator: Generator, size: int) -> list[tuple[int, int, float]]:
    """The positive rates of a generator as (from, to, rate), numbered from 0; checks its shape."""
    found: dict[tuple[int, int], float] = {}
    if generator and isinstance(generator[0], list) and len(generator) != size:
        message = f"has {len(generator)} rows but there are {size} rates; give one of each a state"
        raise Invalid(message, "generator")
    entries: Sequence[list[float] | Transition] = generator
    for index, entry in enumerate(entries):
        if isinstance(entry, list):
            check_row(entry, index, size, "generator")
            if not math.isclose(-entry[index], total := _leaving(entry, index), rel_tol=1e-9):
                message = f"the row must sum to 0; make its diagonal entry {-total:.15g}"
                raise Invalid(message, "generator", index)
            found |= {(index, target): rate for target, rate in enumerate(entry) if rate > 0}
            continue
        pair = entry.origin - 1, entry.target - 1
        if max(pair) >= size:
            message = f"there is no state {max(pair) + 1}; the rates describe states 1 to {size}"
            raise Invalid(message, "generator", index)
        if pair[0] == pair[1]:
            raise Invalid("leads from a state to itself; remove it", "generator", index)
        if pair in found:
            raise Invalid("repeats an earlier transition; keep one of them", "generator", index)
        found[pair] = entry.rate
    return [(*pair, rate) for pair, rate in found.items() if rate > 0]


def _leaving(row: list[float], diagonal: int) -> float:
    return math.fsum(row[:diagonal] + row[diagonal + 1 :])


def check_row(row: list[float], index: int, size: int, key: str) -> None:
    """Row `index` of a rate matrix has `size` entries, none negative but the diagonal one."""
    if len(row) != size:
        raise Invalid(f"has {len(row)} entries; give {size}, one for each state", key, index)
    for column, rate in enumerate(row):
        if rate and not 1e-50 <= abs(rate) <= (1e60 if column == index else 1e50):
            raise Invalid(
                f"{rate:g} is outside 1e-50 to 1e50; choose other units", key, index, column
            )
        if rate < 0 and column != index:
            raise Invalid("only the diagonal may be negative; give a rate", key, index, column)


def check_generator(generator: Generator, size: int) -> None:
    """It has the right shape, and one closed class."""
    entries = transitions(generator, size)
    if len(entries) < size * (size - 1):
        from rare_sim.solvers.rates import Rates

        rates = Rates.from_entries(size, entries)
        firsts = {rates.classes[state]: state + 1 for state in rates.recurrent.nonzero()[0][::-1]}
        if len(firsts) > 1:
            one, other = sorted(firsts.values())[:2]
            raise Invalid(
                f"states {one} and {other} cannot reach each other, so there is no single "
                "stationary law; add a transition between them",
                "generator",
            )
