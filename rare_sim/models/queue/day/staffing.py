"""The fewest servers in each interval, for a day with exponential times."""

import functools
import math
from collections.abc import Callable

import numpy as np

from rare_sim.laws.arrivals import Renewal
from rare_sim.laws.distributions import Gamma
from rare_sim.models.interface.contract import NoAnswer, Schedule
from rare_sim.models.queue import exact as steady_solver
from rare_sim.models.queue.day.day import Day
from rare_sim.models.queue.day.exact import Course
from rare_sim.models.queue.system import TIMES, System

_FLOOR = 1e-14  # of the target
_MOST_DAYS = 200  # for which a change is followed


def schedule(day: Day, measure: str, level: float, target: float, steady: list[int]) -> Schedule:
    """From the steady-state staff. Raises `NoAnswer` if no staff can meet the target.

    Each interval in turn gets the least staff that suits it, given the others. Then any interval
    that a later change has spoilt gets more, and at last every server that is not needed goes.
    """
    search = _Search(day.with_exponential_times(), measure, level, target, steady)
    search.settle(may_lower=True)
    while search.settle(may_lower=False):
        pass
    for number in range(len(day)):
        while search.try_removal(number):
            pass
    return Schedule(search.course.day.staff.tolist(), steady, day.is_exponential)


def least_whole(
    is_enough: Callable[[int], bool], start: int, lowest: int, highest: int
) -> int | None:
    """The least number that is enough, by widening steps from the start. None if none is."""
    low = lowest - 1  # which is not enough
    high = max(start, lowest)
    step = 1
    while not is_enough(high):
        if high >= highest:
            return None
        low = high
        high = min(high + step, highest)
        step *= 2
    while high - low > 1:
        middle = max(high - step, (low + high) // 2)
        if is_enough(middle):
            high = middle
            step *= 2
        else:
            low = middle
    return high


def ample(day: Day) -> int:
    """A staff beyond which more could not help."""
    busiest = float(day.offered.max())
    return int(busiest + 40 * math.sqrt(busiest) + 200)


class _Search:
    def __init__(
        self, day: Day, measure: str, level: float, target: float, staff: list[int]
    ) -> None:
        self._measure = measure
        self._level = level
        self._target = target
        self._floor = max(target * _FLOOR, 1e-295)
        # How many intervals before a change can feel it, since their customers still wait then.
        self._reach = math.ceil(level / day.length) if measure in TIMES else 1
        staff = np.maximum(staff, np.floor(day.offered) + 1).astype(int).tolist()
        self.course = Course(day.with_staff(staff), self._floor)

    def settle(self, may_lower: bool) -> bool:
        """One round of the day. Returns whether the staff has changed."""
        before = self.course.day.staff
        for number in range(len(before)):
            now = int(self.course.day.staff[number])
            if not may_lower:
                self.course.carry(number)
                if self._meets(self.course, number):
                    continue
            trial = functools.cache(functools.partial(self._trial, number))
            least = least_whole(
                lambda servers: self._meets(trial(servers), number),  # noqa: B023
                start=now,
                lowest=min(now, 1) if may_lower else now + 1,
                highest=max(ample(self.course.day), 2 * now),
            )
            if least is None:
                raise NoAnswer(f"no staff meets the target in interval {number + 1}")
            self.course = trial(least)
        day = self.course.day
        has_changed = not np.array_equal(before, day.staff)
        if has_changed and day.repeats:
            self.course = Course(self._stable(day, before), self._floor)
        return has_changed

    @staticmethod
    def _stable(day: Day, before: np.ndarray) -> Day:
        """A round may have let the queue grow, which the next day would have to pay for."""
        return day.with_staff(np.maximum(day.staff, before)) if day.overload() else day

    def _trial(self, number: int, servers: int) -> Course:
        staff = self.course.day.staff.copy()
        staff[number] = servers
        course = self.course.copy(self.course.day.with_staff(staff))
        course.carry(number)
        return course

    def _meets(self, course: Course, number: int) -> bool:
        return course.share(number, self._measure, self._level).value <= self._target

    def try_removal(self, number: int) -> bool:
        """Take one server from the interval, if every interval still meets the target then."""
        day = self.course.day
        staff = day.staff.copy()
        staff[number] -= 1
        if staff[number] < 0 or day.with_staff(staff).overload():
            return False
        course = self._trial(number, int(staff[number]))
        end = number + _MOST_DAYS * len(day) if day.repeats else len(day)
        for later in range(number + 1, end + 1):
            # A mean wait needs the law at the interval's end, which is there by now.
            if not self._meets(course, (later - 1) % len(day)):
                return False
            if later == end or (course.carry(later % len(day)) and later % len(day) != number):
                break
        earlier = range(number - min(self._reach, len(day)), number)
        checked = [
            later % len(day),
            *(one % len(day) for one in earlier if day.repeats or one >= 0),
        ]
        if not all(self._meets(course, one) for one in checked):
            return False
        self.course = course
        return True


def steady_staff(day: Day, measure: str, level: float, target: float) -> list[int]:
    """What each interval would need if it lasted for ever."""
    twin = day.with_exponential_times()

    def value(rate: float, servers: int) -> float:
        system = System(Renewal(Gamma(1, rate)), twin.service, servers, twin.places, twin.patience)
        if measure != "loss" and system.is_overloaded:
            return math.inf
        return math.exp(steady_solver.answers(system, measure, [level])[0].log_value or 0.0)

    @functools.cache
    def needed(count: float) -> int:
        offered = count * day.service.mean / day.length
        start = math.ceil(offered + math.sqrt(offered))
        rate = count / day.length
        found = least_whole(lambda servers: value(rate, servers) <= target, start, 1, ample(day))
        return start if found is None else found

    return [needed(count) if count else 0 for count in day.counts.tolist()]
