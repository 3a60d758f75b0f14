"""The mixture for a row: from the causes to candidate proposals, and through the pilot."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rare_sim.laws.arrivals import Renewal
from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.queue.guided.arrivals import Hastening
from rare_sim.models.queue.guided.causes import causes_of
from rare_sim.models.queue.guided.correction import corrected
from rare_sim.models.queue.guided.factors import Tilting, tilting
from rare_sim.models.queue.guided.learning import Learner, needed_batches, thinned
from rare_sim.models.queue.guided.mixture import Mixture
from rare_sim.models.queue.guided.proposal import tables_of
from rare_sim.models.queue.guided.question import Question
from rare_sim.models.queue.guided.slabs import shares, slabs_for
from rare_sim.models.queue.guided.station import Station
from rare_sim.models.queue.guided.tail import Tail
from rare_sim.models.queue.guided.window import Cause
from rare_sim.models.queue.system import System
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.sharing import shared_map

_MOST_JOBS = 2**22  # in a path
_CANDIDATES = 128
_KEPT = 48
_TEMPERATURE = 3  # of the causes' costs
_PART_STEPS = 3  # into which the size of a last, shorter job is rounded
# A correction is tried if the weights are uneven, and an error of 1% would take many batches.
_UNEVEN_VARIANCE = 30
_MANY_BATCHES = 100
_CORRECTING_BATCHES = 12
_CORRECTED_SHARE = 0.75  # of the next pilot's first paths


class _Chosen(NamedTuple):
    mixture: Mixture
    tiltings: list[Tilting]
    relative_variance: float  # of one path


def fitted_mixture(system: System, question: Question) -> Mixture:
    assert isinstance(system.arrivals, Renewal)
    station = Station(Tail(system.service), Hastening(system.arrivals.gap), system.servers)
    causes = causes_of(station, question)
    if not causes:
        raise OutOfReach("the level is too far out for guided")
    slabs = slabs_for(station, causes, float(question.waits[0]))
    candidates, prior = _candidates(station, causes)
    tiltings = shared_map(functools.partial(tilting, station, slabs), candidates)
    if max((one.factors * slabs.jobs).sum() for one in tiltings) > _MOST_JOBS:
        raise OutOfReach("a long wait builds up over too many customers for guided")
    learner = Learner()

    def chosen_among(tiltings: list[Tilting], prior: Floats) -> _Chosen:
        tables = tables_of(station, slabs, tiltings, prior)
        pilot = Mixture(question, system.servers, tables, prior, slabs.pooling_error)
        pilot = learner.learned(pilot)
        indices, probabilities = thinned(pilot.probabilities, _KEPT)
        kept = [tiltings[index] for index in indices]
        tables = tables_of(station, slabs, kept, probabilities)
        mixture = replace(pilot, tables=tables, probabilities=probabilities)
        mixture, relative_variance = learner.with_own_roulette(mixture)
        return _Chosen(mixture, kept, relative_variance)

    first = chosen_among(tiltings, prior)
    if not _is_worth_correcting(first):
        return first.mixture
    # The first proposals compete again, since a correction can also do harm.
    others = corrected(first.mixture, first.tiltings, learner.streams(_CORRECTING_BATCHES))
    prior = np.outer([1 - _CORRECTED_SHARE, _CORRECTED_SHARE], first.mixture.probabilities).ravel()
    return chosen_among([*first.tiltings, *others], prior).mixture


def _is_worth_correcting(chosen: _Chosen) -> bool:
    batches = needed_batches(chosen.mixture, chosen.relative_variance)
    return chosen.relative_variance > _UNEVEN_VARIANCE and batches > _MANY_BATCHES


def _candidates(station: Station, causes: Sequence[Cause]) -> tuple[list[Cause], Floats]:
    """With their probabilities in the pilot. The costs are rough, so those are made more even."""
    causes = sorted(causes, key=functools.partial(_kind_and_rise, station))
    picked, prior = thinned(shares(causes, temperature=_TEMPERATURE), _CANDIDATES)
    return [causes[index] for index in picked], prior


def _kind_and_rise(station: Station, cause: Cause) -> tuple[int, int, float]:
    """Thinning takes causes at even steps, so in this order no kind is left out over many rises."""
    most = min(station.servers * cause.wait, cause.window)
    part = min(cause.part_size / most, 1) if most else 0
    return cause.full, round(_PART_STEPS * part), cause.rise
