"""How far a row can be trusted when service times or patience are drawn from measurements.

Every method answers for the measured values, as if no other could occur. The law behind them has
longer values too, and other proportions. An approximation tells how much either would matter.

A long sojourn is usually one long service, which the sample cannot show, so such a row is flagged.
A long wait or queue builds up from many services. It keeps its status, and its note warns.
"""

import copy
import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rare_sim.laws.distributions import Gamma
from rare_sim.laws.law import Law
from rare_sim.laws.sample import Sample
from rare_sim.models.queue import approximation
from rare_sim.models.queue.model import QueueModel
from rare_sim.models.queue.system import SOJOURNS, System
from rare_sim.models.queue.trace import Trace
from rare_sim.models.validation.times import Time, law_of
from rare_sim.results.rows import Row

_MOST_END_FACTOR = 4.0  # between the answers without the sample's end, and with more of it
_MOST_ERROR_FACTOR = 10.0  # either way, at 95%
_SCORE_95 = 1.96
_STEP = 0.02  # in standard errors
_NAMES = {"service": "service times", "patience": "times of patience"}
_FITTED_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 0.997])


class Support(NamedTuple):
    """`error` is the standard error of the row's logarithm. `doubt` is empty if there is none."""

    error: float
    doubt: str = ""
    doubted_key: str = ""


def annotate(model: QueueModel, row: Row) -> Row:
    samples = _samples(model.trace)
    if not samples or row.kind == "replay":
        return row
    level = row.level or 0
    if certain := model.certainty(row.measure, level):
        is_zero = certain.log_value == -math.inf
        return _flagged(row, _doubt_of_zero(model, row.measure, level)) if is_zero else row
    error, doubt, doubted_key = _support(model, row.measure, level)
    may_flag = row.measure in SOJOURNS or doubted_key == "patience" or "service" not in samples
    if doubt and may_flag:
        return _flagged(row, doubt)
    if row.log10_estimate is None or not math.isfinite(row.log10_estimate):
        return row
    counts = " and ".join(f"{sample.size:,} {_NAMES[key]}" for key, sample in samples.items())
    note = f"the sample of {counts} leaves it uncertain by {_uncertainty(error)}"
    row = replace(row, input_error=math.hypot(error, row.input_error or 0))
    if _SCORE_95 * error > math.log(_MOST_ERROR_FACTOR):
        note += "; measure more of them"
        if may_flag:
            return _flagged(row, note)
    return replace(row, note="; ".join(filter(None, [row.note, doubt or note])))


def _uncertainty(error: float) -> str:
    factor = math.exp(min(_SCORE_95 * error, 700))
    if factor < 1.3:
        return f"about {max(factor - 1, 0.01):.0%}"
    return f"a factor of about {float(f'{factor:.2g}'):g}"


def _flagged(row: Row, doubt: str) -> Row:
    if not doubt:
        return row
    status = row.status if row.log10_estimate is None else "unreliable"
    return replace(row, status=status, note="; ".join(filter(None, [doubt, row.note])))


@functools.lru_cache(maxsize=4)
def _samples(trace: Trace) -> dict[str, Sample]:
    """By their keys in the spec, which are also those of a `System`."""
    times = {"service": trace.parameters.service, "patience": trace.parameters.patience}
    return {
        key: Sample(time.recording.values * (time.scale or 1))
        for key, time in times.items()
        if time and time.recording
    }


def _doubt_of_zero(model: QueueModel, measure: str, level: float) -> str:
    """An event may be impossible only because no time lies beyond the measured ones."""
    for key, sample in _samples(model.trace).items():
        law = Gamma(1, 1 / sample.law().mean)
        unbounded = copy.copy(model)
        unbounded.outline = _with_law(model.outline, key, law)
        if unbounded.certainty(measure, level):
            continue
        if measure == "abandonment" and key == "patience":
            return _end_doubt(model, key, "shortest")
        if not sample.has_limit:
            return _end_doubt(model, key, "longest")
    return ""


@functools.lru_cache(maxsize=1)  # for the other methods of the same row
def _support(model: QueueModel, measure: str, level: float) -> Support:
    samples = _samples(model.trace)
    system = model.system
    for key, sample in samples.items():
        system = _with_law(system, key, sample.law())

    def log_value(key: str, law: Law) -> float:
        return approximation.log_value(_with_law(system, key, law), measure, level)

    def differ(key: str, one: Law, other: Law) -> bool:
        return abs(log_value(key, one) - log_value(key, other)) > math.log(_MOST_END_FACTOR)

    own = approximation.log_value(system, measure, level)
    log_chance = 0.0 if measure == "mean_waiting_time" else own
    error = 0.0
    if math.isfinite(own):
        nudged = [(key, law) for key, sample in samples.items() for law in sample.nudged(_STEP)]
        error = math.hypot(*(log_value(key, law) - own for key, law in nudged)) / _STEP
    for key, sample in reversed(samples.items()):  # a doubt of the patience always flags the row
        if differ(key, sample.without_longest(), sample.with_longer(log_chance)):
            return Support(error, _end_doubt(model, key, "longest"), key)
        if key == "patience" and differ(key, sample.without_shortest(), sample.with_shorter()):
            return Support(error, _end_doubt(model, key, "shortest"), key)
    return Support(error)


def _with_law(system: System, key: str, law: Law) -> System:
    return replace(system, service=law) if key == "service" else replace(system, patience=law)


def _end_doubt(model: QueueModel, key: str, end: str) -> str:
    sample = _samples(model.trace)[key]
    unit = " s" if model.trace.parameters.has_units else ""
    value = sample.longest if end == "longest" else sample.shortest
    return (
        f"this rests on the {end} few of {sample.size:,} measured {_NAMES[key]}, which end at "
        f"{value:.4g}{unit}, so it may be far off; give a fitted law, such as "
        f"{key}: {_fitted_keys(sample, unit)}"
    )


def _fitted_keys(sample: Sample, unit: str) -> str:
    """Of some laws with the sample's mean, the one whose tail is nearest to the sample's."""
    mean = float(sample.values.mean())
    shares = _FITTED_SHARES[sample.size * (1 - _FITTED_SHARES) >= 0.5]
    times = np.quantile(sample.values, shares)

    def mismatch(keys: dict[str, Any]) -> float:
        law = law_of(Time(mean=mean, **keys))
        return float(np.square(law.log_survival(times) - np.log1p(-shares)).sum())

    keys = min(_shapes(sample), key=mismatch)
    name = keys.pop("distribution")
    ((key, value),) = keys.items()
    return f"{{distribution: {name}, mean: {float(f'{mean:.4g}')}{unit}, {key}: {value:.3g}}}"


def _shapes(sample: Sample) -> Iterator[dict[str, Any]]:
    """By the moments of the values, of their logarithms, or by the least value."""
    values = sample.values
    cv = float(np.clip(values.std() / values.mean(), 0.01, 100))
    yield {"distribution": "lognormal", "cv": cv}
    yield {"distribution": "gamma", "shape": 1 / cv**2}
    log_variance = float(np.clip(np.log(values[values > 0]).var(), 1e-4, 9))
    yield {"distribution": "lognormal", "cv": math.sqrt(math.expm1(log_variance))}
    yield {"distribution": "weibull", "shape": math.pi / math.sqrt(6 * log_variance)}
    if 0.01 < (least := sample.shortest / values.mean()) < 0.99:
        yield {"distribution": "pareto", "shape": 1 / (1 - least)}
