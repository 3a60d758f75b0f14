"""A joint chain small enough to tabulate: what its kernels for fluid and for customers share."""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.modulated.chains import ModulatingChain, net_rate
from rare_sim.models.modulated.queue import Queue
from rare_sim.numerics.arrays import Floats, Integers, log_of
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.alias import AliasTable, alias_table, draw
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.streams import next_bits


class Ends(NamedTuple):
    """What the start and the end of a path need to know of the states."""

    start_law: AliasTable  # of one row
    excesses: Floats  # the fraction of the inflow that exceeds the outflow
    log_harmonic: Floats


class Moves(NamedTuple):
    """The environment's moves, as parallel arrays."""

    origin: Integers
    target: Integers
    rate: Floats


def path_ends(queue: Queue, chain: ModulatingChain) -> Ends:
    log_start = chain.log_start
    if queue.weighs_start:
        log_start = log_start + log_of(chain.inflow)
        log_start -= log_start.max()
    drift = net_rate(chain.inflow, chain.outflow)
    return Ends(
        start_law=alias_table([(0, np.arange(chain.size), np.exp(log_start))]),
        excesses=np.divide(drift, chain.inflow, out=np.zeros(chain.size), where=drift > 0),
        log_harmonic=chain.log_harmonic,
    )


def moves_with_losses(queue: Queue, chain: ModulatingChain) -> Moves:
    """A further, last state only drains. Lost paths go there: discarded, or unable to rise."""
    is_lost = queue.lost_states(chain)
    loss_rates = np.where(is_lost, chain.killing + 1, chain.killing)  # any positive rate will do
    losing = np.flatnonzero(loss_rates)
    return Moves(
        origin=np.append(chain.rates.origin, losing),
        target=np.append(chain.rates.target, np.full(len(losing), chain.size)),
        rate=np.append(chain.rates.rate, loss_rates[losing]),
    )


@inlined
def start_state(tables: Any, batch: Batch, lane: int) -> float:
    lanes = batch.lanes[0]
    state = draw(tables.ends.start_law, np.uint64(0), next_bits(lanes, lane))
    lanes.state[lane] = state
    excess: float = tables.ends.excesses[state]
    return excess


@inlined
def log_state_weight(tables: Any, batch: Batch, lane: int) -> float:
    log_harmonic: float = tables.ends.log_harmonic[batch.lanes[0].state[lane]]
    return -log_harmonic
