"""The overflow probability of the joint chain, by doubling the thickness of a layer.

A path crosses a level upward in a state where the content can rise, and downward in one where it
can fall: those states are the channels of `numerics.layers`.
"""

import math
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.contract import OutOfReach
from rare_sim.models.modulated.chains import Chain, joint_chain, joint_size, net_rate
from rare_sim.models.modulated.queue import Queue
from rare_sim.models.modulated.service import PhaseType
from rare_sim.numerics.arrays import Floats, Integers, log_of, log_sum
from rare_sim.numerics.gth import occupation
from rare_sim.numerics.layers import Layer, Side, backed, escape, normalized, thickened

MOST_STATES = 3000
_MEMORY_FOR_LEVELS = 2**28
_WIDEST_FLUXES = 1e60
_UNDERFLOW = 1e-280 * _WIDEST_FLUXES  # a sum this small may have lost terms to underflow


class _Strip(NamedTuple):
    """A model as layers: `unit` is `thickness` thick, and the start lies `floor` above empty."""

    unit: Layer
    thickness: float
    floor: float
    upward: Floats  # the start, by channel, in units of exp(log_start)
    downward: Floats
    log_start: float
    ends: Integers  # the joint state of each upward channel
    slopes: Floats | None = None  # a fluid's generator per unit of level, rising states first
    first: Layer | None = None  # the level where customers start, with the start as a last channel

    def partial(self, span: float, end: Side, is_floor: bool = False) -> tuple[Side, int]:
        """`end` behind what is left of `span` after whole units, and the number of those."""
        units, rest = divmod(span, self.thickness)
        if rest and self.slopes is not None:
            layer = _thin_layer(self.slopes, len(self.upward), rest)
            end = backed(layer.flipped() if is_floor else layer, end)
        return end, round(units)

    def log_escape(self, floor: Side, ceiling: Side) -> Floats:
        if self.first:
            ceiling = backed(self.first, ceiling)
            returns = floor.returns[:, : len(self.upward) - 1]
            floor = floor._replace(returns=np.pad(returns, ((0, 0), (0, 1))))
        chances = escape(self.upward, self.downward, floor, ceiling)
        return log_of(chances * (chances.sum() > _UNDERFLOW)) + ceiling.log_scale + self.log_start


def state_count(queue: Queue) -> int | None:
    """The states of the joint chain times the phases of service; None if it has no phases."""
    phases = queue.work.phases if queue.work else 1
    return phases and phases * joint_size(queue.components)


def why_out_of_reach(queue: Queue) -> str:
    """With advice; empty if the queue can be solved."""
    states = state_count(queue)
    if states is None:
        return "exact needs phase-type service; use method is, or erlang service"
    if states > MOST_STATES:
        count = f"{states:,}" if states < 10**9 else f"{Decimal(states):.1e}"
        return (
            f"{count} states are too many for exact, whose limit is {MOST_STATES:,}; "
            "use method is, or merge similar sources with count"
        )
    return ""


def log_overflow(queue: Queue, levels: Sequence[float]) -> list[float | None]:
    """log p for ascending levels above the start; None where it underflows."""
    if reason := why_out_of_reach(queue):
        raise OutOfReach(reason)
    chain = joint_chain(queue.components)
    found = log_endings(queue, chain, levels, np.ones((chain.size, 1)))
    return [min(float(log), 0.0) if log > -math.inf else None for (log,) in found]


def log_endings(
    queue: Queue, chain: Chain, levels: Sequence[float], payoffs: Floats
) -> Iterator[Floats]:
    """For each level, log E[payoff of the joint state at overflow], by the payoffs' column."""
    # A path that can never rise again may as well drain.
    outflow = np.where(queue.lost_states(chain), chain.flows.max() * 2, chain.outflow)
    if queue.work is None:
        spans = [span for span in (queue.start_level, levels[0] - queue.start_level) if span]
        strip = _fluid_strip(chain, net_rate(chain.inflow, outflow), queue.start_level, min(spans))
    else:
        strip = _customer_strip(chain, outflow, queue.work.phase_type(), queue.start_level)
    ups, downs = len(strip.ends), len(strip.downward)
    empty = Side(np.zeros((downs, ups)), np.ones((downs, 1)))
    full = Side(np.zeros((ups, downs)), payoffs[strip.ends])
    base = queue.start_level + (strip.first is not None)
    group = max(1, _MEMORY_FOR_LEVELS // (8 * ups * (downs + payoffs.shape[1])))
    for index in range(0, len(levels), group):
        floor, ceilings = thickened(
            strip.unit,
            strip.partial(strip.floor, empty, is_floor=True),
            [strip.partial(level - base, full) for level in levels[index : index + group]],
        )
        for ceiling in ceilings:
            yield strip.log_escape(floor, ceiling)


def _fluxes(chain: Chain, up: Floats, down: Floats) -> tuple[Floats, Floats] | None:
    """Given each state's rates of crossing a level. None unless they can serve a `Layer`."""
    log_law = chain.rates.log_balance()
    if log_law is None or not (down > 0).any():
        return None
    log_up, log_down = (log_law[rate > 0] + np.log(rate[rate > 0]) for rate in (up, down))
    log_all = np.append(log_up, log_down)
    if np.ptp(log_all) > math.log(_WIDEST_FLUXES):
        return None
    return np.exp(log_up - log_all.max()), np.exp(log_down - log_all.max())


def _customer_strip(chain: Chain, outflow: Floats, work: PhaseType, start_level: float) -> _Strip:
    """One level is the unit. A departure starts a fresh service, so its channel needs no phase."""
    state = np.repeat(np.arange(chain.size), work.phases)
    moves: Any = np.kron(chain.rates.dense(), np.eye(work.phases))
    moves += np.kron(np.diag(outflow), work.moves)
    arrivals, departures = chain.inflow[state], np.outer(outflow, work.exits).ravel()
    times = occupation(moves, arrivals + departures)
    ups, downs = np.flatnonzero(arrivals), np.flatnonzero(outflow)

    def leaving(entered: Floats) -> tuple[Floats, Floats]:
        down = (entered * departures).reshape(len(entered), chain.size, work.phases).sum(axis=2)
        return (entered * arrivals)[:, ups], down[:, downs]

    fresh = work.initial @ times.reshape(chain.size, work.phases, -1)
    from_above = normalized(*leaving(fresh[downs]))
    fluxes = _fluxes(chain, chain.inflow, outflow) if work.phases == 1 else None
    unit = Layer(normalized(*leaving(times[ups])[::-1]), from_above, fluxes)
    entries = np.vstack([times[ups if start_level > 1 else []], np.exp(chain.log_start) @ fresh])
    first = Layer(normalized(*leaving(entries)[::-1]), from_above)
    upward = np.append(np.zeros(len(entries) - 1), 1.0)
    return _Strip(
        unit, 1, start_level - 1, upward, np.zeros(len(downs)), 0, state[ups], first=first
    )


def _fluid_strip(chain: Chain, drift: Floats, start_level: float, shortest: float) -> _Strip:
    """States without drift take no part in the level's path, so they are censored."""
    rising, still = np.flatnonzero(drift > 0), np.flatnonzero(drift == 0)
    moving = np.append(rising, np.flatnonzero(drift < 0))
    moves = chain.rates.dense()[:, np.append(moving, still)]
    to_moving, to_still = np.hsplit(moves, [len(moving)])
    resuming = occupation(to_still[still], to_moving[still].sum(axis=1)) @ to_moving[still]
    censored = to_moving[moving] + to_still[moving] @ resuming
    np.fill_diagonal(censored, 0)
    slopes = (np.diag(censored.sum(axis=1)) - censored) / drift[moving, None]

    log_start = np.where((drift > 0) | (start_level > 0), chain.log_start, -math.inf)
    start = np.exp(log_start - log_sum(log_start))
    upward, downward = np.split(start[moving] + start[still] @ resuming, [len(rising)])

    # The unit sees few jumps, and every span has enough units for a long run of jumps.
    largest = 1 / max(32 * abs(slopes.diagonal()).max(), 256 / shortest)
    thickness = 2.0 ** math.floor(math.log2(largest))
    unit = _thin_layer(slopes, len(rising), thickness)._replace(
        fluxes=_fluxes(chain, drift, -drift)
    )
    return _Strip(
        unit, thickness, start_level, upward, downward, log_sum(log_start), rising, slopes
    )


def _thin_layer(slopes: Floats, rising: int, thickness: float) -> Layer:
    """From the transfer matrix E = exp(thickness × slopes) of the paper's equation (1).

    Taylor's series, unlike a Padé approximant, gives each small entry to its own precision.
    """
    identity = transfer = np.eye(len(slopes))
    for order in range(10, 0, -1):
        transfer = identity + slopes @ transfer * (thickness / order)
    up, down = slice(rising), slice(rising, None)
    pass_up = np.linalg.inv(transfer[up, up])
    return_down, return_up = -pass_up @ transfer[up, down], transfer[down, up] @ pass_up
    pass_down = transfer[down, down] + transfer[down, up] @ return_down
    return Layer(
        normalized(return_down.clip(0), pass_up.clip(0)),
        normalized(return_up.clip(0), pass_down.clip(0)),
    )
