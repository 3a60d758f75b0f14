"""A transition as a spec writes it, and its reading into trees."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field

from rare_sim.inputs.recording import Recording
from rare_sim.models.markov.expressions import TIME, Tree, joined, mentions
from rare_sim.models.markov.parsing import Indices, Scope
from rare_sim.models.markov.transitions import SUM_TOLERANCE, Delay, Outcome, Transition, Updates
from rare_sim.models.markov.undefined import finite_value
from rare_sim.models.validation.fields import Count, Text, faults_at, faults_within
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.rows import FILE_KEYS, Filter, request_of
from rare_sim.models.validation.section import (
    Before,
    Either,
    Invalid,
    Limits,
    Section,
    suggestion,
)

_MOST_OUTCOMES = 1000


def _as_expression(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str | int | float):
        raise Invalid("is not an expression; write one like q + 1, in quotes if it has a comma")
    return value if isinstance(value, str) or abs(value) < 1e308 else str(value)


Expression = Annotated[str | int | float, Before(_as_expression, accepts=str | float | bool)]


def timeless(tree: Tree) -> Tree:
    """The tree, which stands where it may not use the time."""
    if mentions(tree, TIME):
        remedy = "for a deadline, let a transition with after set a variable"
        raise Invalid(f"only a rate may use time; {remedy}")
    return tree


class _WithExpressions(Section):
    @classmethod
    def check_written(cls, data: dict[str, Any]) -> None:
        _check_brackets(data)
        if isinstance(data.get("update"), dict):
            _check_brackets(data["update"], "update")
        super().check_written(data)


def _check_brackets(mapping: dict[str, Any], *where: str) -> None:
    """In YAML's flow style, a comma ends an expression that is not in quotes."""
    for key, value in mapping.items():
        is_prose = not where and key in FILE_KEYS
        if isinstance(value, str) and value.count("(") > value.count(")") and not is_prose:
            message = "a bracket is not closed; put an expression with a comma in quotes"
            raise Invalid(message, *where, key)


class DelayLaw(_WithExpressions):
    """A law as in `queue`, whose numbers may be expressions. A `weibull` takes `scale` too."""

    distribution: str | None = None
    mean: Expression | None = None
    rate: Expression | None = None
    scale: Expression | None = None
    low: Expression | None = None
    high: Expression | None = None
    shape: Expression | None = None
    phases: Expression | None = None
    cv: Expression | None = None
    probabilities: list[Expression] | None = None
    rates: list[Expression] | None = None
    generator: list[list[Expression]] | None = None
    file: Text | None = None
    column: Count | Text | None = None
    sheet: Text | None = None
    where: Filter | None = None
    skip_empty: bool | None = None
    _recording: Recording | None = None

    def read_measurements(self, files: Files | None) -> None:
        if self.file is not None:
            from rare_sim.models.markov.clocks.delays import measurements

            self._recording = measurements(self.file, request_of(self), files)

    def parsed(self, scope: Scope, indices: Indices) -> Delay:
        from rare_sim.models.markov.clocks.delays import delay_of

        def tree_of(text: str | float) -> Tree:
            return timeless(scope.parse(text, indices))

        return delay_of(self.as_data(), tree_of, scope, self._recording)


class PossibleOutcome(_WithExpressions):
    """Without an `update`, nothing changes."""

    probability: Expression
    update: dict[str, Expression] | None = None


class GuardedTransition(_WithExpressions):
    """While `when` holds, this happens at `rate`, or `after` a delay.

    All updates read the state before it.
    """

    loop: Annotated[str | None, Field(alias="for")] = None
    when: Expression = "true"
    rate: Expression | None = None
    after: Annotated[Expression | DelayLaw | None, Either(lambda x: isinstance(x, dict))] = None
    resume: bool | None = None
    update: dict[str, Expression] | None = None
    outcomes: (
        Annotated[list[PossibleOutcome], Limits(min_length=1, max_length=_MOST_OUTCOMES)] | None
    ) = None
    reward: Expression | None = None

    def check(self) -> None:
        if self.rate is not None and self.after is not None:
            remedy = "give rate for an exponential time, or after for any other delay"
            raise Invalid(f"does not go with rate; {remedy}", "after")
        if self.rate is None and self.after is None:
            raise Invalid("this key is missing; give rate, or after for a delay", "rate")
        if self.update is not None and self.outcomes is not None:
            raise Invalid("does not go with outcomes; give each outcome its own update", "update")
        if self.update is None and self.outcomes is None:
            raise Invalid("this key is missing; give update, or a list of outcomes", "update")

    def read_measurements(self, files: Files | None) -> None:
        if isinstance(self.after, DelayLaw):
            with faults_within("after"):
                self.after.read_measurements(files)

    @property
    def has_unscaled_measurements(self) -> bool:
        return isinstance(self.after, DelayLaw) and bool(self.after.file) and not self.after.scale

    def parsed(
        self, scope: Scope, number: int, indices: Indices, variables: Mapping[str, Tree]
    ) -> Transition:
        """For one round of its loop. It is the spec's transition of this `number`, from 0."""
        outcomes = self._outcomes(scope, indices, variables)
        with faults_at("when"):
            when = scope.parse(self.when, indices)
            if self.after is not None:
                timeless(when)
        with faults_at("reward"):
            reward = None if self.reward is None else timeless(scope.parse(self.reward, indices))
        rounds = "".join(f", {name} = {value:g}" for name, value in indices.items())
        place = f"transitions.{number + 1}{rounds}"
        transition = Transition(when, 0.0, outcomes, place, number, reward=reward)
        if self.rate is None:
            return self._with_delay(transition, scope, indices)
        with faults_at("rate"):
            rate = scope.parse(self.rate, indices)
        if mentions(when, TIME):
            return transition._replace(when=1.0, rate=joined("if", when, rate, 0.0))
        return transition._replace(rate=rate)

    def _with_delay(self, transition: Transition, scope: Scope, indices: Indices) -> Transition:
        if isinstance(self.after, DelayLaw):
            with faults_within("after"):
                delay = self.after.parsed(scope, indices)
        else:
            with faults_at("after"):
                delay = Delay(None, timeless(scope.parse(self.after or 0, indices)))
        is_exponential = delay.law is not None and delay.law.is_exponential
        if is_exponential and finite_value(delay.mean, scope.values):  # its age does not matter
            return transition._replace(rate=joined("/", 1.0, delay.mean))
        return transition._replace(delay=delay, resumes=bool(self.resume))

    def _outcomes(
        self, scope: Scope, indices: Indices, variables: Mapping[str, Tree]
    ) -> tuple[Outcome, ...]:
        if self.outcomes is None:
            return (Outcome(1.0, _updates(self.update or {}, scope, indices, variables)),)
        found = []
        for number, written in enumerate(self.outcomes):
            with faults_within("outcomes", number):
                with faults_at("probability"):
                    probability = timeless(scope.parse(written.probability, indices))
                updates = _updates(written.update or {}, scope, indices, variables)
            found.append(Outcome(probability, updates))
        _check_probabilities([finite_value(one.probability, scope.values) for one in found])
        return tuple(found)


def _check_probabilities(values: list[float | None]) -> None:
    """Those that depend on the state are None here, and are checked as the model runs."""
    known = [value for value in values if value is not None]
    for number, value in enumerate(values):
        if value is not None and value < 0:
            fault = f"is {value:g}; give a probability from 0 to 1"
            raise Invalid(fault, "outcomes", number, "probability")
    if len(known) == len(values) and abs(sum(known) - 1) > SUM_TOLERANCE:
        raise Invalid(f"the probabilities sum to {sum(known):.12g}; make them sum to 1", "outcomes")


def _updates(
    written: Mapping[str, str | float],
    scope: Scope,
    indices: Indices,
    variables: Mapping[str, Tree],
) -> Updates:
    updates: dict[str, Tree] = {}
    for key, text in written.items():
        with faults_at("update", key):
            name = scope.parse(key, indices) if "[" in key else key
            if not isinstance(name, str):
                raise Invalid("its index must be fixed; use for, with a guard like k == i")
            if name not in variables:
                raise Invalid(f"is not a variable; {suggestion(name, list(variables)[:40])}")
            if name in updates:
                raise Invalid(f"updates {name} twice; rule that out with if, in for")
            updates[name] = timeless(scope.parse(text, indices))
    return tuple(updates.items())
