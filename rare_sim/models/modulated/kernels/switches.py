"""Many two-state chains, called switches, as arrays for the kernels that flip one at a time."""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.modulated.chains import Component, ModulatingChain
from rare_sim.models.modulated.queue import Queue
from rare_sim.numerics.arrays import Floats, Integers

INFLOW, OUTFLOW, LOG_HARMONIC = range(3)  # the values that add up over the switches
_FLIP = np.dtype([("probability", "f8"), ("inflow", "f8"), ("outflow", "f8")])
_SLOTS_PER_SWITCH = 16  # on average
_MOST_SWITCHES_PER_COMPONENT = 16  # on average; larger groups are better counted


class Switches(NamedTuple):
    """A switch's state 1 is the one that it leaves sooner."""

    leaving: Floats  # by switch and state
    start_probabilities: Floats  # of state 1
    increments: Floats  # by value and switch: what state 1 adds to state 0
    bases: Floats  # by value: the total with every switch in state 0

    @property
    def flip_rate(self) -> float:
        """The mean number of flips of all switches in a unit of time."""
        return float((2 / (1 / self.leaving).sum(axis=1)).sum())

    @property
    def mean_flow(self) -> float:
        """The mean of the inflow and the outflow together."""
        means = self.bases + self.increments @ (self.leaving[:, 0] / self.leaving.sum(axis=1))
        return float(means[INFLOW] + means[OUTFLOW])

    def flips(self, probabilities: Floats) -> Any:
        """By 2 × switch + state: the probability of a flip, and its changes of the flows.

        A spare switch at the end never flips.
        """
        flips = np.zeros((len(probabilities) + 1, 2), _FLIP)
        flips["probability"][:-1] = probabilities
        flips["inflow"][:-1] = np.outer(self.increments[INFLOW], [1, -1])
        flips["outflow"][:-1] = np.outer(self.increments[OUTFLOW], [1, -1])
        return flips.ravel()


class Slots(NamedTuple):
    """A list in which each switch owns enough slots, all of one rate, to cover its own rate."""

    rate: float
    counts: Integers  # by switch

    @staticmethod
    def covering(rates: Floats) -> "Slots":
        rate = float(rates.mean() / _SLOTS_PER_SWITCH)
        return Slots(rate, np.ceil(rates / rate).astype(np.int64))

    @property
    def total_rate(self) -> float:
        return float(self.rate * self.counts.sum())

    @property
    def switch_rates(self) -> Floats:
        return np.multiply(self.counts, self.rate, dtype=float)

    def owners(self, kind: type) -> Any:
        """The switch of each slot, and of one more slot for the spare switch."""
        return np.repeat(np.arange(len(self.counts) + 1, dtype=kind), [*self.counts, 1])


def as_switches(queue: Queue) -> Switches | None:
    """None unless the start is not weighted, and chains are irreducible with two states at most."""
    components = queue.components
    if queue.weighs_start or not all(map(_is_switch_or_constant, components)):
        return None
    groups = [group for one in components if one.chain.size == 2 for group in one.by_start()]
    copies = [group.count for group in groups]
    if not 0 < sum(copies) <= _MOST_SWITCHES_PER_COMPONENT * len(components):
        return None
    chains = [_with_short_state_last(group.chain) for group in groups]
    constant = np.zeros(3)
    for component in components:
        if component.chain.size == 1:
            constant += component.count * _values(component.chain)[:, 0]
    values = np.repeat([_values(chain) for chain in chains], copies, axis=0)
    bases, increments = _on_a_grid(constant, in_zero=values[:, :, 0].T, in_one=values[:, :, 1].T)
    return Switches(
        leaving=np.repeat([chain.rates.leaving for chain in chains], copies, axis=0),
        start_probabilities=np.exp(np.repeat([chain.log_start[1] for chain in chains], copies)),
        increments=increments,
        bases=bases,
    )


def _is_switch_or_constant(component: Component) -> bool:
    return component.chain.size <= 2 and component.chain.rates.is_irreducible


def _with_short_state_last(chain: ModulatingChain) -> ModulatingChain:
    rates = chain.rates
    if rates.leaving[0] > rates.leaving[1]:
        # On two states, turning the transitions round is the same as swapping the states.
        return chain.with_states(rates.reversed(), np.array([1, 0]))
    return chain


def _values(chain: ModulatingChain) -> Floats:
    return np.array([chain.inflow, chain.outflow, chain.log_harmonic])


def _on_a_grid(constant: Floats, in_zero: Floats, in_one: Floats) -> tuple[Floats, Floats]:
    """The `bases` and `increments`, from the switches' values in their two states.

    They are rounded to a grid on which every partial sum is exact, so that running totals neither
    drift nor go negative.
    """
    largest = abs(constant) + (abs(in_zero) + abs(in_one - in_zero)).sum(axis=1)
    grid = 4 * np.spacing(largest)[:, None]

    def rounded(values: Floats) -> Floats:
        on_grid: Floats = np.round(values / grid) * grid
        return on_grid

    bases = rounded(constant[:, None])[:, 0] + rounded(in_zero).sum(axis=1)
    return bases, np.ascontiguousarray(rounded(in_one) - rounded(in_zero))
