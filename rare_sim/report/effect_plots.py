"""The effects of the parameters as bars, with the largest at the top."""

import math
import textwrap
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from rare_sim.report.effects import factor_text, name_of, rankings, title_of
from rare_sim.results.effects import SensitivityResult

_MOST_BARS = 20
_MOST_PANELS = 12
_LONGEST_NAME = 48
_KINDS = {"raises the measure": "C3", "lowers it": "C0", "not ranked": "0.75"}


def draw_effects(effects: Sequence[SensitivityResult]) -> Figure:
    panels = [ranking[:_MOST_BARS] for ranking in rankings(effects)][:_MOST_PANELS]
    heights = [1.2 + 0.3 * len(panel) for panel in panels]
    figure = Figure(figsize=(9.5, 0.5 + sum(heights)), layout="constrained")
    all_axes = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
    for (axes,), panel in zip(all_axes, panels, strict=True):
        _draw_ranking(axes, panel)
    used = {_kind(effect) for panel in panels for effect in panel}
    key = [Patch(color=colour, label=kind) for kind, colour in _KINDS.items() if kind in used]
    figure.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False)
    return figure


def _kind(effect: SensitivityResult) -> str:
    raises, lowers, unranked = _KINDS
    if not effect.rank or not effect.strength:
        return unranked
    return raises if effect.strength.value > 0 else lowers


def _draw_ranking(axes: Axes, effects: Sequence[SensitivityResult]) -> None:
    for place, effect in enumerate(effects):
        strength = effect.strength
        if strength and math.isfinite(strength.value):
            axes.barh(place, strength.value, height=0.7, color=_KINDS[_kind(effect)])
            axes.plot([strength.low, strength.high], [place] * 2, color="0.1", linewidth=1.2)
    axes.axvline(0, color="0.2", linewidth=0.8)
    places = range(len(effects))
    axes.set_yticks(places, [_short(name_of(one)) for one in effects])
    axes.set_ylim(len(effects) - 0.5, -0.5)
    outcomes = axes.secondary_yaxis("right")
    outcomes.set_yticks(places, list(map(_outcome, effects)))
    outcomes.tick_params(length=0)
    has_counts = any(effect.is_count for effect in effects)
    axes.set_xlabel("elasticity" + ("; for a count, over the step to one more" * has_counts))
    axes.set_title(textwrap.fill(title_of(effects[0]), 70, max_lines=2), fontsize="medium")
    axes.set_axisbelow(True)
    axes.grid(axis="x", color="0.9")


def _short(path: str) -> str:
    return path if len(path) <= _LONGEST_NAME else f"…{path[1 - _LONGEST_NAME :]}"


def _outcome(effect: SensitivityResult) -> str:
    if effect.log10_ratio is None:
        return ""
    return f"{effect.change_words}: × {factor_text(effect.log10_ratio)}"
