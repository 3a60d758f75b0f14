"""Fluid and MMPP queues in a Markov environment, with server breakdowns.

After Kroese and Nicola, "Efficient simulation of overflow probabilities in queues with
breakdowns".
"""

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
_METHODS = ("is", "standard", "exact", "asymptotic")
_ROUTES = ("bandwidth", "power")

FLUID = Family("fluid", FluidParameters, _MEASURES, _METHODS, _ROUTES, False, _build, floor=_floor)
MMPP = Family("mmpp", MmppParameters, _MEASURES, _METHODS, _ROUTES, True, _build, floor=_floor)
