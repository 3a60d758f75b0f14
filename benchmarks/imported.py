"""PRISM files from the Quantitative Verification Benchmark Set, beside Storm.

The variable QVBS names a folder with the `.prism` and `.props` of cluster, kanban and tandem.
Each solve has a process of its own, so that its memory is its own too.
"""

import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from harness import Figure

_INSTANCES = [
    ("cluster", {"N": 128, "T": 2000, "t": 20}, "premium_steady"),
    ("cluster", {"N": 128, "T": 2000, "t": 20}, "qos1"),
    ("cluster", {"N": 256, "T": 2000, "t": 20}, "premium_steady"),
    ("kanban", {"t": 4}, "throughput"),
    ("tandem", {"c": 1023, "T": 1000, "t": 0.2}, "customers"),
    ("tandem", {"c": 1023, "T": 1000, "t": 0.2}, "first_queue"),
]
_MOST_SECONDS = 300
# Storm is stopped after this, or twice our time if that is longer.
# Its time and memory are then lower bounds.
_STORM_SECONDS = 75
_AGREEMENT = 1e-5  # Storm's default precision is 1e-6


class _Solve(NamedTuple):
    value: float  # NaN if the solve was stopped
    seconds: float
    megabytes: float


def storm_imported() -> Iterator[Figure]:
    """CPU time from the file to the value, without imports; and the process's peak memory."""
    folder = os.environ.get("QVBS")
    if not folder:
        print("storm_imported: not run; name the folder of the models in the variable QVBS")
        return
    subprocess.run([Path(sys.executable).with_name("rare-sim"), "compile", "prism"], check=True)
    ratios = []
    for model, constants, name in _INSTANCES:
        task = str(Path(folder, model)), json.dumps(constants), name
        ours = in_child("rare-sim", *task)
        theirs = in_child("storm", *task, most_seconds=max(_STORM_SECONDS, 2 * ours.seconds))
        if math.isnan(theirs.value):
            outcome = "without an answer"
        else:
            assert math.isclose(ours.value, theirs.value, rel_tol=_AGREEMENT), (ours, theirs)
            outcome = f"for {theirs.value:.7g}"
        title = f"{model} {next(iter(constants.values()))} {name}"
        ratios.append(theirs.seconds / ours.seconds)
        detail = f"{theirs.seconds:.1f} s {outcome}"
        detail += f" against {ours.seconds:.1f} s for {ours.value:.7g}"
        yield Figure(f"{title}: Storm / exact", ratios[-1], detail, at_least=1)
        memory_ratio = ours.megabytes / theirs.megabytes
        detail = f"{ours.megabytes:.0f} MB against {theirs.megabytes:.0f} MB"
        yield Figure(f"{title}: our memory / Storm's", memory_ratio, detail, at_most=2)
    mean = math.prod(ratios) ** (1 / len(ratios))
    yield Figure("Storm / exact", mean, "the geometric mean", at_least=3)


def in_child(tool: str, *task: str, most_seconds: float = _MOST_SECONDS) -> _Solve:
    """Solve with one tool, in a process of its own. The task is a stem, constants and a name."""
    command = [sys.executable, __file__, tool, str(most_seconds), *task]
    with tempfile.TemporaryFile("w+") as printed:
        child = subprocess.Popen(command, stdout=printed)
        _, status, usage = os.wait4(child.pid, 0)
        megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        if tool == "storm" and os.WIFSIGNALED(status) and os.WTERMSIG(status) == signal.SIGPROF:
            return _Solve(math.nan, most_seconds, megabytes)
        assert status == 0, f"{tool} failed on {task}"
        printed.seek(0)
        value, seconds = json.loads(printed.readlines()[-1])
        return _Solve(value, seconds, megabytes)


def _by_storm(stem: str, constants: dict[str, float], name: str) -> tuple[float, float]:
    import stormpy

    started = time.process_time()
    program = stormpy.parse_prism_program(f"{stem}.prism", prism_compatibility=True)
    text = Path(f"{stem}.props").read_text(encoding="utf-8")
    asked = stormpy.parse_properties(text, program, property_filter=[name])
    given = ",".join(f"{key}={value}" for key, value in constants.items())
    program, asked = stormpy.instantiate_constants(program, given, asked)
    chain = stormpy.build_model(program, asked)
    values = stormpy.model_checking(chain, asked[0], only_initial_states=True)
    return float(values[chain.initial_states[0]]), time.process_time() - started


def _by_us(stem: str, constants: dict[str, float], name: str) -> tuple[float, float]:
    import lark  # noqa: F401

    from rare_sim import api
    from rare_sim.models import registry

    registry.family("prism")
    started = time.process_time()
    parameters = {"file": f"{stem}.prism", "properties": f"{stem}.props", "constants": constants}
    spec = {"model": "prism", "parameters": parameters, "measures": name, "methods": "exact"}
    (row,) = api.run(spec, threads=1).rows
    return row.estimate, time.process_time() - started


if __name__ == "__main__":
    tool, most_seconds, stem, constants, name = sys.argv[1:]
    signal.setitimer(signal.ITIMER_PROF, float(most_seconds) + 2)  # its signal ends the process
    solve = _by_storm if tool == "storm" else _by_us
    print(json.dumps(solve(stem, json.loads(constants), name)))
