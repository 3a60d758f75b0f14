"""The public functions."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, TypeVar

import numpy as np

from rare_sim.errors import SpecWarning
from rare_sim.experiment import TRAFFIC, Experiment
from rare_sim.results.effects import SensitivityResult
from rare_sim.results.fits import FitResult
from rare_sim.results.rows import Result
from rare_sim.results.sizes import ScheduleResult, SizeResult
from rare_sim.results.tilts import TiltResult
from rare_sim.runner.cluster import Cluster
from rare_sim.runner.evaluation import Evaluator, Progress, allowed_seconds
from rare_sim.runner.fits import find_fit, fit_first_spec
from rare_sim.runner.sensitivity.ranking import find_effects
from rare_sim.runner.study import run_experiment
from rare_sim.runner.targets import find_size
from rare_sim.runner.tilts import find_tilts
from rare_sim.spec.first_spec import first_spec
from rare_sim.spec.loading import load_experiment
from rare_sim.spec.numbers import in_full
from rare_sim.spec.spelling import respelt_path
from rare_sim.spec.targets import change_of, names_measure, subjects_of, targets_of
from rare_sim.spec.varied import VariedParameter, varied_parameters

SpecSource = str | PathLike[str] | Mapping[str, Any]
State = TypeVar("State")


def load(spec: SpecSource, overrides: Mapping[str, Any] | None = None) -> Experiment:
    """Read and validate a spec.

    Parameters
    ----------
    spec
        A YAML file, the name of a bundled example, or a mapping with the same keys.
    overrides
        Values by dotted path, as for ``--set``: ``{"parameters.server.rate": 80}``.

    Raises
    ------
    SpecError
        If the spec is wrong. The message names the place and the remedy.

    Warns
    -----
    SpecWarning
        If the spec can run, but may not say what was meant.
    """
    return _load(spec, overrides or {})


def run(
    spec: Experiment | SpecSource, *, threads: int | None = None, scheduler: str | None = None
) -> Result:
    """Compute every row of a spec. Nothing is printed or written.

    Parameters
    ----------
    spec
        What `load` returns, or anything that it takes.
    threads
        How many threads simulate; by default, one for each core. It never changes the numbers.
    scheduler
        The address of a Dask scheduler that is to do the work, such as ``"tcp://head:8786"``.
    """
    experiment = spec if isinstance(spec, Experiment) else _load(spec, {})
    if scheduler is None:
        return run_experiment(experiment, threads)
    with contextlib.closing(Cluster(scheduler, warnings.warn)) as cluster:
        return run_experiment(experiment, threads, cluster)


def tilt(spec: Experiment | SpecSource, *, route: str | None = None) -> list[TiltResult]:
    """Find the decay rate and the tilted rates, for each case and sweep point.

    Parameters
    ----------
    spec
        What `load` returns, or anything that it takes.
    route
        One of the model's ways to find the tilt, such as ``"power"`` or ``"cost"``; by default,
        the one that suits its form.
    """
    if not isinstance(spec, Experiment):
        spec = _load(spec, {}, will_run=False)
    return find_tilts(spec, route)


def size(
    spec: Experiment | SpecSource,
    target: float | str | Sequence[float | str],
    *,
    vary: str | None = None,
    whole: bool | None = None,
    threads: int | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> list[SizeResult | ScheduleResult]:
    """Find the smallest level that meets every target, for each case and sweep point.

    Parameters
    ----------
    spec
        What `load` returns, or anything that it takes.
    target
        The most that the first measure may be; for a mean time to a level, the least. Or text, such
        as ``"0.1%"`` or ``"urgent:waiting_time@20s<=5%"``. Or a list of several.
    vary
        A dotted path, such as ``"parameters.server.rate"``. Its boundary value is found instead,
        at each of the spec's levels. For a day's servers, that is a `ScheduleResult`.
    whole
        Whether to try whole numbers only. By default, the model tells if the value is a count.
    threads
        As for `run`.
    progress
        Called now and then with the `seconds` that a search has taken, its `allowed_seconds`, and
        its `activity` in words.
    """
    written = [target] if isinstance(target, str) or not isinstance(target, Iterable) else [*target]
    if not isinstance(spec, Experiment):
        needs_levels = vary is not None and not all(map(names_measure, written))
        spec = _load(spec, {}, needs_levels=needs_levels, will_vary=vary is not None)
    parameter = VariedParameter(in_full(respelt_path(vary))) if vary else None
    questions = [(one, targets_of(one, written, not parameter)) for one in spec.variants]
    sizes = []
    for variant, answers in questions:
        for targets in answers:
            evaluator = Evaluator(spec, allowed_seconds(variant), threads, progress)
            traffic = VariedParameter(TRAFFIC)
            sizes.append(find_size(evaluator, variant, targets, parameter, whole, traffic))
    return sizes


def sensitivity(
    spec: Experiment | SpecSource,
    vary: str | Iterable[str] | None = None,
    *,
    measure: str | None = None,
    change: float | str | None = 0.1,
    threads: int | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> list[SensitivityResult]:
    """Rank the parameters by their effect, for each case, sweep point, level and class in turn.

    Parameters
    ----------
    spec
        What `load` returns, or anything that it takes.
    vary
        One or several dotted paths, each for the numbers at or below it, or ``"traffic"``. By
        default, all the numbers.
    measure
        Such as ``"urgent:waiting_time@20s"``. By default, the spec's first measure.
    change
        The measure is also computed with each real parameter larger by this fraction, unless it is
        0 or None.
    threads, progress
        As for `size`.
    """
    if not isinstance(spec, Experiment):
        spec = _load(spec, {}, needs_levels=not measure)
    listed = [vary] if isinstance(vary, str) else vary or []
    paths = [in_full(respelt_path(path)) for text in listed for path in text.split(",")]
    fraction = change_of(change)
    questions = [
        (variant, subject, varied_parameters(variant, paths))
        for variant in spec.variants
        for subject in subjects_of(variant, measure)
    ]
    effects = []
    for variant, subject, parameters in questions:
        seconds = allowed_seconds(variant, variant.budget.max_seconds or 0) * (len(parameters) + 1)
        evaluator = Evaluator(spec, seconds, threads, progress)
        effects += find_effects(evaluator, variant, subject, parameters, fraction)
    return effects


def fit(spec: Experiment | SpecSource) -> FitResult:
    """Fit a Markovian process to the log of arrivals that a `queue` spec names.

    Parameters
    ----------
    spec
        What `load` returns, or anything that it takes. The fit is for its first case's queue.
        For a log's own path, the result has a first spec that reads the log's likely columns.
    """
    if first := first_spec(spec):
        return fit_first_spec(_load(first.spec, {}, will_run=False), first.choices)
    return find_fit(spec if isinstance(spec, Experiment) else _load(spec, {}, will_run=False))


def split(
    start: Callable[[np.random.Generator], State],
    step: Callable[[State, np.random.Generator], State],
    score: Callable[[State], float],
    levels: float | Iterable[float],
    stop: Callable[[State], bool],
    *,
    copy: Callable[[State], State] | None = None,
    relative_error: float | None = None,
    replications: int | None = None,
    max_seconds: float | None = None,
    confidence: float = 0.95,
    seed: int | None = None,
    threads: int | None = None,
) -> Result:
    """Estimate the chance that your own simulator's score reaches each level before it stops.

    Parameters
    ----------
    start
        ``start(rng)`` returns the first state. Take all randomness from `rng`.
    step
        ``step(state, rng)`` returns the next state, which may be the same object changed.
    score
        ``score(state)`` is a number that rises as the rare event comes nearer.
    levels
        One or several. The result has a row for each.
    stop
        ``stop(state)`` says whether the path has ended. It and the score are tested after each
        step, and the level wins a tie.
    copy
        ``copy(state)`` returns an independent copy. The default is `copy.deepcopy`.
    relative_error, replications, max_seconds, confidence, seed
        As in a spec.
    threads
        By default one, since Python code runs no faster on more. It never changes the numbers.

    Raises
    ------
    SpecError
        If an argument is wrong.
    Exception
        Whatever your functions raise, with its traceback.
    """
    from rare_sim.models.simulator.functions import Simulator
    from rare_sim.spec.simulator import simulator_experiment

    simulator = Simulator(start, step, score, stop, copy)
    keys = {
        "relative_error": relative_error,
        "replications": replications,
        "max_seconds": max_seconds,
        "confidence": confidence,
        "seed": seed,
    }
    experiment = simulator_experiment(simulator, levels, keys)
    result = run_experiment(experiment, 1 if threads is None else threads)
    if simulator.errors:
        raise simulator.errors[0]
    return result


def _load(spec: SpecSource, overrides: Mapping[str, Any], **needs: bool) -> Experiment:
    experiment = load_experiment(spec, overrides, **needs)
    for message in experiment.warnings:
        warnings.warn(message, SpecWarning, stacklevel=3)
    return experiment
