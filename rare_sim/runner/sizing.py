"""The level, or the value of a parameter, at which a measure meets a target."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

from rare_sim.errors import SpecError
from rare_sim.experiment import Experiment, Variant
from rare_sim.models.contract import OutOfReach
from rare_sim.numerics.boundary import Excess, Search
from rare_sim.results import Row, SizeResult
from rare_sim.runner.study import run_experiment
from rare_sim.runner.verdict import LOG_10

Evaluate = Callable[[Variant], Row]
_LEVEL_WITHOUT_TILT = 4
_PREFERRED = ("solver", "accelerated", "plain", "limit", "replay")
_GLANCE_SECONDS, _FAR_DECADES = 3.0, 2


class Parameter(Protocol):
    """A number among a spec's parameters."""

    path: str

    def value(self, variant: Variant) -> float:
        """In the spec."""

    def is_count(self, variant: Variant) -> bool: ...

    def with_value(self, variant: Variant, value: float) -> Variant | None:
        """None if the spec would be wrong with that value."""


class _GivenUp(Exception):
    """An evaluation used up its budget and found nothing, so the next would too."""


def find_sizes(
    experiment: Experiment,
    target: float,
    parameter: Parameter | None,
    whole: bool | None,
    threads: int | None,
) -> Iterator[SizeResult]:
    """For the first measure that suits. With a `parameter`, at each of the spec's levels."""
    if not 0 < target < math.inf:
        raise SpecError(f"the target {target:g} is out of range; give a positive number, like 1e-9")

    def evaluate(variant: Variant) -> Row:
        """The solver's row, or that of the first method that is not skipped."""
        kinds = {method.name: _PREFERRED.index(method.kind) for method in variant.family.table}
        variant = replace(variant, family=replace(variant.family, annotate=None))
        for method in sorted(variant.methods, key=lambda name: kinds.get(name, 1)):
            one = replace(experiment, variants=(replace(variant, methods=(method,)),))
            (row,) = run_experiment(one, threads).rows
            if row.status != "skipped":
                break
        return row

    for variant in experiment.variants:
        suited = [name for name in variant.measures if parameter or variant.family.has_level(name)]
        if not suited:
            remedy = "choose another with --set measures=NAME, or a parameter with --vary"
            where = f"{experiment.name}: measures"
            raise SpecError(f"{where}: {variant.measures[0]} has no level; {remedy}")
        variant = replace(variant, measures=(suited[0],))
        for level in variant.levels_of(suited[0]) if parameter else [0]:
            sizing = _Sizing(
                replace(variant, levels=(level,) * bool(variant.levels)),
                target,
                parameter,
                evaluate,
            )
            yield sizing.result(experiment.name, whole)


class _Sizing:
    def __init__(
        self, variant: Variant, target: float, parameter: Parameter | None, evaluate: Evaluate
    ) -> None:
        self._variant, self._target, self._parameter = variant, target, parameter
        self._measure, self._evaluate = variant.measures[0], evaluate
        self._sign = -1 if self._measure in variant.family.lifetimes else 1
        self._rows: dict[float, Row] = {}
        self._rough: set[float] = set()  # where a glance was enough
        self._may_glance = (variant.budget.max_seconds or 0) > 2 * _GLANCE_SECONDS

    def result(self, name: str, whole: bool | None) -> SizeResult:
        variant, parameter = self._variant, self._parameter
        is_whole = self._is_whole(whole)
        if parameter:
            start, slope = parameter.value(variant), 0.0
            search = Search(self._excess, is_whole)
        else:
            start, slope = self._first_level(is_whole)
            falls = -1 if self._measure in variant.family.rising_measures else 1
            search = Search(self._excess, is_whole, falls * self._sign)
        self._may_glance &= is_whole
        try:
            found = search.find(start if start > 0 else 1, slope)
        except _GivenUp:
            found = None
        nearest = (
            sorted(self._rows, key=lambda x: abs(x - found.value))[:2] if found else self._rows
        )
        if self._rough.intersection(nearest):  # no answer rests on a glance
            self._rows = {x: row for x, row in self._rows.items() if x not in self._rough}
            self._rough.clear()
            self._may_glance = False
            return self.result(name, whole)
        if found:
            row, *_ = rows = list(map(self._annotated, nearest))
            judge = next((r for r in rows if r.status in ("unreliable", "no_hits")), row)
            status, note = str(judge.status), judge.note
        else:
            row, status, note = self._failure(search)
        value, low, high = found or (None, None, None)
        return SizeResult(
            *(name, variant.case, variant.point, self._measure, self._target),
            varied=parameter.path if parameter else "level",
            bound="most" if search.improving < 0 else "least",
            value=value,
            low=low,
            high=high,
            status=status,
            note=note,
            evaluations=len(self._rows),
            seed=variant.seed,
            row=row,
        )

    def _is_whole(self, whole: bool | None) -> bool:
        variant, parameter = self._variant, self._parameter
        is_count = parameter.is_count(variant) if parameter else variant.has_whole_levels
        varied, must_be_whole = "the level", variant.family.has_counts(variant.measures)
        if parameter:
            value = parameter.value(variant)
            near = (parameter.with_value(variant, value + x) for x in (0.5, -0.5))
            varied, must_be_whole = parameter.path, is_count and not any(near)
        if must_be_whole and whole is False:
            raise SpecError(f"--real: in this model {varied} must be whole; leave it out")
        return is_count if whole is None else whole

    def _first_level(self, is_whole: bool) -> tuple[float, float]:
        """Where exp(−θ level) meets the target, and the slope −θ."""
        if set(map(self._variant.kind_of, self._variant.methods)) == {"replay"}:
            return _LEVEL_WITHOUT_TILT, 0.0
        try:
            decay = self._variant.build().tilt(None, self._measure, 100).decay_rate
        except OutOfReach:
            decay = 0.0
        if self._measure in self._variant.family.rising_measures or not 0 < decay < math.inf:
            return _LEVEL_WITHOUT_TILT, 0.0
        level = min(max(-math.log(self._target), 1) / decay, 1e14)
        return max(level, is_whole), -decay

    def _variant_at(self, x: float) -> Variant | None:
        if self._parameter:
            return self._parameter.with_value(self._variant, x)
        return replace(self._variant, levels=(x,)) if 1e-50 <= x <= 1e15 else None

    def _annotated(self, x: float) -> Row:
        """For the answer's rows alone, since the refits of a log can cost more than its row."""
        row, variant, annotate = self._rows[x], self._variant_at(x), self._variant.family.annotate
        if annotate and variant and row.status != "skipped":
            return annotate(variant.build(), row)
        return row

    def _excess(self, x: float) -> Excess | None:
        """The log of the measure over the target, or the reverse for a lifetime."""
        if (variant := self._variant_at(x)) is None:
            return None
        row = self._rows[x] = self._rows.pop(x) if x in self._rows else self._row(x, variant)
        log10, error = row.log10_estimate, row.relative_error or 0.0
        if row.status == "no_hits":
            log10 = -self._sign * math.inf
        elif row.is_negative:
            log10, row = -math.inf, replace(row, log10_ci_low=None, log10_ci_high=None)
        elif row.status == "skipped" and self._is_overloaded(variant):
            log10 = math.inf
        elif log10 is None:
            if row.status == "skipped":
                return None
            raise _GivenUp
        ends = [log10 if end is None else end for end in (row.log10_ci_low, row.log10_ci_high)]
        value, low, high = (
            self._sign * (log * LOG_10 - math.log(self._target)) for log in (log10, *ends)
        )
        is_saturated = self._variant.is_probability(self._measure) and log10 > -1e-3
        return Excess(value, error, min(low, high), max(low, high), is_saturated)

    def _row(self, x: float, variant: Variant) -> Row:
        """A count far from the target only steers the search, and is not worth its budget."""
        if self._may_glance:
            brief = replace(variant.budget, max_seconds=_GLANCE_SECONDS)
            row = self._evaluate(replace(variant, budget=brief))
            distance = abs((row.log10_estimate or math.nan) - math.log10(self._target))
            if row.status != "ok" and distance > _FAR_DECADES:
                self._rough.add(x)
            if row.status == "ok" or x in self._rough:
                return row
        return self._evaluate(variant)

    def _is_overloaded(self, variant: Variant) -> bool:
        if "overloaded" in list(self._rows.values())[-1].note:
            return True
        if overload := variant.family.overload:
            return bool(overload(variant.build(), self._measure))
        return self._measure == "tail" and variant.build().load >= 1

    def _failure(self, search: Search) -> tuple[Row, str, str]:
        """The row to show, a status and the reason."""
        if self._rows[latest := list(self._rows)[-1]].log10_estimate is None:
            row = self._annotated(latest)
            return row, row.status, row.note
        varied = self._parameter.path if self._parameter else "the level"
        row = self._annotated(search.last)
        span = f"{varied} from {min(search.seen):.4g} to {max(search.seen):.4g}"
        if search.seen[search.last].value <= 0:
            return row, "always_met", f"the target is met all the way, with {span}"
        parts = [f"the target is missed with {span}"]
        if search.has_levelled_off:
            parts = [f"{self._measure} levels off near {row.estimate:.2g}"]
        if self._parameter:
            parts.append(self._variant.family.floor(self._variant.parameters, varied))
        elif (load := self._variant.build().load) > 1 and search.has_levelled_off:
            parts.append(f"the load is {load:.4g}, which no buffer can hold; lower it")
        return row, "unreachable", "; ".join(filter(None, parts))
