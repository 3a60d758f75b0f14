"""A fitted process beside the replay of its log: as comments on its spec, and as a picture."""

import textwrap
from typing import TYPE_CHECKING

from rare_sim.report.text import counted, one_line
from rare_sim.results.fits import FitResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit_comments(fit: FitResult) -> str:
    names = list(fit.percentiles[0])
    lines = [
        f"The fitted process has {counted(fit.states, 'state')}.",
        "Percentiles of the wait:",
        "".join(f"{name:>12}" for name in names),
        *("".join(f"{line[name]:>12.4g}" for name in names) for line in fit.percentiles),
    ]
    if fit.doubt:
        lines.append(f"Unreliable: {fit.doubt}")
    lines += textwrap.wrap(one_line(fit.advice), 98)
    return "".join(f"# {line}\n" for line in lines)


def draw_fit(fit: FitResult) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    figure.suptitle(one_line(f"{fit.name}: the log and its fitted model"))
    rates, tails = figure.subplots(1, 2)
    edges, heights = fit.rates
    rates.stairs(heights, edges, fill=True)
    rates.set(xlabel="seconds since the first arrival", ylabel="arrivals a second")
    for name, (waits, chances) in fit.tails.items():
        tails.plot(waits, chances, label=name)
    tails.set(xlabel="level, in seconds", ylabel="P(wait > level)", yscale="log")
    tails.grid(color="0.9")
    tails.legend(frameon=False)
    tails.yaxis.set_major_formatter(
        lambda y, _: f"{y:.0e}".replace("e-0", "e-").replace("e+0", "e")
    )
    return figure
