"""What is asked of a spec: `[CLASS:]MEASURE[@LEVEL]`, and for a target `<=P` after that."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

from rare_sim.errors import SpecError, suggestion
from rare_sim.experiment import MEAN_TIMES, TIME_TAILS, Variant
from rare_sim.models.validation.quantities import quantity
from rare_sim.models.validation.section import Invalid
from rare_sim.results.sizes import Subject, Target
from rare_sim.spec.schema import tidy

_TARGET = re.compile(r"(?:(?P<subject>.*?)(?P<sign><=?|>=?|≤|≥))?(?P<bound>[^<>≤≥=]*)", re.DOTALL)
_FORM = "write P or [CLASS:]MEASURE[@LEVEL]<=P, like 1e-9, 0.1% or 'waiting_time@20s<=5%'"
_LEAST_SERVICE_LEVEL = 0.75  # a bare percentage from here on is surely the share that succeeds


def names_measure(target: float | str) -> bool:
    """Whether the target says what it is about, so that it may not need the spec's levels."""
    return isinstance(target, str) and bool(re.search("[^ <>≤≥=][ ]*[<>≤≥=]", target))


def targets_of(
    variant: Variant, written: Sequence[float | str], seeks_level: bool
) -> list[list[Target]]:
    """For each answer, its targets. There is an answer for each level that a target leaves open."""
    if not written:
        raise SpecError(f"there is no target; {_FORM}")
    targets = [one for text in written for one in _targets(variant, text, seeks_level)]
    targets = list(dict.fromkeys(targets))
    if seeks_level:
        if len({target.subject.measure in TIME_TAILS for target in targets}) > 1:
            remedy = "size them one at a time, or name a parameter with --vary"
            raise SpecError(f"--target: one level cannot be both a time and a count; {remedy}")
        return [targets]
    is_open = any(_lacks_level(variant, target.subject) for target in targets)
    return [
        [target._replace(subject=_at_level(variant, target.subject, level)) for target in targets]
        for level in (variant.levels if is_open else [0])
    ]


def subjects_of(variant: Variant, text: str | None) -> list[Subject]:
    """One for each level and class that the text leaves open; by default, of the first measure."""
    try:
        subjects = _subjects(variant, text or "", variant.measures[0])
        _require_level(variant, subjects[0])
    except Invalid as fault:
        raise SpecError(f"--measure {text}: {fault}") from None
    levels = variant.levels if _lacks_level(variant, subjects[0]) else [0]
    return [_at_level(variant, subject, level) for level in levels for subject in subjects]


def change_of(written: float | str | None) -> float | None:
    """The fraction by which a parameter is to change; None for no change."""
    text = str(written or 0).strip()
    try:
        change = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        change = math.nan
    if not -1 < change < (math.inf if text.endswith("%") else 1):
        raise SpecError(f"--change {text}: give a percentage above -100%, like 10% or -5%")
    return change or None


def _targets(variant: Variant, written: float | str, seeks_level: bool) -> list[Target]:
    text = written.strip() if isinstance(written, str) else f"{float(written)!r}".removesuffix(".0")
    with_level = [name for name in variant.measures if variant.family.has_level(name)]
    first = (with_level if seeks_level and with_level else variant.measures)[0]
    try:
        found = _TARGET.fullmatch(text)
        if not found:
            raise Invalid(_FORM)
        subjects = _subjects(variant, found["subject"] or "", first)
        if seeks_level:
            _check_level_is_free(variant, subjects[0])
        else:
            _require_level(variant, subjects[0])
        measure = subjects[0].measure
        sign = found["sign"] or ""
        bound = _bound(variant, measure, found["bound"].strip())
        is_least = sign[0] in ">≥" if sign else measure in variant.family.lifetimes
        if variant.is_probability(measure):
            _check_probability(measure, bound, is_least, not sign and text.endswith("%"))
    except Invalid as fault:
        raise SpecError(f"--target {text}: {fault}") from None
    return [Target(subject, bound, is_least, found["bound"].strip()) for subject in subjects]


def _subjects(variant: Variant, text: str, default_measure: str) -> list[Subject]:
    """One for each class that the text means."""
    measures = variant.family.measures or variant.parameters.own_measures
    classes = variant.classes
    text = text.strip()
    name = ""
    level = None
    if text not in measures:  # a property's own name may hold any sign
        if "@" in text:
            text, _, level = map(str.strip, text.rpartition("@"))
        name, _, text = map(str.strip, text.rpartition(":"))
        if not name and text in classes:
            name, text = text, ""
    if name and name not in classes:
        remedy = suggestion(name, classes) if classes else "this spec has no classes; leave it out"
        raise Invalid(f"there is no class {name!r}; {remedy}")
    measure = (text.lower() if variant.family.measures else text) or default_measure
    if measure not in measures:
        raise Invalid(f"this model has no measure {text!r}; {suggestion(text, measures)}")
    variant.parameters.check_measure(measure)
    subject = Subject(measure)
    if level is not None:
        value = _level(variant, measure, level)
        has_unit = variant.units.seconds and quantity(level)
        subject = Subject(measure, value, " ".join(level.split()) if has_unit else "")
    return [subject._replace(class_name=one) for one in ([name] if name else classes or [""])]


def _has_level(variant: Variant, measure: str) -> bool:
    is_used = variant.parameters.needs_level or (variant.sets_levels and bool(variant.levels))
    return variant.family.has_level(measure) and is_used


def _lacks_level(variant: Variant, subject: Subject) -> bool:
    return subject.level is None and _has_level(variant, subject.measure)


def _at_level(variant: Variant, subject: Subject, level: float) -> Subject:
    if not _lacks_level(variant, subject):
        return subject
    return subject._replace(
        level=level, level_text=variant.units.level_text(subject.measure, level)
    )


def _require_level(variant: Variant, subject: Subject) -> None:
    """The spec's levels serve only a measure that has the same kind of level as its own."""
    if not _lacks_level(variant, subject):
        return
    is_time = subject.measure in TIME_TAILS
    own = {name in TIME_TAILS for name in variant.measures if variant.family.has_level(name)}
    if not (variant.sets_levels and variant.levels) or own == {not is_time}:
        example = "20s" if is_time and variant.units.seconds else "20"
        raise Invalid(
            f"{subject.measure} needs a level; write one like {subject.measure}@{example}"
        )


def _check_level_is_free(variant: Variant, subject: Subject) -> None:
    if not variant.family.has_level(subject.measure):
        remedy = "choose another with --set measures=NAME, or a parameter with --vary"
        raise Invalid(f"{subject.measure} has no level; {remedy}")
    if subject.level is not None:
        raise Invalid("the level is what is sought; leave it out, or name a parameter with --vary")


def _level(variant: Variant, measure: str, text: str) -> float:
    if not _has_level(variant, measure):
        raise Invalid(f"{measure} has no level; leave out @{text}")
    is_time = measure in TIME_TAILS
    level = _amount(variant, text, is_time)
    if is_time and level and variant.units.seconds and not quantity(text):
        raise Invalid(f"{text} has no unit, but the spec's times do; write one, like {text}s")
    may_be_zero = measure in variant.family.measures_from_zero
    if not (1e-50 <= level <= 1e15 or (may_be_zero and level == 0)):
        raise Invalid(f"the level {text} is out of range; give one from 1e-50 to 1e15")
    if level % 1 and replace(variant, measures=(measure,)).has_whole_levels:
        raise Invalid(f"the level of {measure} is a count; give a whole one")
    return tidy(level)


def _bound(variant: Variant, measure: str, text: str) -> float:
    number = text.removesuffix("%").strip()
    if number != text and measure in MEAN_TIMES:
        raise Invalid(f"{measure} is a time, not a share; leave out the %")
    bound = _amount(variant, number, measure in MEAN_TIMES)
    if not 0 < bound < math.inf:
        raise Invalid("is out of range; give a positive number, like 1e-9")
    return float(Decimal(repr(bound)) / 100) if number != text else bound


def _amount(variant: Variant, text: str, is_time: bool) -> float:
    """A number, or a time in the model's own unit."""
    try:
        return float(text)
    except ValueError:
        found = quantity(text)
    if not found or not is_time:
        raise Invalid(f"{text!r} is not a number; {_FORM}")
    if variant.units.seconds is None:
        raise Invalid(f"{text!r} has a unit, but the spec's times have none; give a plain number")
    return found.value(is_rate=False) / variant.units.seconds


def _check_probability(
    measure: str, bound: float, is_least: bool, is_bare_percentage: bool
) -> None:
    is_service_level = is_least or (is_bare_percentage and bound >= _LEAST_SERVICE_LEVEL)
    if measure in TIME_TAILS and is_service_level and bound < 1:
        remedy = f"for {100 * bound:.12g}% in time, give the rest: <={100 - 100 * bound:.6g}%"
        raise Invalid(f"{measure} is the share that takes too long; {remedy}")
    if bound <= 1:
        return
    remedy = "give the most that it may be, like 1e-4"
    if 50 <= bound < 100:
        remedy = f"for {bound:.12g}% of successes, give the rest: {(100 - bound) / 100:.6g}"
    elif bound < 50:
        remedy = f"for at most {bound:.12g}%, give {bound / 100:.12g}"
    raise Invalid(f"is above 1, but {measure} is a probability; {remedy}")
