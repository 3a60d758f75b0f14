"""How far a fitted process can be trusted: against the replay, over time, and over refits."""

import contextlib
import functools
import math
from dataclasses import replace

import numpy as np

from rare_sim.laws.arrivals import Arrivals
from rare_sim.models.interface.contract import Fitted, OutOfReach
from rare_sim.models.queue import exact, fitting, measurements, tilt
from rare_sim.models.queue.model import QueueModel
from rare_sim.models.queue.run import Queue
from rare_sim.models.queue.standard import LongRun
from rare_sim.models.queue.system import COUNTS, TIMES, System
from rare_sim.models.queue.trace import Trace
from rare_sim.models.validation.times import law_of
from rare_sim.numerics.arrays import Floats
from rare_sim.results.rows import Row
from rare_sim.sampling.source import Source

_MOST_MISMATCH = 2.5  # as a ratio of the fit's and the replay's 99th percentiles of the wait
_BLOCKS = 16  # equal stretches of the log, whose counts of arrivals show a drift
_MOST_CORRELATION = 0.55  # between neighbouring counts
_MOST_SWING = 0.1  # the counts' coefficient of variation
_QUICK_SECONDS = 0.5  # for solving one refit exactly
_CUSTOMERS = 2**20
_FEWEST_CUSTOMERS = 200
_FEWEST_HITS = 100
_PERCENTILES = (50, 90, 99, 99.9)


def annotate(model: QueueModel, row: Row) -> Row:
    """Add to a row the uncertainty that comes from a log of arrivals and from measured times."""
    return measurements.annotate(model, _with_refits(model, row))


def _with_refits(model: QueueModel, row: Row) -> Row:
    """Add the spread over bootstrap refits to a row, and flag it if the fit is doubtful."""
    is_fitted = row.kind != "replay" and model.trace.parameters.arrivals.recording
    if not is_fitted or model.certainty(row.measure, row.level or 0):
        return row
    reason = doubt(model)
    status = "unreliable" if reason and row.status != "no_hits" else row.status
    note = "; ".join(filter(None, [reason, row.note, _note(model, row)]))
    logs = list(filter(math.isfinite, _rough_logs(model, row.measure, row.level or 0)))
    error = float(np.std(logs, ddof=1)) if len(logs) > 1 else None
    return replace(row, status=status, note=note, input_error=error)


def _note(model: QueueModel, row: Row) -> str:
    """A note on the range of the refits' values. Their rough values share most of their error, so
    all are shifted by what brings the fit's own rough value onto the row's estimate.
    """
    note = "extrapolated by a model fitted to the log; an interval covers only simulation error"
    own, *logs = _rough_logs(model, row.measure, row.level or 0)
    shift = 0.0
    if row.log10_estimate is not None and math.isfinite(row.log10_estimate - own):
        shift = row.log10_estimate * math.log(10) - own
    ceiling = math.inf if row.measure == "mean_waiting_time" else 0.0
    ends = (x if math.isinf(x) else min(x + shift, ceiling) for x in (min(logs), max(logs)))
    spread = " to ".join(dict.fromkeys(_rough_text(log, row.measure) for log in ends))
    return f"{note}; {len(logs)} refits to resampled blocks of the log give {spread}"


@functools.lru_cache(maxsize=1)  # for the other methods of the same row
def _rough_logs(model: QueueModel, measure: str, level: float) -> list[float]:
    """Rough logarithms of the measure: for the fit first, and then for each refit."""
    refits = fitting.refits(model.trace, model.system.servers)
    systems = model.system, *(replace(model.system, arrivals=arrivals) for arrivals in refits)
    return [_rough_log(system, measure, level) for system in systems]


def doubt(model: QueueModel) -> str:
    """Why no answer of the fitted process should be trusted; empty if they can be."""
    gaps = model.trace.gaps
    system = model.system
    if len(gaps) < _FEWEST_CUSTOMERS:
        return f"{len(gaps)} arrivals are too few to fit a model; give a longer log"
    if drift := _drift(gaps):
        return drift
    replayed, modelled = _99th_percentiles(model.trace, system.servers, system.places)
    floor = 0.05 * system.service.mean / system.servers  # two tiny waits are alike
    if abs(math.log((modelled + floor) / (replayed + floor))) > math.log(_MOST_MISMATCH):
        return (
            f"the 99th percentile of the wait is {modelled:.3g} in the fitted model but "
            f"{replayed:.3g} in the log; use method replay"
        )
    return ""


def _drift(gaps: Floats) -> str:
    """A warning if the rate of arrivals varies much and slowly over the log; otherwise empty."""
    counts = np.histogram(gaps.cumsum(), _BLOCKS)[0]
    swings = counts / counts.mean() - 1
    varies_much = swings.std() > _MOST_SWING
    varies_slowly = swings[1:] @ swings[:-1] > _MOST_CORRELATION * swings @ swings
    if not (varies_much and varies_slowly):
        return ""
    slowest = _BLOCKS * counts.min() / gaps.sum()
    fastest = _BLOCKS * counts.max() / gaps.sum()
    return (
        f"the rate of arrivals drifts between {slowest:.3g} and {fastest:.3g}, so no steady "
        "model holds; give the busiest stretch of the log alone"
    )


@functools.lru_cache(maxsize=64)
def _99th_percentiles(trace: Trace, servers: int, places: float) -> tuple[float, float]:
    """The 99th percentile of the wait in the replay, and under the fitted process."""
    arrivals = fitting.fit(trace, servers).arrivals
    replayed = _waits(trace, None, servers, places)
    modelled = _waits(trace, arrivals, servers, places)
    return float(np.quantile(replayed, 0.99)), float(np.quantile(modelled, 0.99))


def _waits(trace: Trace, arrivals: Arrivals | None, servers: int, places: float) -> Floats:
    """The waits of admitted customers, in a long run with these `arrivals` or in the replay."""
    gaps = trace.gaps
    services = trace.services
    patience = trace.patience
    given = trace.parameters
    if arrivals:
        source = Source(np.random.SeedSequence(3))
        gaps, _ = arrivals.sample(source, 0, _CUSTOMERS)
        services = law_of(given.service).sample(source, _CUSTOMERS)
        patience = law_of(given.patience).sample(source, _CUSTOMERS) if given.patience else None
    queue = Queue(servers, servers + places, counts=False)
    waits = queue.serve(gaps, services.copy(), patience).waits
    return waits[waits >= 0]


def _rough_log(system: System, measure: str, level: float) -> float:
    """The logarithm of the measure: exact if that is quick, and otherwise extrapolated."""
    if measure != "loss" and system.is_overloaded:
        return math.inf
    with contextlib.suppress(OutOfReach):
        if exact.cost(system, measure, level) < _QUICK_SECONDS:
            return exact.answers(system, measure, [level])[0].log_value or 0.0
    return _extrapolated_log(system, measure, level)


def _extrapolated_log(system: System, measure: str, level: float) -> float:
    """The log of the measure at the highest level that a short run hits often, carried on to
    the level asked for by the decay rate.
    """
    if measure == "blocking":
        measure = "loss"
        level = system.room
    decay = 0.0
    with contextlib.suppress(OutOfReach):
        if measure in (*TIMES, *COUNTS) and not tilt.obstacle(system):
            decay = tilt.describe(system, measure).decay_rate
    levels = level * 0.7 ** np.arange(40 if decay else 1)
    levels = np.unique(levels.round().clip(1) if measure in COUNTS else levels).tolist()
    # Each level of `loss` is a queue with a room of its own, and so needs its own run.
    groups = [[x] for x in reversed(levels)] if measure == "loss" else [levels]
    for group in groups:
        run = LongRun(
            system.for_row(measure, group[0]), np.random.SeedSequence(4), measure == "tail"
        )
        *totals, size = run.totals(_CUSTOMERS // 2, measure, group)
        for reached, total in zip(group[::-1], totals[::-1], strict=True):
            if total / size * _CUSTOMERS > 2 * _FEWEST_HITS or (total and not decay):
                return math.log(total / size) - decay * float(level - reached)
    return -math.inf


def _rough_text(log: float, measure: str) -> str:
    if math.isinf(log):
        return "an overloaded queue" if log > 0 else "less than a short run can show"
    power = math.floor(log / math.log(10))
    return f"{math.exp(log):.2g}" if power > -300 else f"1e{power}"


def describe(model: QueueModel) -> Fitted:
    """The fitted process and its comparison with the log, for the command `fit`."""
    trace = model.trace
    system = model.system
    if not trace.parameters.arrivals.recording:
        raise OutOfReach("there is no log to fit; give arrivals as {file, column}")
    processes = {"replay": None, "fit": system.arrivals, "Poisson": model.outline.arrivals}
    waits = {
        name: np.sort(_waits(trace, arrivals, system.servers, system.places))
        for name, arrivals in processes.items()
    }
    table = []
    for percentile in _PERCENTILES:
        quantiles = {name: float(np.percentile(x, percentile)) for name, x in waits.items()}
        table.append({"percentile": percentile} | quantiles)
    probabilities = np.geomspace(1, 1e-5, 200)
    tails = {}
    for name, values in waits.items():
        beyond = np.unique((probabilities * len(values)).astype(int).clip(1))
        tails[name] = values[len(values) - beyond].tolist(), (beyond / len(values)).tolist()
    counts, edges = np.histogram(trace.gaps.cumsum(), min(240, len(trace.gaps) // 4 + 1))
    rates = edges.tolist(), (counts / np.diff(edges)).tolist()
    return Fitted(
        _as_parameters(system.arrivals), system.arrivals.phases, doubt(model), table, rates, tails
    )


def _as_parameters(arrivals: Arrivals) -> dict[str, object]:
    """The process as a spec would give it."""
    process = arrivals.markovian()
    assert process
    if process.phases == 1:
        return {"rate": float(f"{arrivals.rate:.6g}")}
    if arrivals.phases == 1:
        return {
            "distribution": "erlang",
            "mean": float(f"{1 / arrivals.rate:.6g}"),
            "phases": process.phases,
        }
    d0 = _rounded(process.silent)
    d1 = _rounded(process.arriving)
    for state, row in enumerate(d0):
        row[state] = -float(f"{math.fsum(row + d1[state]):.12g}")
    return {"d0": d0, "d1": d1}


def _rounded(matrix: Floats) -> list[list[float]]:
    return [[float(f"{rate:.5g}") for rate in row] for row in matrix]
