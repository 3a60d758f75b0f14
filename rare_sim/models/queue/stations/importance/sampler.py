"""The sampler of `is` for one row: its pilots, and then blocks of a run with excursions."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.queue.stations import blocks
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.importance import learning
from rare_sim.models.queue.stations.importance.causes import Causes
from rare_sim.models.queue.stations.importance.congestion import Congestion
from rare_sim.models.queue.stations.importance.proposal import first_mixture, tilts_of
from rare_sim.models.queue.stations.importance.regimes import Group, groups_of
from rare_sim.models.queue.stations.network import Fork, Visit, visits
from rare_sim.models.queue.stations.simulator.excursions import Plan
from rare_sim.models.queue.stations.simulator.mixture import TIME_BINS
from rare_sim.models.queue.stations.simulator.rules import Tables, without_idle_steps
from rare_sim.models.queue.stations.simulator.run import Program, Proposal, Run
from rare_sim.models.queue.stations.simulator.state import FORMS
from rare_sim.models.queue.system import TIMES
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.sampling.sampler import Estimator, Sampler
from rare_sim.sampling.streams import pilot_stream
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import log_tally

_MOST_TABLE_ENTRIES = 2**23
_RATIO_BINS = 96
_GAIN_BETWEEN_LOOKS = 0.7  # of the log ratio
_EXCURSION_SHARE = 4.0  # of the effort, against the plain run's
_EXCURSIONS_IN_BLOCK = 8
_BATCH_EVENTS = 2**20
_FIRST_PILOT = 2**17  # events
_LONGEST_PILOT = 2**22
_ALL_PILOTS = 2**24
_MOST_PILOTS = 12
_PILOT_BLOCKS = 2**12
_FEWEST_HITS = 4.0  # effective ones, to learn from
_AMPLE_HITS = 250.0
_AMPLE_PILOTS = 2
_STRONGER = 1.3


def sampler(tables: Tables, subject: Subject, has_shares: bool) -> Sampler:
    tuning = _Tuning(tables, subject, has_shares)
    program, excursion_cost = tuning.tuned()
    assert program.proposal
    plan = program.proposal.plan
    looks = tuning.looks(program)
    block_cost = tuning.plain_events(program) + excursion_cost * plan.start_chance * looks
    warm_ups = 4 * tuning.warm_up_events(program)

    def sample(stream: np.random.SeedSequence, count: int) -> list[Tally]:
        return [tuning.tally(program, program.run(stream, count))]

    estimator = Estimator(
        levels=[subject.key],
        batch_size=math.ceil(max(_BATCH_EVENTS, warm_ups) / block_cost),
        extras=blocks.share_columns(tables.network, [subject]) if has_shares else None,
    )
    return Sampler(estimator, sample)


@dataclass(frozen=True)
class _Tuning:
    tables: Tables
    subject: Subject
    has_shares: bool

    @cached_property
    def _causes(self) -> Causes:
        subject = self.subject
        network = self.tables.network.steady(subject.interval)
        return Causes(self.tables, network, subject.class_number, subject.measure, subject.level)

    @cached_property
    def _plain(self) -> Program:
        subject = self.subject
        program = blocks.plain_program(
            self.tables, subject.measure, [subject.level], is_tilted=True
        )
        return replace(program, rules=without_idle_steps(self.tables), has_shares=self.has_shares)

    @cached_property
    def _event_rate(self) -> float:
        network = self.tables.network
        rate = 0.0
        for one in network.classes:
            if route := network.queued_part(one.route):
                rate += one.arrivals.rate * (1 + sum(chance for _, chance in visits(route)))
        return rate

    @cached_property
    def _unreachable_stage(self) -> int:
        """The last that has queues, if the request joins them all at once and keeps its place."""
        network = self.tables.network
        route = network.queued_part(network.classes[self.subject.class_number].route)
        if not route:
            return 0
        last = route[-1]
        steps = itertools.chain(*last.branches) if isinstance(last, Fork) else [last]
        is_at_once = not isinstance(last, Fork) or all(len(one) == 1 for one in last.branches)
        keeps_place = all(isinstance(x, Visit) and self._keeps_place(x.station) for x in steps)
        return len(route) - (is_at_once and keeps_place)

    def _keeps_place(self, station: int) -> bool:
        return not Congestion(
            self.tables.network, self.subject.class_number, {station: 1}, 0
        ).overtaking

    @cached_property
    def _tag_weights(self) -> Floats:
        """By interval. A request belongs to the one in which it arrives."""
        day = self.tables.network.day
        if not day:
            return np.ones(1)
        weights = np.ones(len(day))
        if self.subject.measure != "tail":
            weights = day.rates[self.subject.class_number].copy()
        if self.subject.interval:
            weights *= np.arange(1, len(day) + 1) == self.subject.interval
        relative: Floats = weights / weights.max()
        return relative

    def tuned(self) -> tuple[Program, float]:
        """With the mean events of an excursion. Tilts grow stronger until a pilot has hits."""
        strength = 1.0
        groups = self._groups(strength)
        first = proposal = self._first_proposal(groups, strength)
        cost = self._causes.horizon * self._event_rate + 100
        capacity = self._plain.capacity
        effort = float(_FIRST_PILOT)
        ample = 0
        spent = 0
        for number in range(_MOST_PILOTS):
            program = replace(self._program(proposal, cost), capacity=capacity)
            most_events = self.warm_up_events(program) + max(effort, 30 * cost)
            pilot = program.run(pilot_stream(32, number), _PILOT_BLOCKS, most_events, is_pilot=True)
            capacity = pilot.capacity
            cost = pilot.excursion_cost or cost
            hits = learning.effective_hits(pilot)
            if hits >= _FEWEST_HITS or (hits and effort == _LONGEST_PILOT):
                proposal = _improved(proposal, first, groups, pilot)
            elif not hits and proposal is first and number:
                strength *= _STRONGER
                groups = self._groups(strength)
                first = proposal = self._first_proposal(groups, strength)
            ample += hits >= _AMPLE_HITS / 2
            spent += pilot.progress["events"]
            if ample >= _AMPLE_PILOTS or spent > _ALL_PILOTS:
                break
            effort = min(
                effort * float(np.clip(_AMPLE_HITS / max(hits, 1), 1, 2.5)), _LONGEST_PILOT
            )
        return replace(self._program(proposal, cost), capacity=capacity), cost

    def _groups(self, strength: float) -> list[Group]:
        rules = self.tables.rules
        regimes = len(rules.nodes) + int(rules.stations["copies"].sum())
        if regimes * FORMS * rules.sources > _MOST_TABLE_ENTRIES:
            raise OutOfReach("there are too many branches and copies for is")
        return groups_of(self._causes, strength)

    def _first_proposal(self, groups: list[Group], strength: float) -> Proposal:
        causes = self._causes
        subject = self.subject
        rarity = min(causes.log_rarity, 600.0)
        ceiling = strength * rarity + 3
        queues = [group.information_rate for group in groups if group.weight >= 0.25]
        spacing = _GAIN_BETWEEN_LOOKS / max([*queues, 3 / causes.horizon])
        spacing = max(spacing, min(causes.horizon / (5 * ceiling), 2 / causes.network.event_rate))
        network = self.tables.network
        of_class = network.classes[subject.class_number]
        is_inserted = of_class.is_poisson
        is_inserted |= subject.measure == "tail" or not network.queued_part(of_class.route)
        offers = 1 if is_inserted else spacing * self._arrival_rate
        plan = Plan(
            class_number=subject.class_number,
            is_inserted=is_inserted,
            unreachable_stage=self._unreachable_stage,
            horizon=causes.horizon,
            time_allowed=subject.level if subject.measure in TIMES else math.inf,
            early_spacing=spacing,
            late_spacing=causes.horizon / (2 * TIME_BINS),
            start_chance=1.0,
            start_weights=self._first_start_weights(),
            tag_weights=self._tag_weights,
            tags=np.full(_RATIO_BINS, 0.3 / offers),
            bin_width=max(1.5 * ceiling / _RATIO_BINS, 0.75),
            ceiling=ceiling,
            log_unit=-rarity,
        )
        tilts = tilts_of(groups, FORMS * self.tables.rules.sources)
        return Proposal(tilts, first_mixture(groups, rarity), plan)

    def _first_start_weights(self) -> Floats:
        """They fall with the time by which an interval comes before those that are asked about."""
        day = self.tables.network.day
        if not day or not self.subject.interval:
            return np.ones(len(self._tag_weights))
        before = (self.subject.interval - 1 - np.arange(len(day))) % len(day)
        reach = 4 * max(
            self._causes.horizon, float(blocks.mean_services(self.tables.network).max())
        )
        weights: Floats = np.exp(-(before - 1).clip(0) * day.length / reach).clip(1e-4)
        return weights

    @property
    def _arrival_rate(self) -> float:
        return self.tables.network.classes[self.subject.class_number].arrivals.rate

    def _program(self, proposal: Proposal, excursion_cost: float) -> Program:
        """Excursions get their share of the effort, and each block has several of them."""
        program = replace(self._plain, proposal=proposal)
        looks = self.looks(program)
        wanted = _EXCURSION_SHARE * self.plain_events(program) / excursion_cost
        chance = min(wanted / looks, 1.0)
        lengths = math.ceil(_EXCURSIONS_IN_BLOCK / (chance * looks))
        if program.block_length == math.inf:  # a day that does not repeat cannot be lengthened
            chance = min(chance * lengths, 1.0)
        return replace(
            program,
            block_length=program.block_length * lengths,
            proposal=proposal._replace(plan=proposal.plan._replace(start_chance=chance)),
        )

    def _block_time(self, program: Program) -> float:
        return blocks.block_time(self.tables.network, program)

    def looks(self, program: Program) -> float:
        """In a block, each counted with its weight as a start."""
        assert program.proposal
        plan = program.proposal.plan
        return self._block_time(program) / plan.early_spacing * float(plan.start_weights.mean())

    def plain_events(self, program: Program) -> float:
        assert program.proposal
        looks = 4 / program.proposal.plan.early_spacing
        return self._block_time(program) * (self._event_rate + looks)

    def warm_up_events(self, program: Program) -> float:
        if program.warm_up == math.inf:
            return 0.0
        return self.plain_events(program) * program.warm_up / program.block_length

    def tally(self, program: Program, run: Run) -> Tally:
        """Where some are turned away, the admitted ones of the plain run are the denominator."""
        assert program.proposal
        plan = program.proposal.plan
        network = self.tables.network
        subject = self.subject
        time = self._block_time(program)
        offers = time / plan.early_spacing if plan.is_inserted else time * self._arrival_rate
        offers *= float(plan.tag_weights.mean())
        logs = log_of(run.branching.outcomes[1:]) + plan.log_unit
        logs -= math.log(plan.start_chance * offers)
        lengths = None
        if network.turns_away and not program.question.counts_refused:
            admitted = subject.totals(run)[:, -1]
            lengths = admitted / (time * subject.arrival_rate(network))
        tally = log_tally(logs, int(run.progress["events"]), lengths)
        shares = run.counter.shares[subject.class_number, 0].ravel()
        return (
            replace(tally, marks=tuple((shares / shares.sum()).tolist())) if shares.any() else tally
        )


def _improved(proposal: Proposal, first: Proposal, groups: list[Group], pilot: Run) -> Proposal:
    is_memoryless = np.array([key in x.memoryless for x in groups for key in x.factors], bool)
    return Proposal(
        tilts=learning.better_tilts(proposal.tilts, is_memoryless, pilot),
        mixture=learning.better_mixture(proposal.mixture, first.mixture, pilot),
        plan=learning.better_plan(proposal.plan, pilot),
    )
