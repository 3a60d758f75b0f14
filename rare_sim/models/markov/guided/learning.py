"""Learn a `ChangeOfMeasure` from trials, whose goal rises from the origin to the target.

Short paths, as in a reliable system, need only the zones' factors. On long paths small errors add
up, so tilts are added, and all is fitted together.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rare_sim.models.markov.guided.change_of_measure import ChangeOfMeasure
from rare_sim.models.markov.guided.excursions import WIDTH, Excursions
from rare_sim.models.markov.guided.fitting import (
    GuidedTrial,
    matched_counts,
    natural_gradient_step,
    with_tilts,
)
from rare_sim.models.markov.guided.zones import Zones
from rare_sim.numerics.arrays import Floats
from rare_sim.sampling.cross_entropy import FEWEST_HITS, climb
from rare_sim.sampling.streams import pilot_stream

_PATHS = 2048
_MOST_RECORDED = 2**24
_TRIAL_EFFORT = 2**22
_MOST_STALLS = 4
_MOST_ROUNDS = 12  # at one goal; twice as many for long paths at the target
_LONG_PATH = 24  # events
_LONG_PATH_STEPS = 4  # between two looks at the lanes
_FRACTIONAL_DEPTH = 16  # the steps of a score that is not whole
_LOG_COMMON = -6  # a goal whose probability is above this is not yet rare
_LOG_RARE_STEP = -2
_LOOK_AHEAD_STATES = 8
# These three are effective hits for each path.
_EVEN = 0.4
_EVEN_ON_THE_WAY = 0.25
_EVEN_WITHOUT_TILTS = 0.8
# These three are changes in the log of the estimate, or of its lower bound.
_STEADY = 0.3
_HARM = 0.5
_LEAST_GAIN = 0.05
NEVER = 1e-80  # as a factor, which leaves only the floor
AT_TARGET = 1e300  # as a goal


class Learner:
    """It improves its `excursions`. `latest` is the last trial, which led to them.

    Goals and zones are measured in steps of the score from the origin, up to the target's `depth`.
    The goal is raised by `sampling.cross_entropy`.
    """

    latest: GuidedTrial

    def __init__(self, excursions: Excursions, deadlines: Floats, key: int) -> None:
        """`deadlines` are a sample of the excursions' own."""
        self._deadlines = deadlines
        self._streams = pilot_stream(8, key)
        self._first_score = excursions.first_score
        is_whole = self._first_score % 1 == 0
        self.depth = max(-int(self._first_score), 1) if is_whole else _FRACTIONAL_DEPTH
        self.excursions = replace(excursions, unit=-self._first_score / self.depth or 1.0)
        self.reached = 0  # the last goal that was fitted
        self._wanted_depth = 0.0
        self._rise = 1  # from there to the next goal
        self._effort_left = 0.0
        self._zones = Zones.up_to(0)
        self._advancing = np.zeros(excursions.change.transitions, bool)
        self._look_ahead(excursions.origin[:, None])
        self._set(floor=1.0, miss_factor=NEVER)

    def learn(self, depth: float, effort: float) -> None:
        """Raise the goal to `depth`, or the target. Long paths are fitted for about `effort`."""
        self._wanted_depth = min(depth, self.depth)
        self._effort_left = effort
        self._rise = self._usual_rise()
        if climb(self, _MOST_STALLS):
            return
        self._aim_at(self.depth)  # the floor alone may still find the target
        self._run(_PATHS)
        self.reached = self.depth
        if not self.latest.hits:
            variables = len(self.excursions.origin)
            self._set(ChangeOfMeasure.original(self._change.transitions, variables), floor=0.1)

    @property
    def has_arrived(self) -> bool:
        return self.reached >= self._wanted_depth

    def try_next_goal(self, stalls: int) -> GuidedTrial:
        goal = min(self.reached + self._rise, self.depth)
        self._aim_at(goal)
        if self._has_rare_steps():
            self._set(floor=max(self._change.floor, min(3 / goal, 1.0)))
        self._run(_PATHS // 2 * 2**stalls)
        self._look_ahead(self.latest.last_states[:, :_LOOK_AHEAD_STATES])
        return self.latest

    def advance(self) -> None:
        if not self._change.tilts:
            self._match_counts()
        self._set(miss_factor=NEVER)
        if self._is_long or self._change.tilts:
            self._fit_long_paths()
        elif self._aims_at_target:
            self._fit_short_paths()
        self.reached = self._zones.goal
        self._rise = self._usual_rise()

    def retreat(self) -> bool:
        floor = min(4 * self._change.floor, 2.0)
        self._match_counts()
        self._set(floor=floor, miss_factor=1.0)  # or paths to nowhere would not end
        has_nearer_goal = self._rise > 1
        self._rise = max(self._rise // 2, 1)
        return has_nearer_goal

    @property
    def _change(self) -> ChangeOfMeasure:
        return self.excursions.change

    @property
    def _is_long(self) -> bool:
        return self.excursions.steps > 1

    @property
    def _aims_at_target(self) -> bool:
        return self._zones.goal == self.depth

    def _has_rare_steps(self) -> bool:
        if not self.reached or self._is_long:
            return False
        return self.latest.log_mean() < _LOG_RARE_STEP * self.reached

    def _set(self, change: ChangeOfMeasure | None = None, **values: Any) -> None:
        change = (change or self._change)._replace(**values)
        self.excursions = replace(self.excursions, change=change)

    def _score(self, steps: Any) -> Any:
        """Just below the score after so many steps, so that rounding cannot hide the last."""
        return self._first_score + (steps - 1e-3) * self.excursions.unit

    def _usual_rise(self) -> int:
        """Until the goal is rare, the paths have little drift, and a far goal would take long."""
        is_common = self._is_long and self.latest.log_mean() > _LOG_COMMON
        growth = 0.3 if is_common else 0.6
        return max(round(self.reached * growth - 0.2), 1)

    def _look_ahead(self, states: Floats) -> None:
        """Most of the floor goes to transitions towards the target, so no way there is lost."""
        self._advancing |= self.excursions.advancing(states)
        towards = self._advancing / max(self._advancing.sum(), 1)
        self._set(floor_parts=3 * towards + 1 / len(towards))

    def _aim_at(self, goal: int) -> None:
        zones = Zones.up_to(goal)
        factors = zones.inherited(self._zones, self._change.zone_factors)
        self._zones = zones
        self._set(thresholds=self._score(zones.bounds), zone_factors=factors)

    def _run(self, paths: int) -> None:
        """Make `latest` a trial of at most so many paths to the present goal."""
        excursions = self.excursions
        zone_columns = 2 * self._change.zone_factors.size
        paths = min(paths, _MOST_RECORDED // zone_columns + 256)
        goal = AT_TARGET if self._aims_at_target else self._score(self._zones.goal)
        deadlines = np.resize(self._deadlines, paths) * self._zones.goal / self.depth
        run = excursions.start(self._streams.spawn(1)[0], deadlines, goal)
        effort = max(self._effort_left / 8, _TRIAL_EFFORT) / excursions.step_cost
        counters = run.advance(effort).memory.counters[0]
        started = counters["started"]
        run.progress["wanted"] = 0  # the rest of the effort finishes those
        memory = run.advance(4 * effort).memory
        records = memory.records[:started]
        self.latest = GuidedTrial(
            log_weights=np.fmax(memory.log_rewards[:started], -math.inf),  # NaN if unfinished
            transitions=records[:, :zone_columns].reshape(
                started, -1, 2 * self._change.transitions
            ),
            gradients=records[:, zone_columns:],
            events=float(counters["events"] / max(started - run.unfinished, 1)),
            last_states=memory.rows[: len(excursions.origin), :WIDTH],
        )
        self._effort_left -= run.progress["spent"] * excursions.step_cost

    def _match_counts(self) -> None:
        if self.latest.hits:
            matched = matched_counts(self._change, self.latest)
            steps = _LONG_PATH_STEPS if matched.path_length > _LONG_PATH else 1
            self.excursions = replace(self.excursions, change=matched.change, steps=steps)

    def _fit_short_paths(self) -> None:
        """At the target, go on until no further way to it turns up."""
        for number in range(_MOST_ROUNDS):
            before = self.latest.log_mean()
            self._run(_PATHS)
            self._match_counts()
            is_steady = abs(self.latest.log_mean() - before) < _STEADY
            if is_steady and self.latest.evenness > _EVEN:
                return
            if is_steady and number >= 3:  # the zones are not enough
                self._fit_long_paths()
                return

    def _fit_long_paths(self) -> None:
        """Step until the weights are even, or no longer improve. A step that harms is undone."""
        is_last = self._aims_at_target
        if not self._change.tilts:
            if self.latest.evenness > _EVEN_WITHOUT_TILTS and not is_last:
                return
            self._set(with_tilts(self._change, self.latest, self.excursions.origin))
            self._run(_PATHS)
        kept_trial = self.latest
        kept_excursions = self.excursions
        progress = _Progress(is_last)
        trust = 1.0
        for _ in range(2 * _MOST_ROUNDS if is_last else _MOST_ROUNDS):
            is_worse = self.latest.lower_bound < kept_trial.lower_bound - _HARM
            if is_worse or self.latest.hits < FEWEST_HITS:
                self.latest = kept_trial
                self.excursions = kept_excursions
                trust /= 4
            kept_trial = self.latest
            kept_excursions = self.excursions
            progress.add(self.latest)
            is_done = progress.is_enough() or self._effort_left <= 0
            if self.latest.hits < FEWEST_HITS or (is_done and is_last):
                return
            self._set(natural_gradient_step(self._change, self.latest, trust))
            if is_done:  # the trial at the next goal will test this step
                return
            self._run(_PATHS)
            trust = min(2 * trust, 1)


class _Progress:
    """The trials at one goal. The last goal, which is the target, asks for more."""

    def __init__(self, is_last: bool) -> None:
        self._is_last = is_last
        self._evenness = [0.0]
        self._lower_bounds: list[float] = []

    def add(self, trial: GuidedTrial) -> None:
        self._evenness.append(trial.evenness)
        self._lower_bounds.append(trial.lower_bound)

    def is_enough(self) -> bool:
        latest = self._evenness[-1]
        if not self._is_last:
            return latest > _EVEN_ON_THE_WAY or self._gain(trials=2) < _LEAST_GAIN
        if min(self._evenness[-2:]) > _EVEN:
            return True
        # A trial that has just met heavy weights shows what the next step should mend.
        has_relapsed = latest < 0.6 * max(self._evenness)
        return self._gain(trials=5) < _LEAST_GAIN and not has_relapsed

    def _gain(self, trials: int) -> float:
        """How far the last so many trials have raised the best lower bound."""
        earlier = max(self._lower_bounds[:-trials], default=-math.inf)
        return max(self._lower_bounds[-trials:]) - earlier
