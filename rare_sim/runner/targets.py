"""The one value that meets several targets: which of them binds, and what room it leaves."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

from rare_sim.experiment import Variant
from rare_sim.results.sizes import ScheduleResult, SizeResult, Target, TargetResult
from rare_sim.runner.evaluation import Evaluator, OutOfBudget, Parameter, about
from rare_sim.runner.probing import ROUGH_ERROR, Prober
from rare_sim.runner.scheduling import STAFF, find_schedule
from rare_sim.runner.sizing import Sizing

_HEADROOM_PRECISION = 1e-4  # in the logarithm of a measure
_ROUGH_HEADROOM = 0.25  # the widest range for it, relative to itself
_HEADROOM_SECONDS = 25.0  # for each target, or in all as long as the search took
_SHARE_FOR_CHECKS = 0.25  # of one target's time, which several leave for their values at the answer


def find_size(
    evaluator: Evaluator,
    variant: Variant,
    targets: Sequence[Target],
    parameter: Parameter | None,
    whole: bool | None,
    traffic: Parameter,
) -> SizeResult | ScheduleResult:
    """Without a `parameter`, the level is sought."""
    if parameter and parameter.path == STAFF and variant.parameters.profile:
        return find_schedule(evaluator, variant, targets, parameter)
    sizes = _own_sizes(evaluator, variant, targets, parameter, whole)
    binding, size = _combined(sizes)
    results = []
    for target, own in sizes.items():
        row = size.row if target == binding and size.value is not None else None
        results.append(TargetResult(target, own.bound, own.value, own.status, own.note, row))
    if size.value is not None:
        results = [_with_row(evaluator, variant, parameter, size.value, one) for one in results]
        at_answer = parameter and parameter.with_value(variant, size.value)
        if at_answer and isinstance(size.value, int) and traffic.exists(variant):
            results = _with_headroom(evaluator, at_answer, traffic, results)
        size = _with_tightest(size, results)
    evaluations = sum(one.evaluations for one in sizes.values())
    return replace(size, targets=tuple(results), evaluations=evaluations)


def _own_sizes(
    evaluator: Evaluator,
    variant: Variant,
    targets: Sequence[Target],
    parameter: Parameter | None,
    whole: bool | None,
) -> dict[Target, SizeResult]:
    """Each target gets a share of the time, and then what the others have left, if it needs it."""
    spare = _SHARE_FOR_CHECKS if len(targets) > 1 else 0

    def turn(waiting: int) -> Evaluator:
        return evaluator.within(evaluator.seconds_left / (waiting + spare))

    sizings = {}
    sizes = {}
    for number, target in enumerate(targets):
        sizings[target] = Sizing(turn(len(targets) - number), variant, target, parameter, whole)
        sizes[target] = sizings[target].result()
    late = [target for target in targets if spare and sizes[target].status == "budget"]
    for number, target in enumerate(late):
        sizes[target] = sizings[target].resumed(turn(len(late) - number))
    return sizes


def _with_tightest(size: SizeResult, results: Sequence[TargetResult]) -> SizeResult:
    """Of several targets that need the same count, the one with the least headroom binds."""
    tied = [one for one in results if (one.value, one.bound) == (size.value, size.bound)]
    tied = [one for one in tied if not one.has_more_headroom] or tied
    tightest = min(tied, key=lambda one: math.inf if one.headroom is None else one.headroom)
    target = tightest.target
    row = tightest.row
    if row is None or tightest.headroom is None:
        return size
    return replace(size, binding=target, measure=row.measure, target=target.bound, row=row)


def _combined(sizes: dict[Target, SizeResult]) -> tuple[Target, SizeResult]:
    """The target that binds, or that cannot be met, and the answer for all."""
    if len(sizes) == 1:
        return next(iter(sizes.items()))
    unmet = [x for x, size in sizes.items() if size.value is None and size.status != "always_met"]
    if unmet:
        target = min(unmet, key=lambda one: sizes[one].status != "unreachable")
        return target, replace(sizes[target], note=f"{target.text}: {sizes[target].note}")
    values = {target: size.value for target, size in sizes.items() if size.value is not None}
    if not values:
        return next(iter(sizes.items()))
    floors = [target for target in values if sizes[target].bound == "least"]
    ceilings = [target for target in values if sizes[target].bound == "most"]
    floor = max(floors, key=values.__getitem__, default=None)
    ceiling = min(ceilings, key=values.__getitem__, default=None)
    binding = floor or ceiling
    assert binding
    size = _with_all_evidence(sizes[binding], [sizes[one] for one in floors or ceilings])
    if not (floor and ceiling):
        return binding, size
    most = f"{ceiling.text} allows at most {_value_text(sizes[ceiling])}"
    if values[floor] <= values[ceiling]:
        return binding, replace(size, note="; ".join(filter(None, [size.note, most])))
    note = f"{floor.text} needs at least {_value_text(size)}, but {most}; relax one of them"
    return binding, replace(size, value=None, low=None, high=None, status="unreachable", note=note)


def _value_text(size: SizeResult) -> str:
    assert size.value is not None
    return size.unit.text(size.value, 7) if size.unit else f"{size.value:.7g}"


def _with_all_evidence(size: SizeResult, alike: Sequence[SizeResult]) -> SizeResult:
    """A target that does not seem to bind may yet do so, as far as its own search can tell."""
    doubtful = next((one for one in alike if one.status in ("unreliable", "no_hits")), None)
    if doubtful and size.status in ("ok", "budget"):
        size = replace(size, status=doubtful.status, note=f"{doubtful.measure}: {doubtful.note}")
    if size.low is None:
        return size
    tightest = max if size.bound == "least" else min
    lows = [one.low for one in alike if one.low is not None]
    highs = [one.high for one in alike if one.high is not None]
    return replace(size, low=tightest(lows), high=tightest(highs))


def _with_row(
    evaluator: Evaluator,
    variant: Variant,
    parameter: Parameter | None,
    value: float,
    result: TargetResult,
) -> TargetResult:
    """Add the target's measure at the answer, if there is time."""
    if result.row:
        return result
    subject = result.target.subject
    at_answer = about(variant, subject if parameter else subject._replace(level=value))
    varied = parameter.with_value(at_answer, value) if parameter else at_answer
    if varied:
        with contextlib.suppress(OutOfBudget):
            prober = Prober(evaluator, result.target)
            probe = prober.probe(varied, f"checking {result.target.text}", True, may_glance=False)
            return result._replace(row=probe.row)
    return result


def _with_headroom(
    evaluator: Evaluator, variant: Variant, traffic: Parameter, results: Sequence[TargetResult]
) -> list[TargetResult]:
    """Add how much more traffic each target bears. A rare measure is steep, so rough runs do."""
    if goal := variant.budget.relative_error:
        budget = replace(variant.budget, relative_error=max(goal, ROUGH_ERROR))
        variant = replace(variant, budget=budget)
    if evaluator.allowed_seconds < math.inf:
        evaluator = evaluator.within(max(_HEADROOM_SECONDS * len(results), evaluator.seconds_used))
    completed = {}
    least = math.inf
    for number, result in enumerate(sorted(results, key=_nearness, reverse=True)):
        is_simulated = result.row is None or result.row.relative_error
        if is_simulated and _bears(evaluator, variant, traffic, result.target, least):
            completed[result.target] = result._replace(headroom=least, has_more_headroom=True)
            continue
        turn = evaluator.within(evaluator.seconds_left / min(len(results) - number, 2))
        sizing = Sizing(turn, variant, result.target, traffic, None, _HEADROOM_PRECISION)
        headroom = _headroom(sizing.result())
        completed[result.target] = result._replace(headroom=headroom)
        least = least if headroom is None else min(least, headroom)
    return [completed[result.target] for result in results]


def _nearness(result: TargetResult) -> float:
    """The measure over its target, or the reverse for a least one: the nearest to failing is 1."""
    ratio = ((result.row and result.row.estimate) or 0) / result.target.bound
    return 1 / ratio if result.target.is_least and ratio else ratio


def _bears(
    evaluator: Evaluator, variant: Variant, traffic: Parameter, target: Target, growth: float
) -> bool:
    """Whether the target is surely met with so much more traffic."""
    busier = growth < math.inf and traffic.with_value(about(variant, target.subject), 1 + growth)
    if not busier:
        return False
    try:
        row = Prober(evaluator, target).probe(busier, f"checking {target.text}", True, False).row
    except OutOfBudget:
        return False
    worst = row.ci_low if target.is_least else row.ci_high
    if worst is None or row.status not in ("ok", "budget"):
        return False
    return worst >= target.bound if target.is_least else worst <= target.bound


def _headroom(most: SizeResult) -> float | None:
    """From a search for the most traffic. One that was cut short counts only if it came close."""
    if most.status == "always_met":
        return math.inf
    if most.value is None or most.low is None or most.high is None or most.bound != "most":
        return None
    is_close = most.high - most.low <= _ROUGH_HEADROOM * max(most.value - 1, 0.01)
    is_known = most.status == "ok" or (most.status == "budget" and is_close)
    return max(most.value - 1, 0.0) if is_known else None
