"""A JANI file as a `Network`.

The format is that of Budde et al., "JANI: Quantitative Model and Tool Interaction".
"""

from pathlib import Path
from typing import Any

from rare_sim.models.markov.expressions import Tree
from rare_sim.models.markov.formats.jani_syntax import (
    ORDERS,
    Expressions,
    Node,
    operator_of,
    read_json,
)
from rare_sim.models.markov.formats.network import (
    Bindings,
    Branch,
    Command,
    Definition,
    Module,
    Network,
    Property,
    Reward,
    Type,
    Variable,
    unsupported,
)
from rare_sim.models.section import Invalid, suggestion

_TYPES: dict[str, Type] = {"bool": "bool", "int": "int", "real": "double"}
_MIRRORED = {"<": ">", ">": "<", "<=": ">=", ">=": "<="}
_OPERATORS = [letter + extreme for letter in "PSE" for extreme in ("min", "max")]
_MOST_AUTOMATA = 500


def read_jani(path: Path, name: str) -> Network:
    return _Reader().read(read_json(path, name))


def _type(declaration: Node) -> Type:
    kind = declaration.get_as("type")
    if isinstance(kind, Node):
        kind = kind.get("base") if kind.get("kind") == "bounded" else kind.get("kind")
    if str(kind) not in _TYPES:
        raise unsupported(declaration.place, f"the type {str(kind)[:40]}", "use bool, int or real")
    return _TYPES[kind]


def _chosen(name: Any, choices: dict[str, Any], what: str, place: str) -> Any:
    if not isinstance(name, str) or name not in choices:
        remedy = suggestion(name, list(choices)[:40])
        raise Invalid(f"{place}: there is no {what} {str(name)[:60]}; {remedy}")
    return choices[name]


class _Reader:
    def __init__(self) -> None:
        self._network, self._trees, self._names = Network(), Expressions(), set[str]()
        self._conditions: list[Tree] = []

    def read(self, root: Node) -> Network:
        network, kind, system = self._network, root.get_as("type", str), root.get_as("system", Node)
        if kind not in ("ctmc", "dtmc"):
            what = f"nondeterminism (the model type {kind[:40]})"
            raise unsupported(root.place, what, "give a ctmc or a dtmc")
        network.is_discrete = kind == "dtmc"
        shared = self._trees.functions = self._functions(root, {})
        for node in root.nodes("constants"):
            value = self._trees.at(node, "value", {}) if "value" in node else None
            network.define(node.get_as("name", str), Definition(node.place, value, _type(node)))
        self._names |= network.definitions.keys()
        variables = self._variables(root, {})
        automata = {node.get_as("name", str): node for node in root.nodes("automata")}
        if len(elements := system.nodes("elements")) > _MOST_AUTOMATA:
            raise Invalid(f"{system.place}: has over {_MOST_AUTOMATA} automata; count like parts")
        for number, element in enumerate(elements, 1):
            if element.get("input-enable"):
                raise unsupported(element.place, "input-enable")
            node = _chosen(element.get("automaton"), automata, "automaton", element.place)
            network.modules.append(self._automaton(node, f"{node['name']}#{number}", variables))
            self._trees.functions = shared
        network.joint = [self._vector(node, len(elements)) for node in system.nodes("syncs")]
        for number, module in enumerate(network.modules if "syncs" not in system else ()):
            actions = dict.fromkeys(one.action for one in module.commands if one.action)
            network.joint += [(action, {number: action}) for action in actions]
        network.modules.append(Module(variables, ()))
        place = root.get_as("restrict-initial", Node, root).place
        network.initial = Definition(place, ("and", True, *self._conditions))
        for node in root.nodes("properties"):
            try:
                found = self._property(node.get_as("expression"), node.place)
            except Invalid as reason:
                found = Property(node.place, refusal=str(reason))
            network.properties[node.get_as("name", str)] = found
        return network

    def _functions(self, owner: Node, scope: Bindings) -> dict[str, tuple[Node, Bindings]]:
        return {node.get_as("name", str): (node, scope) for node in owner.nodes("functions")}

    def _variables(self, owner: Node, scope: Bindings) -> tuple[Variable, ...]:
        """A transient one is a formula in a state, and has its initial value on a transition."""
        found, trees = [], self._trees
        for node in owner.nodes("variables"):
            name, kind = str(scope.get(node.get_as("name", str), node["name"])), _type(node)
            self._names.add(name)
            if node.get_as("transient", bool, False):
                self._network.transients[name] = usual = trees.at(node, "initial-value", scope)
                self._network.define(name, Definition(node.place, usual))
                continue
            if kind == "double":
                raise unsupported(
                    node.place, "a real variable that is not transient", "use integers"
                )
            ends = node["type"] if isinstance(node["type"], Node) else Node()
            keys = (node, "initial-value"), (ends, "lower-bound"), (ends, "upper-bound")
            start, low, high = (trees.at(x, key, scope) if key in x else None for x, key in keys)
            found.append(Variable(name, node.place, kind, start, low, high))
        self._conditions.append(trees.wrapped(owner, "restrict-initial", scope, True))
        return tuple(found)

    def _automaton(self, node: Node, title: str, shared: tuple[Variable, ...]) -> Module:
        network, trees = self._network, self._trees
        own = [variable.get_as("name", str) for variable in node.nodes("variables")]
        scope = {name: f"{title}.{name}" for name in own if name in self._names}
        trees.functions = {**trees.functions, **self._functions(node, scope)}
        variables, locations = self._variables(node, scope), node.nodes("locations")
        numbers = {one.get_as("name", str): number for number, one in enumerate(locations)}
        if len(firsts := node.get_as("initial-locations", list)) != 1:
            raise unsupported(
                node.place, "a model with several initial states", "give one initial location"
            )
        first = _chosen(firsts[0], numbers, "location", node.place)
        if len(locations) > 1:
            variables += (Variable(title, node.place, "int", first, 0, len(locations) - 1),)

        def is_at(number: int) -> Tree:
            return ("==", title, number) if len(locations) > 1 else True

        for number, location in enumerate(locations):
            for name, value in self._assigned(
                location, "transient-values", scope, {*network.transients}
            ):
                old = network.definitions[name]
                network.definitions[name] = old._replace(
                    value=("if", is_at(number), value, old.value)
                )
        writable = {variable.name for variable in (*variables, *shared)} | {*network.transients}
        commands = []
        for edge in node.nodes("edges"):
            branches = []
            for one in edge.nodes("destinations"):
                pairs = self._assigned(one, "assignments", scope, writable)
                there = _chosen(one.get("location"), numbers, "location", one.place)
                updates = [pair for pair in pairs if pair[0] not in network.transients]
                marks = tuple(pair for pair in pairs if pair[0] in network.transients)
                updates += [(title, there)] * (len(locations) > 1)
                branches.append(
                    Branch(trees.wrapped(one, "probability", scope, 1), tuple(updates), marks)
                )
            here = _chosen(edge.get("location"), numbers, "location", edge.place)
            guard = "and", is_at(here), trees.wrapped(edge, "guard", scope, True)
            rate = None if network.is_discrete else trees.wrapped(edge, "rate", scope, 1)
            commands.append(
                Command(edge.place, edge.get_as("action", str, ""), guard, tuple(branches), rate)
            )
        return Module(variables, tuple(commands))

    def _assigned(
        self, owner: Node, key: str, scope: Bindings, writable: set[str]
    ) -> list[tuple[str, Tree]]:
        pairs = []
        for node in owner.nodes(key):
            if node.get("index"):
                raise unsupported(node.place, "an assignment with an index")
            name = str(scope.get(node.get_as("ref", str), node["ref"]))
            if name not in writable:
                _chosen(name, dict.fromkeys(sorted(writable)), "variable", node.place)
            pairs.append((name, self._trees.at(node, "value", scope)))
        return pairs

    def _vector(self, node: Node, size: int) -> tuple[str, dict[int, str]]:
        actions = node.get_as("synchronise", list)
        takers = {number: str(action) for number, action in enumerate(actions) if action}
        if len(actions) != size or not takers:
            raise Invalid(f"{node.place}: this vector is wrong; give {size} entries, not all null")
        return str(node.get("result") or ""), takers

    def _property(self, node: Any, place: str) -> Property:
        operator, trees = operator_of(node), self._trees
        if operator == "filter":
            if node.get("states") != {"op": "initial"} or node.get("fun") in (
                "count",
                "argmin",
                "argmax",
            ):
                raise unsupported(node.place, "a filter over other states than the initial one")
            node = node.get_as("values")
            operator = operator_of(node)
        bound = None
        if operator in ORDERS:
            is_left = operator_of(node.get("left")) in _OPERATORS
            inner, limit = ("left", "right") if is_left else ("right", "left")
            sign = ORDERS[operator] if is_left else _MIRRORED[ORDERS[operator]]
            bound, node = (sign, trees.at(node, limit, {})), node.get_as(inner)
            operator = operator_of(node)
        if operator not in _OPERATORS:
            raise unsupported(place, "an expression that is not one operator P, S or E")
        if operator[0] == "P":
            return self._path(node.get_as("exp", Node), place)._replace(bound=bound)
        return self._expectation(node, place)._replace(bound=bound)

    def _path(self, node: Node, place: str) -> Property:
        operator, trees = node.get_as("op", str), self._trees
        if operator not in ("U", "F", "G"):
            raise unsupported(node.place, f"the path operator {operator[:40]}")
        if node.get("reward-bounds"):
            raise unsupported(node.place, "a reward bound")
        times = self._timed(node, "time-bounds", "step-bounds")
        limits = node.get_as(times, Node) if times else Node()
        return Property(
            place,
            "always" if operator == "G" else "until",
            trees.at(node, "right" if operator == "U" else "exp", {}),
            trees.at(node, "left", {}) if operator == "U" else True,
            trees.at(limits, "lower", {}) if "lower" in limits else 0,
            trees.at(limits, "upper", {}) if "upper" in limits else None,
            (bool(limits.get("lower-exclusive")), bool(limits.get("upper-exclusive"))),
        )

    def _timed(self, node: Node, by_time: str, by_steps: str) -> str:
        """The one of these keys that the node has."""
        if by_steps in node and (by_time in node or not self._network.is_discrete):
            raise unsupported(node.place, f"{by_steps} beside time")
        return next((key for key in (by_time, by_steps) if key in node), "")

    def _expectation(self, node: Node, place: str) -> Property:
        network, amount = self._network, self._trees.at(node, "exp", {})
        ways = node.get_as("accumulate", list, [])
        if node["op"][0] == "S" and not ways:  # converters leave it out for rewards on transitions
            usual = network.transients.get(amount) if isinstance(amount, str) else None
            ways = ["time", "steps"] if usual == 0 and usual is not False else ["time"]
        reward = Reward(
            place,
            amount if not ways or "time" in ways or ("exit" in ways and network.is_discrete) else 0,
            ((None, amount),) * ("steps" in ways),
            amount if "exit" in ways and not network.is_discrete else 0,
        )
        if node["op"][0] == "S":
            return Property(place, "mean_reward", reward=reward)
        instant = self._timed(node, "time-instant", "step-instant")
        if "reward-instants" in node or bool(instant) == ("reach" in node) or not (instant or ways):
            raise unsupported(
                node.place,
                "an expectation other than at a time, or added up until a time or a target",
            )
        if not instant:
            return Property(place, "reward_until", self._trees.at(node, "reach", {}), reward=reward)
        measure, horizon = (
            "reward_within" if ways else "reward_at",
            self._trees.at(node, instant, {}),
        )
        return Property(place, measure, horizon=horizon, reward=reward)
