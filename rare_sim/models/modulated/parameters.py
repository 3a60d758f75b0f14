"""The `parameters` of `fluid` and `mmpp`, as a spec gives them."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from rare_sim.models.fields import (
    Count,
    Generator,
    Invalid,
    NonNegative,
    Number,
    Positive,
    Rate,
    RateList,
    Section,
    TrueNumber,
    Where,
    Whole,
    check_generator,
    check_row,
    suggestion,
)
from rare_sim.models.server import Server

MOST_COPIES = 1_000_000


class Source(Section):
    """Identical, independent sources: constant, on-off, or modulated by a generator."""

    count: Annotated[int, Field(ge=0, le=MOST_COPIES), TrueNumber] = 1
    off_to_on: Rate | None = None
    on_to_off: Rate | None = None
    rate: Rate | None = None
    generator: Generator | None = None
    rates: RateList | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_form(("rate",), ("off_to_on", "on_to_off", "rate"), ("generator", "rates"))
        if self.off_to_on == self.on_to_off == 0:
            message = "both switching rates are 0; for a constant source give only rate"
            raise Invalid(message, "off_to_on")
        if self.generator is not None and self.rates:
            check_generator(self.generator, len(self.rates))
        return self


_SERVICE_KEYS = {
    "exponential": (),
    "deterministic": (),
    "erlang": ("phases",),
    "gamma": ("shape",),
    "hyperexponential": ("probabilities", "rates"),
    "phase_type": ("probabilities", "generator"),
}


class Service(Section):
    """The shape of the service time. It is scaled to the mean 1 / rate."""

    distribution: Annotated[str, Field(json_schema_extra={"enum": list(_SERVICE_KEYS)})]
    phases: Annotated[Count, Field(le=1_000_000)] | None = None
    shape: Annotated[Number, Field(ge=1e-3, le=1e6)] | None = None
    probabilities: Annotated[list[NonNegative], Field(min_length=1)] | None = None
    rates: list[Positive] | None = None
    generator: list[list[Number]] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.distribution not in _SERVICE_KEYS:
            remedy = suggestion(self.distribution, _SERVICE_KEYS)
            raise Invalid(f"unknown distribution; {remedy}", "distribution")
        wanted = _SERVICE_KEYS[self.distribution]
        for key, value in self:
            if key in wanted and value is None:
                raise Invalid(f"this key is missing; {self.distribution} service needs it", key)
            if key not in (*wanted, "distribution") and value is not None:
                raise Invalid(f"{self.distribution} service has no such key; remove it", key)
        if self.probabilities:
            size, total = len(self.probabilities), math.fsum(self.probabilities)
            if not math.isclose(total, 1, rel_tol=1e-9):
                raise Invalid(f"they sum to {total:.15g}; make them sum to 1", "probabilities")
            if len(getattr(self, wanted[1])) != size:
                raise Invalid(f"give {size} entries, one for each probability", wanted[1])
        if self.generator:
            _check_phases(self.generator)
        return self


def _check_phases(rows: list[list[float]]) -> None:
    finishing = set()
    for index, row in enumerate(rows):
        check_row(row, index, len(rows), "generator")
        if math.fsum(row) > 1e-9 * abs(row[index]):
            raise Invalid("the row sums to more than 0; lower its diagonal", "generator", index)
        if math.fsum(row) < 1e-9 * row[index]:
            finishing.add(index)
    for _ in rows:
        finishing |= {i for i, row in enumerate(rows) if any(row[j] > 0 for j in finishing)}
    for index in sorted(set(range(len(rows))) - finishing):
        message = "service never ends from this phase; make a row that it reaches sum to below 0"
        raise Invalid(message, "generator", index)


def _named_service(value: Any) -> Any:
    return {"distribution": value} if isinstance(value, str) else value


class ModulatedServer(Server):
    """A server, with the law of its service times."""

    service: Annotated[
        Service | None, BeforeValidator(_named_service, json_schema_input_type=Service | str | None)
    ] = None


class Environment(Section):
    """One joint chain that sets both the input and the service rate."""

    generator: Generator
    input_rates: RateList
    service_rates: RateList

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.input_rates)
        if len(self.service_rates) != size:
            raise Invalid(f"give {size} entries, as many as input_rates", "service_rates")
        check_generator(self.generator, size)
        return self


def _server_state(value: Any) -> Any:
    if value not in ("up", "down", None) and not (type(value) is int and value >= 1):
        raise Invalid(f"{value!r} is no state of the server; write up, down or a state's number")
    return value


class Start(Section):
    """The state at time 0. Whatever is left out is drawn from its stationary law."""

    level: NonNegative | None = None
    sources: list[Whole | None] | None = None
    server: Annotated[Literal["up", "down"] | int | None, BeforeValidator(_server_state)] = None
    state: Count | None = None


class Parameters(Section):
    sources: Annotated[list[Source], Field(min_length=1)] | None = None
    server: ModulatedServer | None = None
    environment: Environment | None = None
    start: Start = Field(default_factory=Start)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_form(("sources", "server"), ("environment",))
        if self.sources and self.server:
            if self.start.state is not None:
                message = "belongs to an environment; give sources and server instead"
                raise Invalid(message, "start", "state")
            self._check_source_starts(self.sources)
            self._check_server_start(self.server)
        if self.environment:
            for key in ("sources", "server"):
                if getattr(self.start, key) is not None:
                    raise Invalid("an environment has none; give state instead", "start", key)
            _check_state(self.start.state, len(self.environment.input_rates), "state")
        return self

    def _check_source_starts(self, sources: list[Source]) -> None:
        if self.start.sources is None:
            return
        if len(self.start.sources) != len(sources):
            message = f"give {len(sources)} entries, one for each entry of sources"
            raise Invalid(message, "start", "sources")
        for index, (source, entry) in enumerate(zip(sources, self.start.sources, strict=True)):
            if source.rates:
                _check_state(entry, len(source.rates), "sources", index)
            elif source.off_to_on is not None and (entry or 0) > source.count:
                message = f"only {source.count} can be on; give 0 to {source.count}"
                raise Invalid(message, "start", "sources", index)

    def _check_server_start(self, server: Server) -> None:
        state = self.start.server
        if not isinstance(state, str):
            size = len(server.rates) if server.rates else 1 + (server.failure_rate is not None)
            _check_state(state, size, "server")
        elif server.rates:
            message = f"this server has numbered states; give 1 to {len(server.rates)}"
            raise Invalid(message, "start", "server")
        elif state == "down" and server.failure_rate is None:
            message = "this server cannot be down; give it a failure_rate and a repair_rate"
            raise Invalid(message, "start", "server")


def _check_state(state: int | None, size: int, *where: str | int) -> None:
    if state is not None and not 1 <= state <= size:
        raise Invalid(f"there is no state {state}; give 1 to {size}", "start", *where)


class FluidParameters(Parameters):
    """A fluid queue."""

    @model_validator(mode="after")
    def _check_fluid(self) -> Self:
        if self.server and self.server.service:
            message = "fluid has no service times; remove it, or use model mmpp"
            raise Invalid(message, "server", "service")
        return self


class MmppParameters(Parameters):
    """A queue with Markov-modulated Poisson arrivals."""

    def is_count(self, where: Where) -> bool | None:
        return where == ("start", "level") or None

    @model_validator(mode="after")
    def _check_customers(self) -> Self:
        level = self.start.level
        if level is not None and (level < 1 or level % 1):
            message = "counts the customers in a busy queue; give a whole number from 1"
            raise Invalid(message, "start", "level")
        return self
