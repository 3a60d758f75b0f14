"""The tables of methods: what `auto` takes, and what notes advise."""

import re
from concurrent.futures import Future
from dataclasses import replace

import pytest
from chains import step
from helpers import SMALL, assert_right, breaking, on_off, rows, slow, spec
from networks import tandem
from sources import machines
from tails import gaussian, served

import rare_sim
from rare_sim.runner import tasks
from rare_sim.runner.executors import Threads
from rare_sim.runner.study import run_experiment

QUEUE = {
    "variables": {"q": 1},
    "transitions": [step("true", 1, q="q + 1"), step("q > 0", 2, q="q - 1")],
    "target": "q >= level",
}
UNLIKE = machines(*((1, 0.01 * n, 1 + n) for n in range(1, 13)))


@pytest.mark.parametrize(
    ("model", "parameters", "measure", "levels", "simulator"),
    [
        ("tandem", tandem(1, 2, 3), "overflow", [5, 5000], "reversal"),
        ("performability", served(9, 10, 0.1, 10, horizon=300), "at_most", [5, 2500], "guided"),
        ("gaussian", gaussian(0.1, 1), "tail", [5, 20_000], "is"),
        ("finite_source", UNLIKE, "mean_time_to_level", [1, 2, 12], "is"),
    ],
)
def test_auto_chooses_for_each_row(model, parameters, measure, levels, simulator, monkeypatch):
    monkeypatch.setattr(tasks, "next_method", lambda *_: "")  # so few paths are flagged
    found = rows(model, parameters, levels, "auto", measures=measure, replications=20)
    assert [row.method for row in found] == ["exact"] * (len(levels) - 1) + [simulator]


@pytest.mark.parametrize(
    ("model", "parameters", "measure", "level", "method"),
    [
        (
            "mmpp",
            {
                "sources": [on_off(60, 1, 9, 1)],
                "server": breaking(9.5, 0.6, 3.2, service="deterministic"),
            },
            "tail",
            40,
            "exact",
        ),
        (
            "mmpp",
            SMALL | {"server": breaking(9.5, 0.6, 3.2, service="deterministic")},
            "loss",
            99,
            "standard",
        ),
        ("tandem", tandem(1, 3, 2, 4, 5, 6), "overflow", 40, "exact"),
        slow("tandem", tandem(1, 3, 2, 4, 5, 6), "overflow", 40, "standard"),
        ("gaussian", gaussian(1, 2, hurst=0.7), "loss", 2, "is"),
        slow("finite_source", UNLIKE, "utilization", None, "asymptotic"),
        ("markov", QUEUE, "stationary", 20, "cross_entropy"),
    ],
)
def test_advice_names_a_method_that_serves_the_row(model, parameters, measure, level, method):
    (row,) = rows(model, parameters, level, method, measures=measure, replications=100)
    (advised,) = re.findall(r"use method (\w+)", row.note)
    (better,) = rows(model, parameters, level, advised, measures=measure, relative_error=0.05)
    assert row.status != "ok"
    assert better.status == "ok"


def test_no_method_is_advised_where_none_would_do():
    (row,) = rows("gaussian", gaussian(1, 9, hurst=0.7), 9, "standard", replications=100)
    assert row.status == "no_hits"
    assert "use method" not in row.note


class Unsteady(Threads):
    """Loses the workers of the tasks whose numbers it is given."""

    def __init__(self, is_lost):
        super().__init__(2)
        self._is_lost = is_lost
        self._sent = 0

    def submit(self, *arguments):
        self._sent += 1
        if not self._is_lost(self._sent):
            return super().submit(*arguments)
        future = Future()
        future.set_exception(OSError("the worker died"))
        return future

    def cancel(self, futures):
        super().cancel(future for future in futures if not future.done())


@pytest.mark.parametrize("lost", range(1, 7))
def test_any_task_whose_worker_is_lost_is_sent_again(lost):
    given = rare_sim.load(spec("mmpp", SMALL, 30, ["is", "exact"], replications=400_000))
    simulated, exact = run_experiment(
        given, executor=Unsteady(lambda n: n in (lost, lost + 1))
    ).rows
    assert_right(simulated, exact.log10_estimate)
    assert replace(simulated, seconds=0) == replace(rare_sim.run(given).rows[0], seconds=0)


@pytest.mark.parametrize("spared", [0, 1])
def test_a_task_that_keeps_losing_its_worker_fails(spared):
    given = rare_sim.load(spec("mmpp", SMALL, 30, "is"))
    (row,) = run_experiment(given, executor=Unsteady(lambda n: n > spared)).rows
    assert row.status == "skipped"
    assert "the worker died" in row.note
