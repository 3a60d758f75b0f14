"""A PRISM or JANI model as its methods see it. Only `exact` serves what is not one query."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

from rare_sim.cancellation import OutOfTime
from rare_sim.errors import ModelFault
from rare_sim.models.interface.contract import Answer, Method, OutOfReach
from rare_sim.models.markov.checking.formulas import Formula
from rare_sim.models.markov.formats.parameters import ImportedParameters
from rare_sim.models.markov.model import MarkovModel


class ImportedModel(MarkovModel):
    parameters: ImportedParameters

    def __init__(self, parameters: ImportedParameters) -> None:
        super().__init__(parameters, is_patient=True)

    def certainty(self, measure: str, level: float) -> Answer | None:
        formula = self.parameters.compound(measure)
        if formula is None:
            return super().certainty(measure, level)
        if not formula.needs_terms(formula.tree):
            with contextlib.suppress(ModelFault):  # `exact` will report it
                return _answer(formula)
        return None


def _answer(formula: Formula) -> Answer:
    from rare_sim.models.markov.checking import answers

    return answers.answer(formula)


def for_properties(method: Method) -> Method:
    """A method of `markov`, as one that is asked any property."""
    if method.kind != "solver":
        return replace(method, obstacle=_obstacle)

    def prepare(model: ImportedModel, measure: str, levels: Sequence[float]) -> list[Answer]:
        formula = model.parameters.formula(measure)
        is_compound = model.parameters.compound(measure) is not None
        found = [_answer(formula)] if is_compound else method.prepare(model, measure, levels)
        assert isinstance(found, list)
        if formula.bound:
            from rare_sim.models.markov.checking import answers

            with contextlib.suppress(OutOfReach, OutOfTime):  # then the bound stays undecided
                return [answers.with_verdict_near_one(formula, *found)]
        return found

    def cost(model: ImportedModel, measure: str, level: float, patience: float) -> float:
        if model.parameters.compound(measure):
            return 0.0
        return method.cost(model, measure, level, patience)

    return replace(method, prepare=prepare, cost=cost)


def _obstacle(model: ImportedModel, measure: str, level: float) -> str:
    try:
        model.parameters.query(measure)
    except OutOfReach as reason:
        return str(reason)
    return ""
