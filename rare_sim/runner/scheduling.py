"""`size` for a day: the servers that each interval needs to meet every target."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rare_sim.errors import SpecError
from rare_sim.experiment import Variant
from rare_sim.models.interface.contract import NoAnswer, OutOfReach, Schedule
from rare_sim.results.rows import Row
from rare_sim.results.sizes import ScheduleResult, Target
from rare_sim.runner.evaluation import Evaluator, OutOfBudget, Parameter, about, preferred_methods

STAFF = "parameters.servers"
_STRIDE = 3  # between intervals that lose a server at once, so that each hardly feels the others
_CLEAR = 2.0  # standard errors from the target
_LONGEST_TURN = 0.15  # of the budget
_MOST_RAISES = 12


def find_schedule(
    evaluator: Evaluator, variant: Variant, targets: Sequence[Target], staff: Parameter
) -> ScheduleResult:
    blank = ScheduleResult(
        name=evaluator.name,
        case=variant.case,
        point=variant.point,
        measure=targets[0].subject.measure,
        level=targets[0].subject.level,
        target=targets[0].bound,
        varied=staff.path,
        value=None,
        status="ok",
        note="",
        seed=variant.seed,
        arrivals=variant.parameters.profile["arrivals"],
        targets=targets,
    )
    assert variant.family.schedule
    model = variant.build()
    schedules = []
    for target in targets:
        if target.is_least:
            raise SpecError(f"--target {target.text}: more servers only lower it; write <=")
        subject = target.subject
        try:
            found = variant.family.schedule(
                model, subject.measure, subject.level or 0, target.bound
            )
        except OutOfReach as reason:
            status = "unreachable" if isinstance(reason, NoAnswer) else "skipped"
            note = f"{target.text}: {reason}" if len(targets) > 1 else str(reason)
            return replace(blank, status=status, note=note)
        schedules.append(found)
    return _Search(evaluator, variant, blank, staff).result(schedules)


class _Search:
    """Unless the first schedule is known to be the least, the spec's own methods correct it."""

    def __init__(
        self, evaluator: Evaluator, variant: Variant, blank: ScheduleResult, staff: Parameter
    ) -> None:
        self._evaluator = evaluator
        self._variant = replace(
            variant, methods=(preferred_methods(variant)[0],), common_streams=True
        )
        self._blank = blank
        self._staff = staff
        self._servers: list[int] = []
        self._rows: Sequence[Row] = ()

    def result(self, schedules: Sequence[Schedule]) -> ScheduleResult:
        """Start from the most servers that any target's own schedule has in each interval."""
        status = "ok"
        note = ""
        may_solve = self._variant.methods[0] in ("auto", "exact")
        is_exact = may_solve and all(one.is_exact for one in schedules)
        if is_exact:
            self._variant = replace(self._variant, methods=("exact",))
        steady = np.max([one.steady for one in schedules], axis=0).tolist()
        steady_rows = self._evaluate(steady)
        self._servers = np.max([one.servers for one in schedules], axis=0).tolist()
        self._rows = self._evaluate(self._servers)
        try:
            if not is_exact or len(schedules) > 1:
                self._raise_staff()
                self._lower_staff()
        except OutOfBudget:
            status = "budget"
            note = "time ran out, so some servers may not be needed; raise max_seconds"
        if failing := self._failing(self._rows):
            note = f"interval {failing[0] + 1} does not meet the target"
            status = "unreachable" if status == "ok" else status
            note += (
                "; raise max_seconds" if status == "budget" else ", and more servers did not help"
            )
        elif status == "ok":
            status, note = self._verdict()
        return replace(
            self._blank,
            value=None if status == "unreachable" else self._servers,
            status=status,
            note=note,
            rows=self._rows,
            steady_value=steady,
            steady_rows=steady_rows,
        )

    def _raise_staff(self) -> None:
        steps = np.zeros(len(self._servers), int)
        for _ in range(_MOST_RAISES):
            failing = self._failing(self._rows)
            if not failing:
                return
            self._check_time()
            steps[failing] += 1
            servers = np.array(self._servers)
            servers[failing] += np.maximum(2 ** steps[failing] // 4, 1)
            self._rows = self._evaluate(servers.tolist())
            self._servers = servers.tolist()

    def _lower_staff(self) -> None:
        """An interval whose removal has once failed keeps its servers, since others only lose."""
        open_numbers = {number for number, servers in enumerate(self._servers) if servers}
        phase = 0
        while open_numbers:
            trying = {number for number in open_numbers if number % _STRIDE == phase % _STRIDE}
            phase += 1
            while trying:
                self._check_time()
                servers = [count - (number in trying) for number, count in enumerate(self._servers)]
                rows = self._evaluate(servers)
                failing = self._failing(rows)
                if not failing:
                    self._servers = servers
                    self._rows = rows
                    open_numbers -= {number for number in trying if not servers[number]}
                    break
                needed = {self._nearest(trying, number) for number in failing}
                trying -= needed
                open_numbers -= needed

    def _nearest(self, numbers: set[int], failing: int) -> int:
        count = len(self._servers)
        return min(numbers, key=lambda one: min((one - failing) % count, (failing - one) % count))

    def _failing(self, rows: Sequence[Row]) -> list[int]:
        """The numbers of the intervals, from 0. Without rows, the staff is no valid one."""
        if not rows:
            return list(range(len(self._servers)))
        return [number for number, row in enumerate(rows[:-1]) if self._over_target(row) > 1]

    def _verdict(self) -> tuple[str, str]:
        """The status and the note of a schedule that seems to meet the target."""
        close = []
        for number, row in enumerate(self._rows[:-1], 1):
            ratio = self._over_target(row)
            is_far_below = row.estimate is not None and ratio < 0.1
            if row.status not in ("ok", "budget") and row.kind != "replay" and not is_far_below:
                return "unreliable", f"interval {number}: {row.note}"
            if ratio * (1 + _CLEAR * (row.relative_error or 0)) > 1:
                close.append(str(number))
        if not close:
            return "ok", ""
        return "ok", f"within the simulation's error of the target: interval {', '.join(close)}"

    def _over_target(self, row: Row) -> float:
        """The row's measure over its target. One that was skipped counts as failing."""
        if row.status == "skipped":
            return math.inf
        return (row.estimate or 0) / self._blank.target_of(row).bound

    def _check_time(self) -> None:
        if self._evaluator.seconds_left < 0:
            raise OutOfBudget

    def _evaluate(self, servers: list[int]) -> Sequence[Row]:
        """For each interval and then the day, the row that comes nearest to failing its target."""
        varied = self._staff.with_value(self._variant, servers)
        if varied is None:
            return ()
        subjects = dict.fromkeys(target.subject for target in self._blank.targets)
        seconds = self._evaluator.allowed_seconds
        if varied.methods != ("exact",):
            seconds *= _LONGEST_TURN / len(subjects)
        activity = f"trying a schedule of {sum(servers):,} in all"
        tables = [self._evaluator.rows([about(varied, x)], activity, seconds) for x in subjects]
        by_interval: dict[int | None, list[Row]] = {}
        for row in itertools.chain(*tables):
            by_interval.setdefault(row.part.interval if row.part else None, []).append(row)
        return [max(rows, key=self._over_target) for rows in by_interval.values()]
