"""The syntax of PRISM's models and expressions, after the PRISM manual."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

from lark import Lark, Token, Transformer, Tree, UnexpectedInput, v_args

from rare_sim.models.validation.section import Invalid
from rare_sim.numerics.kernel_cache import cache_folder

# A rule whose name ends in _ gives a tuple of that name and its parts.
_MODEL = r"""
start: (kind_ | _definition | global_ | module_ | copy_ | rewards_ | init_ | system_)*
kind_: KIND
_definition: constant_ ";" | formula_ ";"
global_: "global" variable_
module_: "module" NAME (variable_ | command_)* "endmodule"
copy_: "module" NAME "=" NAME "[" NAME "=" NAME ("," NAME "=" NAME)* "]" "endmodule"
variable_: NAME ":" (range_ | TYPE) ["init" expression] ";"
range_: "[" expression ".." expression "]"
command_: action_ expression "->" (updates_ | branch_ ("+" branch_)*) ";"
!action_: "[" [NAME] "]"
branch_: expression ":" updates_
updates_: "true" | "(" PRIMED "=" expression ")" ("&" "(" PRIMED "=" expression ")")*
rewards_: REWARDS item_* "endrewards"
item_: [action_] expression ":" expression ";"
!init_: "init" expression "endinit"
system_: SYSTEM

KIND.2: /(dtmc|ctmc|probabilistic|stochastic|mdp|nondeterministic|p?o?(pta|mdp)|lts|smg|ma)\b/
REWARDS.2: /rewards\b\s*("[^"\n]*")?/
SYSTEM.2: /(system|player|observables?)\b/
PRIMED.2: /[^\W\d]\w*\s*'/
"""
_EXPRESSIONS = r"""
constant_: "const" [TYPE] NAME ["=" expression] | TYPE NAME ["=" expression]
formula_: ("formula" NAME | "label" LABEL) "=" expression

?expression: implication | implication "?" expression ":" expression -> choice
!?implication: equivalence | equivalence "=>" implication -> binary
!?equivalence: disjunction | equivalence "<=>" disjunction -> binary
!?disjunction: conjunction | conjunction ("|" conjunction)+ -> series
!?conjunction: negation | negation ("&" negation)+ -> series
?negation: equality | "!" negation -> denial
!?equality: relation | equality ("=" | "!=") relation -> binary
?relation: sum | relation ORDER sum -> binary
!?sum: product | product (("+" | "-") product)+ -> series
!?product: power | power (("*" | "/") power)+ -> series
!?power: signed | signed "^" power -> binary
?signed: atom | "-" signed -> minus
?atom: NUMBER -> number | (NAME | LABEL) -> name | "true" -> true | "false" -> false
    | "(" expression ")" | FUNCTION "(" expression ("," expression)* ")" -> call
    | "func" "(" NAME ("," expression)+ ")" -> call

TYPE.2: /(int|double|bool|rate|prob|clock)\b(?!\s*([-+*=<>!&|?^]|$))/
FUNCTION.2: /(min|max|floor|ceil|round|pow|mod|log)(?=\s*\()/
ORDER: /<=?(?!=?>)|>=?/
NAME: /[^\W\d]\w*/
LABEL: /"[^"\n]*"/
NUMBER: /([0-9]+(\.(?!\.)[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?/
%ignore /(\s|\/\/[^\n]*)+/
"""
_OPERATORS = {"|": "or", "&": "and", "=": "==", "^": "pow", "/": "quotient"}
_LONG_SUM = 32  # terms
_WORDS = {
    "NAME": "a name",
    "NUMBER": "an expression",
    "PRIMED": "an update",
    "$END": "the end",
    "ORDER": "a comparison",
    "ASKS": "'=?'",
    "TYPE": "a type",
}


@v_args(inline=True)
class Trees(Transformer[Token, Any]):
    """Builds trees while the text is parsed, so that no depth of nesting leads to recursion."""

    def __default__(self, rule: str, parts: list[Any], _: Any) -> Any:
        # The parser splices a rule that begins with _ into its parent.
        return Tree(rule, parts) if rule.startswith("_") else (str(rule).rstrip("_"), *parts)

    def binary(self, left: Any, sign: Token, right: Any) -> Any:
        return _OPERATORS.get(sign, str(sign)), left, right

    def series(self, first: Any, *rest: Any) -> Any:
        """Operands between signs that bind alike, grouped to the left."""
        steps = list(zip(rest[::2], rest[1::2], strict=True))
        if len(steps) > _LONG_SUM:  # or each minus would nest it deeper
            steps = [("+", self.minus(x)) if sign == "-" else (sign, x) for sign, x in steps]
        tree = first
        for sign, run in itertools.groupby(steps, key=lambda step: str(step[0])):
            operator = _OPERATORS.get(sign, sign)
            operands = [operand for _, operand in run]
            if sign in "-/":
                for operand in operands:
                    tree = operator, tree, operand
            else:
                tree = operator, tree, *operands
        return tree

    def number(self, text: Token) -> float:
        return int(text) if text.isdigit() and len(text) < 19 else float(text)

    def name(self, text: Token) -> str:
        return str(text)

    def call(self, function: Token, *parts: Any) -> Any:
        return "call", str(function), *parts

    def choice(self, *parts: Any) -> Any:
        return "if", *parts

    def denial(self, part: Any) -> Any:
        return "not", part

    def minus(self, part: Any) -> Any:
        return "-", 0, part

    def true(self) -> bool:
        return True

    def false(self) -> bool:
        return False


class Syntax:
    """Some `rules` together with those of expressions, and what `trees` makes of them."""

    def __init__(self, name: str, rules: str, trees: Trees) -> None:
        self._name = name
        self._rules = _EXPRESSIONS + rules
        self._trees = trees

    @functools.cached_property
    def _parser(self) -> Lark:
        """Its tables take longer to build than most files to solve, so they are cached."""
        folder = cache_folder()
        cache = str(folder / f"{self._name}.lark") if folder else False
        return Lark(self._rules, parser="lalr", transformer=self._trees, cache=cache)

    def parse(self, text: str, place: Callable[[int, int], str]) -> Any:
        """The text as nested tuples. `place` names a line and a column of it."""
        try:
            return self._parser.parse(text)
        except UnexpectedInput as error:
            where = place(error.line, error.column)
            wanted = _expected(error, self._parser)
            remedy = f"write {' or '.join(sorted(wanted)[:8])}" if wanted else "check the syntax"
            raise Invalid(f"{where}: {_unexpected(error)} is not expected here; {remedy}") from None


MODEL = Syntax("model", _MODEL, Trees())


def _unexpected(error: UnexpectedInput) -> str:
    token = getattr(error, "token", None)
    if token is not None and token.type == "$END":
        return "the end"
    return repr(str(getattr(error, "char", token))[:30])


def _expected(error: UnexpectedInput, parser: Lark) -> set[str]:
    """What could have stood there, in words, with like tokens named together."""
    patterns = {one.name: one.pattern for one in parser.terminals}
    names = getattr(error, "accepts", None) or getattr(error, "allowed", None) or ()
    wanted = {
        _WORDS.get(name) or repr(patterns[name].value)
        for name in names
        if name in _WORDS or patterns[name].type == "str"
    }
    if "an expression" in wanted:
        wanted -= {"a name", "'('", "'-'", "'!'", "'true'", "'false'", "'func'", "'filter'"}
    if "'*'" in wanted:
        wanted -= {f"'{sign}'" for sign in (*"*/+-^&|=?", "!=", "=>", "<=>")}
        wanted.discard("a comparison")
        wanted.add("an operator")
    return wanted
