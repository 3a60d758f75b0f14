"""A result as a picture: each measure on a log axis, and beside it the methods' relative errors.

Logarithms are drawn on a linear axis with labels of its own, so that values may pass 1e-308.
"""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from rare_sim.report.day_plots import draw_day
from rare_sim.report.numbers import in_one_unit
from rare_sim.report.text import one_line, value_text, variant_label
from rare_sim.results.rows import Result, Row

_MARKERS = "osD^v<>"
_MOST_NAMED = 10
_MOST_TICKS = 7
# Users' text is never read as mathematics, and the same result gives the same file.
_STYLE: Any = {"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": "rare-sim"}


class _Across(NamedTuple):
    """What goes along the x axis, and what tells one curve from another."""

    label: str
    place: Callable[[Row], Any]
    curve: Callable[[Row], str]


class _Marks(NamedTuple):
    """Further points on a curve. Without a `colour` they take the curve's."""

    name: str
    marker: str
    logs: Sequence[float | None]
    colour: str = ""


def own_style() -> AbstractContextManager[None]:
    """Sets aside the user's matplotlib settings, such as `text.usetex`."""
    return matplotlib.style.context(_STYLE, after_reset=True)


def as_pictures(result: Result, asymptotes: Sequence[Row] = ()) -> dict[str, bytes]:
    """`asymptotes` are further rows, which only guide the eye."""
    return rendered(lambda: draw_day(result) if result.profiles else draw(result, asymptotes))


def rendered(drawing: Callable[[], Figure]) -> dict[str, bytes]:
    """The files' contents by suffix."""
    pictures = {}
    with own_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a missing letter shows as a box
        figure = drawing()
        for kind, metadata in (("png", {}), ("svg", {"Date": None})):
            file = io.BytesIO()
            figure.savefig(file, format=kind, dpi=120, metadata=metadata)
            pictures[f".{kind}"] = file.getvalue()
    return pictures


def draw(result: Result, asymptotes: Sequence[Row] = ()) -> Figure:
    measures = list(dict.fromkeys(row.measure for row in result.rows))
    panels = 2 if any(row.relative_error for row in result.rows) else 1
    figure = Figure(figsize=(2 + 4.6 * panels, 0.6 + 3.8 * len(measures)), layout="constrained")
    title = ": ".join(filter(None, [result.name, result.description]))
    figure.suptitle(textwrap.fill(one_line(title), 55 * panels, max_lines=2))
    for measure, axes in zip(
        measures, figure.subplots(len(measures), panels, squeeze=False), strict=True
    ):
        rows, unit = in_one_unit([row for row in result.rows if row.measure == measure])
        _draw_measure(list(axes), rows, [row for row in asymptotes if row.measure == measure])
        if unit:
            axes[0].set_ylabel(f"{axes[0].get_ylabel()} ({unit})")
        axes[0].set_title(result.meanings.get(measure, ""), loc="left", fontsize="medium")
    return figure


def _across(rows: Sequence[Row]) -> _Across:
    """Choose the x axis: the swept path with the most values, else the level, else the case."""
    counts = {path: len({value_text(row.point[path]) for row in rows}) for path in rows[0].point}
    has_levels = len({row.level for row in rows}) > 1
    path = max(counts, key=counts.__getitem__, default="")
    if counts.get(path, 0) > 1:
        is_numeric = all(type(row.point[path]) in (int, float) for row in rows)

        def curve(row: Row) -> str:
            others = {
                key.removeprefix("parameters."): row.point[key] for key in row.point if key != path
            }
            if has_levels:
                others["level"] = row.level_label
            return variant_label(row.case, others)

        return _Across(
            one_line(path.removeprefix("parameters.")),
            lambda row: row.point[path] if is_numeric else _short(value_text(row.point[path])),
            curve,
        )
    if has_levels or (rows[0].level and not rows[0].case):
        return _Across("level", lambda row: row.level, lambda row: one_line(row.case))
    return _Across("case", lambda row: _short(row.case), lambda row: "")


def _short(text: str, width: int = 36) -> str:
    text = one_line(text)
    return text if len(text) <= width else text[: width - 1] + "…"


def _draw_measure(panels: list[Axes], rows: Sequence[Row], asymptotes: Sequence[Row]) -> None:
    """Curves differ by colour and methods by mark. A lone curve colours its methods."""
    across = _across(rows)
    series = dict[tuple[str, str], list[Row]]()
    for row in (*rows, *asymptotes):
        curve = ", ".join(filter(None, [across.curve(row), one_line(row.class_name)]))
        series.setdefault((curve, row.method), []).append(row)
    curves, methods = (list(dict.fromkeys(names)) for names in zip(*series, strict=True))
    kinds = {row.method: row.kind for row in (*rows, *asymptotes)}
    simulators = [method for method in methods if kinds[method] not in ("solver", "limit")]
    palette: list[Any] = [f"C{n}" for n in range(_MOST_NAMED)]
    if len(curves) > _MOST_NAMED:
        palette = list(mpl.colormaps["viridis"](np.linspace(0, 0.9, len(curves))))
    colours = dict(zip(curves, palette, strict=False))
    key = dict[str, dict[str, Any]]()
    marks = dict[str, dict[str, Any]]()
    for (curve, method), members in series.items():
        dashes = "-" if kinds[method] == "solver" else ":"
        style: dict[str, Any] = {"color": "0.25", "linestyle": dashes}
        if method in simulators:
            number = simulators.index(method)
            style = {"color": f"C{number}", "marker": _MARKERS[number]}
            style |= {"mfc": "none", "linestyle": ""}
        elif kinds[method] == "solver" and (len(members) == 1 or not simulators):
            style["marker"] = "."
        key[method] = style | ({"color": "0.25"} if len(curves) > 1 else {})
        style = style | ({"color": colours[curve]} if len(curves) > 1 else {})
        if not isinstance(across.place(members[0]), str):
            members.sort(key=across.place)
        marks |= _draw_series(panels, members, across, style)
    key |= marks
    if len(curves) > 1:
        named = curves[:: math.ceil(len(curves) / _MOST_NAMED)]
        key |= {f" {_short(curve)}": {"color": colours[curve], "linewidth": 5} for curve in named}
    handles = [Line2D([], [], **style) for style in key.values()]
    panels[-1].legend(handles, list(key), loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
    _set_axes(panels, rows, across)


def _draw_series(
    panels: list[Axes], rows: Sequence[Row], across: _Across, style: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """Draw one method along one curve. Returns the marks that this adds to the legend."""
    values = panels[0]
    key = {}
    places = [across.place(row) for row in rows]
    values.plot(places, _finite([row.log10_estimate for row in rows]), **style)
    for place, row in zip(places, rows, strict=True):
        if row.log10_estimate is not None and row.replications:
            low, high = _finite([row.log10_ci_low, row.log10_ci_high])
            # An interval that reaches 0 leaves the picture, and does not stretch it.
            ends = [row.log10_estimate - 1e4 if math.isnan(low) else low, high]
            values.add_artist(Line2D([place] * 2, ends, color=style["color"]))
    published = [math.log10(row.published) if row.published else None for row in rows]
    bounds = [row.log10_ci_high if row.status == "no_hits" else None for row in rows]
    unreliable = [row.log10_estimate if row.status == "unreliable" else None for row in rows]
    marks = [
        _Marks("published", "x", published),
        _Marks("no hits: upper bound", "1", bounds),
        _Marks("unreliable", "+", unreliable, colour="red"),
    ]
    for mark in marks:
        if any(log is not None for log in mark.logs):
            key[mark.name] = {
                "marker": mark.marker,
                "linestyle": "",
                "color": mark.colour or "0.25",
            }
            values.plot(
                places, _finite(mark.logs), mark.marker, color=mark.colour or style["color"]
            )
    errors = [row.relative_error for row in rows]
    if any(errors):
        joined: dict[str, Any] = style | {"linestyle": "-"}
        panels[1].plot(places, [error or math.nan for error in errors], **joined)
    return key


def _finite(logs: Sequence[float | None]) -> list[float]:
    return [log if log is not None and math.isfinite(log) else math.nan for log in logs]


def _set_axes(panels: list[Axes], rows: Sequence[Row], across: _Across) -> None:
    places = [across.place(row) for row in rows]
    for axes in panels:
        axes.set_xlabel(across.label)
        axes.grid(color="0.9")
        if isinstance(places[0], str):
            axes.tick_params(axis="x", labelrotation=20)
        elif across.label == "level" and any(row.level_label != str(row.level) for row in rows):
            _label_levels(axes, rows)
        elif across.label != "level" and max(places) >= 100 * min(places) > 0:
            axes.set_xscale("log")
            axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        elif all(isinstance(place, int) for place in places):
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    _label_powers(panels[0], rows)
    for axes in panels[1:]:
        errors = [row.relative_error for row in rows if row.relative_error] or [0.01]
        axes.set(yscale="log", ylabel="relative error", ylim=(min(errors) / 3, max(errors) * 3))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(lambda y, _: f"{100 * y:g}%")
        axes.yaxis.set_minor_formatter(NullFormatter())


def _label_levels(axes: Axes, rows: Sequence[Row]) -> None:
    """Mark the levels as they were written, as far as there is room."""
    labels = {row.level or 0: row.level_label for row in rows}
    room = (max(labels) - min(labels)) / _MOST_TICKS
    ticks: list[float] = []
    for level in sorted(labels):
        if not ticks or level - ticks[-1] >= 0.99 * room:
            ticks.append(level)
    axes.set_xticks(ticks, [labels[level] for level in ticks])


def _label_powers(axes: Axes, rows: Sequence[Row]) -> None:
    """The result's own values set the range, which a poor asymptote may then leave."""
    logs = _finite([log for row in rows for log in (row.log10_estimate, row.log10_ci_high)])
    logs = [log for log in logs if not math.isnan(log)] or [0.0]
    margin = max(0.06 * (max(logs) - min(logs)), 0.1)
    low = min(logs) - margin
    high = max(logs) + margin
    label_text = one_line(rows[0].measure)
    if any(row.is_negative for row in rows):
        label_text += ", in size"
    axes.set(ylim=(low, high), ylabel=label_text)
    if high - low > 3:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    else:
        digits = np.log10([1, 2, 5] if high - low > 0.9 else [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8])
        axes.yaxis.set_major_locator(
            FixedLocator([d + n for n in range(math.floor(low), math.ceil(high)) for d in digits])
        )

    def label(log: float, _: Any) -> str:
        power = math.floor(log + 1e-9)
        is_plain = -2 <= power < 2 and high - low <= 3
        return f"{10**log:.2g}" if is_plain else f"{10 ** (log - power):.2g}e{power}"

    axes.yaxis.set_major_formatter(FuncFormatter(label))
