"""The answers of `sensitivity`, for the terminal, as JSON and as CSV."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from rare_sim.report.numbers import estimate_text, interval_digits, rounded
from rare_sim.report.records import csv_cell, csv_table, to_json
from rare_sim.report.terminal import Console, print_grid, raised
from rare_sim.report.text import one_line, variant_label
from rare_sim.results.effects import UNSTABLE, Estimate, SensitivityResult

_FIELDS = ("path", "value", "rank", "elasticity", "factor", "low", "high", "status", "note")
_ROW_FIELDS = ("method", "estimate", "log10_estimate", "relative_error")
_EVENTS = {
    "waiting_time": "a long wait",
    "sojourn_time": "a long stay",
    "unanswered": "a late answer",
    "unfinished": "a late finish",
    "blocking": "a refusal",
    "abandonment": "an abandonment",
    "overflow": "an overflow",
    "loss": "a loss",
    "tail": "a large backlog",
    "at_least": "so high an output",
    "at_most": "so low an output",
    "within": "reaching the target",
    "not_within": "missing the target",
    "stationary": "being in the target",
    "at_horizon": "ending in the target",
}
_SENTENCES = 3
_EXACT_DIGITS = 4


def effects_as_json(effects: Sequence[SensitivityResult]) -> str:
    return to_json(list(map(_record, effects)))


def effects_as_csv(effects: Sequence[SensitivityResult]) -> str:
    return csv_table([{k: csv_cell(x) for k, x in _record(one).items()} for one in effects])


def _record(effect: SensitivityResult) -> dict[str, Any]:
    subject = effect.subject
    record = {"name": effect.name, "case": effect.case, **effect.point}
    record |= {"measure": subject.measure, "level": subject.level}
    if subject.class_name:
        record["class"] = subject.class_name
    record |= {field: getattr(effect, field) for field in _FIELDS}
    after = None if effect.is_count else effect.ratio
    record |= {
        "change": effect.change,
        "change_factor": after and after.value,
        "change_low": after and after.low,
        "change_high": after and after.high,
        "log10_factor": effect.log10_ratio and effect.log10_ratio.value,
        "technique": effect.technique,
    }
    record |= {field: getattr(effect.row, field) for field in _ROW_FIELDS}
    return record | {"seed": effect.seed}


def rankings(effects: Sequence[SensitivityResult]) -> Iterator[list[SensitivityResult]]:
    """The effects on each row of a spec."""
    for _, group in itertools.groupby(effects, lambda one: (one.case, one.point, one.subject)):
        yield list(group)


def title_of(effect: SensitivityResult) -> str:
    label = variant_label(effect.case, effect.point)
    name = f"{effect.name} ({label})" if label else effect.name
    return one_line(f"{name}: what matters to {effect.subject.words}")


def name_of(effect: SensitivityResult) -> str:
    name = one_line(effect.path.removeprefix("parameters."))
    return f"{name} (all)" if effect.is_several and name != effect.path else name


def print_effects(effects: Sequence[SensitivityResult], console: Console) -> None:
    for index, ranking in enumerate(rankings(effects)):
        if index:
            console.print()
        _print_ranking(ranking, console)


def _print_ranking(effects: Sequence[SensitivityResult], console: Console) -> None:
    first = effects[0]
    row = first.row
    console.print(title_of(first), style="bold")
    if row.log10_estimate is None or math.isinf(row.log10_estimate):
        console.print(one_line(f"{first.status}: {first.note}"))
        return
    for sentence in _sentences(effects):
        console.print(one_line(sentence))
    console.print()
    notes = list(dict.fromkeys(filter(None, map(_note, effects))))
    _print_table(effects, notes, console)
    console.print()
    for number, note in enumerate(notes, 1):
        console.print(one_line(f"{raised(number)} {note}"))
    if row.note:
        console.print(one_line(row.note if row.status == "ok" else f"{row.status}: {row.note}"))
    evidence = f"{row.measure} {estimate_text(row, interval_digits(row))}, by {row.method}"
    if row.relative_error:
        techniques = dict.fromkeys(one.technique for one in effects if one.technique)
        evidence += f" with {' and '.join(techniques)}" if techniques else ""
        evidence += f", seed {first.seed}"
    legend = "Elasticity: the percent change of the measure for each percent, if that is small."
    console.print(one_line(f"{evidence}. {legend}"), style="dim")


def _note(effect: SensitivityResult) -> str:
    if effect.status in ("ok", "noise"):
        return effect.note
    return f"{effect.status}: {effect.note}"


def _print_table(
    effects: Sequence[SensitivityResult], notes: Sequence[str], console: Console
) -> None:
    width = len(raised(len(notes)))
    marks = [raised(notes.index(note) + 1) if (note := _note(one)) else "" for one in effects]
    columns = {
        "#": [str(one.rank or "-") for one in effects],
        "parameter": list(map(name_of, effects)),
        "value": list(map(_value, effects)),
        "elasticity": [_elasticity(one.slope) for one in effects],
        "change": list(map(_change, effects)),
        "factor": [factor_text(one.log10_ratio) for one in effects],
        "": [mark.ljust(width) for mark in marks],
    }
    filled = {name: cells for name, cells in columns.items() if any(map(str.strip, cells))}
    print_grid(console, list(filled), zip(*filled.values(), strict=True), labels=2)


def _value(effect: SensitivityResult) -> str:
    if effect.is_several:
        return ""
    return one_line(effect.unit.text(effect.value, 6)) if effect.unit else f"{effect.value:.6g}"


def _change(effect: SensitivityResult) -> str:
    if effect.is_count:
        return "+1"
    return f"{100 * effect.change:+g}%" if effect.change else ""


def _elasticity(slope: Estimate | None) -> str:
    if slope is None:
        return ""
    margin = (slope.high - slope.low) / 2
    if margin <= 1e-4 * abs(slope.value):
        return f"{slope.value:+#.{_EXACT_DIGITS}g}".rstrip(".") if slope.value else "0"
    if margin < 1e-8 and abs(slope.value) < 1e-8:
        return "0"
    decimals = max(1 - math.floor(math.log10(margin)), 0)
    return f"{slope.value:+z.{decimals}f} ± {margin:.{decimals}f}"


def factor_text(log10_ratio: Estimate | None) -> str:
    if log10_ratio is None:
        return "-"
    if not log10_ratio.high > log10_ratio.low:
        return rounded(log10_ratio.value, _EXACT_DIGITS)
    margin = 10 ** min(log10_ratio.high - log10_ratio.value, 6) - 1
    return f"{rounded(log10_ratio.value, 3 if margin < 0.1 else 2)} ± {100 * margin:.2g}%"


def _sentences(effects: Sequence[SensitivityResult]) -> list[str]:
    """On the largest effects, and on that of the traffic."""
    telling = [one for one in effects if one.rank and _is_telling(one)]
    chosen = [one for n, one in enumerate(telling) if n < _SENTENCES or one.is_traffic]
    return list(map(_sentence, chosen))


def _is_telling(effect: SensitivityResult) -> bool:
    ratio = effect.log10_ratio
    if ratio is None:
        return effect.note.endswith(UNSTABLE)
    if f"with {effect.change_words}," in effect.note:  # that run is in doubt
        return False
    return ratio.low > 1e-6 or ratio.high < -1e-6


def _sentence(effect: SensitivityResult) -> str:
    subject = effect.subject
    cause = f"{effect.change_words} {'traffic' if effect.is_traffic else name_of(effect)}"
    if effect.is_count:
        name = name_of(effect)
        cause = f"Raising {name} from {effect.value:g} to {effect.value + 1:g}"
        cause = f"Raising {name} by one" if effect.is_several else cause
    if effect.log10_ratio is None:
        return f"{cause} makes the queue unstable."
    event = _EVENTS.get(subject.measure)
    outcome = event or subject.measure
    if subject.class_name:
        outcome += f" for {subject.class_name}"
    return f"{cause} makes {outcome} {_comparison(effect.log10_ratio.value, bool(event))}."


def _comparison(log10: float, is_event: bool) -> str:
    more, less, alike = ("more likely", "less likely", "as likely")
    if not is_event:
        more, less, alike = ("larger", "smaller", "as large")
    if math.isinf(log10):
        return "infinite" if log10 > 0 else "impossible" if is_event else "0"
    if abs(log10) < math.log10(2):
        return f"{100 * abs(10**log10 - 1):.2g}% {more if log10 > 0 else less}"
    times = rounded(abs(log10), 2)
    times = f"{int(times):,}" if times.isdigit() else times
    return f"{times} times {alike if log10 > 0 else less}"
