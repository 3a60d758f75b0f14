"""The sampler of `is` for one row, after the pilots that tune it."""

import math
from dataclasses import replace

from rare_sim.models.queue.stations import blocks
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.importance import learning
from rare_sim.models.queue.stations.importance.causes import Causes
from rare_sim.models.queue.stations.importance.first_guess import Guess, first_guess
from rare_sim.models.queue.stations.importance.tilted_run import TiltedRun
from rare_sim.models.queue.stations.simulator.rules import Tables, without_idle_steps
from rare_sim.models.queue.stations.simulator.run import Proposal, Run
from rare_sim.sampling.sampler import Estimator, Sampler
from rare_sim.sampling.streams import pilot_stream

_BATCH_EVENTS = 2**20
_WARM_UPS_IN_BATCH = 4
# The efforts of pilots, in events.
_FIRST_PILOT = 2**17
_LONGEST_PILOT = 2**22
_ALL_PILOTS = 2**24
_FASTEST_GROWTH = 2.5
_FEWEST_EXCURSIONS = 30
_MOST_PILOTS = 12
_PILOT_BLOCKS = 2**12
_FEWEST_HITS = 4.0  # effective ones, to learn from
_AMPLE_HITS = 250.0
_AMPLE_PILOTS = 2
_STRONGER = 1.3


def sampler(tables: Tables, subject: Subject, has_shares: bool) -> Sampler:
    run = tuned(tables, subject, has_shares)
    events = max(_BATCH_EVENTS, _WARM_UPS_IN_BATCH * run.warm_up_events)
    estimator = Estimator(
        levels=[subject.key],
        batch_size=math.ceil(events / run.block_events),
        extras=blocks.share_columns(tables.network, [subject]) if has_shares else None,
    )
    return Sampler(estimator, run.sample)


def tuned(tables: Tables, subject: Subject, has_shares: bool) -> TiltedRun:
    """Tilts grow stronger until a pilot has hits. Each pilot then learns from its own."""
    network = tables.network
    steady = network.steady(subject.interval)
    causes = Causes(tables, steady, subject.class_number, subject.measure, subject.level)
    plain = blocks.plain_program(tables, subject.measure, [subject.level], is_tilted=True)
    plain = replace(plain, rules=without_idle_steps(tables), has_shares=has_shares)
    strength = 1.0
    guess = first_guess(causes, subject, strength)
    likely_events = causes.horizon * network.queued_event_rate + 100
    run = TiltedRun(network, subject, plain, guess.proposal, likely_events)
    effort = float(_FIRST_PILOT)
    ample_pilots = 0
    spent = 0
    for number in range(_MOST_PILOTS):
        events = run.warm_up_events + max(effort, _FEWEST_EXCURSIONS * run.excursion_events)
        pilot = run.program.run(pilot_stream(32, number), _PILOT_BLOCKS, events, is_pilot=True)
        hits = learning.effective_hits(pilot)
        proposal = run.proposal
        if hits >= _FEWEST_HITS or (hits and effort == _LONGEST_PILOT):
            proposal = _improved(proposal, guess, pilot)
        elif not hits and proposal is guess.proposal and number:
            strength *= _STRONGER
            guess = first_guess(causes, subject, strength)
            proposal = guess.proposal
        plain = replace(plain, capacity=pilot.capacity)
        run = TiltedRun(network, subject, plain, proposal, pilot.excursion_cost or likely_events)
        ample_pilots += hits >= _AMPLE_HITS / 2
        spent += pilot.progress["events"]
        if ample_pilots >= _AMPLE_PILOTS or spent > _ALL_PILOTS:
            break
        growth = min(max(_AMPLE_HITS / max(hits, 1), 1), _FASTEST_GROWTH)
        effort = min(effort * growth, _LONGEST_PILOT)
    return run


def _improved(proposal: Proposal, guess: Guess, pilot: Run) -> Proposal:
    return Proposal(
        tilts=learning.better_tilts(proposal.tilts, guess.is_memoryless, pilot),
        mixture=learning.better_mixture(proposal.mixture, guess.proposal.mixture, pilot),
        plan=learning.better_plan(proposal.plan, pilot),
    )
