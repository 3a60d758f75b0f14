"""From a tally to a row: the estimate, its interval, and whether they can be trusted."""

import math
from dataclasses import replace

from rare_sim.experiment import Budget, Variant
from rare_sim.models.interface.choice import with_advice
from rare_sim.models.interface.contract import Answer
from rare_sim.results.rows import Row, Status
from rare_sim.sampling.intervals import (
    FEWEST_HITS,
    clopper_pearson,
    is_too_small_for,
    is_too_small_to_tell,
    is_too_uneven,
    log_interval,
)
from rare_sim.sampling.sampler import Estimator
from rare_sim.sampling.tally import Tally

LOG_10 = math.log(10)
_MOST_FEASIBLE_VARIANCE = 1e9  # relative, for one replication
_MOST_ERROR_WITH_BOTH_SIGNS = 0.2


def doubt(estimator: Estimator, level: float, tally: Tally) -> str:
    """Why the interval of a tally with hits cannot be trusted; empty if it can."""
    if tally.hits < FEWEST_HITS:
        return f"fewer than {FEWEST_HITS} hits"
    if estimator.flaw:
        return estimator.flaw
    if 0 < tally.negatives < tally.hits and tally.relative_error > _MOST_ERROR_WITH_BOTH_SIGNS:
        return "gains and losses nearly cancel, so even the sign is in doubt"
    if estimator.blind_spot and (blind_spot := estimator.blind_spot(level, tally)):
        return f"{blind_spot}, so the estimate may be too low"
    if (log_second_moment := estimator.log_second_moments.get(level)) is not None:
        if log_second_moment == math.inf:
            return "the variance is infinite, so the estimate may be too low"
        if is_too_small_for(tally, log_second_moment):
            return "the sample is too small for the true variance, so the estimate may be too low"
    elif is_too_uneven(tally, estimator.has_light_tails) and not estimator.is_widened(tally):
        return "a few replications carry most of the estimate, so it may be too low"
    elif estimator.may_hide_weights and is_too_small_to_tell(tally):
        return "the sample is too small to show rare paths that count much, so it may be too low"
    return ""


def is_hopeless(estimator: Estimator, level: float, tally: Tally) -> bool:
    """Whether no sample that could be run would be trusted."""
    log_second_moment = estimator.log_second_moments.get(level)
    if log_second_moment is None or not tally.hits:
        return bool(estimator.flaw)
    return log_second_moment - 2 * tally.log_mean > math.log(_MOST_FEASIBLE_VARIANCE)


def answered(row: Row, answer: Answer, seconds: float) -> Row:
    """`row`, filled in from a value that needed no simulation."""
    row = replace(row, extras={**row.extras, **answer.extras}, note=answer.note, seconds=seconds)
    row = replace(row, is_negative=answer.is_negative)
    if answer.log_value is None:
        return replace(row, status="skipped")
    if math.isnan(answer.log_value):
        raise FloatingPointError("the solver gave a value that is not a number")
    log10 = float(answer.log_value) / LOG_10 + 0.0  # adding 0 turns -0.0 into 0.0
    if row.kind == "replay":
        row = replace(row, replications=answer.trials, hits=answer.hits, events=answer.trials)
        if answer.hits == 0:
            return replace(row, status="no_hits")
        return replace(row, log10_estimate=log10)
    if row.kind in ("solver", "limit"):
        return replace(row, log10_estimate=log10)
    # A simulator with nothing to simulate: the value is certain.
    row = replace(row, log10_estimate=log10, log10_ci_low=log10, log10_ci_high=log10)
    return replace(row, relative_error=0.0, replications=0, hits=0, events=0)


def judged(row: Row, estimator: Estimator, tally: Tally, variant: Variant, advice: str) -> Row:
    """`row`, filled in from its tally. `advice` names a method to try if it is not ok."""
    level = row.key
    confidence = variant.confidence
    status, reason = _status(estimator, level, tally, variant.budget)
    if reason:
        reason = with_advice(reason, advice)
    row = replace(
        row,
        replications=tally.replications,
        hits=tally.hits,
        events=tally.events,
        status=status,
        note="; ".join(filter(None, [reason, estimator.note])),
        extras={**row.extras, **(estimator.extras(level, tally) if estimator.extras else {})},
    )
    if tally.hits:
        mean = tally.log_mean
        error = estimator.relative_error(tally)
        low, high = log_interval(tally, confidence, error)
        if estimator.is_reciprocal:
            mean = -mean
            low, high = -high, -low
        if tally.is_negative:
            low, high = high, low
        return replace(
            row,
            is_negative=tally.is_negative,
            log10_estimate=mean / LOG_10,
            relative_error=error if tally.replications > 1 else None,
            log10_ci_low=low / LOG_10,
            log10_ci_high=high / LOG_10 if high < math.inf else None,
        )
    if tally.replications and not estimator.is_weighted:
        bound = clopper_pearson(0, tally.replications, confidence)[1]
        return replace(row, log10_ci_low=-math.inf, log10_ci_high=math.log10(bound))
    return row


def capped(row: Row) -> Row:
    """Lower a probability's estimate and interval to 1 at most, keeping the lower margin."""
    if row.log10_estimate is None or row.log10_ci_low is None or row.log10_ci_high is None:
        return row
    excess = max(row.log10_estimate, 0.0)
    return replace(
        row,
        log10_estimate=row.log10_estimate - excess,
        log10_ci_low=row.log10_ci_low - excess,
        log10_ci_high=min(row.log10_ci_high, 0.0),
    )


def _status(estimator: Estimator, level: float, tally: Tally, budget: Budget) -> tuple[Status, str]:
    is_capped = tally.replications == budget.replications
    more = "raise replications" if is_capped else "raise max_seconds"
    remedy = f"{more}, or {estimator.remedy}" if estimator.remedy else more
    if not tally.replications:
        return "budget", f"no batch ended in the time allowed; {remedy}"
    if not tally.hits:
        return "no_hits", f"no hits; {remedy}"
    if reason := doubt(estimator, level, tally):
        remedy = estimator.remedy if is_hopeless(estimator, level, tally) else remedy
        return "unreliable", "; ".join(filter(None, [reason, remedy]))
    target = budget.relative_error
    if target and estimator.relative_error(tally) > target:
        return "budget", f"stopped short of the relative error {target:g}; {remedy}"
    if not target and not is_capped:
        return "budget", f"time ran out before the last replication; {more}"
    return "ok", ""
