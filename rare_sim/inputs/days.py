"""Dates as numbers of days. Two readings conflict only if they give different gaps."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
from dateutil import parser

from rare_sim.inputs.cells import NUMBER
from rare_sim.inputs.recording import Ambiguous, Request
from rare_sim.numerics.arrays import Floats

Order = Literal["dmy", "mdy", "ymd"]
_ORDERS: list[Order] = ["dmy", "mdy", "ymd"]
_LEAP_YEAR = 2000
_TWO_DIGITS_EACH = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d\d?)\.?|(\d\d)(\d\d)(\d\d)")
_TWO_DIGITS_AROUND_A_MONTH = re.compile(r"(\d\d?)[-/. ]*([A-Za-z]{3,9})[-/. ]*(\d\d?)")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/. ]+(\d\d?)\b")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+", re.IGNORECASE)
_NEW_YEAR_JUMP = 300  # days; between rows without a year, a longer jump has passed 31 December


def day_numbers(dates: Sequence[str], request: Request) -> Floats:
    """Of `dates` in the order of their first rows. One that cannot be read becomes NaN."""
    orders = _ORDERS
    if request.day_first is not None:
        orders = ["dmy"] if request.day_first else ["mdy", "ymd"]
    year = request.year or _LEAP_YEAR
    if all(np.isnan(_day_number(dates[0], order, year)) for order in _ORDERS):
        return np.full(len(dates), np.nan)  # without trying every cell of a wrong column
    readings = {order: _reading(dates, order, year) for order in orders}
    order = min(orders, key=lambda order: np.isnan(readings[order]).sum())
    days = readings[order]
    if np.isnan(days).any():
        return days
    if order == "dmy" and "mdy" in readings:
        reason = "may give the day or the month first; add day_first: true, or false"
        _refuse_conflict(days, readings["mdy"], reason)
    # Reading the day as the year spreads a log over decades, which nobody means.
    if order == "ymd":
        day_first = _reading(dates, "dmy", year)
        if np.ptp(day_first) < np.ptp(days):
            if _TWO_DIGITS_AROUND_A_MONTH.search(dates[0]):
                return day_first
            raise Ambiguous("seems to give the day first; set day_first: true", 0)
    if "ymd" in readings and np.ptp(readings["ymd"]) <= np.ptp(days):
        remedy = "write the year with four digits"
        if order == "dmy" and np.isnan(readings["mdy"]).any():
            remedy = "add day_first: true, or day_first: false for year, month, day"
        _refuse_conflict(days, readings["ymd"], f"may give the year first or last; {remedy}")
    if request.year is None and _lacks_year(dates[0], order):
        reason = "has no year, so February may have 28 or 29 days; add the first row's, like"
        for other_year in (_LEAP_YEAR - 1, _LEAP_YEAR + 1):
            _refuse_conflict(days, _reading(dates, order, other_year), f"{reason} year: 2025")
    return days


def _refuse_conflict(days: Floats, other: Floats, reason: str) -> None:
    differs = other - other[0] != days - days[0]
    if differs.any() and not np.isnan(other).any():
        raise Ambiguous(reason, int(differs.argmax()))


def _lacks_year(date: str, order: Order) -> bool:
    return _day_number(date, order, _LEAP_YEAR) < _day_number(date, order, _LEAP_YEAR + 4)


def _reading(dates: Sequence[str], order: Order, year: int) -> Floats:
    if not _lacks_year(dates[0], order):
        return np.array([_day_number(date, order, year) for date in dates], float)
    days = []
    previous = _day_number(dates[0], order, _LEAP_YEAR)
    for date in dates:
        in_leap_year = _day_number(date, order, _LEAP_YEAR)
        if abs(in_leap_year - previous) > _NEW_YEAR_JUMP:
            year += 1 if in_leap_year < previous else -1
        previous = in_leap_year
        days.append(_day_number(date, order, year))
    return np.array(days, float)


def _day_number(date: str, order: Order, year: int) -> float:
    """`year` serves if the date has none."""
    date = _WEEKDAY.sub("", date)
    short = _TWO_DIGITS_EACH.fullmatch(date) or _TWO_DIGITS_AROUND_A_MONTH.fullmatch(date)
    try:
        if short:
            return _short_date([part for part in short.groups() if part], order).toordinal()
        return _long_date(date, order, year).toordinal()
    except (ValueError, ArithmeticError):  # dateutil reads numbers as decimals
        return np.nan


def _short_date(parts: list[str], order: Order) -> datetime.date:
    """One whose year has two digits."""
    named = dict(zip(order, parts, strict=True))
    month = parser.parserinfo().month(named["m"]) or int(named["m"])
    year = int(named["y"])
    return datetime.date(year + (1900 if year >= 69 else 2000), month, int(named["d"]))


def _long_date(date: str, order: Order, year: int) -> datetime.date:
    is_number = NUMBER.fullmatch(date) and date.count(".") != 2 and len(date) != 8
    if is_number or not any(map(str.isdigit, date)):
        raise ValueError(date)
    leading = _DAY_AND_MONTH.match(date)
    if leading:
        month = int(leading[2 if order == "dmy" else 1])
        if month > 12 or order == "ymd":  # dateutil would try another order
            raise ValueError(date)
    day_first = bool(leading) and order == "dmy"
    new_year = datetime.datetime(year, 1, 1)
    with warnings.catch_warnings(action="ignore"):
        moment: datetime.datetime = parser.parse(date, default=new_year, dayfirst=day_first)
    if moment.time() != datetime.time():  # a clock in a form that is not known
        raise ValueError(date)
    return moment.date()
