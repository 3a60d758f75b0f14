"""The method `standard`. One run serves every class, interval and level."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.queue.stations import blocks
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.network import Network
from rare_sim.models.queue.stations.simulator.rules import Tables
from rare_sim.models.queue.stations.simulator.run import Program, Run
from rare_sim.numerics.arrays import log_of
from rare_sim.sampling.sampler import Estimator, Sampler
from rare_sim.sampling.streams import pilot_stream
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import log_tally

_BATCH_EVENTS = 2**20
_BATCH_CELLS = 2**20
_FEWEST_IN_BATCH = 8
_PILOT_BLOCKS = 16
_FEWEST_BLOCK_EVENTS = 2**9


def sampler(tables: Tables, subjects: Sequence[Subject], has_shares: bool) -> Sampler:
    """A batch is one run, and a replication one of its blocks."""
    network = tables.network
    levels = sorted({subject.level for subject in subjects})
    program = replace(program_for(tables, subjects[0].measure, levels), has_shares=has_shares)

    def sample(stream: np.random.SeedSequence, count: int) -> list[Tally]:
        run = program.run(stream, count)
        return [tally(run, subject, levels.index(subject.level)) for subject in subjects]

    laws = (flow.visit.service for flows in network.flows for flow in flows)
    estimator = Estimator(
        levels=[subject.key for subject in subjects],
        batch_size=batch_size(network, program),
        has_light_tails=all(law.abscissa > 0 for law in laws),
        extras=blocks.share_columns(network, subjects) if has_shares else None,
    )
    return Sampler(estimator, sample)


def program_for(tables: Tables, measure: str, levels: Sequence[float]) -> Program:
    program = blocks.plain_program(tables, measure, levels)
    shortest = _FEWEST_BLOCK_EVENTS / tables.network.event_rate
    lengths = max(math.ceil(shortest / program.block_length), 1)
    return replace(program, block_length=lengths * program.block_length)


def batch_size(network: Network, program: Program) -> int:
    events = blocks.block_time(network, program) * network.event_rate
    cells = len(network.classes) * len(network.day or [0]) * (len(program.question.levels) + 1)
    return max(int(min(_BATCH_EVENTS / events, _BATCH_CELLS / cells)), _FEWEST_IN_BATCH)


def tally(run: Run, subject: Subject, place: int) -> Tally:
    """`place` is that of the subject's level among the run's."""
    totals = subject.totals(run)
    found = log_tally(log_of(totals[:, place]), int(run.progress["events"]), totals[:, -1])
    if not len(run.counter.ledgers) or not found.hits:
        return found
    shares = run.counter.shares[subject.class_number, place] / totals[:, place].sum()
    return replace(found, marks=tuple(shares.ravel().tolist()))


def pilot(tables: Tables, measure: str, level: float) -> Run | None:
    """One run tells the cost of every class and interval."""
    try:
        program = program_for(tables, measure, [level])
        count = max(batch_size(tables.network, program), _PILOT_BLOCKS)
        return program.run(pilot_stream(35), count)
    except OutOfReach:
        return None
