"""The methods of `finite_source`."""

from rare_sim.models.contract import Family, Method
from rare_sim.models.finite_source import exact, simulate, theorems
from rare_sim.models.finite_source.measures import RATIOS
from rare_sim.models.finite_source.model import FiniteSourceModel
from rare_sim.models.finite_source.parameters import FiniteSourceParameters

_TABLE = (
    Method("exact", "solver", exact.solve, exact.seconds, exact.group),
    Method("is", "accelerated", simulate.tilted, simulate.tilted_cost),
    Method("standard", "plain", simulate.standard, simulate.standard_cost),
    Method("asymptotic", "limit", theorems.limit),
)

FINITE_SOURCE = Family(
    "finite_source",
    FiniteSourceParameters,
    FiniteSourceModel,
    _TABLE,
    measures=tuple(RATIOS),
    probabilities=("utilization",),
    has_whole_levels=True,
    measures_without_level=tuple(name for name in RATIOS if name != "mean_time_to_level"),
    rising_measures=("mean_time_to_level",),
    lifetimes=("mean_time_to_level",),
)
