"""The `parameters` of `markov`, as a spec gives them and as trees."""

import re
from collections.abc import Collection, Iterator
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from rare_sim.models.fields import Invalid, Number, Positive, Section, Where, suggestion
from rare_sim.models.markov.expressions import NAME, WORDS, Rule, Structure, Tree, mentions, parse
from rare_sim.models.markov.kinds import counts, is_condition

_MOST_VARIABLES = 200
_MOST_TRANSITIONS = 1000
_MOST_CHARACTERS = 200_000


def _as_expression(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str | int | float):
        raise Invalid("is not an expression; write one like q + 1, in quotes if it has a comma")
    return value if isinstance(value, str) or abs(value) < 1e308 else str(value)


Expression = Annotated[
    str | int | float, BeforeValidator(_as_expression, json_schema_input_type=str | float | bool)
]


class GuardedTransition(Section):
    """While `when` holds, this happens at `rate`. All updates read the state before it."""

    when: Expression = "true"
    rate: Expression
    update: dict[str, Expression]

    @model_validator(mode="before")
    @classmethod
    def _check_commas(cls, data: Any) -> Any:
        for mapping in (data, data.get("update")) if isinstance(data, dict) else ():
            for key, value in mapping.items() if isinstance(mapping, dict) else ():
                if isinstance(value, str) and value.count("(") > value.count(")"):
                    message = "a bracket is not closed; put an expression with a comma in quotes"
                    raise Invalid(message, *["update"] * (mapping is not data), key)
        return data


class MarkovParameters(Section):
    """A continuous-time Markov chain on integer variables."""

    constants: dict[str, Number] = Field(default_factory=dict)
    variables: Annotated[dict[str, Expression], Field(min_length=1, max_length=_MOST_VARIABLES)]
    transitions: Annotated[
        list[GuardedTransition], Field(min_length=1, max_length=_MOST_TRANSITIONS)
    ]
    target: Expression
    stop: Expression | None = None
    horizon: Positive | None = None
    score: Expression | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, names in (("constants", self.constants), ("variables", self.variables)):
            for name in names:
                if not re.fullmatch(NAME, name) or name in (*WORDS, "level"):
                    raise Invalid("cannot be a name; choose another, like q1 or mu", key, name)
                if key == "variables" and name in self.constants:
                    raise Invalid("is a constant too; rename one of them", key, name)
        for name, start in self.variables.items():
            if not isinstance(start, str) and (start % 1 or abs(start) >= 2**31):
                raise Invalid("give a whole number within ±2,147,483,647", "variables", name)
        if len(str(self.model_dump())) > _MOST_CHARACTERS:
            raise Invalid(f"the model has over {_MOST_CHARACTERS:,} characters; count like parts")
        self.structure()
        return self

    def check_measure(self, measure: str) -> None:
        key = {"overflow": "stop", "within": "horizon"}.get(measure)
        if key and getattr(self, key) is None:
            raise Invalid(f"this key is missing; the measure {measure} needs it", "parameters", key)

    @property
    def needs_level(self) -> bool:
        return any(mentions(tree, "level") for tree in self.structure().trees())

    def is_count(self, where: Where) -> bool | None:
        if where == ("level",) or where[0] == "constants":
            return where[-1] in counts(self.structure(), self.constants)
        return where[0] == "variables" or "update" in where

    def warnings(self) -> Iterator[Invalid]:
        structure = self.structure()
        conditions: list[tuple[Tree, Where]] = [(structure.stop, ("stop",))]
        conditions += [(r.when, ("transitions", n, "when")) for n, r in enumerate(structure.rules)]
        # A bare 1 would be true, but as a target it is more likely meant as a state.
        conditions.append((structure.target if isinstance(self.target, str) else 2.0, ("target",)))
        for tree, where in conditions:
            if not is_condition(tree, structure):
                message = "is a number, not a condition, and holds wherever it is not 0"
                yield Invalid(f"{message}; write a comparison, like n >= 1", *where)

    def structure(self) -> Structure:
        constants = (*self.constants, "level")
        names = dict.fromkeys((*self.variables, *constants))
        rules = []
        for index, transition in enumerate(self.transitions):
            where = "transitions", index
            for name in transition.update:
                if name not in self.variables:
                    message = f"is not a variable; {suggestion(name, self.variables)}"
                    raise Invalid(message, *where, "update", name)
            updates = transition.update.items()
            rules.append(
                Rule(
                    _parsed(transition.when, names, *where, "when"),
                    _parsed(transition.rate, names, *where, "rate"),
                    tuple((n, _parsed(text, names, *where, "update", n)) for n, text in updates),
                )
            )
        return Structure(
            constants,
            tuple(self.variables),
            tuple(_parsed(text, constants, "variables", n) for n, text in self.variables.items()),
            tuple(rules),
            _parsed(self.target, names, "target"),
            _parsed(self.stop or 0, names, "stop"),
            None if self.score is None else _parsed(self.score, names, "score"),
        )


def _parsed(text: str | float, names: Collection[str], *where: str | int) -> Tree:
    try:
        return parse(text, names)
    except Invalid as error:
        raise Invalid(str(error), *where) from None
