"""One server and a finite set of sources, all in random environments.

After Sztrik and Kim, "Markov-modulated finite-source queueing models in evaluation of computer and
communication systems".
"""

from rare_sim.models.contract import Family, Model
from rare_sim.models.finite_source.parameters import FiniteSourceParameters


def _build(parameters: FiniteSourceParameters) -> Model:
    from rare_sim.models.finite_source.model import FiniteSourceModel

    return FiniteSourceModel(parameters)


_STATIONARY = (
    *("utilization", "mean_in_system", "mean_queue_length"),
    *("mean_waiting_time", "mean_sojourn_time", "mean_busy_period"),
)

FINITE_SOURCE = Family(
    "finite_source",
    FiniteSourceParameters,
    measures=(*_STATIONARY, "mean_time_to_level"),
    methods=("is", "standard", "exact", "asymptotic"),
    routes=(),
    has_whole_levels=True,
    build=_build,
    measures_without_level=_STATIONARY,
    shares=("utilization",),
    rising_measures=("mean_time_to_level",),
    lifetimes=("mean_time_to_level",),
)
