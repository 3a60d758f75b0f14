"""Fit a process to the log of a spec, and put it in the log's place."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rare_sim.errors import SpecError
from rare_sim.experiment import Experiment
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.results.fits import FitResult

_PATH = "parameters.arrivals"


def find_fit(experiment: Experiment) -> FitResult:
    """Fit the log of the first case and sweep point. The others must share its arrivals."""
    variant = experiment.variants[0]
    spec = dict(experiment.resolved)
    if not variant.family.fit:
        raise SpecError(f"{experiment.name}: model: {variant.family.name} reads no log; use queue")
    changes = [spec.get("sweep", {}), *spec.get("cases", {}).values()]
    if any(path.startswith(_PATH) for paths in changes for path in paths or ()):
        reason = "the cases or the sweep change the arrivals"
        raise SpecError(f"{experiment.name}: {reason}; fit one log at a time, without them")
    try:
        fitted = variant.family.fit(variant.build())
    except OutOfReach as reason:
        raise SpecError(f"{experiment.name}: {_PATH}: {reason}") from None
    arrivals = fitted.arrivals
    if variant.family.parameters.without_units(spec) is not spec:
        arrivals = {key: _with_unit(key, value) for key, value in arrivals.items()}
    spec["parameters"] = spec["parameters"] | {"arrivals": arrivals}
    methods = [method for method in variant.methods if variant.kind_of(method) != "replay"]
    spec |= {"name": f"{experiment.name}_fitted", "methods": methods or ["auto"]}
    still_read = repr([spec["parameters"], changes])
    files = {name: one for name, one in spec.pop("files").items() if repr(name) in still_read}
    if files:
        spec["files"] = files
    return FitResult(
        name=experiment.name,
        spec=spec,
        states=fitted.states,
        doubt=fitted.doubt,
        percentiles=fitted.percentiles,
        rates=fitted.rates,
        tails=fitted.tails,
        advice=fitted.advice,
    )


def fit_first_spec(experiment: Experiment, choices: Sequence[str]) -> FitResult:
    """The spec keeps its log, so that the user can correct the `choices` that were made for it."""
    found = find_fit(experiment)
    advice = " ".join([*choices, found.advice]).strip()
    return replace(found, spec=experiment.resolved, advice=advice)


def _with_unit(key: str, value: Any) -> Any:
    """A fitted mean in seconds, or fitted rates per second, written with that unit."""
    if isinstance(value, list):
        return [_with_unit(key, item) for item in value]
    if not value or not isinstance(value, float):
        return value
    return f"{value!r} s" if key == "mean" else f"{value!r}/s"
