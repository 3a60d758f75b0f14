"""The registry: every model that a spec can name."""

from rare_sim.models.contract import Family
from rare_sim.models.finite_source import FINITE_SOURCE
from rare_sim.models.gaussian import GAUSSIAN
from rare_sim.models.jackson import NETWORK, TANDEM
from rare_sim.models.markov import MARKOV
from rare_sim.models.modulated import FLUID, MMPP
from rare_sim.models.performability import PERFORMABILITY

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (FLUID, MMPP, TANDEM, NETWORK, PERFORMABILITY, GAUSSIAN, FINITE_SOURCE, MARKOV)
}
