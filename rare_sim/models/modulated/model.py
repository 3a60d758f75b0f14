"""The `fluid` and `mmpp` models as the runner sees them."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np

from rare_sim.models.contract import Answer, OutOfReach, Sampler, Tilt
from rare_sim.models.modulated import exact
from rare_sim.models.modulated.parameters import Parameters
from rare_sim.models.modulated.queue import Queue, build_queue

_CHEAP_STATES = 1000  # `exact` takes a second or two
_SHARED_SPAN = 200


class ModulatedModel:
    def __init__(self, parameters: Parameters) -> None:
        self.queue = build_queue(parameters)

    @property
    def load(self) -> float:
        return self.queue.load

    def choose_method(self, measure: str, level: float) -> str:
        states = exact.state_count(self.queue)
        return "exact" if states is not None and states <= _CHEAP_STATES else "is"

    def prepare(
        self, measure: str, method: str, levels: Sequence[float]
    ) -> Iterator[list[Answer] | Sampler]:
        if measure != "overflow":
            yield from self._stationary(measure, method, levels)
            return
        queue, start = self.queue, self.queue.start_level
        yield [
            Answer(level, 0.0, "starts at or above the level") for level in levels if level <= start
        ]
        levels = [level for level in levels if level > start]
        if not levels:
            return
        if obstacle := queue.obstacle:
            yield [Answer(level, -math.inf, f"cannot happen: {obstacle}") for level in levels]
        elif method == "exact":
            yield _answers(levels, exact.log_overflow(queue, levels))
        elif method == "asymptotic":
            yield _decay(queue, levels)
        elif method == "is":
            yield from _samplers(queue, levels, _decay_rate(queue), levels, queue.overload)
        else:
            yield from _samplers(queue, levels, 0.0, levels, "")

    def _stationary(
        self, measure: str, method: str, levels: Sequence[float]
    ) -> Iterator[list[Answer] | Sampler]:
        from rare_sim.models.modulated import stationary, steady

        queue = steady.settled(self.queue)
        if certain := steady.certainty(queue, measure):
            yield [Answer(level, *certain) for level in levels]
        elif method == "exact":
            yield _answers(levels, stationary.log_values(queue, measure, levels))
        elif method == "asymptotic" and queue.overload:
            limit = math.log1p(-1 / queue.load) if queue.load > 1 else -math.inf
            yield [
                Answer(level, limit, "1 - 1 / load: the limit for a large buffer")
                for level in levels
            ]
        elif method == "asymptotic":
            yield _decay(queue, levels)
        else:
            from rare_sim.models.modulated.cycles import CycleSampler

            theta, note = (_decay_rate(queue), queue.overload) if method == "is" else (0.0, "")
            if method == "is" and steady.has_dual(queue, measure):
                with _within_double_range():
                    dual, goals = steady.dual(queue, measure, theta, levels)
                yield from _samplers(dual, goals, theta, levels, note)
                return
            for level in levels:
                with _within_double_range():
                    sampler = CycleSampler(queue, measure, level, theta, note)
                yield sampler

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        from rare_sim.models.modulated.describe import describe_tilt

        with _within_double_range():
            return describe_tilt(self.queue, route)


def _decay_rate(queue: Queue) -> float:
    from rare_sim.models.modulated.bandwidth import decay_rate

    with _within_double_range():
        return 0.0 if queue.overload else decay_rate(queue)


def _decay(queue: Queue, levels: Sequence[float]) -> list[Answer]:
    note = queue.overload or "exp(-decay_rate * level): the decay alone, with no constant"
    theta = _decay_rate(queue)
    return [Answer(level, -theta * level, note) for level in levels]


def _answers(levels: Sequence[float], logs: Sequence[float]) -> list[Answer]:
    return list(map(Answer, levels, logs))


def _samplers(
    queue: Queue, goals: Sequence[float], theta: float, levels: Sequence[float], note: str
) -> Iterator[Sampler]:
    """Levels share paths, unless a far one would hold up a near one, or their tilts differ."""
    from rare_sim.models.modulated.simulate import OverflowSampler
    from rare_sim.models.modulated.tilt import tilt_queue

    while goals:
        with _within_double_range():
            is_eased = len(goals) > 1 and tilt_queue(queue, theta, goals[0]).theta < theta
            reach = (goals[0] - queue.start_level) * (2 if is_eased else _SHARED_SPAN)
            count = sum(goal - queue.start_level <= reach for goal in goals)
            sampler = OverflowSampler(queue, goals[:count], theta, levels[:count], note)
        yield sampler
        goals, levels = goals[count:], levels[count:]


@contextlib.contextmanager
def _within_double_range() -> Iterator[None]:
    """A tilt that overflows or turns into NaN must skip its rows, and leave the others."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except ArithmeticError:
        raise OutOfReach("the rates are too far apart to find the tilt; use method exact") from None
