"""A formula as the answer of a row: a truth, a number, or the range over several states."""

import math
from dataclasses import replace

import numpy as np

from rare_sim.models.interface.contract import Answer
from rare_sim.models.markov.checking import balls
from rare_sim.models.markov.checking.balls import Balls
from rare_sim.models.markov.checking.checker import Checker
from rare_sim.models.markov.checking.formulas import Filter, Formula, complement
from rare_sim.models.markov.expressions import joined
from rare_sim.models.markov.queries import CERTAIN, SOLVER_ERROR

_MOST_ERROR = 1e-4  # relative; a larger one is worth a note
_TIED = "values that agree to eight digits were compared as equal"


def answer(formula: Formula) -> Answer:
    """A truth must hold in all initial states. Of their numbers, it gives the largest.

    With a lower bound it gives the least instead, which decides whether that holds in all.
    """
    checker = Checker(formula)
    tree = formula.tree
    states = checker.starts
    term = formula.term
    is_range = isinstance(term, Filter) and term.function == "range"
    with np.errstate(all="ignore"):
        if isinstance(term, Filter) and is_range:
            tree = term.values
            states = checker.selected(term)
        values = checker.defined(tree, states)
        if formula.is_truth:
            found = _truth(values)
        else:
            wants_least = bool(formula.bound and formula.bound.sign[0] == ">")
            found = _number(values, "states" if is_range else "initial states", wants_least)
    notes = [found.note, _TIED if checker.has_tied else "", *checker.notes]
    return replace(found, note="; ".join(filter(None, notes)))


def _truth(values: Balls) -> Answer:
    count = np.count_nonzero(values.centre)
    size = len(values.centre)
    note = f"it holds in {count:,} of the {size:,} initial states" if 0 < count < size else ""
    return Answer(0, 0.0 if count == size else -math.inf, note)


def _number(values: Balls, states: str, wants_least: bool) -> Answer:
    least = values.at([balls.extreme(values, is_largest=False)])
    largest = values.at([balls.extreme(values, is_largest=True)])
    value = least if wants_least else largest
    notes = []
    extras = {}
    if balls.compare("<", least, largest).centre[0]:
        span = f"{_text(least)} to {_text(largest)}"
        which = "least" if wants_least else "largest"
        notes.append(f"the {which} of {len(values.centre):,} {states}, which range from {span}")
        extras = {"least": _double(least), "largest": _double(largest)}
    if value.relative_errors[0] > _MOST_ERROR:
        error = _text(value._replace(centre=value.radius), digits=1)
        notes.append(f"its terms nearly cancel, so it is sure only to within {error}")
    is_negative = bool(value.centre[0] < 0)
    return Answer(0, float(value.log_sizes[0]), "; ".join(notes), extras, is_negative=is_negative)


def _double(value: Balls) -> float:
    return float(f"{math.copysign(np.exp(value.log_sizes[0]), value.centre[0]):.12g}")


def _text(value: Balls, digits: int = 6) -> str:
    log10 = float(value.log_sizes[0]) / math.log(10)
    if not 300 < abs(log10) < math.inf:
        return f"{_double(value):.{digits}g}"
    mantissa = math.copysign(10 ** (log10 % 1), value.centre[0])
    return f"{mantissa:.{digits}g}e{math.floor(log10):+d}"


def with_verdict_near_one(formula: Formula, found: Answer) -> Answer:
    """A probability too near 1 to show whether its bound holds is judged by its opposite."""
    bound = formula.bound
    if not (bound and complement(formula.term)) or found.log_value is None or found.note in CERTAIN:
        return found
    if bound.limit <= 0.5 or abs(math.exp(found.log_value) - bound.limit) > 2 * SOLVER_ERROR:
        return found
    checker = Checker(formula)
    with np.errstate(all="ignore"):
        truths = checker.defined(joined(bound.sign, formula.tree, bound.limit), checker.starts)
    if checker.has_tied:
        return found
    return replace(found, extras={**found.extras, "holds": int(truths.centre.all())})
