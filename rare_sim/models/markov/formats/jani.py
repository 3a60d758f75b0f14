"""A JANI file as a `Network`.

The format is that of Budde et al., "JANI: Quantitative Model and Tool Interaction".
"""

from pathlib import Path
from typing import Any, NamedTuple

from rare_sim.models.markov.expressions import Operation, Tree
from rare_sim.models.markov.formats.jani_properties import PropertyReader
from rare_sim.models.markov.formats.jani_schema import check_schema
from rare_sim.models.markov.formats.jani_syntax import Expressions, Node, operator_of, read_json
from rare_sim.models.markov.formats.network import (
    Assignment,
    Bindings,
    Branch,
    Command,
    Definition,
    Module,
    Network,
    Type,
    Variable,
    unsupported,
    within,
)
from rare_sim.models.validation.section import Invalid, suggestion

_TYPES: dict[str, Type] = {"bool": "bool", "int": "int", "real": "double"}
_MOST_AUTOMATA = 500
_MOST_DIMENSIONS = 8


class _Bounds(NamedTuple):
    low: Tree | None
    high: Tree | None


class _Case(NamedTuple):
    """The value of a transient variable while a condition holds."""

    when: Tree
    value: Tree


class _Instance(NamedTuple):
    """An automaton in the system. Its `title` is the variable that holds its location."""

    title: str
    scope: Bindings
    locations: dict[str, int]
    writable: set[str]

    def is_at(self, number: int) -> Tree:
        return ("==", self.title, number) if len(self.locations) > 1 else True

    def location_of(self, node: Node) -> int:
        number: int = _chosen(node.get("location"), self.locations, "location", node.place)
        return number


def read_jani(path: Path, name: str) -> Network:
    return _Reader().read(read_json(path, name))


def _element_type(declaration: Node) -> tuple[Any, int]:
    """The type within any arrays, and their dimensions."""
    kind = declaration.get_as("type")
    dimensions = 0
    while isinstance(kind, Node) and kind.get("kind") == "array":
        kind = kind.get_as("base")
        dimensions += 1
    if dimensions > _MOST_DIMENSIONS:
        raise unsupported(declaration.place, f"an array of over {_MOST_DIMENSIONS} dimensions")
    return kind, dimensions


def _type(declaration: Node) -> Type:
    kind, _ = _element_type(declaration)
    if isinstance(kind, Node):
        kind = kind.get("base") if kind.get("kind") == "bounded" else kind.get("kind")
    if not isinstance(kind, str) or kind not in _TYPES:
        what = f"the type {kind[:40]}" if isinstance(kind, str) else "this type"
        raise unsupported(declaration.place, what, "use bool, int, real or arrays of them")
    return _TYPES[kind]


def _target(assignment: Node) -> tuple[str, list[Node]]:
    """The name that is assigned to, and the accesses that lead from it to the element."""
    target = assignment.get_as("ref")
    accesses: list[Node] = []
    while operator_of(target) == "aa" and len(accesses) < _MOST_DIMENSIONS:
        target.check_keys("op", "exp", "index")
        accesses.insert(0, target)
        target = target.get_as("exp")
    if not isinstance(target, str):
        raise Invalid(f'{assignment.place}: "ref" is wrong; give a name, or an element of an array')
    return target, accesses


def _chosen(name: Any, choices: dict[str, Any], what: str, place: str) -> Any:
    if not isinstance(name, str) or name not in choices:
        remedy = suggestion(name, list(choices)[:40])
        raise Invalid(f"{place}: there is no {what} {str(name)[:60]}; {remedy}")
    return choices[name]


def _merged(cases: list[_Case]) -> _Case:
    """The cases as one, which is undefined where two disagree. Halving keeps the tree shallow."""
    if len(cases) == 1:
        return cases[0]
    one = _merged(cases[: len(cases) // 2])
    other = _merged(cases[len(cases) // 2 :])
    agreed = Operation("if", other.when, within(other.value, one.value, one.value), one.value)
    return _Case(
        Operation("or", one.when, other.when), Operation("if", one.when, agreed, other.value)
    )


class _Reader:
    def __init__(self) -> None:
        self._network = Network()
        self._trees = Expressions()
        self._names: set[str] = set()
        self._actions: dict[str, Node] | None = None  # None if the model declares none
        self._conditions: list[Tree] = []  # of the start
        self._cases: dict[str, list[_Case]] = {}  # by transient variable
        self._bounds: dict[str, _Bounds] = {}  # of the transient variables that have any
        self._elements: list[tuple[Tree, Assignment]] = []  # of transient arrays, in a location
        self._assigned_names: set[str] = set()  # as they are written

    def read(self, root: Node) -> Network:
        network = self._network
        kind = root.get_as("type", str)
        edges = [edge for node in root.nodes("automata") for edge in node.nodes("edges")]
        # A Markov automaton has no choice to make if every edge waits for a rate.
        is_markovian = kind == "ma" and all("rate" in x and "action" not in x for x in edges)
        if kind not in ("ctmc", "dtmc") and not is_markovian:
            what = f"nondeterminism (the model type {kind[:40]})"
            raise unsupported(root.place, what, "give a ctmc or a dtmc")
        check_schema(root)
        network.is_discrete = kind == "dtmc"
        owners = [owner for edge in edges for owner in (edge, *edge.nodes("destinations"))]
        self._assigned_names = {
            _target(x)[0] for owner in owners for x in owner.nodes("assignments")
        }
        self._actions = root.by_name("actions") or None
        self._trees.functions = self._functions(root, {})
        for node in root.nodes("constants"):
            value = self._trees.at(node, "value", {}) if "value" in node else None
            definition = Definition(node.place, value, _type(node), *self._range(node, {}))
            network.define(node.get_as("name", str), definition)
        self._names |= network.definitions.keys()
        variables = self._variables(root, {})
        self._system(root.get_as("system", Node), root.by_name("automata"), variables)
        network.modules.append(Module(variables, ()))
        for name, cases in self._cases.items():
            usual = network.definitions[name]
            network.definitions[name] = usual._replace(value=("if", *_merged(cases), usual.value))
        for when, (name, value, indices, _) in self._elements:
            usual = network.definitions[name]
            assert usual.value is not None
            changed = Operation("stored", usual.value, value, *indices)
            network.definitions[name] = usual._replace(value=("if", when, changed, usual.value))
        place = root.get_as("restrict-initial", Node, root).place
        network.initial = Definition(place, ("and", True, *self._conditions))
        reader = PropertyReader(network, self._trees)
        network.properties = {
            x: reader.read(node) for x, node in root.by_name("properties").items()
        }
        return network

    def _system(
        self, system: Node, automata: dict[str, Node], shared: tuple[Variable, ...]
    ) -> None:
        network = self._network
        functions = self._trees.functions
        elements = system.nodes("elements")
        if len(elements) > _MOST_AUTOMATA:
            raise Invalid(f"{system.place}: has over {_MOST_AUTOMATA} automata; count like parts")
        for number, element in enumerate(elements, 1):
            names = element.get_as("input-enable", list, [])
            inputs = [self._action(str(name), element.place) for name in names if name]
            node = _chosen(element.get("automaton"), automata, "automaton", element.place)
            module = self._automaton(node, f"{node['name']}#{number}", shared)
            network.modules.append(module._replace(input_enabled=tuple(inputs)))
            self._trees.functions = functions
        network.joint = [self._vector(node, len(elements)) for node in system.nodes("syncs")]
        labelled = [one for module in network.modules for one in module.commands if one.action]
        if len(elements) == 1 and "syncs" not in system:  # as in Storm, it stands for itself
            actions = dict.fromkeys(command.action for command in labelled)
            network.joint = [(action, {0: action}) for action in actions]
        elif labelled and not network.joint:
            first = labelled[0]
            fault = f"without syncs, no edge with an action is ever taken, as {first.action} here"
            remedy = "give each action a vector in syncs, or remove the actions"
            network.warnings.append(f"{first.place}: {fault}; {remedy}")

    def _functions(self, owner: Node, scope: Bindings) -> dict[str, tuple[Node, Bindings]]:
        return {name: (node, scope) for name, node in owner.by_name("functions").items()}

    def _range(self, declaration: Node, scope: Bindings) -> _Bounds:
        kind, _ = _element_type(declaration)
        kind = kind if isinstance(kind, Node) else Node()
        keys = "lower-bound", "upper-bound"
        return _Bounds(*(self._trees.at(kind, x, scope) if x in kind else None for x in keys))

    def _variables(self, owner: Node, scope: Bindings) -> tuple[Variable, ...]:
        """The variables of the state. A transient one becomes a formula instead."""
        found = []
        for written, node in owner.by_name("variables").items():
            name = str(scope.get(written, written))
            kind = _type(node)
            bounds = self._range(node, scope)
            self._names.add(name)
            if node.get_as("transient", bool, False):
                usual = self._trees.at(node, "initial-value", scope)
                self._network.transients[name] = usual
                self._network.define(name, Definition(node.place, usual))
                if bounds != (None, None):
                    self._bounds[name] = bounds
            elif kind == "double":
                if written in self._assigned_names:
                    what = "a real variable that changes and is not transient"
                    raise unsupported(node.place, what, "use integers")
                value = self._trees.at(node, "initial-value", scope)
                self._network.define(name, Definition(node.place, value, kind, *bounds))
            else:
                _, dimensions = _element_type(node)
                has_start = "initial-value" in node or dimensions > 0  # it gives the length
                start = self._trees.at(node, "initial-value", scope) if has_start else None
                found.append(Variable(name, node.place, kind, start, *bounds, dimensions))
        self._conditions.append(self._trees.wrapped(owner, "restrict-initial", scope, True))
        return tuple(found)

    def _automaton(self, node: Node, title: str, shared: tuple[Variable, ...]) -> Module:
        transients = self._network.transients
        scope = {x: f"{title}.{x}" for x in node.by_name("variables") if x in self._names}
        self._trees.functions = {**self._trees.functions, **self._functions(node, scope)}
        variables = self._variables(node, scope)
        locations = node.by_name("locations")
        numbers = {name: number for number, name in enumerate(locations)}
        firsts = node.get_as("initial-locations", list)
        if not firsts:
            raise Invalid(f"{node.place}: no location is initial; give one")
        firsts = [_chosen(first, numbers, "location", node.place) for first in firsts]
        writable = {variable.name for variable in (*variables, *shared)} | {*transients}
        instance = _Instance(title, scope, numbers, writable)
        if len(locations) > 1:
            variables += (Variable(title, node.place, "int", None, 0, len(locations) - 1),)
            self._conditions.append(("or", False, *map(instance.is_at, firsts)))
        for number, location in enumerate(locations.values()):
            is_here = instance.is_at(number)
            for one in self._assigned(location, "transient-values", scope, {*transients}):
                if one.indices:
                    self._elements.append((is_here, one))
                else:
                    self._cases.setdefault(one.name, []).append(_Case(is_here, one.value))
        return Module(variables, tuple(self._edge(one, instance) for one in node.nodes("edges")))

    def _edge(self, edge: Node, instance: _Instance) -> Command:
        """In a dtmc its rate is its weight among the enabled edges."""
        action = self._action(edge.get_as("action", str, ""), edge.place)
        if not (self._network.is_discrete or action or "rate" in edge):
            raise Invalid(f'{edge.place}: the key "rate" is missing; a ctmc needs it')
        destinations = edge.nodes("destinations")
        if not destinations:
            raise Invalid(f"{edge.place}: this edge leads nowhere; give it destinations")
        own = self._assigned(edge, "assignments", instance.scope, instance.writable)
        branches = tuple(self._destination(one, own, instance) for one in destinations)
        is_here = instance.is_at(instance.location_of(edge))
        guard = "and", is_here, self._trees.wrapped(edge, "guard", instance.scope, True)
        rate = self._trees.wrapped(edge, "rate", instance.scope, 1)
        return Command(edge.place, action, guard, branches, rate)

    def _destination(self, node: Node, of_edge: list[Assignment], instance: _Instance) -> Branch:
        own = of_edge + self._assigned(node, "assignments", instance.scope, instance.writable)
        there = instance.location_of(node)
        if len(instance.locations) > 1:
            own.append(Assignment(instance.title, there))
        return Branch(self._trees.wrapped(node, "probability", instance.scope, 1), tuple(own))

    def _assigned(
        self, owner: Node, key: str, scope: Bindings, writable: set[str]
    ) -> list[Assignment]:
        found = []
        for node in owner.nodes(key):
            order = node.get("index", 0)
            if type(order) is not int:
                raise Invalid(f'{node.place}: "index" is wrong; give a whole number')
            written, accesses = _target(node)
            name = str(scope.get(written, written))
            if name not in writable:
                _chosen(name, dict.fromkeys(sorted(writable)), "variable", node.place)
            value = self._trees.at(node, "value", scope)
            if name in self._bounds:
                value = within(value, *self._bounds[name])
            indices = tuple(self._trees.at(access, "index", scope) for access in accesses)
            found.append(Assignment(name, value, indices, order))
        return found

    def _action(self, name: str, place: str) -> str:
        """The name, once it is known to be declared: a misspelt action would block its edges."""
        if name and self._actions is not None:
            _chosen(name, self._actions, "action", place)
        return name

    def _vector(self, node: Node, size: int) -> tuple[str, dict[int, str]]:
        """A synchronisation's own action, and the action of each automaton that takes part."""
        actions = node.get_as("synchronise", list)
        takers = {
            number: self._action(str(action), node.place)
            for number, action in enumerate(actions)
            if action
        }
        if len(actions) != size or not takers:
            raise Invalid(f"{node.place}: this vector is wrong; give {size} entries, not all null")
        return str(node.get("result") or ""), takers
