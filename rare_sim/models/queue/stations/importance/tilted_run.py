"""A run with excursions: how its effort is divided, and what its blocks estimate."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rare_sim.models.queue.stations import blocks
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.network import Network
from rare_sim.models.queue.stations.simulator.branching import Plan
from rare_sim.models.queue.stations.simulator.run import LOOK_EVENTS, Program, Proposal
from rare_sim.numerics.arrays import log_of
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import log_tally

_EXCURSION_SHARE = 4.0  # of the effort, against the plain run's
_EXCURSIONS_IN_BLOCK = 8


@dataclass(frozen=True)
class TiltedRun:
    """Effort is counted in events. `plain` has the shortest blocks that would do."""

    network: Network
    subject: Subject
    plain: Program
    proposal: Proposal
    excursion_events: float  # the mean, with its tags

    @cached_property
    def _plain_rate(self) -> float:
        """Events in a unit of time."""
        return self.network.queued_event_rate + LOOK_EVENTS / self.proposal.plan.early_spacing

    @cached_property
    def _start_rate(self) -> float:
        """Looks in a unit of time, each counted with its weight as a start."""
        plan = self.proposal.plan
        return float(plan.start_weights.mean()) / plan.early_spacing

    @cached_property
    def program(self) -> Program:
        """Excursions get their share of the effort, and each block has several of them."""
        wanted = _EXCURSION_SHARE * self._plain_rate / self.excursion_events
        chance = min(wanted / self._start_rate, 1.0)
        excursions = chance * self._start_rate * blocks.block_time(self.network, self.plain)
        lengths = math.ceil(_EXCURSIONS_IN_BLOCK / excursions)
        if self.plain.block_length == math.inf:  # a day that does not repeat cannot be lengthened
            chance = min(chance * lengths, 1.0)
        plan = self.proposal.plan._replace(start_chance=chance)
        return replace(
            self.plain,
            block_length=self.plain.block_length * lengths,
            proposal=self.proposal._replace(plan=plan),
        )

    @property
    def _plan(self) -> Plan:
        assert self.program.proposal
        return self.program.proposal.plan

    @property
    def block_events(self) -> float:
        excursion_rate = self._plan.start_chance * self._start_rate
        rate = self._plain_rate + excursion_rate * self.excursion_events
        return rate * blocks.block_time(self.network, self.program)

    @property
    def warm_up_events(self) -> float:
        return self._plain_rate * self.plain.warm_up if self.plain.warm_up < math.inf else 0.0

    def sample(self, stream: np.random.SeedSequence, count: int) -> list[Tally]:
        """Where some are turned away, the admitted ones of the plain run are the denominator."""
        run = self.program.run(stream, count)
        plan = self._plan
        subject = self.subject
        time = blocks.block_time(self.network, self.program)
        arrival_rate = self.network.classes[subject.class_number].arrivals.rate
        offer_rate = 1 / plan.early_spacing if plan.is_inserted else arrival_rate
        offers = time * offer_rate * float(plan.tag_weights.mean())
        logs = log_of(run.branching.outcomes[1:]) + plan.log_unit
        logs -= math.log(plan.start_chance * offers)
        admitted = None
        if self.network.turns_away and not self.plain.question.counts_refused:
            admitted = subject.totals(run)[:, -1] / (time * subject.arrival_rate(self.network))
        tally = log_tally(logs, int(run.progress["events"]), admitted)
        shares = run.counter.shares[subject.class_number, 0].ravel()
        if shares.any():
            tally = replace(tally, marks=tuple((shares / shares.sum()).tolist()))
        return [tally]
