"""From a file or mapping, with overrides, cases and a sweep, to an `Experiment`."""

import contextlib
import itertools
import math
import secrets
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from rare_sim.errors import SpecError
from rare_sim.experiment import Budget, Experiment, Variant
from rare_sim.models import FAMILIES
from rare_sim.models.fields import Invalid, suggestion
from rare_sim.spec.examples import bundled
from rare_sim.spec.faults import first_fault
from rare_sim.spec.paths import assigned, is_within, split
from rare_sim.spec.reader import Document, Where, decode, dotted, parse
from rare_sim.spec.schema import (
    MOST_IN_RANGE,
    Spec,
    Variations,
    expanded,
    file_name_from,
    tidy,
    validate,
)

_DEFAULT_RELATIVE_ERROR = 0.01
_DEFAULT_SECONDS = 60.0
_WHOLE_SPEC_KEYS = ("name", "description", "cases", "sweep", "published")


class _Change(NamedTuple):
    """A value put into the spec, and the place that asked for it."""

    where: Where
    value: Any
    place: str


def load_experiment(
    source: str | PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any]
) -> Experiment:
    """Overrides win over the sweep, the sweep over a case, and a case over the rest."""
    document, default_name = _read(source)
    forced = [
        _Change(split(path), value, f"{document.name}, as overridden")
        for path, value in overrides.items()
    ]
    written = document.data
    data = _changed(written, forced)
    is_seed_drawn = data.get("seed") is None
    data = {**data, "seed": secrets.randbits(32) if is_seed_drawn else data["seed"]}
    with _located(document, forced):
        variations = Variations.model_validate({key: data.get(key) for key in ("cases", "sweep")})
    cases = {
        name: _yielding(changes or {}, forced) for name, changes in (variations.cases or {}).items()
    }
    axes = _axes(variations, forced, document)
    if math.prod(map(len, axes.values())) * max(len(cases), 1) > MOST_IN_RANGE:
        message = f"has over {MOST_IN_RANGE:,} points; split it into several specs"
        raise SpecError(f"{document.place(('sweep',))}: sweep: {message}")
    data |= {"cases": cases or None, "sweep": axes or None}
    if _identity(data) != _identity(written):
        data["published"] = None  # those values belong to another model

    # Cases and the sweep are not validated again for each of their own points.
    common = data | {"cases": dict.fromkeys(cases) or None, "sweep": None}
    variants = []
    for case, values in itertools.product(cases or [""], itertools.product(*axes.values())):
        point = dict(zip(axes, values, strict=True))
        of_case = _changes(cases.get(case, {}), ("cases", case), document)
        changes = of_case + _changes(point, ("sweep",), document)
        varied = _changed(common, changes)
        with _located(document, changes + forced, _label(case, point)):
            spec = validate(varied)
        # A published value holds for the model that the file gives, or that its case gives.
        owners = {None: common, case: _changed(common, of_case)}
        holds_for = [
            name for name, owner in owners.items() if _identity(owner) == _identity(varied)
        ]
        variants.append(_variant(spec, case, point, holds_for))

    name = spec.name or default_name
    return Experiment(
        name=name,
        description=spec.description or "",
        seed=variants[0].seed,
        is_seed_drawn=is_seed_drawn,
        published_source=spec.published.source if spec.published else "",
        variants=tuple(variants),
        resolved=_resolved(data | {"name": name}),
    )


def _read(source: str | PathLike[str] | Mapping[str, Any]) -> tuple[Document, str]:
    if isinstance(source, Mapping):
        return Document("spec", dict(source)), "experiment"
    path = Path(source)
    try:
        raw = (path if path.is_file() else bundled().get(str(source), path)).read_bytes()
    except FileNotFoundError:
        remedy = f"give a YAML file or an example ({suggestion(path.stem, bundled())})"
        raise SpecError(f"{path}: there is no such file; {remedy}") from None
    except OSError as error:
        raise SpecError(f"{path}: cannot be read ({error.strerror}); give a YAML file") from None
    document = parse(decode(raw), str(path))
    if not isinstance(document.data, dict):
        remedy = "write keys such as model, parameters and levels; see rare-sim examples"
        raise SpecError(f"{document.place(())}: this is not a spec; {remedy}")
    return document, file_name_from(path.stem)


def _identity(data: Mapping[str, Any]) -> tuple[Any, Any]:
    return data.get("model"), data.get("parameters")


def _yielding(case: dict[str, Any], forced: Sequence[_Change]) -> dict[str, Any]:
    """The case, changed so that it does not undo an override."""
    for where, value, _ in forced:
        case = {path: item for path, item in case.items() if not is_within(split(path), where)}
        if any(is_within(where, split(path)) for path in case):
            case[dotted(where)] = value
    return case


def _axes(
    variations: Variations, forced: Sequence[_Change], document: Document
) -> dict[str, list[Any]]:
    """The sweep's values by path, less the paths that an override fixes."""
    axes = {}
    for path, values in (variations.sweep or {}).items():
        if any(is_within(split(path), change.where) for change in forced):
            continue
        for change in forced:
            if is_within(change.where, split(path)):
                message = f"the sweep sets all of {path}; override that, or edit the sweep"
                raise SpecError(f"{change.place}: {dotted(change.where)}: {message}")
        axes[path] = expanded(values)
    return axes


def _changes(values: Mapping[str, Any], origin: Where, document: Document) -> list[_Change]:
    changes = [_Change(split(p), v, document.place((*origin, p))) for p, v in values.items()]
    for where, _, place in changes:
        if where[0] in _WHOLE_SPEC_KEYS:
            raise SpecError(f"{place}: {dotted(where)}: belongs to the whole spec; move it there")
    return changes


def _changed(data: dict[str, Any], changes: Sequence[_Change]) -> dict[str, Any]:
    for where, value, place in changes:
        try:
            data = assigned(data, where, value)
        except Invalid as error:
            raise SpecError(f"{place}: {dotted(where)}: {error}") from None
    return data


def _label(case: str, point: Mapping[str, Any]) -> str:
    parts = [f"case {case}"] * bool(case) + [f"{path} = {value}" for path, value in point.items()]
    return f" (in {', '.join(parts)})" if parts else ""


@contextlib.contextmanager
def _located(document: Document, changes: Sequence[_Change], label: str = "") -> Iterator[None]:
    """Turn a failed validation into one message, placed at whatever supplied the value."""
    try:
        yield
    except (ValidationError, Invalid) as error:
        where, message = first_fault(error)
        place = document.place(where)
        for change in changes:
            is_new_parent = is_within(change.where, where) and where not in document.lines
            if is_within(where, change.where) or is_new_parent:
                place = change.place
        raise SpecError(f"{place}: {dotted(where)}: {message}{label}") from None


def _variant(
    spec: Spec, case: str, point: Mapping[str, Any], holds_for: Sequence[str | None]
) -> Variant:
    assert spec.seed is not None
    target = spec.relative_error or (None if spec.replications else _DEFAULT_RELATIVE_ERROR)
    seconds = spec.max_seconds or (_DEFAULT_SECONDS if target else None)
    published = {
        (value.measure or spec.measures[0], value.level, value.method): (
            value.estimate,
            value.relative_error,
        )
        for value in (spec.published.values if spec.published else [])
        if value.case in holds_for
    }
    return Variant(
        case=case,
        point=point,
        family=FAMILIES[spec.model],
        parameters=spec.parameters,
        measures=tuple(spec.measures),
        levels=tuple(dict.fromkeys(map(tidy, expanded(spec.levels)))),
        methods=tuple(spec.methods),
        budget=Budget(spec.replications, target, seconds),
        confidence=spec.confidence,
        seed=spec.seed,
        published=published,
    )


def _resolved(data: dict[str, Any]) -> dict[str, Any]:
    """The spec with its defaults written out, unless only its cases or sweep complete it."""
    try:
        spec = validate(data)
    except (ValidationError, Invalid):
        return {key: value for key, value in data.items() if value is not None}
    # A case may leave null where the base has a value, so these two are kept as they are.
    kept = {key: data[key] for key in ("cases", "sweep") if data[key]}
    resolved: dict[str, Any] = _tidied(spec.model_dump(by_alias=True, exclude_none=True) | kept)
    return resolved


def _tidied(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _tidied(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_tidied(item) for item in data]
    return tidy(data) if isinstance(data, float) else data
