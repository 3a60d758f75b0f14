"""Decide what follows from each outcome: a finished row, more batches, or another method."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from rare_sim.errors import ModelFault
from rare_sim.results.rows import Row
from rare_sim.runner.dispatcher import Dispatcher
from rare_sim.runner.findings import Findings
from rare_sim.runner.jobs import INTERRUPTED, Attempts, Group, GroupKey, Job
from rare_sim.runner.simulation import Simulation
from rare_sim.runner.tasks import (
    NO_REPLY,
    Outcome,
    Question,
    Reply,
    Sample,
    Task,
    Work,
    opening_task,
    resuming_task,
)

_ADVICE_SECONDS = 2.0  # beyond the budget, at most


class Supervisor:
    """Follows each group of rows from its preparation to its final record.

    When a simulation has rows that are not ok, a worker is asked which other method could serve.
    Under `auto` that method takes over. Otherwise the rows' notes name it as advice.
    """

    def __init__(
        self, dispatcher: Dispatcher, findings: Findings, warn: Callable[[str], None]
    ) -> None:
        self._dispatcher = dispatcher
        self._findings = findings
        self._warn = warn
        self._awaiting_reply: dict[GroupKey, Simulation] = {}

    def accept(self, task: Work, outcome: Outcome) -> None:
        if isinstance(task, Question):
            self._act_on_reply(task, outcome if isinstance(outcome, Reply) else NO_REPLY)
            return
        assert not isinstance(outcome, Reply)
        if task.batches:
            self._add_batches(task, outcome)
        else:
            self._begin(task, outcome)
        simulation = self._dispatcher.simulations.get(task.key)
        if simulation and task.key not in self._awaiting_reply:
            self._judge(simulation)

    def record_unsettled(self) -> None:
        """Record the simulations that a stopped run leaves, so that it can be resumed."""
        for simulation in (self._dispatcher.simulations | self._awaiting_reply).values():
            self._findings.record(replace(simulation.judged(), is_final=False))

    def _add_batches(self, task: Task, outcome: Group | Sample) -> None:
        simulation = self._dispatcher.simulations[task.key]
        if isinstance(outcome, Sample):
            workers = 1 + len(self._dispatcher.running_for(task.key))
            simulation.add(task.first, outcome, workers)
        else:
            simulation.error = RuntimeError(outcome.rows[0].note.removeprefix("failed: "))

    def _begin(self, task: Task, outcome: Group | Sample) -> None:
        """Take up a group that was just prepared. The levels that it left out form the next."""
        saved = self._findings.groups.get(task.key)
        if saved and not saved.batch_size:
            saved = None  # no sampler has drawn for it
        if saved and not _can_resume(saved, outcome):
            self._start_again(task.job, saved)
            return
        if isinstance(outcome, Group):
            self._open(task.job, task.levels[len(outcome.rows) :])
            self._findings.record(outcome)
        else:
            self._open(task.job, task.levels[len(outcome.estimator.levels) :])
            self._dispatcher.start(Simulation(task, outcome, saved))

    def _open(self, job: Job, levels: Sequence[float]) -> None:
        if levels:
            self._dispatcher.put_first(opening_task(job, levels))

    def _start_again(self, job: Job, saved: Group) -> None:
        """Begin anew the unfinished rows of a saved group whose sampler has changed since."""
        del self._findings.groups[saved.key]
        self._keep(saved, [row for row in saved.rows if row.status != "interrupted"])
        self._open(job, [row.key for row in saved.rows if row.status == "interrupted"])
        self._warn(
            f"the sampler of {saved.rows[0].method} for {job.measure} has changed since the "
            "journal was written, so its unfinished rows start again"
        )

    def _keep(self, group: Group, rows: Sequence[Row]) -> None:
        """Record some rows of a group as final."""
        if rows:
            self._findings.record(replace(group, rows=rows, tallies=(), is_final=True))

    def _judge(self, simulation: Simulation) -> None:
        """Record a simulation that has ended, or ask what else could serve its doubtful rows."""
        if simulation.has_ended:
            self._dispatcher.stop(simulation)
        elif not simulation.is_waiting:
            return
        group = simulation.judged()
        takes_over = _may_be_replaced(simulation, group)
        doubtful = [row.key for row in group.rows if row.status != "ok"]
        if not doubtful or (group.has_failed and not takes_over):
            self._findings.record(group)
            return
        seconds = simulation.seconds_left
        question = Question(
            job=simulation.job,
            levels=(group.key.first_level, doubtful[-1]),
            method=simulation.method,
            tried=[*simulation.attempts.methods, simulation.method],
            has_run=not simulation.estimator.flaw,
            takes_over=takes_over,
            seconds=seconds if takes_over else max(seconds, _ADVICE_SECONDS),
        )
        self._awaiting_reply[group.key] = simulation
        self._dispatcher.put_first(question)

    def _act_on_reply(self, question: Question, reply: Reply) -> None:
        simulation = self._awaiting_reply.pop(question.key)
        if not question.takes_over:
            self._findings.record(simulation.judged(advice=reply.method))
            return
        simulation.spend(reply.seconds)
        interrupted = simulation.attempts.interrupted
        method = reply.method or interrupted
        if not method or simulation.seconds_left <= 0:
            simulation.end_trial()
            self._judge(simulation)
            return
        self._dispatcher.stop(simulation)
        if not interrupted and simulation.is_waiting:
            interrupted = simulation.method
        self._hand_over(simulation, method, Attempts(question.tried, interrupted))

    def _hand_over(self, simulation: Simulation, method: str, attempts: Attempts) -> None:
        """Start each row that is not ok again by `method`, with draws of its own."""
        job = simulation.job
        group = simulation.judged()
        kept = [row for row in group.rows if row.status == "ok"]
        self._keep(group, kept)
        kept_levels = {row.key for row in kept}
        for row in simulation.judged(is_final=True).rows:
            if row.key in kept_levels:
                continue
            blank = job.blank(row.key, method, **INTERRUPTED)
            begun = job.group([blank], is_final=False, attempts=attempts)
            self._findings.record(begun)
            self._findings.keep_fallback(begun.key, row)
            task = resuming_task(job, begun)._replace(seconds=simulation.seconds_left)
            self._dispatcher.put_first(task)


def _may_be_replaced(simulation: Simulation, group: Group) -> bool:
    """Whether `auto` should try another method, which helps neither a wrong model nor a budget."""
    if not simulation.is_on_trial or simulation.seconds_left <= 0:
        return False
    if isinstance(simulation.error, ModelFault):
        return False
    return any(row.status not in ("ok", "budget") for row in group.rows)


def _can_resume(saved: Group, outcome: Group | Sample) -> bool:
    """Whether the sampler that drew a saved group is the one that was just prepared."""
    if isinstance(outcome, Group):
        return outcome.has_failed and outcome.levels == saved.levels
    estimator = outcome.estimator
    return tuple(estimator.levels) == saved.levels and estimator.revision == saved.revision
