"""The methods `is` and `standard`, which is the same sampler with no tilt."""

import bisect
import contextlib
from collections.abc import Mapping, Sequence
from functools import partial

from rare_sim.models.interface.contract import DOUBTFUL, QUICK, SHARED_SPAN, OutOfReach
from rare_sim.models.modulated import duality
from rare_sim.models.modulated.bandwidth import decay_rate
from rare_sim.models.modulated.chains import joint_size
from rare_sim.models.modulated.control import controlled, log_control_coefficients
from rare_sim.models.modulated.duality import OverflowProblem
from rare_sim.models.modulated.kernels.composition_rejection import rejection_stepper
from rare_sim.models.modulated.kernels.customer_table import customer_table_stepper
from rare_sim.models.modulated.kernels.fluid_table import fluid_table_stepper
from rare_sim.models.modulated.kernels.overflow import Stepper, overflow_program
from rare_sim.models.modulated.kernels.rarely_on import rarely_on_stepper
from rare_sim.models.modulated.kernels.thinning import thinning_stepper
from rare_sim.models.modulated.long_run.sampler import long_run_sampler
from rare_sim.models.modulated.model import ModulatedModel, within_double_range
from rare_sim.models.modulated.queue import Queue
from rare_sim.models.modulated.tilt import perron_vectors, tilt_queue
from rare_sim.models.modulated.weight_laws import MISSED_CAUSES, weight_laws
from rare_sim.numerics.arrays import log_sum
from rare_sim.sampling.intervals import WeightLaw
from rare_sim.sampling.lanes import lane_sampler
from rare_sim.sampling.sampler import Sampler
from rare_sim.sampling.tally import Tally
from rare_sim.solvers.perron import log_stationary

_MOST_TABULATED_STATES = 4096
_MOST_SPREAD = 2.5  # the log of the weights' mean square over their squared mean
_DEFENSIVE_SPAN = 2  # a defensive tilt depends on the level, so it serves only near ones


@within_double_range()
def tilted(model: ModulatedModel, measure: str, levels: Sequence[float]) -> Sampler:
    """The sampler of `is`: overflow paths if they give the measure, and otherwise a long run."""
    queue = model.queue_for(measure)
    theta = decay_rate(queue)
    if not _is_overflow_problem(queue, measure):
        return long_run_sampler(queue, measure, levels[0], theta, queue.overload)
    problem = duality.overflow_problem(queue, measure, theta, levels)
    return _overflow_sampler(problem, levels, theta, queue.overload)


def tilted_cost(model: ModulatedModel, measure: str, level: float, patience: float) -> float:
    """The weights of `is` are 1 / w at the end of a path, whose spread grows with every source."""
    queue = model.queue_for(measure)
    spread = 0.0
    with contextlib.suppress(OutOfReach), within_double_range():
        for harmonic in perron_vectors(queue, decay_rate(queue)):
            rates = harmonic.component.chain.rates
            if rates.is_irreducible:
                log_law = log_stationary(rates.conjugate(harmonic.log_vector))
                log_mean = log_sum(log_law - harmonic.log_vector)
                log_mean_square = log_sum(log_law - 2 * harmonic.log_vector)
                spread += harmonic.component.count * (log_mean_square - 2 * log_mean)
    return QUICK if spread < _MOST_SPREAD else DOUBTFUL


@within_double_range()
def tilted_group(model: ModulatedModel, measure: str, levels: Sequence[float]) -> int:
    """How many of the first levels can share the paths of `is`."""
    queue = model.queue_for(measure)
    if len(levels) == 1 or not _is_overflow_problem(queue, measure):
        return 1
    theta = decay_rate(queue)
    problem = duality.overflow_problem(queue, measure, theta, levels)
    is_defensive = tilt_queue(problem.queue, theta, problem.goals[0]).theta < theta
    return _count_within(problem, _DEFENSIVE_SPAN if is_defensive else SHARED_SPAN)


@within_double_range()
def standard(model: ModulatedModel, measure: str, levels: Sequence[float]) -> Sampler:
    if measure == "overflow":
        return _overflow_sampler(OverflowProblem(model.queue, levels), levels, theta=0.0, note="")
    return long_run_sampler(model.queue_for(measure), measure, levels[0], 0.0, "")


def standard_group(model: ModulatedModel, measure: str, levels: Sequence[float]) -> int:
    if measure != "overflow":
        return 1
    return _count_within(OverflowProblem(model.queue, levels), SHARED_SPAN)


def fastest_stepper(queue: Queue) -> Stepper:
    """The first kernel that can serve the queue, in the order of their speed."""
    is_small = joint_size(queue.components) <= _MOST_TABULATED_STATES
    if (is_small or len(queue.components) == 1) and not queue.has_general_service:
        return fluid_table_stepper(queue) if queue.is_fluid else customer_table_stepper(queue)
    return thinning_stepper(queue) or rarely_on_stepper(queue) or rejection_stepper(queue)


def _is_overflow_problem(queue: Queue, measure: str) -> bool:
    return measure == "overflow" or duality.has_dual(queue, measure)


def _count_within(problem: OverflowProblem, factor: float) -> int:
    """How many goals are at most `factor` times as far from the start as the first."""
    distances = [goal - problem.queue.start_level for goal in problem.goals]
    return bisect.bisect_right(distances, distances[0] * factor)


def _overflow_sampler(
    problem: OverflowProblem, levels: Sequence[float], theta: float, note: str
) -> Sampler:
    """`theta` is the decay rate, or 0 for no tilt. The problem's goals answer the `levels`."""
    queue, goals = problem
    tilt = tilt_queue(queue, theta, goals[-1])
    laws = weight_laws(queue, tilt, theta, goals) if theta else []
    stepper = fastest_stepper(tilt.queue)
    sees_joint_state = not stepper.lane_memory.size
    if queue.can_stall and not sees_joint_state:
        raise OutOfReach("the content can come to rest for good, so paths never end")
    is_defensive = tilt.theta < theta
    control = log_control_coefficients(stepper, tilt, goals) if theta and not is_defensive else []
    sampler = lane_sampler(
        overflow_program(stepper, tilt, goals, sums_misses=bool(control)),
        levels,
        [tilt.log_factor(goal) for goal in goals],
        is_weighted=theta > 0,
        note=note,
        revision=2 if is_defensive else 1,
        blind_spot=partial(_blind_spot, dict(zip(levels, laws, strict=False))),
    )
    return controlled(sampler, control) if control else sampler


def _blind_spot(laws: Mapping[float, WeightLaw], level: float, tally: Tally) -> str:
    """A warning if, by the weights' law, a sample of this size is likely to miss heavy ones."""
    if level in laws and laws[level].hides_mass(tally.replications, tally.relative_error):
        return MISSED_CAUSES
    return ""
