"""From a file or mapping, with overrides, cases and a sweep, to an `Experiment`."""

import itertools
import secrets
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import Any

from pydantic_core import ValidationError

from rare_sim.errors import SpecError
from rare_sim.experiment import Budget, Experiment, PublishedResult, Variant
from rare_sim.models.interface.choice import alternative, with_advice
from rare_sim.models.registry import family
from rare_sim.models.validation.fields import UNUSED_LEVEL
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.section import Invalid
from rare_sim.spec import examples
from rare_sim.spec.changes import (
    Change,
    changed,
    listed_changes,
    located,
    sweep_axes,
    variant_suffix,
    yielding_case,
)
from rare_sim.spec.paths import split
from rare_sim.spec.reader import Document, dotted
from rare_sim.spec.schema import Spec, Variations, expanded, tidy, validate
from rare_sim.spec.sources import plain, read
from rare_sim.spec.spelling import respelt_path, respelt_value
from rare_sim.spec.written_units import units_of

_MOST_ROWS = 1_000_000


def load_experiment(
    source: str | PathLike[str] | Mapping[str, Any],
    overrides: Mapping[str, Any],
    *,
    will_run: bool = True,
    needs_levels: bool = True,
    will_vary: bool = False,
) -> Experiment:
    """Overrides win over the sweep, the sweep over a case, and a case over the rest.

    Unless the experiment `will_run`, its methods need not suit its parameters. If `size`
    `will_vary` a parameter, the queue may start overloaded.
    """
    found = read(source)
    document = found.document
    forced = _overriding_changes(overrides, document)
    written = document.data
    data = changed(written, forced)
    if not needs_levels and data.get("levels") is None:
        data = {**data, "levels": UNUSED_LEVEL}
    is_seed_drawn = data.get("seed") is None
    data = {**data, "seed": secrets.randbits(32) if is_seed_drawn else data["seed"]}
    with located(document, forced):
        variations = Variations.validated({x: data.get(x) for x in Variations.fields()})
    # A copy of an example still finds the example's own files.
    files = Files([found.folder, examples.folder()], variations.files)
    cases = {
        name: yielding_case(changes or {}, forced)
        for name, changes in (variations.cases or {}).items()
    }
    axes = sweep_axes(variations, forced, document)
    data |= {"cases": cases or None, "sweep": axes or None}
    if _identity(data) != _identity(written):
        data["published"] = None  # those values belong to another model

    variants = list[Variant]()
    warnings = dict.fromkeys(found.warnings)
    rows = 0
    for spec, variant in _variants(data, forced, document, files):  # noqa: B007 (the last is used)
        variants.append(variant)
        for doubt in _doubts(variant):
            warnings[f"{document.place(doubt.where)}: {dotted(doubt.where)}: {doubt}"] = None
        of_a_level = len(variant.measures) * len(variant.methods)
        rows += len(variant.levels) * of_a_level * (len(variant.parameters.parts) or 1)
        if rows > _MOST_ROWS:
            message = f"asks for over {_MOST_ROWS:,} rows; split it into several specs"
            raise SpecError(f"{document.place(('levels',))}: levels: {message}")

    if will_run:
        with located(document, forced):
            _refuse_useless_methods(variants)
            if not will_vary:
                _refuse_overload(variants)
    name = spec.name or found.default_name
    completion = {"name": name, "files": files.records or None}
    # Without cases or a sweep, the last variant's spec is the whole one. It may be slow to read.
    whole = None if cases or axes else spec.model_copy(update=completion)
    return Experiment(
        name=name,
        description=spec.description or "",
        seed=variants[0].seed,
        is_seed_drawn=is_seed_drawn,
        published_source=spec.published.source if spec.published else "",
        variants=tuple(variants),
        resolved=_resolved(data | completion, files, whole),
        recorded_versions=found.recorded_versions,
        warnings=tuple(warnings | files.warnings),
    )


def _overriding_changes(overrides: Mapping[str, Any], document: Document) -> list[Change]:
    changes = []
    for written, value in overrides.items():
        path = respelt_path(written)
        place = f"{document.name}, as overridden"
        changes.append(Change(split(path), respelt_value(plain(value), path), place))
    return changes


def _variants(
    data: dict[str, Any], forced: list[Change], document: Document, files: Files
) -> Iterator[tuple[Spec, Variant]]:
    """Validate each case at each sweep point. `data` has its sweep as lists of values."""
    cases = data["cases"] or {}
    axes = data["sweep"] or {}
    # Cases and the sweep are not validated again for each of their own points.
    common = data | {"cases": dict.fromkeys(cases) or None, "sweep": None}
    combinations = itertools.product(cases or [""], itertools.product(*axes.values()))
    for number, (case, values) in enumerate(combinations):
        point = dict(zip(axes, values, strict=True))
        of_case = listed_changes(cases.get(case, {}), ("cases", case), document)
        changes = of_case + listed_changes(point, ("sweep",), document)
        varied = changed(common, changes)
        if varied["seed"] is None:
            varied["seed"] = common["seed"]
        # What fails in the first variant is most likely wrong in all of them.
        label = variant_suffix(case, point) if number else ""
        with located(document, changes + forced, label):
            spec = validate(varied, files)
        # A published value holds for the model that the file gives, or that its case gives.
        owners = {None: common, case: changed(common, of_case)}
        holds_for = [
            name for name, owner in owners.items() if _identity(owner) == _identity(varied)
        ]
        yield spec, _variant(spec, varied, case, point, holds_for, files)


def _doubts(variant: Variant) -> Iterator[Invalid]:
    for doubt in variant.parameters.warnings():
        yield Invalid(str(doubt), "parameters", *doubt.where)
    odd = [level for level in variant.levels if level % 1]
    if odd and variant.has_whole_levels:
        message = f"{odd[0]:g} is not whole, but the model uses the level as a count"
        yield Invalid(f"{message}; give whole levels", "levels")


def _refuse_useless_methods(variants: Sequence[Variant]) -> None:
    """A method that suits only some points of a sweep is skipped at the others instead."""

    def objection(variant: Variant, name: str) -> str:
        method = variant.family.methods.get(name)
        return method.objection(variant.build()) if method and method.objection else ""

    for name in dict.fromkeys(method for variant in variants for method in variant.methods):
        first, *others = (variant for variant in variants if name in variant.methods)
        reason = objection(first, name)
        if reason and all(objection(other, name) for other in others):
            measure = first.measures[0]
            level = max(first.keys_of(measure))
            better = alternative(first.family, first.build(), measure, level, name)
            raise Invalid(with_advice(reason, better), "methods")


def _refuse_overload(variants: Sequence[Variant]) -> None:
    """Where only some points of a sweep are overloaded, those are skipped instead."""

    def overload(variant: Variant) -> str:
        find = variant.family.overload
        if not find or "replay" in map(variant.kind_of, variant.methods):
            return ""
        model = variant.build()
        return min((find(model, measure) for measure in variant.measures), key=len)

    if all(map(overload, variants)):
        raise Invalid(overload(variants[0]), "parameters", variants[0].family.capacity_key)


def _identity(data: Mapping[str, Any]) -> tuple[Any, Any]:
    """What must stay as it is for a published value to hold."""
    return data.get("model"), data.get("parameters")


def _variant(
    spec: Spec,
    written: Mapping[str, Any],
    case: str,
    point: Mapping[str, Any],
    holds_for: Sequence[str | None],
    files: Files,
) -> Variant:
    assert spec.seed is not None
    levels = tuple(dict.fromkeys(map(tidy, expanded(spec.levels or []))))
    published = {
        (value.measure or spec.measures[0], value.level or 0, value.method): PublishedResult(
            value.estimate,
            value.relative_error,
            value.columns or {},
        )
        for value in (spec.published.values if spec.published else [])
        if value.case in holds_for
    }
    return Variant(
        case=case,
        point=point,
        family=family(spec.model),
        parameters=spec.parameters,
        measures=tuple(spec.measures),
        levels=levels,
        methods=tuple(spec.methods),
        budget=Budget.with_defaults(spec.replications, spec.relative_error, spec.max_seconds),
        confidence=spec.confidence,
        seed=spec.seed,
        published=published,
        sets_time=spec.max_seconds is not None,
        files=files,
        units=units_of(written, spec.parameters, levels),
        sets_levels=written.get("levels") is not UNUSED_LEVEL,
    )


def _resolved(data: dict[str, Any], files: Files, known: Spec | None) -> dict[str, Any]:
    """The spec with its defaults written out, unless only its cases or sweep complete it."""
    try:
        spec = known or validate(data, files)
    except (ValidationError, Invalid):
        return {key: value for key, value in data.items() if value is not None}
    # A case may leave null where the base has a value, so these two are kept as they are.
    kept = {key: data[key] for key in ("cases", "sweep") if data[key]}
    if family(spec.model).parameters.without_units(data) is not data:  # cases may have units too
        kept |= {key: data[key] for key in ("parameters", "levels") if data.get(key) is not None}
    resolved: dict[str, Any] = _tidied(spec.as_data() | kept)
    return resolved


def _tidied(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _tidied(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_tidied(item) for item in data]
    return tidy(data) if isinstance(data, float) else data
