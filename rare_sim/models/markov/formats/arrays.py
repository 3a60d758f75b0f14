"""JANI's arrays. Their lengths are fixed, so each element becomes a tree of its own."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from rare_sim.models.markov.expressions import Tree, combined, joined
from rare_sim.models.markov.formats import operators
from rare_sim.models.markov.formats.network import Typed
from rare_sim.models.markov.formats.operators import Fault, converted

LONGEST = 10_000  # in all dimensions together


def check_length(length: float) -> None:
    if not 1 <= length <= LONGEST:
        raise Fault(f"an array has {length:,.0f} elements; give 1 to {LONGEST:,}")


def array(elements: Iterable[Typed]) -> Typed:
    kept = []
    count = 0
    for element in elements:
        kept.append(element)
        count += size(element)
        check_length(count)
    check_length(count)
    return Typed(0.0, "array", tuple(kept))


def scalars(value: Typed) -> Iterator[Typed]:
    """The value itself, or the elements in all its dimensions."""
    if not value.elements:
        yield value
    for element in value.elements:
        yield from scalars(element)


def size(value: Typed) -> int:
    return sum(map(size, value.elements)) or 1


def named(name: str, like: Typed, element: Callable[[str], Typed], dimensions: int) -> Typed:
    """A value with the shape of another, whose elements are made from names such as `q[2]`."""
    if bool(dimensions) != bool(like.elements):
        raise Fault(f"the initial value of {name} has other dimensions than its type; correct it")
    if not dimensions:
        return element(name)
    parts = enumerate(like.elements)
    return array([named(f"{name}[{n}]", part, element, dimensions - 1) for n, part in parts])


def mapped(function: Callable[..., Typed], *values: Typed) -> Typed:
    """Element by element. A value that is no array goes with each element of the others."""
    lengths = {len(value.elements) for value in values} - {0}
    if not lengths:
        return function(*values)
    if len(lengths) > 1:
        fault = f"arrays of {min(lengths)} and {max(lengths)} elements meet"
        raise Fault(f"{fault}; give each array one length throughout")
    columns = [value.elements or [value] * max(lengths) for value in values]
    return array([mapped(function, *row) for row in zip(*columns, strict=True)])


def check_shapes(one: Typed, other: Typed, what: str) -> None:
    if bool(one.elements) != bool(other.elements):
        raise Fault(f"{what} mixes an array with a single value; give an index")
    for pair in zip(one.elements, other.elements, strict=False):
        check_shapes(*pair, what)


def effort(operator: str, operands: Sequence[Typed]) -> int:
    """About how many terms an operation on arrays adds."""
    if operator == "element" and isinstance(operands[1].tree, float):
        return 0
    return sum(size(operand) for operand in operands if operand.elements)


def applied(operator: str, operands: list[Typed]) -> Typed:
    """As `operators.applied`, with the operators that make or take arrays."""
    if operator == "array":
        return array(operands)
    if operator == "element":
        whole, index = operands
        return _selected(whole.elements, _checked(whole, index), 0)
    if operator == "stored":
        whole, value, *indices = operands
        return stored(whole, indices, value)
    if operator not in ("if", "==", "!=", "bounded") or not any(x.elements for x in operands):
        return operators.applied(operator, operands)
    if operator == "if":
        converted(operands[0], "bool", "the test before ?")
    if operator != "bounded":
        check_shapes(operands[-2], operands[-1], f"the operator {operator}")
    found = mapped(lambda *parts: operators.applied(operator, list(parts)), *operands)
    if operator in ("==", "!="):
        tests = [one.tree for one in scalars(found)]
        return Typed(combined("and" if operator == "==" else "or", tests), "bool")
    return found


def _checked(whole: Typed, index: Typed) -> Tree:
    """The index, which is undefined beyond the array's ends."""
    if not whole.elements:
        raise Fault("a value that is not an array has an index; remove it")
    return joined("bounded", converted(index, "int", "an index"), 0.0, len(whole.elements) - 1.0)


def _selected(elements: Sequence[Typed], index: Tree, first: int) -> Typed:
    """By halving, which keeps the tree shallow. A lone element tests the index too."""
    if isinstance(index, float):
        return elements[int(index)]
    half = len(elements) // 2
    lower = _selected(elements[:half], index, first) if half > 1 else elements[0]
    upper = elements[-1]
    if len(elements) - half > 1:
        upper = _selected(elements[half:], index, first + half)
    return chosen(joined("<", index, float(first + half)), lower, upper)


def chosen(test: Tree, one: Typed, other: Typed) -> Typed:
    return applied("if", [Typed(test, "bool"), one, other])


def stored(whole: Typed, indices: Sequence[Typed], value: Typed) -> Typed:
    """The `whole`, with the `value` in place of its part at the `indices`."""
    if not indices:
        check_shapes(whole, value, "the assignment")
        return mapped(lambda _, new: new, whole, value)
    index = _checked(whole, indices[0])
    elements = list(whole.elements)
    for number, old in enumerate(elements):
        is_hit = joined("==", index, float(number))
        if is_hit != 0:
            elements[number] = chosen(is_hit, stored(old, indices[1:], value), old)
    return array(elements)
