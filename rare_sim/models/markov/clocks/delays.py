"""The law under a transition's `after`, as a shape that is fixed and a scale that may vary."""

import functools
import json
import math
from collections.abc import Callable
from typing import Any

from pydantic_core import ValidationError

from rare_sim.inputs.recording import Recording, Request
from rare_sim.laws.continuous import Uniform
from rare_sim.laws.discrete import Discrete
from rare_sim.laws.law import Law
from rare_sim.models.markov.expressions import Tree, joined
from rare_sim.models.markov.parsing import Scope
from rare_sim.models.markov.transitions import Delay
from rare_sim.models.markov.undefined import finite_value
from rare_sim.models.validation.faults import first_fault
from rare_sim.models.validation.fields import faults_at
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.quantities import entries, replaced
from rare_sim.models.validation.rows import FILE_KEYS, read_column
from rare_sim.models.validation.section import Invalid
from rare_sim.models.validation.times import Time, law_of

# The keys that only stretch or shift a law, with their values in its standard form.
_STANDARD = {"mean": 1.0, "rate": 1.0, "scale": 1.0, "low": 0.0, "high": 1.0}
_TEXTS = ("distribution", *FILE_KEYS)


def measurements(name: str, request: Request, files: Files | None) -> Recording:
    recording = read_column(name, request, files)
    if not recording.values.any():
        raise Invalid(f"the times in {name} are all 0; check the column", "file")
    return recording


def delay_of(
    written: dict[str, Any],
    tree_of: Callable[[str | float], Tree],
    scope: Scope,
    recording: Recording | None,
) -> Delay:
    """Raises `Invalid`, with the key at fault."""
    trees = {}
    standard = written
    for where, text in entries(written, ()):
        key = str(where[0])
        if key in _TEXTS:
            continue
        with faults_at(*where):
            tree = tree_of(text)
            if key in _STANDARD:
                trees[key] = tree
                _check_sign(key, finite_value(tree, scope.values))
            value = _STANDARD[key] if key in _STANDARD else _constant(key, tree, scope)
        standard = replaced(standard, where, value)

    law = _standard_law(json.dumps(standard), recording)
    if "low" in trees:
        return _uniform_delay(trees["low"], trees["high"], scope)
    if "rate" in trees:
        return Delay(law, joined("/", 1.0, trees["rate"]))
    return Delay(law, trees.get("mean", trees.get("scale", 1.0)))


def _check_sign(key: str, value: float | None) -> None:
    if value is not None and value < 0:
        raise Invalid(f"is negative ({value:g}); give a positive number")
    if value == 0 and key != "low":
        raise Invalid("cannot be 0; give a positive number, or write after: 0")


def _constant(key: str, tree: Tree, scope: Scope) -> float:
    if key == "phases":
        scope.fixed(tree)  # which records its constants as counts
    value = finite_value(tree, scope.values)
    if value is None:
        remedy = "only mean, scale, rate, low and high may use variables or level"
        raise Invalid(f"the shape of a law must be a constant; {remedy}")
    return value


def _uniform_delay(low: Tree, high: Tree, scope: Scope) -> Delay:
    width = joined("-", high, low)
    known_width = finite_value(width, scope.values)
    if known_width is not None and known_width <= 0:
        raise Invalid("must be above low; for a fixed time write a number after after", "high")
    return Delay(Uniform(0.0, 1.0), width, low)


@functools.lru_cache(maxsize=256)
def _standard_law(text: str, recording: Recording | None) -> Law | None:
    """From its keys in JSON, so that the rounds of a loop share one. None for a fixed delay."""
    keys = json.loads(text)
    has_weibull_scale = keys.get("distribution") == "weibull" and "scale" in keys
    if has_weibull_scale:
        if "mean" in keys:
            raise Invalid("does not go with mean; give one of the two", "scale")
        keys["mean"] = keys.pop("scale")
    try:
        time = Time.validated(keys)
    except ValidationError as error:
        where, fault = first_fault(error)
        raise Invalid(fault, *where) from None
    if recording:
        return Discrete.of(recording.values)
    if has_weibull_scale:
        time.mean = math.gamma(1 + 1 / (time.shape or 1))
    return None if time.distribution == "deterministic" else law_of(time)
