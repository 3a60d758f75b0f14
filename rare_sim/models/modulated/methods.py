"""The methods of `fluid` and `mmpp`."""

from dataclasses import replace

from rare_sim.models.interface.contract import QUICK, SLOW, Family, Method, all_levels, costs
from rare_sim.models.modulated import asymptotic, exact, scores, simulate
from rare_sim.models.modulated.guided import sampler as guided
from rare_sim.models.modulated.model import ModulatedModel
from rare_sim.models.modulated.parameters import FluidParameters, MmppParameters, Parameters

_TABLE = (
    Method(
        "exact",
        "solver",
        exact.solve,
        cost=exact.seconds,
        group=all_levels,
        obstacle=exact.obstacle,
    ),
    Method(
        "is",
        "accelerated",
        simulate.tilted,
        cost=simulate.tilted_cost,
        group=simulate.tilted_group,
        scorer=scores.tilted_scorer,
    ),
    Method("guided", "accelerated", guided.prepare, cost=costs(QUICK), obstacle=guided.obstacle),
    Method(
        "standard",
        "plain",
        simulate.standard,
        cost=costs(SLOW),
        group=simulate.standard_group,
        scorer=scores.standard_scorer,
    ),
    Method("asymptotic", "limit", asymptotic.decay, group=all_levels),
)
_MEASURES = ("overflow", "tail", "loss")


def _floor(parameters: Parameters, path: str) -> str:
    """Why no value of the parameter at `path` may meet a target; empty if there is no reason."""
    if path == "parameters.server.rate" and parameters.server and parameters.server.failure_rate:
        reason = "however fast the server is, the buffer fills while it is down"
        return f"{reason}; shorten the repairs, or raise the level"
    return ""


FLUID = Family(
    name="fluid",
    parameters=FluidParameters,
    build=ModulatedModel,
    table=_TABLE,
    measures=_MEASURES,
    probabilities=_MEASURES,
    has_whole_levels=False,
    meanings={
        "overflow": "P(the buffer reaches level before it empties)",
        "tail": "P(content >= level)",
        "loss": "share of the input lost by a buffer of size level",
    },
    routes=("bandwidth", "power"),
    floor=_floor,
)
MMPP = replace(FLUID, name="mmpp", parameters=MmppParameters, has_whole_levels=True)
