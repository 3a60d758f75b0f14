"""The keys and features of a JANI model that are read. Any other is refused."""

from rare_sim.models.markov.formats.jani_syntax import Node
from rare_sim.models.markov.formats.network import unsupported

_MODEL = (
    *("jani-version", "name", "metadata", "type", "features", "actions", "constants"),
    *("variables", "functions", "restrict-initial", "properties", "automata", "system"),
)
# The keys of an object, by the key under which it stands. Expressions are checked as they are read.
_KEYS = {
    "actions": ("name",),
    "constants": ("name", "type", "value"),
    "variables": ("name", "type", "transient", "initial-value"),
    "functions": ("name", "type", "parameters", "body"),
    "parameters": ("name", "type"),
    **dict.fromkeys(("type", "base"), ("kind", "base", "lower-bound", "upper-bound")),
    "properties": ("name", "expression"),
    "automata": (
        *("name", "variables", "functions", "restrict-initial"),
        *("locations", "initial-locations", "edges"),
    ),
    "locations": ("name", "transient-values"),
    "transient-values": ("ref", "value"),
    "edges": ("location", "action", "rate", "guard", "assignments", "destinations"),
    "destinations": ("location", "probability", "assignments"),
    "assignments": ("ref", "value", "index"),
    "system": ("elements", "syncs"),
    "elements": ("automaton", "input-enable"),
    "syncs": ("synchronise", "result"),
    **dict.fromkeys(("restrict-initial", "rate", "guard", "probability"), ("exp",)),
}
# A model may name these. What it uses of them is either read, or refused where it stands.
_FEATURES = (
    *("arrays", "cvar-properties", "datatypes", "derived-operators", "edge-priorities"),
    *("functions", "hyperbolic-functions", "named-expressions", "nondet-selection"),
    *("quantile-properties", "state-exit-rewards", "tradeoff-properties"),
    "trigonometric-functions",
)


def check_schema(root: Node) -> None:
    if root.get("jani-version", 1) != 1:
        what = f"version {str(root['jani-version'])[:40]} of JANI"
        raise unsupported(root.place, what, "give version 1")
    for feature in map(str, root.get_as("features", list, [])):
        if feature not in _FEATURES and not feature.startswith("x-"):
            raise unsupported(root.place, f"the feature {feature[:40]}")
    waiting: list[tuple[Node, tuple[str, ...]]] = [(root, _MODEL)]
    for node, known in waiting:
        node.check_keys(*known)
        for key in (key for key in node if key in _KEYS):
            entries = node[key] if isinstance(node[key], list) else [node[key]]
            waiting += [(entry, _KEYS[key]) for entry in entries if isinstance(entry, Node)]
