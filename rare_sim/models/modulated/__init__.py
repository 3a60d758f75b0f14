"""Fluid and MMPP queues in a Markov environment, with server breakdowns.

After Kroese and Nicola, "Efficient simulation of overflow probabilities in queues with
breakdowns".
"""

from dataclasses import replace

from rare_sim.models.contract import Family, Model
from rare_sim.models.modulated.parameters import FluidParameters, MmppParameters, Parameters


def _build(parameters: Parameters) -> Model:
    from rare_sim.models.modulated.model import ModulatedModel

    return ModulatedModel(parameters)


def _floor(parameters: Parameters, path: str) -> str:
    if path == "parameters.server.rate" and parameters.server and parameters.server.failure_rate:
        return (
            "however fast the server is, the buffer fills while it is down; shorten the repairs, "
            "or raise the level"
        )
    return ""


_MEASURES = ("overflow", "tail", "loss")

FLUID = Family(
    name="fluid",
    parameters=FluidParameters,
    measures=_MEASURES,
    shares=_MEASURES,
    methods=("is", "standard", "exact", "asymptotic"),
    routes=("bandwidth", "power"),
    has_whole_levels=False,
    build=_build,
    floor=_floor,
)
MMPP = replace(FLUID, name="mmpp", parameters=MmppParameters, has_whole_levels=True)
