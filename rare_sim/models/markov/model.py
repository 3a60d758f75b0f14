"""The `markov` model as the runner sees it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from rare_sim.models.contract import Answer, OutOfReach, Sampler, Tilt
from rare_sim.models.markov import exact
from rare_sim.models.markov.chain import TARGET, Chain
from rare_sim.models.markov.entropy import Lesson, learn, tilted_paths
from rare_sim.models.markov.parameters import MarkovParameters
from rare_sim.models.markov.paths import Paths, plain_paths
from rare_sim.models.markov.routes import MOST_ROUTES, has_hidden_causes, routes
from rare_sim.models.markov.sampler import PathSampler
from rare_sim.models.markov.space import explore
from rare_sim.models.markov.splitting import split_paths
from rare_sim.sampling.tally import Tally

MOST_STATES = 2**22
_MOST_SECONDS = 300
_CHEAP_STATES = 2**18
_CHEAP_SECONDS = 3
_COMMON_HITS = 300  # in a pilot of some milliseconds
_EVEN_WEIGHTS = 0.1  # effective hits for each hit


class MarkovModel:
    load = math.nan

    def __init__(self, parameters: MarkovParameters) -> None:
        self._parameters, self._structure = parameters, parameters.structure()
        # What `auto` has prepared in order to choose is not prepared again.
        self._task = functools.lru_cache(maxsize=4)(self._new_task)

    def choose_method(self, measure: str, level: float) -> str:
        return self._task(measure, level).best_method()

    def prepare(
        self, measure: str, method: str, levels: Sequence[float]
    ) -> Iterator[list[Answer] | Sampler]:
        """The level is part of the model, so levels share nothing."""
        for level in levels:
            try:
                found = self._task(measure, level).by(method)
            except OutOfReach as reason:
                found = Answer(level, None, str(reason))
            yield [found] if isinstance(found, Answer) else found

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        raise OutOfReach("markov has no decay rate of its own; method cross_entropy learns a tilt")

    def _new_task(self, measure: str, level: float) -> "_Task":
        constants = np.array([*self._parameters.constants.values(), level], float)
        return _Task(
            Chain(self._structure, constants, self._parameters.horizon or 0.0), measure, level
        )


class _Task:
    """One measure at one level."""

    def __init__(self, chain: Chain, measure: str, level: float) -> None:
        self._chain, self._measure, self._level = chain, measure, level
        self._found: dict[str, Answer | PathSampler] = {}
        self._can_tilt = measure in ("overflow", "within")
        self._routes = routes(chain.structure)

    def best_method(self) -> str:
        try:
            self._found["exact"] = self._certain() or self._solved(_CHEAP_STATES, _CHEAP_SECONDS)
            return "exact"
        except OutOfReach as reason:
            if isinstance(reason, exact.NoAnswer):
                return "exact"
        if self._pilot("standard").hits >= _COMMON_HITS:
            return "standard"
        tilted = self._pilot("cross_entropy")
        if tilted.effective_hits > max(_EVEN_WEIGHTS * tilted.hits, _COMMON_HITS):
            return "cross_entropy"
        return "cross_entropy" if tilted.hits and not self._pilot("splitting").hits else "splitting"

    def by(self, method: str) -> Answer | PathSampler:
        if method not in self._found:
            self._found[method] = self._certain() or self._prepared(method)
        return self._found[method]

    def _pilot(self, method: str) -> Tally:
        try:
            sampler = self.by(method)
        except OutOfReach:
            return Tally()
        assert isinstance(sampler, PathSampler)
        return sampler.pilot

    def _certain(self) -> Answer | None:
        holds = self._chain.outlook(self._chain.start[:, None]).conditions[TARGET, 0]
        if math.isnan(holds):
            raise self._chain.fault(self._chain.start, (TARGET,))
        if not holds or self._measure == "stationary":
            return None
        return Answer(
            self._level, 0.0 if self._can_tilt else -math.inf, "the target holds at the start"
        )

    def _solved(self, most_states: int, seconds: float) -> Answer:
        space = explore(self._chain, self._measure, most_states)
        if space is None:
            raise OutOfReach(
                "the states are too many for exact, or unbounded; "
                "use method splitting, or bound the variables"
            )
        return Answer(self._level, *exact.solve(self._chain, space, self._measure, seconds))

    def _prepared(self, method: str) -> Answer | PathSampler:
        if method == "exact":
            return self._solved(MOST_STATES, _MOST_SECONDS)
        if method == "standard":
            return PathSampler([self._plain], self._level, "use method splitting")
        if method == "splitting":
            other = "cross_entropy" if self._can_tilt else "exact"
            advice = f"give a better score, or use method {other}"
            if self._chain.structure.score is not None:
                return PathSampler([split_paths(self._plain, None)], self._level, advice)
            return self._steered(split_paths, advice)
        if not self._can_tilt:
            raise OutOfReach("cross_entropy is for overflow and within; use method splitting")
        return self._steered(tilted_paths, "use method splitting")

    def _steered(self, steer: Callable[[Paths, Lesson | None], Paths], advice: str) -> PathSampler:
        steered = [steer(plain, lesson) for plain, lesson in self._lessons]
        if has_hidden_causes(self._chain.structure):
            flaw = "the target hides its causes, so the estimate may miss some"
            return PathSampler(steered, self._level, "write them in it, joined by or", flaw)
        if self._routes:
            return PathSampler(steered, self._level, advice)
        flaw = f"the target has over {MOST_ROUTES} alternatives, so the estimate may miss some"
        return PathSampler(steered, self._level, "give a score, and use method splitting", flaw)

    @functools.cached_property
    def _plain(self) -> Paths:
        return plain_paths(self._chain, self._measure)

    @functools.cached_property
    def _lessons(self) -> list[tuple[Paths, Lesson | None]]:
        """For each route, with its plain paths."""
        chains = (replace(self._chain, structure=route) for route in self._routes or ())
        each = [replace(self._plain, chain=chain) for chain in chains] or [self._plain]
        return [(plain, learn(plain)) for plain in each]
