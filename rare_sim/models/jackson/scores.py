"""Likelihood-ratio derivatives for the paths of `reversal`.

The chance of overflow is a sum over the states x just before one. Each counts Π load^x, times the
rate into overflow over that of all arrivals, times the chance that the reversed network empties.

The sum of the counts is known, and so is its derivative. The rest comes from the paths that miss,
since all scores have the mean 0. Those paths are short, so their scores vary far less.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.jackson.metastable import is_metastable
from rare_sim.models.jackson.model import JacksonModel
from rare_sim.models.jackson.network import Network
from rare_sim.models.jackson.reversal import Reversal
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.alias import AliasTable, alias_table, draw
from rare_sim.sampling.scores import EFFORT, STEP, ScoredPaths, Scorer, Terms, scored_paths
from rare_sim.sampling.streams import Lanes, new_generator, next_bits, next_uniform


class _Tables(NamedTuple):
    """Of the reversed network, whose last node is the outside."""

    moves: AliasTable  # for each node, the numbers of its moves
    destinations: Integers
    rates: Floats  # of each node while it is busy
    slopes: Floats  # what a customer at each node adds to the potential
    move_scores: Floats  # indexed [move, parameter]
    rate_slopes: Floats  # the derivatives of the rates, indexed [node, parameter]
    target: int
    sign: int  # × the target's length gives its height
    level: int
    safe_potential: float


class _Memory(NamedTuple):
    lengths: Integers  # indexed [path, node]; that of the outside is minus the population
    busy_slopes: Floats  # the derivatives of the present total rate


def reversal_scorer(
    model: JacksonModel, neighbours: Sequence[JacksonModel], measure: str, level: float
) -> Scorer:
    network = model.network
    backwards = Reversal(network, int(level))
    if is_metastable(network, int(level), backwards):
        raise OutOfReach("paths are cut short")
    possible = network.rates > 0
    alike = {
        place: neighbour.network
        for place, neighbour in enumerate(neighbours)
        if np.array_equal(neighbour.network.rates > 0, possible) and neighbour.network.is_stable
    }
    if not alike:
        raise OutOfReach("these parameters have no scores")
    tables = _tables(network, list(alike.values()), int(level), backwards.safe_potential)
    log_factors = [Reversal(near, int(level)).log_factor for near in alike.values()]
    of_factor = (np.array(log_factors) - backwards.log_factor) / STEP

    def sample(stream: np.random.SeedSequence, count: int) -> Terms:
        starts = backwards.draw_starts(new_generator(stream), count)
        memory = _Memory(np.column_stack([starts, -starts.sum(axis=1)]), np.zeros(len(alike)))
        paths = scored_paths(_run, tables, memory, stream, (count, len(alike)))
        own = _log_counts(network, starts)
        for parameter, near in enumerate(alike.values()):
            paths.scores[:, parameter] += (_log_counts(near, starts) - own) / STEP
        is_hit = paths.weights[:, None] > 0
        return Terms(paths.weights, np.where(is_hit, of_factor, of_factor - paths.scores))

    return Scorer(list(alike), sample)


def _log_counts(network: Network, starts: Integers) -> Floats:
    """What each start counts for."""
    logs: Floats = np.log(network.loads) @ starts.T
    if network.target is not None:
        entering = (starts > 0) @ network.rates[:-1, network.target]
        logs += np.log((entering + network.arrivals[network.target]) / network.arrivals.sum())
    return logs


def _tables(
    network: Network, neighbours: Sequence[Network], level: int, safe_potential: float
) -> _Tables:
    rates = network.reversed().rates
    changes = np.stack([near.reversed().rates - rates for near in neighbours], axis=-1) / STEP
    sources, destinations = rates.nonzero()
    return _Tables(
        moves=alias_table([(sources, np.arange(len(sources)), rates[sources, destinations])]),
        destinations=destinations.copy(),
        rates=rates.sum(axis=1),
        slopes=-np.log(network.loads),
        move_scores=changes[sources, destinations] / rates[sources, destinations, None],
        rate_slopes=changes.sum(axis=1),
        target=network.size if network.target is None else network.target,
        sign=-1 if network.target is None else 1,
        level=level,
        safe_potential=safe_potential,
    )


@inlined
def _change_length(tables: _Tables, memory: _Memory, path: int, node: int, change: int) -> None:
    before = memory.lengths[path, node]
    memory.lengths[path, node] += change
    if node < len(tables.slopes) and min(before, before + change) == 0:
        for parameter in range(len(memory.busy_slopes)):
            memory.busy_slopes[parameter] += change * tables.rate_slopes[node, parameter]


@inlined
def _begin(tables: _Tables, memory: _Memory, path: int) -> None:
    outside = len(tables.slopes)
    for parameter in range(len(memory.busy_slopes)):
        slope = tables.rate_slopes[outside, parameter]
        for node in range(outside):
            slope += tables.rate_slopes[node, parameter] * (memory.lengths[path, node] > 0)
        memory.busy_slopes[parameter] = slope


@inlined
def _step(
    tables: _Tables, generator: Lanes, paths: ScoredPaths, memory: _Memory, total: float
) -> None:
    """One move of the path under way, whose nodes have this `total` rate."""
    path = paths.progress[0]
    point = total * next_uniform(generator, 0)
    source = 0
    while source < len(tables.slopes):
        point -= tables.rates[source] * (memory.lengths[path, source] > 0)
        if point < 0:
            break
        source += 1
    move = draw(tables.moves, np.uint64(source), next_bits(generator, 0))
    for parameter in range(len(memory.busy_slopes)):
        competing = memory.busy_slopes[parameter] / total
        paths.scores[path, parameter] += tables.move_scores[move, parameter] - competing
    _change_length(tables, memory, path, source, -1)
    _change_length(tables, memory, path, tables.destinations[move], 1)


@kernel
def _run(tables: _Tables, lanes: Lanes, paths: ScoredPaths, memory: _Memory) -> None:
    progress = paths.progress
    outside = len(tables.slopes)
    for _ in range(EFFORT // (len(memory.busy_slopes) + outside + 8)):
        path = progress[0]
        if not progress[1]:
            progress[1] = 1
            _begin(tables, memory, path)
        total = tables.rates[outside]
        potential = 0.0
        for node in range(outside):
            total += tables.rates[node] * (memory.lengths[path, node] > 0)
            potential += tables.slopes[node] * memory.lengths[path, node]
        has_returned = tables.sign * memory.lengths[path, tables.target] >= tables.level
        if not has_returned and potential > tables.safe_potential:
            _step(tables, lanes[0], paths, memory, total)
            continue
        if not has_returned:
            paths.weights[path] = 1.0
        progress[0] += 1
        progress[1] = 0
        if progress[0] == len(paths.weights):
            return
