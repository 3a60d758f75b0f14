"""Run the named benchmarks, or all of them. The exit status is 1 if one fails or misses a target.

Each has a process of its own, so that none inherits another's memory or is ended by its failure.
"""

import importlib
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from harness import MISSED

# Each benchmark, and the module of which it is a function.
BENCHMARKS = {
    "memory": "process",
    "start_up": "process",
    "compiling": "process",
    "examples": "process",
    "auto_choice": "choice",
    "against_plain_loop": "simulation",
    "threads": "simulation",
    "sources": "simulation",
    "elasticities": "effects",
    "tandem_loop": "tandems",
    "network_events": "tandems",
    "ciw_tandem": "ciw_queue",
    "tandem_levels": "tandems",
    "performability_loop": "rare_tails",
    "guided_saving": "rare_tails",
    "gaussian_loop": "rare_tails",
    "simpy_sources": "machines",
    "finite_source_events": "machines",
    "ciw_servers": "waits",
    "lindley_loop": "waits",
    "queue_growth": "waits",
    "heavy_tails": "long_jobs",
    "whole_loads": "long_jobs",
    "week": "weeks",
    "ciw_day": "weeks",
    "ciw_stations": "stations",
    "station_growth": "stations",
    "logs": "traces",
    "log_formats": "formats",
    "gillespy2_tandem": "markov",
    "storm_markov": "markov",
    "storm_long_run": "markov",
    "exact_threads": "markov",
    "storm_imported": "imported",
    "large_splitting": "markov",
    "simpy_clocks": "clocked_models",
    "clock_growth": "clocked_models",
    "guided_sources": "guided",
    "guided_chain": "guided",
    "cluster": "studies",
    "sweeps": "studies",
    "journal": "studies",
    "levels": "solvers",
    "storm": "solvers",
    "storm_tandem": "solvers",
    "storm_performability": "solvers",
}

# These are slow, take one thread and compare CPU times, so two can run at once.
# The longest come first.
_SIDE_BY_SIDE = (
    "auto_choice",
    "storm_imported",
    "examples",
    "compiling",
    "log_formats",
    "storm_long_run",
    "logs",
    "storm_markov",
    "storm",
    "guided_saving",
)
_HERE = "--here"  # which is how a child is told to measure


def _measure(name: str) -> None:
    benchmark = getattr(importlib.import_module(BENCHMARKS[name]), name)
    for figure in benchmark():
        print(figure.line(), flush=True)


def _faults(name: str) -> list[str]:
    """Run one benchmark and print its lines. The faults are its missed targets, and its failure."""
    started = time.perf_counter()
    faults = []
    command = [sys.executable, __file__, _HERE, name]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        for line in child.stdout or ():
            print(f"[{name}] {line}", end="", flush=True)
            if MISSED in line:
                faults.append(f"[{name}] {line.rstrip()}")
    if child.returncode:
        faults.append(f"[{name}] FAILED with the exit status {child.returncode}")
    outcome = "FAILED after" if child.returncode else "took"
    print(f"[{name}] {outcome} {time.perf_counter() - started:.0f} s\n", end="", flush=True)
    return faults


def main(names: list[str]) -> int:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"no benchmark {', '.join(unknown)}; the choices are: {', '.join(BENCHMARKS)}")
    started = time.perf_counter()
    faults = []
    for name in names:
        if name not in _SIDE_BY_SIDE:
            faults += _faults(name)
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(_faults, [name for name in _SIDE_BY_SIDE if name in names]):
            faults += found
    minutes = (time.perf_counter() - started) / 60
    print(f"\nDone in {minutes:.1f} minutes. Missed or failed: {len(faults) or 'none'}.")
    for fault in faults:
        print(fault)
    return 1 if faults else 0


if __name__ == "__main__":
    if sys.argv[1:2] == [_HERE]:
        _measure(sys.argv[2])
    else:
        sys.exit(main(sys.argv[1:] or list(BENCHMARKS)))
