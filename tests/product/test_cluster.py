"""A real Dask cluster on 127.0.0.1."""

import functools
import json
import socket
from pathlib import Path

import pytest
from helpers import SMALL, spec
from processes import journalled_replications, numbers, scheduler, started, until, worker

from rare_sim.runner.cluster import Cluster
from rare_sim.runner.provenance import versions

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address of a scheduler with one worker, a client to watch it, and their folder."""
    folder = tmp_path_factory.mktemp("cluster")
    with (
        scheduler(folder) as (address, _),
        worker(address, folder),
        distributed.Client(address, set_as_default=False) as client,
    ):
        until(client.nthreads)
        yield address, client, folder


def save(levels, methods, **keys):
    Path("study.json").write_text(json.dumps(spec("mmpp", SMALL, levels, methods, **keys)))


def test_a_sweep_equals_the_local_one(cli, cluster):
    save(
        [5, 40],
        ["is", "exact"],
        sweep={"parameters.server.rate": [9, 10, 11]},
        relative_error=0.003,
    )
    cli("run", "study.json", "--out", "local")
    assert cli("run", "study.json", "--scheduler", cluster[0]).exit_code == 0
    assert numbers("results/study.csv") == numbers("local/study.csv")


@pytest.mark.verify
def test_a_worker_may_be_killed(cli, cluster):
    """The run is endless until it has got well past the batches that the worker held."""
    (address, client, folder) = cluster
    journal = "results/study.journal"
    save(60, "is", replications=10**14)
    (survivor,) = client.nthreads()
    with worker(address, folder) as doomed:
        until(lambda: len(client.nthreads()) == 2)
        with started("rare-sim", "run", "study.json", "--scheduler", address) as child:
            until(lambda: journalled_replications(journal))
            until(
                lambda: any(keys for name, keys in client.processing().items() if name != survivor)
            )
            doomed.kill()
            for _ in range(4):
                before = journalled_replications(journal)
                until(lambda before=before: journalled_replications(journal) > before)
            child.terminate()
            assert child.wait(120) == 130
    budget = "--replications", str(journalled_replications(journal) + 1000)
    assert cli("run", "study.json", "--resume", "--scheduler", address, *budget).exit_code == 0
    cli("run", "study.json", "--out", "local", *budget)
    assert numbers("results/study.csv") == numbers("local/study.csv")


def test_an_endless_batch_ends_with_its_run(cli, cluster):
    address, client, _ = cluster
    save(1e14, "is", max_seconds=0.5)
    assert "no batch ended" in cli("run", "study.json", "--scheduler", address).stdout
    assert client.submit(sum, [1, 2]).result(timeout=60) == 3


def pretend(client, name, version, workers=None):
    def change():
        from rare_sim.runner.provenance import versions

        versions()[name] = version

    client.run(change, workers=workers)


@pytest.mark.parametrize("name", ["rare-sim", "source"])
def test_a_cluster_without_a_fit_worker_is_refused(cli, cluster, name):
    address, client, _ = cluster
    pretend(client, name, "0.0.1")
    outcome = cli("run", "shared_link", "--scheduler", address)
    pretend(client, name, versions()[name])
    assert outcome.exit_code == 2
    assert list(Path().iterdir()) == []
    assert f"has {name} 0.0.1" in outcome.stderr


def test_a_worker_of_another_python_is_sent_nothing(cli, cluster, monkeypatch):
    report = cluster[1].get_versions()
    for entry in report["workers"].values():
        entry["host"]["python"] = "3.99.1.final.0"
    monkeypatch.setattr(distributed.Client, "get_versions", lambda _: report)
    monkeypatch.setattr(distributed.Client, "run", None)
    outcome = cli("run", "shared_link", "--scheduler", cluster[0])
    assert outcome.exit_code == 2
    assert "has python 3.99.1" in outcome.stderr


def test_an_unfit_worker_is_left_out(cli, cluster):
    address, client, folder = cluster
    until(lambda: len(client.nthreads()) == 1)
    (fit,) = client.nthreads()
    save(5, "exact", sweep={"parameters.server.rate": list(range(9, 30))})
    with worker(address, folder):
        (unfit,) = until(lambda: set(client.nthreads()) - {fit})
        pretend(client, "source", "0123", [unfit])
        outcome = cli("run", "study.json", "--scheduler", address)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert outcome.exit_code == 0
    assert done[unfit] == 0
    assert f"Warning: worker {unfit} has source 0123" in outcome.stderr


def test_an_unreachable_scheduler(cli, monkeypatch):
    impatient = functools.partial(Cluster, seconds_to_connect=0.3)
    monkeypatch.setattr("rare_sim.runner.cluster.Cluster", impatient)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        outcome = cli(
            "run", "shared_link", "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        )
    assert outcome.exit_code == 2
    assert list(Path().iterdir()) == []
    assert "no scheduler answers" in outcome.stderr
