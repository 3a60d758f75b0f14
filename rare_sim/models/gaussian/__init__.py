"""A queue in discrete time, fed by Brownian or fractional Brownian input.

After Goricheva, Lukashenko, Morozov and Pagano, "Regenerative simulation of the overflow
probability in the finite buffer queue with Brownian input".
"""

from rare_sim.models.contract import Family, Model
from rare_sim.models.gaussian.parameters import GaussianParameters


def _build(parameters: GaussianParameters) -> Model:
    from rare_sim.models.gaussian.model import GaussianModel

    return GaussianModel(parameters)


def _objection(parameters: GaussianParameters, method: str) -> str:
    if method == "exact" and parameters.hurst != 0.5:
        return "exact needs Brownian input, with hurst 0.5; use method is for tail, or standard"
    return ""


GAUSSIAN = Family(
    "gaussian",
    GaussianParameters,
    measures=("loss", "tail"),
    shares=("tail",),  # input can be negative, so the loss can exceed 1
    methods=("is", "standard", "exact", "asymptotic"),
    routes=("formula",),
    has_whole_levels=False,
    build=_build,
    objection=_objection,
)
