"""Run every job of an experiment.

The loop here joins three parts. The `Dispatcher` sends tasks to workers, the `Supervisor` decides
what follows from each outcome, and the `Findings` hold the rows and write them to the journal.
"""

import contextlib
import secrets
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from rare_sim.experiment import Experiment
from rare_sim.results.rows import Profile, Result
from rare_sim.runner.dispatcher import Dispatcher
from rare_sim.runner.executors import Executor, limit_blas, local_executor
from rare_sim.runner.findings import Findings
from rare_sim.runner.jobs import list_jobs
from rare_sim.runner.preparing import forget_run
from rare_sim.runner.provenance import versions
from rare_sim.runner.supervisor import Supervisor
from rare_sim.runner.tasks import Task, opening_task, resuming_task

if TYPE_CHECKING:
    from rare_sim.runner.journal import Journal

_SECONDS_BETWEEN_REPORTS = 0.5
_MOST_LEVELS_IN_TASK = 4096


def run_experiment(
    experiment: Experiment,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: Callable[[float, str], None] = lambda *_: None,
) -> Result:
    study = Study(experiment)
    study.run(threads, executor, progress)
    return study.result()


class Study:
    """One run of an experiment, which goes on from whatever its journal holds."""

    def __init__(
        self,
        experiment: Experiment,
        journal: "Journal | None" = None,
        warn: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._experiment = experiment
        self._warn = warn
        self._run_id = secrets.token_hex(8)
        self._jobs = list_jobs(experiment, self._run_id)
        self._findings = Findings(self._jobs, experiment.resolved, journal)

    def run(
        self,
        threads: int | None,
        executor: Executor | None = None,
        progress: Callable[[float, str], None] = lambda *_: None,
    ) -> None:
        """`progress` is told the fraction of the work that is done, and what is being prepared."""
        tasks = self._first_tasks()
        with contextlib.ExitStack() as stack:
            stack.callback(forget_run, self._run_id)
            stack.enter_context(limit_blas())
            if executor is None:
                executor = local_executor(threads, len(tasks))
                stack.callback(executor.close)
            dispatcher = Dispatcher(executor, tasks)
            supervisor = Supervisor(dispatcher, self._findings, self._warn_by_name)
            # However the work ends, what is known is saved first, and then the workers stop.
            stack.callback(dispatcher.cancel_all)
            stack.callback(self._findings.save)
            stack.callback(supervisor.record_unsettled)
            self._work(dispatcher, supervisor, progress)
        self._findings.finish()

    def result(self) -> Result:
        """Whatever is known, also after `run` has raised."""
        experiment = self._experiment
        rows = self._findings.rows()
        is_interrupted = any(row.status == "interrupted" for row in rows)
        meanings = {
            measure: variant.family.meanings.get(measure, "")
            for variant in experiment.variants
            for measure in variant.measures
        }
        return Result(
            name=experiment.name,
            description=experiment.description,
            seed=experiment.seed,
            rows=rows,
            spec=experiment.resolved,
            versions=versions(),
            published_source=experiment.published_source,
            meanings=meanings,
            profiles=[
                Profile(x.case, x.point, x.parameters.profile)
                for x in experiment.variants
                if x.parameters.profile
            ],
            is_complete=not self._findings.has_failed and not is_interrupted,
        )

    def _first_tasks(self) -> list[Task]:
        """Tasks for the journal's unfinished groups, and then for the levels that it lacks."""
        saved = self._findings.groups.values()
        tasks = [resuming_task(self._jobs[one.job], one) for one in saved if not one.is_final]
        known = {(group.job, level) for group in saved for level in group.levels}
        for job in self._jobs:
            lacking = sorted(level for level in job.levels if (job.number, level) not in known)
            for first in range(0, len(lacking), _MOST_LEVELS_IN_TASK):
                tasks.append(opening_task(job, lacking[first : first + _MOST_LEVELS_IN_TASK]))
        return tasks

    def _work(
        self, dispatcher: Dispatcher, supervisor: Supervisor, progress: Callable[[float, str], None]
    ) -> None:
        levels = sum(len(job.levels) for job in self._jobs)
        reported_at = time.monotonic()
        while dispatcher.has_work:
            dispatcher.hand_out()
            self._findings.save()  # while the workers are busy
            for task, outcome in dispatcher.outcomes():
                supervisor.accept(task, outcome)
            if time.monotonic() > reported_at + _SECONDS_BETWEEN_REPORTS:
                reported_at = time.monotonic()
                levels_done = self._record_progress(dispatcher)
                progress(levels_done / levels, dispatcher.activity())

    def _record_progress(self, dispatcher: Dispatcher) -> float:
        """Record the running simulations. Returns the levels done, with theirs counted in part."""
        partly_done = 0.0
        for simulation in dispatcher.simulations.values():
            self._findings.record(simulation.judged())
            partly_done += len(simulation.levels) * simulation.fraction_done
        return self._findings.levels_done + partly_done

    def _warn_by_name(self, message: str) -> None:
        self._warn(f"{self._experiment.name}: {message}")
