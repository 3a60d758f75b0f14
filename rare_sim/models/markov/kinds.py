"""What a model's expressions show about their values: which are counts, and which conditions."""

from collections.abc import Callable, Collection, Iterator, Mapping

from rare_sim.models.markov.expressions import OPPOSITES, Structure, Tree, mentions, nodes

_SUMS = ("+", "-", "abs", "min", "max")


def counts(structure: Structure, values: Mapping[str, float]) -> set[str]:
    """The constants, and the level, that the model sets against its integer variables.

    `values` are the constants' own. One that is not whole is no count, however it is used.
    """
    whole = {name for name, value in values.items() if value % 1 == 0} | {"level"}
    stored = [*structure.starts, *(tree for rule in structure.rules for _, tree in rule.updates)]
    found = {name for tree in stored for name in _terms(tree, is_strict=False)}
    for operator, *parts in (node for tree in structure.trees() for node in nodes(tree)):
        if not any(mentions(part, name) for part in parts for name in structure.variables):
            continue
        integers = {*structure.variables, *whole}
        if operator in ("==", "!=", "//", "%"):
            found.update(name for part in parts for name in _terms(part, is_strict=False))
        elif operator in (*OPPOSITES, "min", "max", "-") and _are_integers(parts, integers):
            terms = {name for part in parts for name in _terms(part, is_strict=True)}
            # Beside another constant's factor, as in `n * mu > lam`, a constant is a rate.
            is_plain = _are_integers(parts, {*structure.variables, *terms})
            found |= terms if is_plain else terms & {"level"}
    return found & whole


def is_condition(tree: Tree, structure: Structure) -> bool:
    """Whether the value can only be true or false. A variable counts if it is a 0–1 flag."""
    if isinstance(tree, str):
        values = [new for rule in structure.rules for name, new in rule.updates if name == tree]
        starts = dict(zip(structure.variables, structure.starts, strict=True))
        keeps = (tree, ("-", 1.0, tree))
        return tree in starts and all(
            new in keeps or _is_truth(new, lambda _: False) for new in (starts[tree], *values)
        )
    return _is_truth(tree, lambda name: is_condition(name, structure))


def _is_truth(tree: Tree, is_flag: Callable[[str], bool]) -> bool:
    if not isinstance(tree, tuple):
        return is_flag(tree) if isinstance(tree, str) else tree in (0, 1)
    operator, *parts = tree
    if operator in ("and", "or", "if"):
        return all(_is_truth(part, is_flag) for part in parts[operator == "if" :])
    return operator in (*OPPOSITES, "not")


def _terms(tree: Tree, is_strict: bool) -> Iterator[str]:
    """The names that are added up. Unless `is_strict`, those that are multiplied too."""
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, tuple) and (
        tree[0] in (*_SUMS, "if") or (tree[0] == "*" and not is_strict)
    ):
        for part in tree[1 + (tree[0] == "if") :]:
            yield from _terms(part, is_strict)


def _are_integers(trees: Collection[Tree], names: Collection[str]) -> bool:
    def is_integer(tree: Tree) -> bool:
        if not isinstance(tree, tuple):
            return tree in names if isinstance(tree, str) else tree % 1 == 0
        operator, *parts = tree
        if operator in (*OPPOSITES, "not", "//"):
            return True
        return operator != "/" and _are_integers(parts[operator == "if" :], names)

    return all(map(is_integer, trees))
