"""The `parameters` of `tandem` and `network`, as a spec gives them."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field

from rare_sim.models.validation.fields import Count, NonNegative, Number, Rate
from rare_sim.models.validation.parameters import ModelParameters
from rare_sim.models.validation.section import Before, Either, Invalid, Limits, Section, Where

MOST_NODES = 1000
_ROUNDING = 1e-12  # a row of routing that is this close to 1 lets nobody leave


def _node_or_total(value: Any) -> Any:
    value = value.lower() if isinstance(value, str) else value
    is_number = type(value) in (int, float) and value >= 1 and value % 1 == 0
    if value != "total" and not is_number:
        raise Invalid(f"{value!r} is not a target; give a node's number, from 1, or total")
    return value


Target = Annotated[int | Literal["total"], Before(_node_or_total)]


def _check_nodes(service_rates: list[float], target: int | str | None) -> None:
    for node, rate in enumerate(service_rates):
        if not rate:
            remedy = "give a positive rate, with a decimal point rather than a comma"
            raise Invalid(f"this node would never serve; {remedy}", "service_rates", node)
    if isinstance(target, int) and target > len(service_rates):
        message = f"there is no node {target}; give 1 to {len(service_rates)}, or total"
        raise Invalid(message, "target")


class Slowdown(Section):
    """Server 1 works at `rate` while queue 2 holds at least `at`, or `fraction` of the level."""

    rate: Rate
    fraction: Annotated[Number, Limits(gt=0, le=1)] | None = None
    at: Count | None = None

    def check(self) -> None:
        self.require_form(("rate", "fraction"), ("rate", "at"))


class TandemParameters(ModelParameters):
    """Queues in series. `switch_back` selects Remark 8's change of measure for method is."""

    arrival_rate: Rate
    service_rates: Annotated[list[Rate], Limits(min_length=2, max_length=MOST_NODES)]
    slowdown: Slowdown | None = None
    target: Target | None = None
    switch_back: bool = False

    def is_rounded(self, where: Where) -> bool:
        return where == ("slowdown", "fraction")

    def check(self) -> None:
        if not self.arrival_rate:
            raise Invalid("nobody would arrive; give a positive rate", "arrival_rate")
        _check_nodes(self.service_rates, self.target)
        if self.slowdown and len(self.service_rates) > 2:
            raise Invalid("needs exactly two nodes; remove it, or give two rates", "slowdown")
        usual = self.service_rates[0]
        if self.slowdown and self.slowdown.rate > usual:
            message = f"is above server 1's usual rate; give at most {usual:g}"
            raise Invalid(message, "slowdown", "rate")


class RoutingEntry(Section):
    """One entry of a sparse routing."""

    origin: Annotated[Count, Field(alias="from")]
    target: Annotated[Count, Field(alias="to")]
    probability: NonNegative


def _is_dense(value: Any) -> bool:
    is_filled = isinstance(value, list) and bool(value)
    return is_filled and not isinstance(value[0], dict | RoutingEntry)


Routing = Annotated[list[RoutingEntry] | list[list[NonNegative]], Either(_is_dense)]


class NetworkParameters(ModelParameters):
    """An open Jackson network. What a node's routing leaves over goes out of the network."""

    arrival_rates: list[Rate]
    service_rates: Annotated[list[Rate], Limits(min_length=1, max_length=MOST_NODES)]
    routing: Routing
    target: Target = "total"

    def check(self) -> None:
        _check_nodes(self.service_rates, self.target)
        count = len(self.arrival_rates)
        size = len(self.service_rates)
        if count != size:
            message = f"has {count} entries; give {size}, one for each service rate"
            raise Invalid(message, "arrival_rates")
        if not any(self.arrival_rates):
            raise Invalid("nobody would arrive; give some node a positive rate", "arrival_rates")
        self._check_exits()

    def _check_exits(self) -> None:
        """Search backwards from the outside for the nodes whose customers can leave."""
        routing = self.routing_matrix()
        size = len(routing)
        trapped = set(range(size))
        pending = [size]
        while pending:
            destination = pending.pop()
            feeding = {node for node in trapped if routing[node][destination]}
            trapped -= feeding
            pending.extend(feeding)
        if trapped:
            problem = f"customers at node {min(trapped) + 1} can never leave"
            remedy = "let some row that it leads to sum to less than 1"
            raise Invalid(f"{problem}; {remedy}", "routing")

    def routing_matrix(self) -> list[list[float]]:
        """The routing as a matrix, with a last column for leaving."""
        rows = self._rows()
        for node, row in enumerate(rows):
            total = math.fsum(row)
            if total > 1 + _ROUNDING:
                where = [node] if _is_dense(self.routing) else []
                message = f"node {node + 1}'s probabilities sum to {total:.12g}; give at most 1"
                raise Invalid(message, "routing", *where)
            rows[node] = [*row, 1 - total if total < 1 - _ROUNDING else 0.0]
        return rows

    def _rows(self) -> list[list[float]]:
        size = len(self.service_rates)
        if _is_dense(self.routing) and len(self.routing) != size:
            message = f"has {len(self.routing)} rows; give {size}, one for each service rate"
            raise Invalid(message, "routing")
        rows = [[0.0] * size for _ in range(size)]
        seen = set()
        for index, entry in enumerate(self.routing):
            if isinstance(entry, list):
                if len(entry) != size:
                    message = f"has {len(entry)} entries; give {size}, one for each node"
                    raise Invalid(message, "routing", index)
                rows[index] = entry
                continue
            assert isinstance(entry, RoutingEntry)
            pair = (entry.origin, entry.target)
            if max(pair) > size:
                raise Invalid(f"there is no node {max(pair)}; give 1 to {size}", "routing", index)
            if pair in seen:
                raise Invalid("repeats an earlier entry; keep one of them", "routing", index)
            seen.add(pair)
            rows[entry.origin - 1][entry.target - 1] = entry.probability
        return rows


Parameters = TandemParameters | NetworkParameters
