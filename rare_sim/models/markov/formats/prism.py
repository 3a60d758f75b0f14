"""A PRISM model file as a `Network`."""

import re
from pathlib import Path
from typing import Any

from lark import Token

from rare_sim.models.markov.formats.grammar import MODEL
from rare_sim.models.markov.formats.network import (
    Assignment,
    Branch,
    Command,
    Definition,
    Module,
    Network,
    Reward,
    Type,
    Variable,
    read_text,
    unsupported,
)
from rare_sim.models.validation.section import Invalid, suggestion

MOST_MEGABYTES = 4
_IS_DISCRETE = {"ctmc": False, "stochastic": False, "dtmc": True, "probabilistic": True}
_TYPES: dict[str, Type] = {"int": "int", "bool": "bool"}
# These come first, since the syntax that follows them is not ours.
_BEYOND = re.compile(
    r"^[ \t]*(?:(mdp|nondeterministic|pomdp|popta|pta|lts|smg|csg|ma)[ \t]*(?:$|//)|(system)\b)",
    re.MULTILINE,
)


def read_prism(path: Path, name: str) -> Network:
    text = read_text(path, name, MOST_MEGABYTES)
    beyond = _BEYOND.search(text)
    if beyond:
        line = text.count("\n", 0, beyond.start()) + 1
        raise _beyond(f"{name}, line {line}", beyond[1] or beyond[2])
    _, *items = MODEL.parse(text, lambda line, column: f"{name}, line {line}, column {column}")
    return _Reader(name).read(items)


def _beyond(place: str, word: str) -> Invalid:
    if word in ("system", "player", "observable", "observables"):
        return unsupported(place, f"the block {word}", "let like-named actions synchronise")
    return unsupported(place, f"nondeterminism (the model type {word})", "give a ctmc or a dtmc")


def define(network: Network, item: tuple[Any, ...], place: str) -> None:
    """A constant, a formula or a label."""
    kind = _TYPES.get(item[1] or "int", "double") if item[0] == "constant" else None
    network.define(str(item[-2]), Definition(place, item[-1], kind))


class _Reader:
    def __init__(self, name: str) -> None:
        self._name = name
        self._network = Network()
        self._modules: dict[str, Module] = {}

    def _place(self, token: Token) -> str:
        return f"{self._name}, line {token.line}"

    def read(self, items: list[tuple[Any, ...]]) -> Network:
        network = self._network
        kinds = set()
        shared = []
        for item in sorted(items, key=lambda item: item[0] == "copy"):
            match item:
                case "kind" | "system", word:
                    if word not in _IS_DISCRETE:
                        raise _beyond(self._place(word), word)
                    kinds.add(_IS_DISCRETE[word])
                case "global", variable:
                    shared.append(self._variable(*variable[1:]))
                case "module" | "copy" as kind, name, *parts:
                    if name in self._modules:
                        raise Invalid(f"{self._place(name)}: {name} is defined twice; rename one")
                    read_module = self._copy if kind == "copy" else self._module
                    self._modules[name] = read_module(*parts)
                case "rewards", head, *parts:
                    self._rewards(head, parts)
                case "init", word, condition, _:
                    network.initial = Definition(self._place(word), condition)
                case _:
                    define(network, item, self._place(item[-2]))
        if len(kinds) != 1 or not self._modules:
            fault = "has no module"
            if len(kinds) != 1:
                fault = "needs one model type, since the default is nondeterminism (mdp)"
            remedy = "begin with ctmc or dtmc, and then give a module"
            raise Invalid(f"{self._name}, line 1: {fault}; {remedy}")
        (network.is_discrete,) = kinds
        network.modules = [*self._modules.values(), Module(tuple(shared), ())]
        self._check_owners(shared)
        self._synchronise()
        return network

    def _synchronise(self) -> None:
        """All modules that know an action take it together."""
        network = self._network
        takers: dict[str, dict[int, str]] = {}
        for number, module in enumerate(network.modules):
            for command in module.commands:
                if command.action:
                    takers.setdefault(command.action, {})[number] = command.action
        network.joint = list(takers.items())
        for reward in network.rewards.values():
            for action, _ in reward.on_actions:
                if action and action not in takers:
                    remedy = suggestion(action, list(takers)[:40]) if takers else "write []"
                    raise Invalid(f"{reward.place}: no command has the action {action}; {remedy}")

    def _variable(self, name: Token, kind: Any, start: Any) -> Variable:
        if isinstance(kind, tuple):
            return Variable(str(name), self._place(name), "int", start, *kind[1:])
        if kind not in _TYPES:
            raise unsupported(self._place(name), f"a variable of the type {kind}", "use integers")
        return Variable(str(name), self._place(name), _TYPES[kind], start)

    def _module(self, *parts: tuple[Any, ...]) -> Module:
        return Module(
            tuple(self._variable(*part[1:]) for part in parts if part[0] == "variable"),
            tuple(self._command(*part[1:]) for part in parts if part[0] == "command"),
        )

    def _command(self, action: tuple[Any, ...], guard: Any, *branches: Any) -> Command:
        found = []
        for branch in branches:
            weight, updates = branch[1:] if branch[0] == "branch" else (1, branch)
            names = [name[:-1].strip() for name in updates[1::2]]
            found.append(Branch(weight, tuple(map(Assignment, names, updates[2::2]))))
        return Command(self._place(action[1]), str(action[2] or ""), guard, tuple(found))

    def _copy(self, original: Token, *words: Token) -> Module:
        """A renamed copy of a module. Formulas are expanded before anything is renamed."""
        place = self._place(original)
        module = self._modules.get(original)
        if module is None:
            remedy = suggestion(original, map(str, self._modules))
            raise Invalid(f"{place}: there is no module {original}; {remedy}")
        new = self._renaming(words)
        for variable in module.variables:
            if variable.name not in new:
                raise Invalid(f"{place}: {variable.name} keeps its name; rename every variable")

        def renamed(branch: Branch) -> Branch:
            own = (one._replace(name=new.get(one.name, one.name)) for one in branch.assignments)
            return branch._replace(assignments=tuple(own))

        commands = (
            one._replace(
                action=new.get(one.action, one.action), branches=tuple(map(renamed, one.branches))
            )
            for one in module.commands
        )
        earlier = {x: new.get(str(y), y) for x, y in module.renaming.items()}
        variables = (one._replace(name=new[one.name], place=place) for one in module.variables)
        return Module(tuple(variables), tuple(commands), new | earlier)

    def _renaming(self, words: tuple[Token, ...]) -> dict[str, str]:
        """The new name of each variable, constant, action and function that gets one."""
        renaming: dict[str, str] = {}
        for old, new in zip(words[::2], words[1::2], strict=True):
            place = self._place(old)
            definition = self._network.definitions.get(old)
            if old in renaming:
                raise Invalid(f"{place}: {old} is renamed twice; keep one of its new names")
            if definition and not definition.type:
                fault = f"the formula {old} is expanded before anything is renamed"
                raise Invalid(f"{place}: {fault}; rename the names in it instead")
            renaming[str(old)] = str(new)
        return renaming

    def _check_owners(self, shared: list[Variable]) -> None:
        for module in self._modules.values():
            own = [variable.name for variable in (*module.variables, *shared)]
            for command in module.commands:
                updated = [one.name for branch in command.branches for one in branch.assignments]
                for name in updated:
                    if name not in own:
                        fault = f"{name} is not a variable of this module, nor a global one"
                        raise Invalid(f"{command.place}: {fault}; {suggestion(name, own[:40])}")

    def _rewards(self, head: Token, items: list[tuple[Any, ...]]) -> None:
        amounts = [(action, ("if", guard, amount, 0)) for _, action, guard, amount in items]
        reward = Reward(
            self._place(head),
            ("+", 0, 0, *(amount for action, amount in amounts if not action)),
            tuple((str(action[2] or ""), amount) for action, amount in amounts if action),
        )
        rewards = self._network.rewards
        label = head.removeprefix("rewards").strip()
        if label in rewards:
            raise Invalid(f"{reward.place}: {label} is defined twice; rename one")
        numbered = [key for key in rewards if key.isdigit()]
        rewards[str(len(numbered) + 1)] = reward
        if label:
            rewards[label] = reward
