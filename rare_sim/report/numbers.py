"""Numbers as text, from their logarithms, so that nothing underflows."""

import math
from collections.abc import Sequence
from dataclasses import replace

from rare_sim.results.rows import Row
from rare_sim.results.units import Unit

_LOGARITHMS = ("log10_estimate", "log10_ci_low", "log10_ci_high")


def scientific(log10: float, digits: int) -> str:
    """10^log10 to `digits` significant digits, like 3.1e-1204. An exact zero is 0."""
    if log10 == -math.inf:
        return "0"
    if log10 == math.inf:
        return "inf"
    exponent = math.floor(log10)
    mantissa, _, carry = f"{10 ** (log10 - exponent):.{digits - 1}e}".partition("e")
    return f"{mantissa}e{exponent + int(carry):+03d}"


def in_full(log10: float) -> str:
    """10^log10 to 12 digits, which is what a logarithm holds, without trailing zeros."""
    mantissa, mark, exponent = scientific(log10, 12).partition("e")
    return mantissa.rstrip("0").rstrip(".") + mark + exponent if mark else mantissa


def signed(text: str, row: Row) -> str:
    return f"-{text}" if row.is_negative else text


def rounded(log10: float, digits: int) -> str:
    """As `scientific`, but without an exponent from 0.001 to a million."""
    text = scientific(log10, digits)
    if not -3 <= log10 < 6:
        return text
    decimals = max(digits - 1 - int(text.partition("e")[2]), 0)
    return f"{float(text):.{decimals}f}"


def estimate_text(row: Row, digits: int) -> str:
    """Of a row that has an estimate. A time has its unit, if the spec has units."""
    log10 = row.log10_estimate
    assert log10 is not None
    if row.is_truth:
        return "false" if log10 == -math.inf else "true"
    if not row.time_unit or math.isinf(log10):
        return signed(scientific(log10, digits), row)
    unit = _unit_for(log10, row.time_unit)
    return rounded(log10 - math.log10(unit.size), digits) + unit.suffix


def in_one_unit(rows: Sequence[Row]) -> tuple[list[Row], str]:
    """The rows of one measure, with any times in the unit that suits the longest; and its name."""
    logs = [row.log10_estimate for row in rows if row.log10_estimate is not None]
    finite = list(filter(math.isfinite, logs))
    if not finite or not all(row.time_unit for row in rows):
        return list(rows), ""
    converted = []
    for row in rows:
        unit = _unit_for(max(finite), row.time_unit or 1)
        known = {name: getattr(row, name) for name in _LOGARITHMS if getattr(row, name) is not None}
        shifted = {name: log10 - math.log10(unit.size) for name, log10 in known.items()}
        converted.append(
            replace(row, published=row.published and row.published / unit.size, **shifted)
        )
    return converted, unit.suffix.strip()


def _unit_for(log10: float, seconds: float) -> Unit:
    return Unit.for_time(10 ** min(log10, 100), seconds)


def percent(fraction: float) -> str:
    """The fraction as a percentage, to two digits."""
    return f"{100 * fraction:#.2g}%" if 0 < fraction < 0.0995 else f"{100 * fraction:.0f}%"


def paper_digits(row: Row) -> int:
    """Enough digits to show the standard error itself, as papers do, but at most 6."""
    if not row.relative_error:
        return 6
    return max(2, min(6, 1 - math.floor(math.log10(row.relative_error))))


def interval_digits(row: Row) -> int:
    """How many digits reach the first one of the interval's half-width. More would be noise."""
    if not row.replications or row.log10_estimate is None or math.isinf(row.log10_estimate):
        return 6
    if row.log10_ci_high is None:
        return 4 if row.kind == "replay" else 1
    shift = math.log10(_unit_for(row.log10_estimate, row.time_unit).size) if row.time_unit else 0
    decade = math.floor(row.log10_estimate - shift) + shift
    margin = 10 ** (row.log10_ci_high - decade) - 10 ** (row.log10_estimate - decade)
    return max(1, min(6, 1 - math.floor(math.log10(max(abs(margin), 1e-9)))))
