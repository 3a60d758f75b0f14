"""The command and a Dask cluster, as real processes on this machine."""

import contextlib
import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

BIN = Path(sys.executable).parent


@contextlib.contextmanager
def started(program, *arguments, prepare=lambda: None, **keys):
    def before():
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background shell ignores it
        prepare()

    keys = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | keys
    with subprocess.Popen(
        [BIN / program, *map(str, arguments)], preexec_fn=before, **keys
    ) as child:
        try:
            yield child
        finally:
            child.kill()


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline, "this never happened"
        time.sleep(0.02)
    return found


def journal_records(path):
    lines = Path(path).read_bytes().split(b"\n")[1:-1] if Path(path).exists() else []
    return [json.loads(line[9:]) for line in lines]


def journalled_replications(path):
    tallies = (tally for record in journal_records(path) for tally in record.get("tallies", ()))
    return max((tally["replications"] for tally in tallies), default=0)


def numbers(path):
    """Every cell of a result's CSV file but the times."""
    with Path(path).open(encoding="utf-8") as file:
        return [row | {"seconds": ""} for row in csv.DictReader(file)]


@contextlib.contextmanager
def scheduler(folder):
    """Yields its address and its process."""
    file = Path(folder, "scheduler.json")
    options = "--host 127.0.0.1 --port 0 --no-dashboard --dashboard-address 127.0.0.1:0"
    with started(
        "dask", "scheduler", *options.split(), "--scheduler-file", file, cwd=folder
    ) as child:
        text = until(
            lambda: file.exists() and file.read_text().strip().endswith("}") and file.read_text()
        )
        yield json.loads(text)["address"], child


def worker(address, folder, **variables):
    options = (
        "--host 127.0.0.1 --nthreads 1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0"
    )
    arguments = "worker", address, *options.split(), "--local-directory", folder
    return started("dask", *arguments, cwd=folder, env=os.environ | variables)
