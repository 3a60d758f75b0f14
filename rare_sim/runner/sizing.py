"""The level, or the value of a parameter, at which a measure meets a target."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from rare_sim.errors import SpecError
from rare_sim.experiment import TIME_TAILS, TRAFFIC, Variant
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.numerics.boundary import PRECISION, Boundary, Excess, Search
from rare_sim.results.rows import Row
from rare_sim.results.sizes import SizeResult, Target
from rare_sim.results.units import Unit
from rare_sim.runner import ranges
from rare_sim.runner.evaluation import (
    Evaluator,
    OutOfBudget,
    Parameter,
    about,
    annotated,
    is_overloaded,
)
from rare_sim.runner.probing import Prober
from rare_sim.runner.verdict import LOG_10

_LEVEL_WITHOUT_TILT = 4
_NEAR_FACTOR = 1.2
_CAPACITY = re.compile(r"parameters\.(stations\..*\.)?(servers|copies)")
_TRAFFIC_SLOPE = 4  # a likely elasticity, over the logarithm of the measure


class _GivenUp(Exception):
    """An evaluation used up its budget and found nothing, so the next would too."""


class _Finding(NamedTuple):
    """The fields of a `SizeResult` that depend on how the search ended."""

    row: Row
    status: str
    note: str
    value: float | None = None
    low: float | None = None
    high: float | None = None


class Sizing:
    """One search: it evaluates the measure for `Search`, and puts the outcome into words."""

    def __init__(
        self,
        evaluator: Evaluator,
        variant: Variant,
        target: Target,
        parameter: Parameter | None,
        whole: bool | None,
        precision: float = PRECISION,
    ) -> None:
        self._evaluator = evaluator
        self._variant = about(variant, target.subject)
        self._target = target
        self._parameter = parameter
        self._precision = precision
        self._prober = Prober(evaluator, target)
        self._measure = target.subject.measure
        self._varied = parameter.path if parameter else "level"
        self._sign = -1 if target.is_least else 1
        self._is_whole = self._takes_whole(whole)
        self._search = Search(self._excess, self._is_whole)
        self._rows: dict[float, Row] = {}
        self._glances: set[float] = set()
        self._overloaded: set[float] = set()
        self._may_glance = True

    def resumed(self, evaluator: Evaluator) -> SizeResult:
        """Go on with more time, from the rows that are known."""
        self._evaluator = evaluator
        self._prober = Prober(evaluator, self._target)
        return self.result()

    def result(self) -> SizeResult:
        variant = self._variant
        if self._parameter:
            start = self._parameter.value(variant)
            improving, slope = self._expected_trend()
        else:
            start, slope = self._first_level(self._is_whole)
            falls = -1 if self._measure in variant.family.rising_measures else 1
            improving = falls * self._sign
        finding = None
        while finding is None:
            self._search = Search(self._excess, self._is_whole, improving, self._precision)
            finding = self._finding(self._search, start if start > 0 else 1, slope)
        is_percentile = not self._parameter and self._measure in TIME_TAILS
        may_be_zero = is_percentile and self._measure in variant.family.measures_from_zero
        if may_be_zero and finding.status == "always_met":
            finding = finding._replace(value=0.0, low=0.0, high=0.0)
        return SizeResult(
            name=self._evaluator.name,
            case=variant.case,
            point=variant.point,
            measure=self._measure,
            target=self._target.bound,
            varied=self._varied,
            bound="most" if self._search.improving < 0 else "least",
            evaluations=len(self._rows),
            seed=variant.seed,
            binding=self._target,
            percentile=1 - self._target.bound if is_percentile else None,
            unit=self._unit(finding.value),
            **finding._asdict(),
        )

    def _expected_trend(self) -> tuple[int, float]:
        """Whether more of the parameter helps, and a guess at the slope; 0 where unknown."""
        if _CAPACITY.fullmatch(self._varied):
            return self._sign, 0.0
        if self._varied != TRAFFIC:
            return 0, 0.0
        helps = self._sign * (1 if self._measure in self._variant.family.rising_measures else -1)
        # The guess keeps the first step short, so that it overloads no queue.
        return helps, -helps * _TRAFFIC_SLOPE * max(abs(math.log(self._target.bound)), 1)

    def _unit(self, value: float | None) -> Unit | None:
        units = self._variant.units
        if self._parameter and self._parameter.is_several(self._variant) and not self._is_whole:
            return Unit(1.0, " times the spec's")
        if self._parameter:
            return units.of_parameters.get(self._varied)
        if value and units.seconds and self._measure in TIME_TAILS:
            return Unit.for_time(value, units.seconds)
        return None

    def _finding(self, search: Search, start: float, slope: float) -> _Finding | None:
        """Run the search. Returns None if its answer rests on a glance, so it must run again."""
        try:
            found = search.find(start, slope)
        except _GivenUp:
            found = None
        except OutOfBudget:
            return self._unfinished(search)
        nearest = list(self._rows)
        if found:
            nearest = sorted(nearest, key=lambda x: abs(x - found.value))[:2]
        if doubtful := self._glances.intersection(nearest):
            self._rows = {x: row for x, row in self._rows.items() if x not in doubtful}
            self._glances -= doubtful
            self._may_glance = False
            return None
        return self._success(search, found, nearest) if found else self._failure(search)

    def _success(self, search: Search, found: Boundary, nearest: list[float]) -> _Finding:
        rows = [self._annotated(x) for x in nearest]
        row = rows[0]
        worst = next((one for one in rows if one.status in ("unreliable", "no_hits")), row)
        found = self._with_input_error(found, search, row)
        return _Finding(row, worst.status, worst.note, found.value, found.low, found.high)

    def _unfinished(self, search: Search) -> _Finding:
        """The best value that surely meets the target, and the nearest that surely misses it."""
        good, bad = self._bracket(search.seen)
        seconds = float(f"{max(self._evaluator.allowed_seconds, 0):.3g}")
        note = f"the search ran out of its {seconds:g} s; {self._known(search.seen)}"
        note += "; raise max_seconds"
        if good is None:
            variant = self._variant
            level = variant.levels[0] if self._parameter and variant.levels else None
            blank = Row(variant.case, variant.point, self._measure, level, "", "budget", note)
            return _Finding(blank if bad is None else self._rows[bad], "budget", note)
        row = self._annotated(good)
        status = "unreliable" if row.status == "unreliable" else "budget"
        if row.status != "budget" and row.note:
            note += f"; {row.note}"
        if bad is None:
            return _Finding(row, status, note, good)
        search.improving = 1 if good > bad else -1
        possible = bad + search.improving if self._is_whole else self._best_possible(search, bad)
        found = Boundary(good, min(good, possible), max(good, possible))
        found = self._with_input_error(found, search, row)
        return _Finding(row, status, note, found.value, found.low, found.high)

    def _best_possible(self, search: Search, bad: float) -> float:
        """The best real value that may still meet the target."""
        near = min(search.seen, key=lambda x: abs(search.seen[x].value))
        is_trusted = self._rows[near].status in ("ok", "budget")
        line = ranges.interpolated(search, near) if is_trusted else None
        if line is None:
            return bad
        return max(line.low, bad) if search.improving > 0 else min(line.high, bad)

    def _with_input_error(self, found: Boundary, search: Search, row: Row) -> Boundary:
        if not row.input_error or found.value not in search.seen:
            return found
        error = math.hypot(row.input_error, row.relative_error or 0)
        return ranges.widened(found, search, error, self._variant.confidence, self._is_whole)

    def _bracket(self, seen: Mapping[float, Excess]) -> tuple[float | None, float | None]:
        """Of the values that surely meet the target, and that surely miss it, the nearest."""
        trusted = {
            x: excess
            for x, excess in seen.items()
            if self._rows[x].status not in ("unreliable", "no_hits")
        }
        met = [x for x, excess in trusted.items() if excess.high <= 0]
        missed = [x for x, excess in trusted.items() if excess.low > 0]
        good = max(met, key=lambda x: trusted[x].value, default=None)
        if good is None:
            return None, min(missed, key=lambda x: (trusted[x].value, -x), default=None)
        return good, min(missed, key=lambda x: abs(x - good), default=None)

    def _known(self, seen: Mapping[float, Excess]) -> str:
        good, bad = self._bracket(seen)
        sides = {"met": good, "missed": bad}
        facts = [f"{side} at {x:.7g}" for side, x in sides.items() if x is not None]
        return f"the target is {' and '.join(facts)}" if facts else "nothing is sure yet"

    def _takes_whole(self, whole: bool | None) -> bool:
        variant = self._variant
        parameter = self._parameter
        is_count = parameter.is_count(variant) if parameter else variant.has_whole_levels
        varied = "the level"
        must_be_whole = variant.family.has_counts(variant.measures)
        if parameter:
            value = parameter.value(variant)
            near = (parameter.with_value(variant, value + x) for x in (0.5, -0.5))
            varied = parameter.path
            must_be_whole = is_count and not any(near)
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
        level = min(max(-math.log(self._target.bound), 1) / decay, 1e14)
        return max(level, 1 if is_whole else 0), -decay

    def _variant_at(self, x: float) -> Variant | None:
        if self._parameter:
            return self._parameter.with_value(self._variant, x)
        return replace(self._variant, levels=(x,)) if 1e-50 <= x <= 1e15 else None

    def _annotated(self, x: float) -> Row:
        variant = self._variant_at(x)
        is_wanted = variant and self._precision == PRECISION  # a rough search shows no row
        return annotated(variant, self._rows[x]) if variant and is_wanted else self._rows[x]

    def _excess(self, x: float) -> Excess | None:
        variant = self._variant_at(x)
        if variant is None:
            return None
        row = self._rows.pop(x) if x in self._rows else self._probed(x, variant)
        self._rows[x] = row  # the latest comes last
        if row.status == "skipped" and ("overloaded" in row.note or is_overloaded(variant)):
            self._overloaded.add(x)
        excess = self._excess_of(x)
        if excess is None and row.status != "skipped":
            raise _GivenUp
        return excess

    def _excess_of(self, x: float) -> Excess | None:
        """The log of the measure over the target, or the reverse for a lifetime."""
        row = self._rows[x]
        log10 = row.log10_estimate
        error = row.relative_error or 0.0
        if row.status == "no_hits":
            log10 = math.inf if self._measure in self._variant.family.lifetimes else -math.inf
        elif row.is_negative:
            log10 = -math.inf
            row = replace(row, log10_ci_low=None, log10_ci_high=None)
        elif x in self._overloaded:
            log10 = math.inf
        elif log10 is None:
            return None
        ends = [log10 if end is None else end for end in (row.log10_ci_low, row.log10_ci_high)]
        value, low, high = (
            self._sign * (log * LOG_10 - math.log(self._target.bound)) for log in (log10, *ends)
        )
        is_saturated = self._variant.is_probability(self._measure) and log10 > -1e-3
        return Excess(value, error, min(low, high), max(low, high), is_saturated)

    def _probed(self, x: float, variant: Variant) -> Row:
        seen = {other: self._excess_of(other) for other in self._rows}
        known = {other: excess for other, excess in seen.items() if excess}
        activity = f"trying {self._varied} {x:.7g}; {self._known(known)}"
        # A glance that sees nothing cannot tell where the boundary is, so none is taken near it.
        is_near = any(
            excess.value > 0 and other / _NEAR_FACTOR < x < other * _NEAR_FACTOR
            for other, excess in known.items()
        )
        may_glance = self._may_glance and (self._is_whole or not is_near)
        # Common random numbers keep the search from zigzagging. A real answer is then confirmed on
        # the numbers that `run` would draw for it.
        variant = replace(variant, common_streams=self._is_whole or not self._search.is_confirming)
        probe = self._prober.probe(variant, activity, self._is_whole, may_glance)
        if probe.is_glance:
            self._glances.add(x)
        return probe.row

    def _failure(self, search: Search) -> _Finding:
        latest = list(self._rows)[-1]
        if self._rows[latest].log10_estimate is None:
            row = self._annotated(latest)
            return _Finding(row, row.status, row.note)
        varied = self._parameter.path if self._parameter else "the level"
        row = self._annotated(search.last)
        doubt = row.note if row.status == "unreliable" else ""
        span = f"{varied} from {min(search.seen):.4g} to {max(search.seen):.4g}"
        if search.seen[search.last].value <= 0:
            note = "; ".join(filter(None, [f"the target is met all the way, with {span}", doubt]))
            return _Finding(row, "unreliable" if doubt else "always_met", note)
        parts = [f"the target is missed with {span}"]
        if search.has_levelled_off:
            parts = [f"{self._measure} levels off near {row.estimate:.2g}"]
        if self._parameter:
            parts.append(self._variant.family.floor(self._variant.parameters, varied))
        elif (load := self._variant.build().load) > 1 and search.has_levelled_off:
            parts.append(f"the load is {load:.4g}, which no buffer can hold; lower it")
        return _Finding(row, "unreachable", "; ".join(filter(None, [*parts, doubt])))
