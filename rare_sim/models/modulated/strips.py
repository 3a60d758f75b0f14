"""The joint chain of a queue as a strip of layers.

A path crosses a level upward in a state where the content can rise, and downward in one where it
can fall: those states are the channels of `numerics.layers`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.modulated.chains import Chain
from rare_sim.models.modulated.service import PhaseType
from rare_sim.numerics.arrays import Floats, Integers, log_of, log_sum
from rare_sim.numerics.gth import occupation
from rare_sim.numerics.layers import Layer, Side, backed, escape, normalized

MEMORY_FOR_LEVELS = 2**28
_WIDEST_FLUXES = 1e60
UNDERFLOW = 1e-280 * _WIDEST_FLUXES  # a sum this small may have lost terms to underflow


class Strip(NamedTuple):
    """A model as layers: `unit` is `thickness` thick, and the start lies `floor` above empty."""

    unit: Layer
    thickness: float
    floor: float
    upward: Floats  # the start, by channel, in units of exp(log_start)
    downward: Floats
    log_start: float
    ends: Integers  # the joint state of each upward channel
    slopes: Floats | None = (
        None  # a fluid's generator per unit of level, with time as a last column
    )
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
        return log_of(chances * (chances.sum() > UNDERFLOW)) + ceiling.log_scale + self.log_start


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


def busy_rates(chain: Chain, outflow: Floats, work: PhaseType) -> tuple[Floats, Floats, Floats]:
    """The moves, arrivals and departures of each pair of a state and a phase of service."""
    moves: Any = np.kron(chain.rates.dense(), np.eye(work.phases))
    moves += np.kron(np.diag(outflow), work.moves)
    return moves, np.repeat(chain.inflow, work.phases), np.outer(outflow, work.exits).ravel()


def customer_strip(chain: Chain, outflow: Floats, work: PhaseType, start_level: float) -> Strip:
    """One level is the unit. A departure starts a fresh service, so its channel needs no phase."""
    state = np.repeat(np.arange(chain.size), work.phases)
    moves, arrivals, departures = busy_rates(chain, outflow, work)
    times = occupation(moves, arrivals + departures)
    ups, downs = np.flatnonzero(arrivals), np.flatnonzero(outflow)

    def leaving(entered: Floats) -> tuple[Floats, Floats]:
        down = (entered * departures).reshape(len(entered), chain.size, work.phases).sum(axis=2)
        return (entered * arrivals)[:, ups], down[:, downs]

    fresh = work.initial @ times.reshape(chain.size, work.phases, -1)
    from_above = normalized(*leaving(fresh[downs]), times=fresh[downs].sum(axis=1))
    from_below = normalized(*leaving(times[ups])[::-1], times=times[ups].sum(axis=1))
    fluxes = _fluxes(chain, chain.inflow, outflow) if work.phases == 1 else None
    unit = Layer(from_below, from_above, fluxes)
    entries = np.vstack([times[ups if start_level > 1 else []], np.exp(chain.log_start) @ fresh])
    first = Layer(normalized(*leaving(entries)[::-1]), from_above)
    upward = np.append(np.zeros(len(entries) - 1), 1.0)
    return Strip(unit, 1, start_level - 1, upward, np.zeros(len(downs)), 0, state[ups], first=first)


def fluid_strip(chain: Chain, drift: Floats, start_level: float, shortest: float) -> Strip:
    """States without drift take no part in the level's path, so they are censored."""
    rising, still = np.flatnonzero(drift > 0), np.flatnonzero(drift == 0)
    moving = np.append(rising, np.flatnonzero(drift < 0))
    moves = chain.rates.dense()[:, np.append(moving, still)]
    to_moving, to_still = np.hsplit(moves, [len(moving)])
    pauses = occupation(to_still[still], to_moving[still].sum(axis=1))
    resuming = pauses @ to_moving[still]
    censored = to_moving[moving] + to_still[moving] @ resuming
    np.fill_diagonal(censored, 0)
    stretch = 1 + to_still[moving] @ pauses.sum(axis=1)
    slopes = (
        np.column_stack([np.diag(censored.sum(axis=1)) - censored, -stretch]) / drift[moving, None]
    )

    log_start = np.where((drift > 0) | (start_level > 0), chain.log_start, -math.inf)
    start = np.exp(log_start - log_sum(log_start))
    upward, downward = np.split(start[moving] + start[still] @ resuming, [len(rising)])

    # The unit sees few jumps, and every span has enough units for a long run of jumps.
    largest = 1 / max(32 * abs(slopes.diagonal()).max(), 256 / shortest)
    thickness = 2.0 ** math.floor(math.log2(largest))
    unit = _thin_layer(slopes, len(rising), thickness)._replace(
        fluxes=_fluxes(chain, drift, -drift)
    )
    return Strip(unit, thickness, start_level, upward, downward, log_sum(log_start), rising, slopes)


def _thin_layer(slopes: Floats, rising: int, thickness: float) -> Layer:
    """From the transfer matrix E = exp(thickness × slopes) of the paper's equation (1).

    Taylor's series, unlike a Padé approximant, gives each small entry to its own precision.
    """
    slopes = np.pad(slopes, ((0, 1), (0, 0)))
    identity = transfer = np.eye(len(slopes))
    for order in range(10, 0, -1):
        transfer = identity + slopes @ transfer * (thickness / order)
    up, down = slice(rising), slice(rising, -1)
    pass_up = np.linalg.inv(transfer[up, up])
    return_down, return_up = -pass_up @ transfer[up, down], transfer[down, up] @ pass_up
    pass_down = transfer[down, down] + transfer[down, up] @ return_down
    times_up = -pass_up @ transfer[up, -1]
    times_down = transfer[down, -1] + transfer[down, up] @ times_up
    return Layer(
        normalized(return_down.clip(0), pass_up.clip(0), times=times_up),
        normalized(return_up.clip(0), pass_down.clip(0), times=times_down),
    )
