"""Run the named benchmarks, or all of them. The exit status is 1 if a target is missed."""

import importlib
import sys

# Modules are imported as needed, so that `memory` starts from a small process.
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
    "week": "weeks",
    "ciw_day": "weeks",
    "ciw_stations": "networks",
    "station_growth": "networks",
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


def main(names: list[str]) -> int:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"no benchmark {', '.join(unknown)}; the choices are: {', '.join(BENCHMARKS)}")
    missed = 0
    for name in names or BENCHMARKS:
        benchmark = getattr(importlib.import_module(BENCHMARKS[name]), name)
        for figure in benchmark():
            print(figure.line(), flush=True)
            if not figure.is_met:
                missed += 1
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
