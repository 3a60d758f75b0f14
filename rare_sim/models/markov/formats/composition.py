"""A `Network` with values for its constants, as one list of rules and its initial states."""

from collections.abc import Mapping
from typing import NamedTuple

from rare_sim.models.markov.checking.formulas import System
from rare_sim.models.markov.expressions import (
    LARGEST,
    Rule,
    Structure,
    Tree,
    check_size,
    combined,
    joined,
)
from rare_sim.models.markov.formats import arrays
from rare_sim.models.markov.formats.assignments import Assigner
from rare_sim.models.markov.formats.moves import own_moves, synchronised
from rare_sim.models.markov.formats.names import Meanings, Names
from rare_sim.models.markov.formats.network import Bindings, Network, Typed, Variable
from rare_sim.models.markov.formats.operators import Fault
from rare_sim.models.markov.formats.starts import initial_states
from rare_sim.models.validation.section import Invalid

MOST_VARIABLES = 500
_LEVEL = "(level)"  # every chain has one, though these formats cannot name it


class Transition(NamedTuple):
    """Its `effect` holds what it assigns, to transient variables too."""

    rule: Rule
    action: str
    effect: Mapping[str, Typed]


def check_size_at(place: str, *trees: Tree | None) -> None:
    try:
        check_size(*trees)
    except Invalid as error:
        raise Invalid(f"{place}: {error}") from None


class Composition:
    def __init__(self, network: Network, given: Mapping[str, float], file: str) -> None:
        self.network = network
        self.names = Names(network.definitions, given)
        self._ranges: dict[str, tuple[float, float]] = {}  # by variable, or element of an array
        self._starts: dict[str, float] = {}  # of those that have one
        shared = self._declare_all()
        self._assigner = Assigner(self.names, self._ranges, network.transients)
        initial = network.initial
        condition: Tree = 1.0
        if initial and initial.value is not None:
            condition = self.names.value(initial.value, "bool", initial.place)
            check_size_at(initial.place, condition)
        ranges = self._ranges | {name: (start, start) for name, start in self._starts.items()}
        ranges = ranges or {"(state)": (0.0, 0.0)}
        starts = initial_states(condition, ranges, initial.place if initial else file)
        self.transitions = self._transitions()
        structure = Structure(
            constants=(_LEVEL,),
            variables=tuple(ranges),
            starts=tuple(map(float, starts[0])),
            rules=tuple(transition.rule for transition in self.transitions),
            is_discrete=network.is_discrete,
        )
        check_size_at(file, *structure.trees())
        fixed = self._starts
        if len(starts) == 1:
            fixed = dict(zip(structure.variables, map(float, starts[0]), strict=True))
            condition = 1.0
        is_initial = combined("and", [*(("==", *pair) for pair in fixed.items()), condition])
        # As in PRISM, states are sorted by the global variables first.
        order = (*range(shared, len(ranges)), *range(shared))
        self.system = System(structure, starts, is_initial, order)
        self._add_built_in_labels()

    def after(self, transition: Transition) -> Meanings:
        """The variables, transient ones included, once its assignments are made."""
        return self._assigner.after(transition.effect)

    def _add_built_in_labels(self) -> None:
        enabled = [
            rule.when if isinstance(rule.rate, float) else (">", rule.flow, 0.0)
            for rule in self.system.structure.rules
        ]
        labels = {
            '"init"': self.system.initial,
            '"deadlock"': joined("not", combined("or", enabled)),
        }
        for label in labels.keys() - self.network.definitions.keys():
            self.names.known[label] = Typed(labels[label], "bool")

    def _declare_all(self) -> int:
        """Returns the number of the first global variable. Those are the last module's."""
        known = self.names.known
        for variable in (one for module in self.network.modules for one in module.variables):
            if variable.name in known or variable.name in self.network.definitions:
                raise Invalid(f"{variable.place}: {variable.name} is defined twice; rename one")
            known[variable.name] = Typed(variable.name, variable.type)
        first = 0
        for module in self.network.modules:
            first = len(self._ranges)
            for variable in module.variables:
                try:
                    self._declare(variable, module.renaming)
                except Fault as fault:
                    raise Invalid(f"{variable.place}: {fault}") from None
        return first

    def _declare(self, variable: Variable, renaming: Bindings) -> None:
        names = self.names
        low, high = self._range(variable, renaming)
        start = Typed(0.0 if variable.low is None else low, variable.type)
        if variable.start is not None:
            start = names.typed(variable.start, variable.place, renaming)
        own = arrays.named(
            variable.name, start, lambda name: Typed(name, variable.type), variable.dimensions
        )
        if len(self._ranges) + arrays.size(own) > MOST_VARIABLES:
            raise Fault(f"there are over {MOST_VARIABLES} variables; count like parts")
        names.known[variable.name] = own
        for element, first in zip(arrays.scalars(own), arrays.scalars(start), strict=True):
            name = str(element.tree)
            if name in self._ranges:
                raise Fault(f"{name} is defined twice; rename one")
            self._ranges[name] = low, high
            if variable.start is None and self.network.initial:
                continue
            value = self._starts[name] = names.fixed(first, variable.type, variable.place)
            if not low <= value <= high:
                fault = f"{name} starts at {value:.0f}, outside its range"
                raise Fault(f"{fault}; give {low:.0f} to {high:.0f}")

    def _range(self, variable: Variable, renaming: Bindings) -> tuple[float, float]:
        low, high = (
            float(limit) if end is None else self.names.fixed(end, "int", variable.place, renaming)
            for end, limit in ((variable.low, -LARGEST), (variable.high, LARGEST))
        )
        if not -LARGEST <= low <= high <= LARGEST:
            fault = f"the range of {variable.name} is {low:.0f} to {high:.0f}"
            raise Fault(f"{fault}; give a rising one within ±{LARGEST:,}")
        return (0.0, 1.0) if variable.type == "bool" else (low, high)

    def _transitions(self) -> list[Transition]:
        network = self.network
        modules = [own_moves(one, self.names, network.is_discrete) for one in network.modules]
        for own in modules:  # a fault shows even in a command that is never taken
            for move in (move for moves in own.values() for move in moves):
                self._assigner.effect(move.assignments, move.place)
        found = []
        for move in synchronised(network, modules):
            effect = self._assigner.effect(move.assignments, move.place)
            rule = Rule(move.when, move.rate, self._assigner.updates(effect), move.place)
            found.append(Transition(rule, move.action, effect))
        return found
