"""What a PRISM or JANI file says, before its constants have values.

Its trees keep the file's types: a literal is a `bool`, an `int` or a `float`. A label's name is in
double quotes. A `place` is a file and a line.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from rare_sim.decoding import decode
from rare_sim.models.markov.expressions import Tree
from rare_sim.models.validation.section import Invalid

Type = Literal["bool", "int", "double", "array"]


@dataclass(frozen=True)
class Typed:
    """A tree of the chain: its types are checked, and its formulas and constants put in."""

    tree: Tree
    type: Type
    elements: tuple["Typed", ...] = ()  # of an array, which has no tree of its own


Bindings = Mapping[str, Tree]
NOTHING: Bindings = {}


class Definition(NamedTuple):
    """A constant, which is open without a `value`; or else a formula or a label."""

    place: str
    value: Tree | None
    type: Type | None = None  # only constants have one
    low: Tree | None = None
    high: Tree | None = None


class Variable(NamedTuple):
    """The type and the bounds of an array are those of its elements."""

    name: str
    place: str
    type: Type
    start: Tree | None
    low: Tree | None = None
    high: Tree | None = None
    dimensions: int = 0


class Assignment(NamedTuple):
    """To a variable, or to the element at its `indices`. It reads what a lower `order` has set."""

    name: str
    value: Tree
    indices: tuple[Tree, ...] = ()
    order: int = 0


class Branch(NamedTuple):
    weight: Tree
    assignments: tuple[Assignment, ...]


class Command(NamedTuple):
    """With a `rate`, or in discrete time, the branches' weights are probabilities."""

    place: str
    action: str
    guard: Tree
    branches: tuple[Branch, ...]
    rate: Tree | None = None


class Module(NamedTuple):
    """A copy shares its original's trees, and reads them through its `renaming`.

    It never blocks an action that is `input_enabled`: without a command for it, it stays as it is.
    """

    variables: tuple[Variable, ...]
    commands: tuple[Command, ...]
    renaming: Bindings = NOTHING
    input_enabled: tuple[str, ...] = ()


class Reward(NamedTuple):
    """`on_actions` are earned by transitions; the action None stands for every one.

    As in JANI, the amount under None reads the state after the transition. The others read the
    state before it, as in PRISM.
    """

    place: str
    state: Tree = 0
    on_actions: tuple[tuple[str | None, Tree], ...] = ()
    on_leaving: Tree = 0


class Leaf:
    """A part of a property's tree that has no value in a state alone. It equals only itself."""


@dataclass(frozen=True, eq=False, repr=False)
class Chance(Leaf):
    """The operator P: a path meets the `target` between `opens` and `horizon`.

    It keeps to `holds` before that. Or else it does not do all this, if it `is_opposite`.
    """

    target: Any
    holds: Any = True
    opens: Any = 0
    horizon: Any = None
    excludes_opens: bool = False  # this and the next matter only where steps are counted
    excludes_horizon: bool = False
    counts_steps: bool = False  # even in continuous time
    is_opposite: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Mean(Leaf):
    """The operators S and R. The `measure` is `stationary`, `total` or one of the rewards'."""

    measure: str
    reward: Reward | str = ""  # or its key among the network's
    target: Any = False
    horizon: Any = None
    excludes_horizon: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(Leaf):
    function: str
    values: Any
    states: Any = True


@dataclass(frozen=True, eq=False, repr=False)
class Beyond(Leaf):
    """What is not supported."""

    what: str


@dataclass(frozen=True, eq=False, repr=False)
class Unread(Leaf):
    """A property that could not be read."""

    error: Invalid


class Property(NamedTuple):
    place: str
    tree: Any  # with leaves


@dataclass
class Network:
    """Each of `joint` is an action, and the action that each module taking part performs."""

    is_discrete: bool = False
    definitions: dict[str, Definition] = field(default_factory=dict)
    modules: list[Module] = field(default_factory=list)
    joint: list[tuple[str, dict[int, str]]] = field(default_factory=list)
    initial: Definition | None = None  # a condition that the initial states meet
    transients: dict[str, Tree] = field(default_factory=dict)  # their values on a transition
    rewards: dict[str, Reward] = field(default_factory=dict)  # by name, and by number
    properties: dict[str, Property] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def define(self, name: str, definition: Definition) -> None:
        if name in self.definitions:
            earlier = self.definitions[name].place
            raise Invalid(f"{definition.place}: {name} is also defined at {earlier}; rename one")
        self.definitions[name] = definition


def weak_until(one: Any, other: Any, **times: Any) -> Chance:
    """It fails just if the first condition ends before the second has held."""
    waits = "and", one, ("not", other)
    return Chance(("and", ("not", one), ("not", other)), waits, is_opposite=True, **times)


def release(one: Any, other: Any, **times: Any) -> Chance:
    """It fails just if the second condition ends before the first has held."""
    return Chance(("not", other), ("not", one), is_opposite=True, **times)


def within(value: Tree, low: Tree | None, high: Tree | None) -> Tree:
    """The value, which is undefined beyond those of the bounds that are given."""
    return "bounded", value, value if low is None else low, value if high is None else high


class Unsupported(Invalid):
    """The file may well be right."""


def unsupported(place: str, what: str, remedy: str = "") -> Invalid:
    return Unsupported(f"{place}: {what} is not supported; {remedy or 'rewrite it without that'}")


def read_text(path: Path, name: str, megabytes: int) -> str:
    """Only comments and names can be other than ASCII, so a guessed encoding does no harm."""
    if path.stat().st_size > megabytes * 2**20:
        raise Invalid(f"{name} is larger than {megabytes} MB; use formulas for what it repeats")
    text = decode(path.read_bytes()).text.removeprefix("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")
