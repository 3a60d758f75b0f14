"""The `parameters` of `prism` and `jani`. The files are read when the spec is."""

import copy
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.markov.checking.formulas import Formula, complement
from rare_sim.models.markov.formats.composition import Composition
from rare_sim.models.markov.formats.network import Network, Unsupported, read_text
from rare_sim.models.markov.formats.questions import Questions
from rare_sim.models.markov.queries import CERTAIN, NO_TIME, SOLVER_ERROR, Query
from rare_sim.models.validation.fields import Number, Text, faults_at
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.parameters import ModelParameters
from rare_sim.models.validation.section import Before, Either, Invalid, Where, suggestion
from rare_sim.results.rows import Row

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
Given = Annotated[Number | bool, Either(lambda value: isinstance(value, bool))]
Properties = Annotated[
    Text | dict[Text, Text],
    Either(lambda value: isinstance(value, dict)),
    Before(lambda value: {str(x): x for x in value} if isinstance(value, list) else value),
]


class _Asked(NamedTuple):
    formula: Formula
    query: Query | None  # if it is no more than that


class ImportedParameters(ModelParameters):
    file: Text
    constants: dict[str, Given] = {}  # noqa: RUF012
    _network: Network
    _questions: Questions
    _asked: dict[str, _Asked | str]  # or why it cannot be
    _wrong: set[str]  # the properties that have a mistake

    def _read(self, files: Files) -> Network:
        raise NotImplementedError

    def read_files(self, files: Files | None) -> None:
        self._network = self._read(files or Files())
        self._asked = {}
        self._wrong = set()
        if not self._network.properties:
            remedy = "name a file of them, or give one like {full: 'P=? [ F<=10 q=5 ]'}"
            raise Invalid(f"{self.file} has no properties; {remedy}", "properties")
        for name in self.constants:
            known = self._network.definitions.get(name)
            if known and known.value is not None:
                remedy = "remove one of the two values"
                raise Invalid(f"has a value at {known.place}; {remedy}", "constants", name)
        with faults_at("file"):
            self._questions = Questions(Composition(self._network, self.constants, self.file))

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs only what is asked, and no copy of the files."""
        return super().__getstate__() | {"__pydantic_private__": {"_asked": self._asked}}

    @property
    def values(self) -> Mapping[str, float]:
        return {}

    @property
    def own_measures(self) -> Sequence[str]:
        return list(self._network.properties)

    def check_measure(self, measure: str) -> None:
        """A mistake in a property skips its row, unless every property has one."""
        if measure not in self._network.properties:
            remedy = suggestion(measure, self.own_measures[:40])
            raise Invalid(f"there is no property {measure!r}; {remedy}", "measures")
        if self._is_wrong(measure) and all(map(self._is_wrong, self._network.properties)):
            raise Invalid(str(self._asked[measure]), "measures")

    def _is_wrong(self, measure: str) -> bool:
        if measure not in self._asked:
            try:
                formula = self._questions.formula(self._network.properties[measure])
            except Invalid as error:
                self._asked[measure] = str(error)
                if not isinstance(error, Unsupported):
                    self._wrong.add(measure)
            else:
                has_one_start = len(formula.system.starts) == 1
                query = formula.query(formula.term) if has_one_start else None
                self._asked[measure] = _Asked(formula, query)
        return measure in self._wrong

    def formula(self, measure: str) -> Formula:
        asked = self._asked[measure]
        if isinstance(asked, str):
            raise OutOfReach(asked)
        return asked.formula

    def compound(self, measure: str) -> Formula | None:
        """The property, if it is more than one query."""
        asked = self._asked[measure]
        return None if isinstance(asked, str) or asked.query else asked.formula

    def query(self, measure: str) -> Query:
        asked = self._asked[measure]
        if isinstance(asked, str):
            raise OutOfReach(asked)
        if asked.query is None:
            if len(asked.formula.system.starts) > 1:
                raise OutOfReach("a simulation needs one initial state")
            raise OutOfReach("a simulation serves only a single operator on plain conditions")
        return asked.query

    def is_probability(self, measure: str) -> bool:
        asked = self._asked.get(measure, "")
        return not isinstance(asked, str) and complement(asked.formula.term) is not None

    def is_count(self, where: Where) -> bool | None:
        known = self._network.definitions.get(str(where[-1]))
        return bool(known and known.type == "int")

    def warnings(self) -> Iterator[Invalid]:
        for message in self._network.warnings:
            yield Invalid(message, "file")
        for measure in filter(self._wrong.__contains__, self._asked):
            yield Invalid(f"a property is skipped: {self._asked[measure]}")
        definitions = self._network.definitions
        unknown = [name for name in self.constants if name not in definitions]
        for name in unknown:
            unset = [name for name, known in definitions.items() if known.value is None]
            remedy = suggestion(name, unset) if unset else "remove it"
            yield Invalid(
                f"is not a constant of the model or its properties; {remedy}", "constants", name
            )

    def judged(self, row: Row) -> Row:
        """A property with a bound, or one that is true or false, says whether it holds."""
        asked = self._asked[row.measure]
        if isinstance(asked, str):
            return row
        if asked.formula.is_truth and row.estimate is not None:
            return replace(row, is_truth=True, extras={**row.extras, "holds": int(row.estimate)})
        if not asked.formula.bound:
            return row
        sign, limit = asked.formula.bound
        verdicts = {int(_ORDERS[sign](end, limit)) for end in _interval(row)}
        holds = verdicts.pop() if len(verdicts) == 1 else row.extras.get("holds")
        verdict = "is undecided" if holds is None else "holds" if holds else "does not hold"
        note = "; ".join(filter(None, [f"the bound {sign} {limit:.15g} {verdict}", row.note]))
        return replace(row, note=note, extras={**row.extras, "holds": holds})


def _interval(row: Row) -> tuple[float, float]:
    """The ends of an interval that holds the row's true value."""
    if row.status == "no_hits" and row.ci_high is not None:
        return 0.0, row.ci_high
    if row.status == "unreliable" or row.estimate is None:
        return -math.inf, math.inf
    is_certain = row.note in CERTAIN or (row.note == NO_TIME and row.estimate == 1)
    if row.log10_estimate == -math.inf or is_certain:
        return row.estimate, row.estimate
    least = 0.0 if row.is_negative or row.estimate else math.ulp(0)  # for what no double can hold
    low = row.estimate * (1 - SOLVER_ERROR)
    high = row.estimate * (1 + SOLVER_ERROR)
    if row.relative_error and row.ci_low is not None:
        low = row.ci_low
    if row.relative_error and row.ci_high is not None:
        high = row.ci_high
    return low + least, high + least


class PrismParameters(ImportedParameters):
    """A PRISM model. Its `properties` are a file, or are given here by name."""

    properties: Properties | None = None

    def _read(self, files: Files) -> Network:
        from rare_sim.models.markov.formats import prism, properties

        with faults_at("file"):
            network = copy.copy(files.read(self.file, prism.read_prism, self.file))
        network.definitions = dict(network.definitions)
        network.properties = {}
        if isinstance(self.properties, str):
            with faults_at("properties"):
                text = files.read(self.properties, read_text, self.properties, prism.MOST_MEGABYTES)
                properties.add_properties(network, text, self.properties)
        elif self.properties:
            for name, text in self.properties.items():
                with faults_at("properties", name):
                    properties.add_properties(network, text, f"the property {name}", name)
        return network


class JaniParameters(ImportedParameters):
    """A JANI model, which holds its own properties."""

    def _read(self, files: Files) -> Network:
        from rare_sim.models.markov.formats.jani import read_jani

        with faults_at("file"):
            return files.read(self.file, read_jani, self.file)
