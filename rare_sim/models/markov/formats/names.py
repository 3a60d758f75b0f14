"""A file's expressions with their types checked, and their formulas and constants put in."""

from collections.abc import Callable, Mapping
from typing import Any

from rare_sim.models.markov.expressions import DEEPEST, MOST_NODES, Tree
from rare_sim.models.markov.formats import arrays
from rare_sim.models.markov.formats.network import NOTHING, Definition, Leaf, Type, Typed, within
from rare_sim.models.markov.formats.operators import Fault, converted
from rare_sim.models.markov.undefined import finite_value, why_undefined
from rare_sim.models.validation.section import Invalid, suggestion

Meanings = Mapping[str, Tree | Typed]  # what some names stand for instead
_MOST_STEPS = 2 * MOST_NODES
_LEAF_DEPTH = 6  # what an operator or a filter counts for, in the nesting


class Names:
    """`known` has the variables, and gains each constant, formula and label when it is needed.

    Once properties are read, `of_leaf` gives the meaning of their operators, and `properties` has
    those that others can name.
    """

    def __init__(self, definitions: Mapping[str, Definition], given: Mapping[str, float]) -> None:
        self._definitions = definitions
        self._given = given
        self._steps = 0
        self.known: dict[str, Typed] = {}
        self._pending: set[str] = set()
        self._seen: dict[tuple[int, int], tuple[Typed, Any, Any]] = {}
        self._depth = 0  # of the leaf at hand
        self.of_leaf: Callable[[Leaf], Typed] | None = None
        self.properties: Mapping[str, Definition] = {}

    def typed(self, tree: Tree | Typed, place: str, bindings: Meanings) -> Typed:
        try:
            return self._typed(tree, bindings, self._depth)
        except Fault as fault:
            raise Invalid(f"{place}: {fault}") from None

    def value(
        self, tree: Tree | Typed, wanted: Type, place: str, bindings: Meanings = NOTHING
    ) -> Tree:
        try:
            return converted(self._typed(tree, bindings, self._depth), wanted, "this expression")
        except Fault as fault:
            raise Invalid(f"{place}: {fault}") from None

    def fixed(
        self, tree: Tree | Typed, wanted: Type, place: str, bindings: Meanings = NOTHING
    ) -> float:
        try:
            return _number(self.value(tree, wanted, place, bindings), "this expression")
        except Fault as fault:
            raise Invalid(f"{place}: {fault}") from None

    def is_condition(self, tree: Tree) -> bool:
        try:
            return self._typed(tree, NOTHING, self._depth).type == "bool"
        except Fault:
            return False

    def _typed(self, tree: Any, bindings: Meanings, depth: int) -> Typed:
        self.count(1)
        if depth > DEEPEST:
            raise Fault(f"has over {DEEPEST} nested operations; group its terms in brackets")
        if isinstance(tree, Typed):
            return tree
        if isinstance(tree, str):
            return self._named(tree, bindings, depth + 1)
        if not isinstance(tree, tuple | Leaf):
            if not abs(tree) < 1e308:
                raise Fault("a number is beyond the range of a double; choose other units")
            kind: Type = "int" if isinstance(tree, int) else "double"
            return Typed(float(tree), "bool" if isinstance(tree, bool) else kind)
        key = id(tree), id(bindings)
        if key not in self._seen:  # both are kept, for their ids
            if isinstance(tree, Leaf):
                found = self._leaf(tree, depth)
            elif tree[0] == "constructor":
                found = self._constructed(tree, bindings, depth + 1)
            else:
                operator, *operands = tree
                if operator == "call":  # a renaming applies to functions too
                    function, *operands = operands
                    operator = str(bindings.get(function, function))
                parts = [self._typed(operand, bindings, depth + 1) for operand in operands]
                self.count(arrays.effort(operator, parts))
                found = arrays.applied(operator, parts)
            self._seen[key] = found, tree, bindings
        return self._seen[key][0]

    def count(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise Fault(f"the model has over {_MOST_STEPS:,} terms; count like parts")

    def _leaf(self, leaf: Leaf, depth: int) -> Typed:
        if self.of_leaf is None:
            raise Fault("an operator or a filter cannot be part of the model; ask it as a property")
        outer = self._depth
        self._depth = depth + _LEAF_DEPTH
        try:
            return self.of_leaf(leaf)
        finally:
            self._depth = outer

    def _constructed(self, tree: tuple[Any, ...], bindings: Meanings, depth: int) -> Typed:
        """An array whose elements are one expression of their index."""
        _, index, length, element = tree
        what = "the length of an array"
        size = _number(converted(self._typed(length, bindings, depth), "int", what), what)
        arrays.check_length(size)
        meanings = ({**bindings, index: Typed(float(n), "int")} for n in range(int(size)))
        return arrays.array(self._typed(element, own, depth) for own in meanings)

    def _named(self, name: str, bindings: Meanings, depth: int) -> Typed:
        if name in bindings:
            return self._typed(bindings[name], NOTHING, depth)
        if name in self.known:
            return self.known[name]
        definition = self._definitions.get(name) or self.properties.get(name)
        if definition is None:
            is_label = name.startswith('"')
            known = dict.fromkeys([*self.known, *self._definitions, *self.properties])
            choices = [other for other in known if other.startswith('"') == is_label]
            raise Fault(f"{name[:60]} is not defined; {suggestion(name, choices[:40])}")
        if name in self._pending:
            raise Fault(f"{name} is defined in terms of itself; break the circle")
        self._pending.add(name)
        try:
            if definition.type:
                self.known[name] = self._constant(name, definition, depth)
                return self.known[name]
            assert definition.value is not None
            return self._typed(definition.value, bindings, depth)
        except Fault as fault:
            raise Invalid(f"{definition.place}: {fault}") from None
        finally:
            self._pending.remove(name)

    def _constant(self, name: str, definition: Definition, depth: int) -> Typed:
        kind = definition.type
        assert kind
        tree = self._given.get(name, definition.value)
        if tree is None:
            remedy = f"give it in constants, or with --const {name}=..."
            raise Fault(f"the constant {name} has no value; {remedy}")
        if name in self._given and isinstance(tree, float) and tree % 1 == 0:
            tree = int(tree)
        if definition.low is not None or definition.high is not None:
            tree = within(tree, definition.low, definition.high)
        value = self._typed(tree, NOTHING, depth)
        return arrays.mapped(
            lambda one: Typed(_number(converted(one, kind, name), name), kind), value
        )


def _number(tree: Tree, what: str) -> float:
    value = finite_value(tree, {})
    if value is None:
        raise Fault(f"{what} has no fixed value, since it {why_undefined(tree, {})}")
    return value
