"""The number of customers that a finite queue with an unreliable server serves in a given time.

After Obal and Sanders, on importance sampling for the tails of performability.
"""

from rare_sim.models.contract import Family, Model
from rare_sim.models.performability.parameters import PerformabilityParameters


def _build(parameters: PerformabilityParameters) -> Model:
    from rare_sim.models.performability.model import PerformabilityModel

    return PerformabilityModel(parameters)


PERFORMABILITY = Family(
    "performability",
    PerformabilityParameters,
    measures=("at_least", "at_most"),
    methods=("is", "guided", "standard", "exact", "asymptotic"),
    routes=("perron",),
    has_whole_levels=True,
    build=_build,
    shares=("at_least", "at_most"),
    rising_measures=("at_most",),
)
