"""Tandem queues, with or without a server that slows down, and open Jackson networks.

After Miretskiy, Scheinhardt and Mandjes, "Efficient simulation of a tandem queue with server
slow-down".
"""

from rare_sim.models.contract import Family, Model
from rare_sim.models.jackson.parameters import NetworkParameters, Parameters, TandemParameters


def _build(parameters: Parameters) -> Model:
    from rare_sim.models.jackson.model import JacksonModel

    return JacksonModel(parameters)


def _objection(parameters: Parameters, method: str) -> str:
    from rare_sim.models.jackson.methods import objection
    from rare_sim.models.jackson.network import build_network

    return objection(build_network(parameters), method)


def _family(name: str, parameters: type[Parameters], methods: tuple[str, ...]) -> Family:
    return Family(
        name,
        parameters,
        measures=("overflow",),
        shares=("overflow",),
        methods=methods,
        routes=("formula", "cost"),
        has_whole_levels=True,
        build=_build,
        columns=("psi", "truncation"),
        objection=_objection,
    )


TANDEM = _family(
    "tandem", TandemParameters, ("is", "guided", "reversal", "standard", "exact", "asymptotic")
)
NETWORK = _family(
    "network", NetworkParameters, ("is", "reversal", "standard", "exact", "asymptotic")
)
