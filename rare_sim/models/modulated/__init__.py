"""Fluid and MMPP queues in a Markov environment, with server breakdowns.

After Kroese and Nicola, "Efficient simulation of overflow probabilities in queues with
breakdowns".
"""

from rare_sim.models.contract import Family, Model
from rare_sim.models.modulated.parameters import FluidParameters, MmppParameters, Parameters


def _build(parameters: Parameters) -> Model:
    from rare_sim.models.modulated.model import ModulatedModel

    return ModulatedModel(parameters)


_MEASURES = ("overflow",)
_METHODS = ("is", "standard", "exact", "asymptotic")
_ROUTES = ("bandwidth", "power")

FLUID = Family("fluid", FluidParameters, _MEASURES, _METHODS, _ROUTES, False, _build)
MMPP = Family("mmpp", MmppParameters, _MEASURES, _METHODS, _ROUTES, True, _build)
