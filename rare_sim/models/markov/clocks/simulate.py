"""The simulators of a model with clocks, each as a run of the splitting engine."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.markov import cross_entropy as learning
from rare_sim.models.markov.clocks import importance
from rare_sim.models.markov.clocks.distances import distances
from rare_sim.models.markov.clocks.forcing.learning import learned_forcing
from rare_sim.models.markov.clocks.frames import framed_simulator
from rare_sim.models.markov.clocks.process import ClockProcess
from rare_sim.models.markov.clocks.system import OF_ONE_PATH, System
from rare_sim.sampling.splitting.calibration import calibrate
from rare_sim.sampling.splitting.engine import Splitting

_TRIAL_PATIENCE = 2**20  # events
_CHEAP = 10_000  # a cost at which a fitted importance function would not repay its pilots


class Design(NamedTuple):
    """How a method runs the model, and why no sample of it can be trusted, if so."""

    splitting: Splitting[Any]
    is_weighted: bool = True
    flaw: str = ""
    remedy: str = ""
    forces_rare_steps: bool = False


def standard(system: System) -> Design:
    is_weighted = system.measure not in OF_ONE_PATH
    return Design(Splitting(ClockProcess(framed_simulator(system))), is_weighted)


def guided(system: System) -> Design:
    return Design(learned_forcing(system), forces_rare_steps=True)


def cross_entropy(system: System) -> Design:
    if system.measure not in OF_ONE_PATH:
        raise OutOfReach("cross_entropy is for overflow, within, not_within and at_horizon")
    if system.varies_with_time:
        raise OutOfReach(
            "one factor on a rate cannot suit all times, so cross_entropy needs constant rates"
        )
    plain = importance.own(system).process(system)
    plain = replace(plain, factors=np.ones(len(system.groups)), may_split=False)
    iterate = learning.adapt(plain, _TRIAL_PATIENCE)
    if iterate is None:
        raise OutOfReach("tilted paths do not end")
    tilted = ClockProcess(framed_simulator(system), factors=iterate.factors)
    return Design(Splitting(tilted), flaw=_unlike_causes(system))


def splitting(system: System) -> Design:
    """Under the best importance function that the model has."""
    remedy = "give a better score"
    if tabled := importance.tabled(system):
        return Design(calibrate(tabled.process(system)).splitting, remedy=remedy)
    best = calibrate(importance.own(system).process(system))
    has_score = system.structure.score is not None
    if best.cost > _CHEAP and not has_score and (linear := importance.linear(system)):
        best = min(best, calibrate(linear.process(system)), key=lambda found: found.cost)
    return Design(best.splitting, flaw="" if has_score else _unlike_causes(system), remedy=remedy)


def _unlike_causes(system: System) -> str:
    if system.measure == "not_within" or not system.kept(distances).has_unlike_causes:
        return ""
    return "the target has unlike causes, so the estimate may miss some"
