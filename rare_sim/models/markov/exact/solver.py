"""The whole space if it can be had, and otherwise a truncation that grows until it is enough."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.interface.contract import Answer, NoAnswer, OutOfReach
from rare_sim.models.markov.chain import Chain
from rare_sim.models.markov.exact.prospects import Truncation, greatest_fall
from rare_sim.models.markov.exact.space import IS_CUT, IS_TARGET, Space, explore
from rare_sim.models.markov.exact.trimming import DEEPEST, trimmed
from rare_sim.models.markov.exact.values import Unsolvable, Value, endings
from rare_sim.models.markov.expressions import Rule, Structure, mentions, nodes
from rare_sim.models.markov.model import MarkovModel, Question
from rare_sim.models.markov.queries import CYCLIC, TIMED
from rare_sim.models.markov.wells.survey import Place, Survey, survey
from rare_sim.numerics.arrays import log_difference


class Limits(NamedTuple):
    states: int
    seconds: float
    heeds_forecasts: bool = False  # whether it gives up once a truncation looks hopeless


WIDEST_LIMITS = Limits(2**23, 300)
_PATIENT_LIMITS = Limits(3 * 2**20, 40)
_LONGER_LIMITS = Limits(2**21, 12)
QUICK_LIMITS = Limits(2**18, 3, heeds_forecasts=True)  # of the attempt by which `auto` decides
_SMALL = 2**13  # states, below which nothing is worth truncating
_CHEAP = 2**15  # states, which are worth solving just to be sure
_FIRST_DEPTH = 24.0
_MANY_STEPS = 200  # until the horizon, from which on a closer truncation pays
_WIDEST_SEARCH = 2**21  # states
_LEAST_GROWTH = 1.1  # of the depth, that is worth another search
_CANCELLING = 1e-4  # of the losses; a smaller value has lost digits
_ADDING = ("+", "*", "/", "**")
_LIMITING = ("<", "<=", "==", "!=", "-", "not", "min")
_TOLERANCE = 1e-9
_TOO_MANY = "the states are too many for exact"


def solve(model: MarkovModel, measure: str, levels: Sequence[float]) -> list[Answer]:
    question = model.question(measure, levels[0])
    attempt = _solve_patiently if model.is_patient else _solve_quickly
    attempt = _solve_at_length if question.has_tried(_solve_at_length) else attempt
    try:
        if question.has_tried(attempt) or not model.is_patient:
            return [question.kept(attempt)]
    except (NoAnswer, Unsolvable):
        raise
    except OutOfReach:
        pass
    return [_solve(question, WIDEST_LIMITS)]


def seconds(model: MarkovModel, measure: str, level: float, patience: float) -> float:
    """0 if an attempt within `auto`'s limits succeeds, since its answer is kept; else infinite."""
    attempt = _solve_patiently if model.is_patient else _solve_quickly
    return _seconds_of(attempt, model.question(measure, level))


def seconds_of_a_longer_try(model: MarkovModel, measure: str, level: float) -> float:
    question = model.question(measure, level)
    return _seconds_of(_solve_quickly, question) and _seconds_of(_solve_at_length, question)


def _seconds_of(attempt: Callable[[Question], Answer], question: Question) -> float:
    try:
        question.kept(attempt)
    except OutOfReach as reason:
        return 0.0 if isinstance(reason, NoAnswer) else math.inf
    return 0.0


def _solve_quickly(question: Question) -> Answer:
    return _solve(question, QUICK_LIMITS)


def _solve_at_length(question: Question) -> Answer:
    return _solve(question, _LONGER_LIMITS)


def _solve_patiently(question: Question) -> Answer:
    return _solve(question, _PATIENT_LIMITS)


def _solve(question: Question, limits: Limits) -> Answer:
    """A truncation without an error bound is the last resort for a chain that may be finite."""
    chain = question.chain
    measure = question.measure
    ends = endings(chain, measure)
    is_endless = _looks_unbounded(chain.structure)
    is_cut_first = is_endless or measure in TIMED
    space = explore(chain, ends, min(_SMALL, limits.states) if is_cut_first else limits.states)
    if not space and is_cut_first and not is_endless:
        try:
            return _truncated(question, limits, may_guess=False)
        except Unsolvable:
            raise
        except OutOfReach:
            pass
        space = explore(chain, ends, limits.states)
    if space:
        return _answer(question, question.value(chain, space, limits.seconds))
    may_guess = (
        is_endless or limits is WIDEST_LIMITS or question.kept(survey).longest_line > limits.states
    )
    if not may_guess and measure in (*TIMED, *CYCLIC):
        raise OutOfReach(_TOO_MANY)
    return _truncated(question, limits, may_guess)


def _answer(question: Question, value: Value, note: str = "") -> Answer:
    log, is_negative = log_difference(value.log_gain, value.log_loss)
    log_value = float(log)
    is_probability = question.chain.structure.reward is None and question.measure != "mean_time"
    if is_probability:
        log_value = min(log_value, 0.0)
    if value.log_loss > -math.inf and log_value < value.log_loss + math.log(_CANCELLING):
        note = "; ".join(filter(None, [note, "gains and losses nearly cancel, which costs digits"]))
    return Answer(question.level, log_value, value.note or note, is_negative=bool(is_negative))


def _truncated(question: Question, limits: Limits, may_guess: bool) -> Answer:
    """Solve ever deeper truncations, until the error bound is small enough.

    If it `may_guess`, an answer that has stopped moving is taken without a bound.
    """
    measure = question.measure
    chain = question.chain
    depth = _FIRST_DEPTH / 2
    wells: list[Place] = []
    if measure in CYCLIC:
        found = question.kept(survey)
        if found.overload:
            return _overloaded(question, found.overload)
        chain = found.chain
        wells = found.wells
        depth = max(depth, _depth_past_thresholds(found, measure) / 4)
    growth = 2.0
    size = _SMALL
    history: list[Value] = []
    truncations: list[Truncation] = []
    settled = None
    reason = _TOO_MANY
    failed: set[tuple[int, float]] = set()
    likeliest = _truncations(chain, measure)
    while growth > _LEAST_GROWTH:
        most = min(16 * size, limits.states, _CHEAP if settled else limits.states)
        attempt = most, round(depth * growth, 6)
        space = None if attempt in failed else likeliest(most, depth * growth)
        if not space:
            failed.add(attempt)
            growth = 1.0 if settled else math.sqrt(growth)
            continue
        depth *= growth
        size = max(len(space.kinds), _SMALL)
        is_cut = (space.kinds == IS_CUT).any()
        missed = [well for well in wells if not well.is_within(space)] if is_cut else []
        if missed:
            reason = f"{_TOO_MANY} to reach {missed[0].name}, where the chain can also settle"
            continue
        has_target = (space.kinds & IS_TARGET).any() or measure in ("never", "not_within")
        truncations.append(Truncation(depth, len(space.kinds), bool(has_target)))
        is_costly = is_cut and size > _CHEAP and not settled
        if is_costly and _looks_hopeless(question, chain, truncations, limits):
            return _untruncated(question, limits, reason)
        if size > _SMALL and not has_target and is_cut:
            continue  # a costly solve would only show that the truncation is too tight
        try:
            value = question.value(chain, space, limits.seconds)
        except Unsolvable:
            raise
        except OutOfReach:
            break
        history.append(value)
        log_error = _log_error(question, space, value, depth)
        if log_error <= value.log_magnitude + math.log(_TOLERANCE) or log_error == -math.inf:
            note = _truncation_note(chain, space, "which is right to nine digits")
            return _answer(question, value, note)
        if may_guess and _has_settled(history) and _may_settle(question, space):
            note = _truncation_note(chain, space, "where the answer had stopped moving")
            settled = _answer(question, value, note)
            if measure in CYCLIC:
                break
        else:
            settled = None
        reason = f"{_TOO_MANY}, and it still moves with {_extent(chain, space)}"
        variable = _growing_variable(chain, history)
        if variable is not None and not question.kept(survey).is_bounded(variable):
            name = chain.structure.variables[variable]
            return _overloaded(question, f"the queue is overloaded: {name} grows without end")
    if not settled:
        raise OutOfReach(reason)
    return settled


def _looks_hopeless(
    question: Question, chain: Chain, truncations: list[Truncation], limits: Limits
) -> bool:
    measure = question.measure
    if not limits.heeds_forecasts or question.valuation or measure not in (*CYCLIC, "overflow"):
        return False
    return greatest_fall(chain, measure, truncations, limits.states) < -math.log(_TOLERANCE)


def _untruncated(question: Question, limits: Limits, reason: str) -> Answer:
    """The target may bound a chain that grows without end elsewhere."""
    chain = question.chain
    ends = endings(chain, question.measure)
    space = explore(chain, ends, limits.states) if ends else None
    if not space:
        raise OutOfReach(reason)
    return _answer(question, question.value(chain, space, limits.seconds))


def _overloaded(question: Question, reason: str) -> Answer:
    if question.measure == "mean_time":
        return Answer(question.level, math.inf, f"infinite, since {reason}")
    raise NoAnswer(f"{reason}; lower its input, or bound it")


def _depth_past_thresholds(found: Survey, measure: str) -> float:
    """The least depth that takes in every threshold that is cheap to reach."""
    waiting = [place for place in found.thresholds if abs(place.position) < _CHEAP]
    depth = enough = _FIRST_DEPTH
    while waiting:
        space = explore(found.chain, endings(found.chain, measure), _CHEAP, depth)
        if not space:
            break
        beyond = [place for place in waiting if not place.is_within(space)]
        if len(beyond) < len(waiting):
            enough = depth
        waiting = beyond if (space.kinds == IS_CUT).any() else []
        depth *= 2
    return enough


def _log_error(question: Question, space: Space, value: Value, depth: float) -> float:
    """The log of a bound on the truncation's error.

    With a horizon, a cut path may earn more beyond a threshold than in any kept state.
    """
    kept = abs(space.rewards).max()
    if question.measure not in TIMED or not kept or not (space.kinds == IS_CUT).any():
        return value.log_error
    beyond = question.kept(survey).largest_reward
    if beyond <= kept:
        return value.log_error
    # The solver drops chances that are too small to matter at the kept rewards.
    return max(value.log_error - math.log(kept), -depth) + math.log(beyond)


def _may_settle(question: Question, space: Space) -> bool:
    """Cut paths that are too likely to ignore must have no threshold left to meet."""
    if question.measure in CYCLIC:
        return True
    return all(place.is_within(space) for place in question.kept(survey).thresholds)


def _truncations(chain: Chain, measure: str) -> Callable[[int, float], Space | None]:
    """A function that gives the states within a depth, or None if they are more than `most`.

    Where a state costs very many steps, a deeper search and a closer choice are worthwhile.
    """
    ends = endings(chain, measure)
    pace = chain.evaluate(chain.start[:, None]).rates.max()
    is_long = measure in TIMED and _MANY_STEPS < pace * chain.horizon < math.inf
    wider: Space | None = None

    def likeliest(most: int, depth: float) -> Space | None:
        nonlocal wider
        if not is_long or depth >= DEEPEST:
            return explore(chain, ends, most, depth)
        if not wider or (wider.kinds == IS_CUT).any():  # otherwise it is the whole chain
            wider = explore(chain, ends, min(16 * most, _WIDEST_SEARCH), 4 * depth)
        space = trimmed(wider, depth, 1 / chain.horizon) if wider else None
        return space if space and len(space.kinds) <= most else explore(chain, ends, most, depth)

    return likeliest


def _has_settled(history: list[Value]) -> bool:
    if len(history) < 2:
        return False
    before, now = history[-2:]
    pairs = [(before.log_gain, now.log_gain), (before.log_loss, now.log_loss)]
    is_still = all(old == new or abs(old - new) < _TOLERANCE for old, new in pairs)
    has_fewer_cuts = now.log_flux <= before.log_flux - 2
    return now.log_magnitude > -math.inf and is_still and has_fewer_cuts


def _growing_variable(chain: Chain, history: list[Value]) -> int | None:
    """A variable that has kept pace with the truncation, far beyond any number in the model."""
    recent = history[-3:]
    sizes = [value.log_sizes for value in recent if value.log_sizes]
    if len(sizes) < 3:
        return None
    log_far = math.log(max(4 * _largest_number(chain), 200))
    falls = -np.diff([value.log_flux for value in recent])
    for variable in sizes[-1]:
        logs = [own.get(variable, math.nan) for own in sizes]
        rises = np.diff(logs)
        # At a steady drift, the time to reach the cut grows only as fast as the distance.
        if logs[-1] > log_far and (rises > 0.3).all() and (falls < 1.25 * rises).all():
            return variable
    return None


def _largest_number(chain: Chain) -> float:
    """In absolute value, among the constants and the numbers that the model's expressions hold."""
    numbers = list(chain.constants)
    for node in nodes(*chain.structure.trees()):
        numbers += [part for part in node if isinstance(part, float)]
    return float(np.abs(numbers).max())


def _extent(chain: Chain, space: Space) -> str:
    kept = space.states[space.kinds != IS_CUT]
    widest = int(np.ptp(kept, axis=0).argmax())
    low = kept[:, widest].min()
    high = kept[:, widest].max()
    return f"{chain.structure.variables[widest]} from {low:,} to {high:,}"


def _truncation_note(chain: Chain, space: Space, reason: str) -> str:
    if not (space.kinds == IS_CUT).any():
        return ""
    count = int((space.kinds != IS_CUT).sum())
    return f"truncated to the likeliest {count:,} states, with {_extent(chain, space)}, {reason}"


def _looks_unbounded(structure: Structure) -> bool:
    """Whether some rule only adds to variables, and no guard or rate holds it back."""
    return any(_only_adds(rule) and not _is_held_back(rule) for rule in structure.rules)


def _only_adds(rule: Rule) -> bool:
    adds = [isinstance(new, tuple) and new[0] == "+" and name in new for name, new in rule.updates]
    return bool(adds) and all(adds)


def _is_held_back(rule: Rule) -> bool:
    """Whether the guard or the rate could fall to 0 as a variable that it updates grows."""
    in_rate = [node for node in nodes(rule.rate) if node[0] not in _ADDING]
    limits = [node for node in nodes(rule.when, *in_rate) if node[0] in _LIMITING]
    return any(mentions(limit, name) for limit in limits for name, _ in rule.updates)
