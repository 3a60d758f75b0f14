"""JANI's properties. Each is read alone, so one that is at fault costs only its own row."""

from typing import Any

from rare_sim.models.markov.expressions import Tree, mentions
from rare_sim.models.markov.formats.jani_syntax import Expressions, Node
from rare_sim.models.markov.formats.network import (
    Chance,
    Filtered,
    Leaf,
    Mean,
    Network,
    Property,
    Reward,
    Unread,
    Unsupported,
    release,
    unsupported,
    weak_until,
)
from rare_sim.models.validation.section import Invalid

_QUANTIFIERS = {"∀": "forall", "∃": "exists"}
_BOUNDS = ("time-bounds", "step-bounds", "reward-bounds")
_INSTANTS = ("time-instant", "step-instant", "reward-instants")
_LTL = "LTL (a path operator in another)"


class PropertyReader:
    def __init__(self, network: Network, trees: Expressions) -> None:
        self._network = network
        self._trees = trees
        trees.of_property = self._leaf
        commands = [command for module in network.modules for command in module.commands]
        branches = [branch for command in commands for branch in command.branches]
        assigned = {one.name for branch in branches for one in branch.assignments}
        self._set_on_edges = assigned & network.transients.keys()

    def read(self, node: Node) -> Property:
        try:
            return Property(node.place, self._trees.at(node, "expression", {}))
        except Invalid as reason:
            return Property(node.place, Unread(Unsupported(str(reason))))

    def _leaf(self, node: Node, depth: int) -> Leaf:
        operator = node["op"]
        if operator in _QUANTIFIERS:
            raise unsupported(node.place, "CTL (the path quantifiers ∀ and ∃)")
        if operator == "filter":
            node.check_keys("op", "fun", "states", "values")
            function = node.get_as("fun", str, "values")
            parts = (self._trees.at(node, key, {}, depth) for key in ("values", "states"))
            return Filtered(_QUANTIFIERS.get(function, function), *parts)
        if len(operator) == 1:
            raise unsupported(node.place, _LTL)
        read = {"P": self._probability, "S": self._long_run, "E": self._expectation}[operator[0]]
        return read(node, depth)

    def _probability(self, outer: Node, depth: int) -> Leaf:
        outer.check_keys("op", "exp")
        node = outer.get_as("exp", Node)
        operator = node.get_as("op", str)
        if operator not in ("U", "W", "R", "F", "G"):
            raise unsupported(node.place, f"{_LTL}, or a path that begins with {operator[:40]},")
        keys = ("exp",) if operator in "FG" else ("left", "right")
        node.check_keys("op", *_BOUNDS, *keys)
        times = self._times(node, depth)
        *first, last = (self._trees.at(node, key, {}, depth) for key in keys)
        if operator in "FU":
            return Chance(last, first[0] if first else True, **times)
        if operator == "G":
            return release(False, last, **times)
        return (weak_until if operator == "W" else release)(first[0], last, **times)

    def _times(self, node: Node, depth: int) -> dict[str, Any]:
        """As the fields of a `Chance`."""
        if node.get("reward-bounds"):
            raise unsupported(node.place, "a reward bound")
        if "time-bounds" in node and "step-bounds" in node:
            raise unsupported(node.place, "step-bounds beside time-bounds")
        counts_steps = "step-bounds" in node
        limits = node.get_as("step-bounds" if counts_steps else "time-bounds", Node, Node())
        limits.check_keys("lower", "lower-exclusive", "upper", "upper-exclusive")
        return {
            "opens": self._trees.at(limits, "lower", {}, depth) if "lower" in limits else 0,
            "horizon": self._trees.at(limits, "upper", {}, depth) if "upper" in limits else None,
            "excludes_opens": limits.get_as("lower-exclusive", bool, False),
            "excludes_horizon": limits.get_as("upper-exclusive", bool, False),
            "counts_steps": counts_steps,
        }

    def _long_run(self, node: Node, depth: int) -> Leaf:
        """A long-run mean. By default it adds up over time, and over steps if an edge sets it."""
        node.check_keys("op", "exp", "accumulate")
        amount = self._trees.at(node, "exp", {}, depth)
        ways = self._ways(node)
        if not ways:
            ways = ["exit" if self._network.is_discrete else "time"]
            if any(mentions(amount, name) for name in self._set_on_edges):
                ways.append("steps")
        return Mean("mean_reward", self._reward(amount, ways, node.place))

    def _expectation(self, node: Node, depth: int) -> Leaf:
        node.check_keys("op", "exp", "accumulate", "reach", *_INSTANTS)
        amount = self._trees.at(node, "exp", {}, depth)
        ways = self._ways(node)
        ends = [key for key in ("reach", *_INSTANTS) if key in node]
        if "step-instant" in ends and not self._network.is_discrete:
            raise unsupported(node.place, "step-instant in continuous time")
        if "reward-instants" in ends or len(ends) > 1 or not (ways or set(ends) - {"reach"}):
            what = "an expectation other than at a time, or added up until one end or for ever,"
            raise unsupported(node.place, what)
        reward = self._reward(amount, ways, node.place) if ways else Reward(node.place, amount)
        if not ends:
            return Mean("total", reward)
        end = self._trees.at(node, ends[0], {}, depth)
        if "reach" in ends:
            return Mean("reward_until", reward, target=end)
        return Mean("reward_within" if ways else "reward_at", reward, horizon=end)

    def _ways(self, node: Node) -> list[str]:
        """When a reward is earned."""
        ways: list[str] = node.get_as("accumulate", list, [])
        for way in ways:
            if way not in ("steps", "time", "exit"):
                what = f"accumulating {str(way)[:40]}"
                raise unsupported(node.place, what, "use steps, time or exit")
        if self._network.is_discrete and ways and set(ways) == {"time"}:
            remedy = "use exit for a state's reward, since no time passes there"
            raise unsupported(node.place, "accumulating time in a dtmc", remedy)
        return ways

    def _reward(self, amount: Tree, ways: list[str], place: str) -> Reward:
        is_discrete = self._network.is_discrete
        return Reward(
            place,
            state=amount if ("exit" if is_discrete else "time") in ways else 0,
            on_actions=((None, amount),) if "steps" in ways else (),
            on_leaving=amount if "exit" in ways and not is_discrete else 0,
        )
