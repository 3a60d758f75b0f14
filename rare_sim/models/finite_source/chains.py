"""The tables of `lanes`: each source, and the server, as a small Markov chain of its own."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.finite_source.state import PREEMPTIVE, PRIORITY, as_tables
from rare_sim.models.finite_source.system import System
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.sampling.alias import EvenTable, even_table

# The request with the least key is served. A key is _RANK × its priority + TURN × its time of
# arrival + its source's number, held in a double so that minima vectorise.
TURN = 64.0
_RANK = 2.0**46
ABSENT = 2.0**60
# An outcome of `Chains.moves` is the next state, and below it these flags.
ARRIVES = 1
LEAVES = 2
IS_MEASURED = 4
IS_EVENT = 8  # a shared server also has steps in which nothing happens
FLAG_BITS = 4


class Chains(NamedTuple):
    """The small chains of the server and of each group, with their states numbered in one run.

    The server's states come first. A row of `moves` is a state, for what it does by itself. Further
    rows are for a request's service, by its state and the server's; and last come the laws in which
    the sources, and the server, start.
    """

    discipline: int
    ranks: Floats  # a key without its turn: by source, and one for the server
    measured: Floats  # by state, 1 if it has a measured request
    least_keys: Floats  # by state, the floor of its key
    server_states: int
    rates: Floats  # by row
    moves: EvenTable
    starts: Any  # the row for each source, and for the server
    arrivals: Any  # by state, the one that a request leads to


class _SourceState(NamedTuple):
    group: int
    regime: int
    is_present: bool
    phase: int


class _Move(NamedTuple):
    row: int
    target: int
    rate: float


@functools.lru_cache(maxsize=8)
def as_chains(system: System, pace: float) -> Chains:
    """The chains of a system whose rate of requests is multiplied by `pace`."""
    tables = as_tables(system)
    listing = _Listing(system, pace)
    moves = list(listing.moves())
    rows = np.array([move.row for move in moves])
    targets = np.array([move.target for move in moves])
    rates = np.array([move.rate for move in moves])
    totals = np.bincount(rows, rates).astype(float)
    present = np.zeros(listing.size)
    measured = np.zeros(listing.size)
    arrivals = np.arange(listing.size, dtype=np.uint64)
    for source, number in listing.numbers.items():
        present[number] = source.is_present
        measured[number] = source.is_present and system.groups[source.group].is_measured
        arrivals[number] = listing.numbers[source._replace(is_present=True, phase=0)]
    ranks = np.arange(system.size, dtype=float)
    if tables.discipline in (PRIORITY, PREEMPTIVE):
        ranks += _RANK * tables.groups
    origins = listing.origins(rows, targets)
    gains = present[targets] - present[origins]
    is_measured = measured[targets] != measured[origins]
    flags = ARRIVES * (gains > 0) + LEAVES * (gains < 0) + IS_MEASURED * is_measured
    outcomes = targets << FLAG_BITS | flags | IS_EVENT * (targets != origins)
    unused_rows = (np.flatnonzero(totals == 0), 0, 1.0)  # an alias table has no empty row
    return Chains(
        discipline=tables.discipline,
        ranks=np.append(ranks, 0),
        measured=measured,
        least_keys=np.where(present, 0.0, ABSENT),
        server_states=len(system.server.law),
        rates=totals,
        moves=even_table([(rows, outcomes, rates), unused_rows]),
        starts=listing.first_start + np.append(tables.groups, len(system.groups)).astype(np.uint64),
        arrivals=arrivals,
    )


class _Listing:
    """Numbers the states of `Chains`, and lists the moves of its rows."""

    def __init__(self, system: System, pace: float) -> None:
        self._system = system
        self._pace = pace
        self._servers = len(system.server.law)
        sources = []
        for number, group in enumerate(system.groups):
            for regime, phase in np.ndindex(group.regime_count, group.request_phase_count):
                sources.append(_SourceState(number, regime, is_present=False, phase=phase))
            for regime, phase in np.ndindex(group.regime_count, group.service_phase_count):
                sources.append(_SourceState(number, regime, is_present=True, phase=phase))
        self.numbers = {source: number for number, source in enumerate(sources, self._servers)}
        self.size = self._servers + len(sources)
        self.first_start = self.size + len(sources) * self._servers

    def origins(self, rows: Integers, targets: Integers) -> Integers:
        """The state that each move leaves; for a start, the one that it enters."""
        served = self._servers + (rows - self.size) // self._servers
        return np.select([rows < self.size, rows < self.first_start], [rows, served], targets)

    def moves(self) -> Iterator[_Move]:
        system = self._system
        for (origin, target), rate in np.ndenumerate(system.server.switches):
            yield _Move(origin, target, rate)
        for source, number in self.numbers.items():
            switches = system.groups[source.group].environment.switches[source.regime]
            for regime, rate in enumerate(switches):
                yield _Move(number, self.numbers[source._replace(regime=regime)], rate)
            if source.is_present:
                yield from self._service_moves(source)
            else:
                yield from self._idle_moves(source)
        for server, chance in enumerate(system.server.law):
            yield _Move(self.first_start + len(system.groups), server, chance)

    def _idle_moves(self, source: _SourceState) -> Iterator[_Move]:
        number = self.numbers[source]
        group = self._system.groups[source.group]
        speed = group.requests[source.regime]
        phases = group.request_phases
        yield _Move(number, self._ended(source), self._pace * speed * phases.exits[source.phase])
        yield _Move(number, self._advanced(source), speed * phases.advances[source.phase])
        start_chance = group.environment.law[source.regime] if source.phase == 0 else 0.0
        yield _Move(self.first_start + source.group, number, start_chance)

    def _service_moves(self, source: _SourceState) -> Iterator[_Move]:
        number = self.numbers[source]
        group = self._system.groups[source.group]
        fastest = as_tables(self._system).fastest
        for server, speed in enumerate(group.services):
            row = self.size + (number - self._servers) * self._servers + server
            ending = speed * group.service_phases.exits[source.phase]
            advancing = speed * group.service_phases.advances[source.phase]
            # A shared server attends to a random request at the highest rate of any, as in `moves`.
            idling = max(fastest[server] - ending - advancing, 0) if self._system.is_shared else 0
            yield _Move(row, self._ended(source), ending)
            yield _Move(row, self._advanced(source), advancing)
            yield _Move(row, number, idling)

    def _ended(self, source: _SourceState) -> int:
        return self.numbers[source._replace(is_present=not source.is_present, phase=0)]

    def _advanced(self, source: _SourceState) -> int:
        """The state in the next phase; the last phase has none, and keeps its own."""
        return self.numbers.get(source._replace(phase=source.phase + 1), self.numbers[source])
