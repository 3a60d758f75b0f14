"""Each parameter's effect on one row of a spec, from the largest to the smallest."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

from rare_sim.experiment import Variant
from rare_sim.results.effects import UNSTABLE, Estimate, SensitivityResult
from rare_sim.results.rows import Row
from rare_sim.results.sizes import Subject
from rare_sim.runner.evaluation import (
    Evaluator,
    OutOfBudget,
    Parameter,
    about,
    annotated,
    is_overloaded,
)
from rare_sim.runner.sensitivity.effort import rougher
from rare_sim.runner.sensitivity.neighbours import OUT_OF_TIME, Neighbours, Slope
from rare_sim.runner.sensitivity.paired import paired_slope
from rare_sim.runner.sensitivity.scored import scored_slopes
from rare_sim.runner.sensitivity.solved import SOLVED, replayed_slope, solved_slope
from rare_sim.runner.verdict import LOG_10

_SHARE_OF_CHANGE = 0.25  # of a real parameter's time, the rest of which is for its derivative
_PROBING_CHANGES = (0.1, -0.1, 0.01)
_NEARBY = 0.05  # in the logarithm of a parameter
_NO_EFFECT = 4e-9  # the width of an interval that is only rounding
_NOISE = "the effect is lost in noise; to see it, lower relative_error or raise replications"


def find_effects(
    evaluator: Evaluator,
    variant: Variant,
    subject: Subject,
    parameters: Sequence[Parameter],
    change: float | None,
) -> list[SensitivityResult]:
    """The measure itself, and each parameter, may take an equal share of the evaluator's time."""
    variant = replace(about(variant, subject), has_intervals=False)
    seconds = evaluator.allowed_seconds / (len(parameters) + 1)
    (row,) = evaluator.best_rows(variant, f"finding {subject.words}", seconds)
    study = _Effects(evaluator, variant, row, len(parameters))
    shown = annotated(variant, row) if row.log10_estimate is not None else row
    blanks = [
        SensitivityResult(
            name=evaluator.name,
            case=variant.case,
            point=variant.point,
            subject=subject,
            path=parameter.path,
            value=parameter.value(variant),
            is_several=parameter.is_several(variant),
            is_count=parameter.is_count(variant),
            is_traffic=parameter.is_traffic(variant),
            change=None if parameter.is_count(variant) else change,
            seed=variant.seed,
            row=shown,
            unit=variant.units.of_parameters.get(parameter.path),
        )
        for parameter in parameters
    ]
    if row.log10_estimate is None:
        return [replace(blank, status=row.status, note=row.note) for blank in blanks]
    if math.isinf(row.log10_estimate):
        note = f"{row.measure} is {row.estimate:g}, so no ratio can tell an effect"
        return [replace(blank, status="skipped", note=note) for blank in blanks]
    return _ranked(study.completed(dict(zip(parameters, blanks, strict=True))))


class _Effects:
    """Finds the effects on a `row` that has an estimate."""

    def __init__(self, evaluator: Evaluator, variant: Variant, row: Row, parameters: int) -> None:
        self._evaluator = evaluator
        self._variant = variant
        self._row = row
        self._parameters = parameters
        self._seconds = evaluator.allowed_seconds / (parameters + 1)

    def completed(self, blanks: dict[Parameter, SensitivityResult]) -> list[SensitivityResult]:
        effects = {one: self._with_ratio(one, blank) for one, blank in blanks.items()}
        reals = [one for one, effect in effects.items() if effect.value and not effect.is_count]
        rounded = [one for one in reals if one.is_rounded(self._variant)]
        smooth = [Neighbours(self._variant, one) for one in reals if one not in rounded]
        slopes = self._slopes(smooth, effects)
        for one in reals:
            if one in rounded or slopes[one.path].estimate == (0, 0, 0):
                slopes[one.path] = self._over_steps(one, effects[one])
        return [self._judged(effect, slopes.get(effect.path)) for effect in effects.values()]

    def _with_ratio(self, parameter: Parameter, effect: SensitivityResult) -> SensitivityResult:
        """Add the measure after the change, from a run of its own."""
        value = parameter.value(self._variant)
        if not effect.is_count and not value:
            note = "it is 0, so a percentage of it changes nothing; sweep it instead"
            return replace(effect, status="skipped", note=note)
        if not effect.is_count and not effect.change:
            return effect
        changed = value + 1 if effect.is_count else value * (1 + (effect.change or 0))
        variant = parameter.with_value(self._variant, changed)
        doubt = "the spec would be wrong"
        if variant and is_overloaded(variant):
            doubt = UNSTABLE
        elif variant:
            seconds = self._seconds
            if not effect.is_count:
                seconds *= _SHARE_OF_CHANGE
                variant = rougher(variant, self._row, self._parameters)
            (row,) = self._evaluator.best_rows(variant, f"changing {parameter.path}", seconds)
            doubt = "" if row.status in ("ok", "budget") else row.note
            if row.log10_estimate is not None and row.is_negative == self._row.is_negative:
                effect = replace(effect, log10_ratio=self._log10_ratio(row))
            else:
                doubt = doubt or row.note or "the measure changes its sign"
        if not doubt:
            return effect
        status = "unreliable" if effect.log10_ratio else "skipped"
        note = f"with {effect.change_words}, {doubt}"
        return replace(effect, status=status if effect.is_count else "ok", note=note)

    def _log10_ratio(self, row: Row) -> Estimate:
        ratio = (row.log10_estimate or 0) - (self._row.log10_estimate or 0)
        error = math.hypot(row.relative_error or 0, self._row.relative_error or 0)
        margin = NormalDist().inv_cdf((1 + self._variant.confidence) / 2) * error / LOG_10
        return Estimate(ratio, ratio - margin, ratio + margin)

    def _slopes(
        self, reals: Sequence[Neighbours], effects: dict[Parameter, SensitivityResult]
    ) -> dict[str, Slope]:
        row = self._row
        if not row.relative_error:
            return {one.parameter.path: self._solved(one) for one in reals}
        slopes = scored_slopes(self._turn(), self._variant, row, reals)
        others = [one for one in reals if one.parameter.path not in slopes]
        guesses = [self._guess(one.parameter, effects[one.parameter]) for one in others]
        known = [abs(slope.estimate.value) for slope in slopes.values() if slope.estimate]
        largest = max([*known, *guesses], default=0.0)
        for one, guess in zip(others, guesses, strict=True):
            slopes[one.parameter.path] = paired_slope(
                self._turn(), one, row, guess, largest, len(others)
            )
        return slopes

    def _turn(self) -> Evaluator:
        return self._evaluator.within(self._seconds * (1 - _SHARE_OF_CHANGE))

    def _secant(self, parameter: Parameter, effect: SensitivityResult) -> Slope:
        """The elasticity over the effect's own change, or else over the first that can be made."""
        untried = [change for change in _PROBING_CHANGES if change != effect.change]
        for change in (*untried, None):
            ratio = effect.log10_ratio
            if ratio and effect.change and math.isfinite(ratio.value):
                value, *ends = (log10 / math.log10(1 + effect.change) for log10 in ratio)
                note = f"it acts only in steps, so this is over {effect.change_words}"
                return Slope(Estimate(value, min(ends), max(ends)), note=note)
            if change:
                unchanged = replace(effect, change=change, log10_ratio=None)
                effect = self._with_ratio(parameter, unchanged)
        return Slope(None, status="skipped", note=effect.note)

    def _over_steps(self, parameter: Parameter, effect: SensitivityResult) -> Slope:
        """For a parameter of which a small change does nothing at all."""
        slope = self._secant(parameter, effect)
        return slope._replace(note="") if slope.estimate == (0, 0, 0) else slope

    def _guess(self, parameter: Parameter, effect: SensitivityResult) -> float:
        """The size that the elasticity surely has, over a large step."""
        secant = self._secant(parameter, effect).estimate
        return max(secant.low, -secant.high, 0) if secant else 0.0

    def _solved(self, neighbours: Neighbours) -> Slope:
        turn = self._turn()
        methods = (self._row.method,)
        family = replace(self._variant.family, annotate=None)

        def solve(variants: Sequence[Variant]) -> Sequence[Row]:
            if turn.seconds_left <= 0:
                raise OutOfBudget
            alike = [replace(one, methods=methods, family=family) for one in variants]
            activity = f"differentiating by {neighbours.parameter.path}"
            return turn.rows(alike, activity, turn.seconds_left)

        try:
            find = replayed_slope if self._row.kind == "replay" else solved_slope
            slope = find(neighbours, self._row, solve)
        except OutOfBudget:
            return Slope(None, status="budget", note=OUT_OF_TIME)
        if slope.status == "skipped":
            return self._simulated_nearby(neighbours) or slope
        return slope

    def _simulated_nearby(self, neighbours: Neighbours) -> Slope | None:
        """Where only the spec's own value can be solved, another of its methods may serve."""
        near = neighbours.at(_NEARBY) or neighbours.at(-_NEARBY)
        if near is None:
            return None
        turn = self._turn()
        activity = f"changing {neighbours.parameter.path}"
        (row,) = turn.best_rows(near, activity, _SHARE_OF_CHANGE * turn.seconds_left)
        if not row.relative_error:
            return None
        ratio = self._log10_ratio(row)
        guess = max(ratio.low, -ratio.high, 0) * LOG_10 / _NEARBY
        return paired_slope(turn, neighbours, row, guess, largest=0.0, rivals=1)

    def _judged(self, effect: SensitivityResult, slope: Slope | None) -> SensitivityResult:
        notes = [effect.note]
        if slope:
            effect = replace(effect, slope=slope.estimate, technique=slope.technique)
            effect = replace(effect, status=slope.status)
            notes.insert(0, slope.note)
        known = effect.strength
        if known is None:
            return replace(effect, note="; ".join(filter(None, notes)))
        is_flat = known.low <= 0 <= known.high
        if self._row.status == "unreliable":
            effect = replace(effect, status="unreliable")
            notes.append(f"{self._row.measure} itself is unreliable")
        elif is_flat and known.high - known.low > _NO_EFFECT and effect.status == "ok":
            effect = replace(effect, status="noise")
            notes.append("" if slope and slope.technique == SOLVED else _NOISE)
        return replace(effect, note="; ".join(filter(None, notes)))


def _size(effect: SensitivityResult) -> float:
    return abs(effect.strength.value) if effect.strength else -1.0


def _is_known(effect: SensitivityResult) -> bool:
    strength = effect.strength
    if strength is None or effect.status not in ("ok", "budget"):
        return False
    return effect.status == "ok" or not strength.low <= 0 <= strength.high


def _ranked(effects: Sequence[SensitivityResult]) -> list[SensitivityResult]:
    """Those that are not known come last, and have no rank."""
    by_size = sorted(effects, key=_size, reverse=True)
    known = [replace(one, rank=rank) for rank, one in enumerate(filter(_is_known, by_size), 1)]
    return known + [one for one in by_size if not _is_known(one)]
