"""One event in every lane, compiled for a model and for what is asked of it."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.markov.chain import Chain, rate_of, score_of
from rare_sim.models.markov.event import Event
from rare_sim.models.markov.expressions import Structure
from rare_sim.models.markov.vectors import Compiled, Value
from rare_sim.numerics.arrays import Floats
from rare_sim.sampling.streams import fields

RUNNING, HIT, ENDED, FAULTY = range(4)
FIELDS = (
    *("point", "clock"),  # a uniform and an exponential variate
    *("status", "events", "time", "reward", "score", "best"),
    *("ratio", "log_ratio"),  # two factors of the likelihood ratio
    *("root", "region", "birth", "weight"),  # see `kernel`
)
LAYOUT = fields(np.float64, *FIELDS)


class Mode(NamedTuple):
    """`stationary` and `mean_time` run regenerative cycles. A hit restarts `mean_time`.

    A path that `is_adapting` ends at the target or the goal, and counts its transitions.
    """

    measure: str
    is_tilted: bool = False
    is_scored: bool = False
    is_adapting: bool = False

    @property
    def is_cyclic(self) -> bool:
        return self.measure in ("stationary", "mean_time")


class Settings(NamedTuple):
    """The score is `own_share` × the model's + `slopes` · variables − `time_slope` × time."""

    regeneration: Floats  # the state in which cycles begin and end
    factors: Floats  # of the rates
    slopes: Floats
    own_share: float = 1.0
    time_slope: float = 0.0
    goal: float = math.inf

    def as_array(self, chain: Chain) -> Floats:
        return np.hstack([chain.constants, chain.start, chain.horizon, *self])


@functools.lru_cache(maxsize=64)
def step_code(structure: Structure, mode: Mode) -> Compiled:
    return _Step(structure, mode).compiled()


class _Step(Event):
    def __init__(self, structure: Structure, mode: Mode) -> None:
        super().__init__(structure, FIELDS)
        self._mode = mode
        variables, rules = len(structure.variables), len(structure.rules)
        self._start, (self._horizon,) = self._settings(variables), self._settings(1)
        self._regeneration, self._factors = self._settings(variables), self._settings(rules)
        self._slopes = self._settings(variables)
        self._own_share, self._time_slope, self._goal = self._settings(3)
        self._build()

    def _build(self) -> None:
        do, mode, status = self.do, self._mode, self._get("status")
        rates = [rate_of(self, rule, self._names) for rule in self._structure.rules]
        pairs = zip(rates, self._factors, strict=True)
        tilted = [do("*", *pair) for pair in pairs] if mode.is_tilted else rates
        total, tilted_total = do("+", *rates), do("+", *tilted)
        signs = [do(">=", rate, 0) for rate in rates]
        is_sound = do("and", *signs, do(">", total, 0), do("<", total, math.inf))
        picks = self._picks(tilted, tilted_total)
        after, is_whole = self._updated(picks)
        is_running, stay, is_in_time = do("==", status, RUNNING), do("/", 1, total), True
        if mode.measure == "within":
            stay = do("/", self._get("clock"), tilted_total)
            is_in_time = do("<", stay, do("-", self._horizon, self._get("time")))
        is_sound = do("and", is_sound, is_whole)
        moves = do("and", is_running, is_sound, is_in_time)
        state = {name: self.choose(moves, after[name], self._names[name]) for name in after}
        self._add("events", moves, 1)
        time = self._add("time", moves, stay) if mode.measure != "overflow" else 0
        if mode.is_tilted:
            self._weigh(moves, picks, stay, total, tilted_total)
        if mode.is_adapting:
            self._count(moves, picks, rates, stay)
        ending = self._judge(state, moves, stay, time)
        unmoved = self.choose(is_running, self.choose(is_sound, ENDED, FAULTY), status)
        self._set("status", self.choose(moves, ending, unmoved))
        for row, name in enumerate(self._structure.variables):
            self.store(self.rows, row, state[name])

    def _weigh(
        self, moves: Value, picks: Sequence[Value], stay: Value, total: Value, tilted: Value
    ) -> None:
        """Without a horizon only the jumps matter, and the holding times need no ratio."""
        ratio, factor = self._get("ratio"), 1
        for pick, own in zip(picks, self._factors, strict=True):
            factor = self.choose(pick, own, factor)
        if self._mode.measure == "within":
            self._add("log_ratio", moves, self.do("*", self.do("-", tilted, total), stay))
        else:
            factor = self.do("*", factor, self.do("/", total, tilted))
        self._set("ratio", self.choose(moves, self.do("/", ratio, factor), ratio))

    def _count(
        self, moves: Value, picks: Sequence[Value], rates: Sequence[Value], stay: Value
    ) -> None:
        """The first jump is left out: it may be forced, and then says nothing of its rarity."""
        if self._mode.measure != "within":
            moves = self.do("and", moves, self.do(">", self._get("events"), 1))
        amounts = [*picks, *(self.do("*", rate, stay) for rate in rates)]
        for row, amount in enumerate(amounts, len(self._structure.variables)):
            total = self.do("+", self.load(self.rows, row), self.choose(moves, amount, 0))
            self.store(self.rows, row, total)

    def _judge(self, state: dict[str, Value], moves: Value, stay: Value, time: Value) -> Value:
        """Pay the rewards, score the new state, and return its status. May restart `state`."""
        do, mode, structure = self.do, self._mode, self._structure
        hits, is_undefined = self.evaluate(structure.target, self._names | state)
        counts = self.evaluate(structure.counts, self._names | state)[0]
        ends = do("and", hits, do("not", counts), mode.measure != "stationary")
        if mode.is_cyclic and not mode.is_adapting:
            if mode.measure == "stationary":
                paid = "and", structure.target, structure.counts
                was_in = do("and", moves, self.evaluate(paid, self._names)[0])
                self._add("reward", was_in, do("*", stay, self._get("weight")))
            else:
                restarts = do("and", moves, hits, do("not", is_undefined))
                self._add("reward", do("and", restarts, counts), self._get("weight"))
                for name, first in zip(structure.variables, self._start, strict=True):
                    state[name] = self.choose(restarts, first, state[name])
            hits = ends = False
        hits = do("and", hits, counts)
        if mode.is_cyclic:
            pairs = zip(state.values(), self._regeneration, strict=True)
            ends = do("or", ends, do("and", *(do("==", *pair) for pair in pairs)))
        elif mode.measure == "overflow":
            stops, fault = self.evaluate(structure.stop, self._names | state)
            ends, is_undefined = do("or", ends, stops), do("or", is_undefined, fault)
        if mode.is_scored:
            own = do("*", self._own_share, score_of(self, structure, self._names | state))
            terms = (do("*", *pair) for pair in zip(state.values(), self._slopes, strict=True))
            score = do("-", do("+", own, *terms), do("*", self._time_slope, time))
            is_undefined = do("or", is_undefined, do("not", do("==", score, score)))
            self._set("score", score)
            if mode.is_adapting:
                goes_on = do("and", moves, do("not", ends))
                reached = self.choose(goes_on, score, -math.inf)
                self._set("best", do("max", self._get("best"), reached))
                hits = do("or", hits, do("and", goes_on, do(">=", score, self._goal)))
        status = self.choose(hits, HIT, self.choose(ends, ENDED, RUNNING))
        return self.choose(is_undefined, FAULTY, status)
