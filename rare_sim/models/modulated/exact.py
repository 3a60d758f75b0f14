"""The method `exact`, on the joint chain of the sources and the server."""

from collections.abc import Sequence
from decimal import Decimal

from rare_sim.models.contract import Answer
from rare_sim.models.modulated import overflow, stationary
from rare_sim.models.modulated.chains import joint_size
from rare_sim.models.modulated.model import ModulatedModel
from rare_sim.models.modulated.queue import Queue

_MOST_STATES = 3000


def solve(model: ModulatedModel, measure: str, levels: Sequence[float]) -> list[Answer]:
    queue = model.queue_for(measure)
    if measure == "overflow":
        return list(map(Answer, levels, overflow.log_overflow(queue, levels)))
    return list(map(Answer, levels, stationary.log_values(queue, measure, levels)))


def seconds(model: ModulatedModel, measure: str, level: float, patience: float) -> float:
    return 2 * (_states(model.queue_for(measure)) / 1000) ** 3


def obstacle(model: ModulatedModel, measure: str, level: float) -> str:
    if not (states := _states(model.queue_for(measure))):
        return "exact needs phase-type service; give erlang service"
    if states <= _MOST_STATES:
        return ""
    count = f"{states:,}" if states < 10**9 else f"{Decimal(states):.1e}"
    return (
        f"{count} states are too many for exact, whose limit is {_MOST_STATES:,}; "
        "merge similar sources with count"
    )


def _states(queue: Queue) -> int:
    """Those of the joint chain times the phases of service; 0 if service has no phases."""
    return (queue.work.phases or 0 if queue.work else 1) * joint_size(queue.components)
