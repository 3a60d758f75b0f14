"""The operators of PRISM and JANI: their types, and their meaning in those that a chain has."""

from rare_sim.models.markov.expressions import OPPOSITES, Tree, combined, joined, nodes
from rare_sim.models.markov.formats.network import Type, Typed

_WORDS = {
    "bool": "true or false",
    "int": "an integer",
    "double": "a real number",
    "array": "an array",
}
_LOGIC = ("and", "or", "not", "=>", "<=>")
_OF_ONE = ("not", "floor", "ceil", "round", "abs", "exp", "ln", "sgn", "trc")
_OF_MANY = ("and", "or", "+", "*", "min", "max")
_OF_TWO = (*OPPOSITES, "=>", "<=>", "-", "/", "quotient", "pow", "mod", "log")
_COUNTS = dict.fromkeys(_OF_ONE, 1) | dict.fromkeys(_OF_TWO, 2) | {"if": 3, "bounded": 3}
_TAKE_TRUTHS = ("if", "==", "!=", "bounded")  # as well as numbers
_RENAMED = {"<=>": "==", "pow": "**", "ln": "log"}
_MAY_BE_UNDEFINED = ("/", "quotient", "%", "log")


class Fault(Exception):
    """A fault in an expression. Whoever knows its place turns it into `Invalid`."""


def converted(typed: Typed, wanted: Type, what: str) -> Tree:
    """The tree, if it has the wanted type. An integer will do for a real number."""
    if typed.type != wanted and (typed.type, wanted) != ("int", "double"):
        is_rounded = (typed.type, wanted) == ("double", "int")
        remedy = "use floor, since / gives a real number" if is_rounded else "correct its type"
        raise Fault(f"{what} is {_WORDS[typed.type]}, where {_WORDS[wanted]} is needed; {remedy}")
    return typed.tree


def applied(operator: str, operands: list[Typed]) -> Typed:
    """The operation as a tree of the chain, once its operands' types are checked."""
    if operator not in (*_COUNTS, *_OF_MANY):
        raise Fault(f"the function {operator[:60]} is not supported; write it with the others")
    if operator in _COUNTS and len(operands) != _COUNTS[operator]:
        raise Fault(f"{operator} has {len(operands)} operands; give {_COUNTS[operator]}")
    tests = []
    if operator == "if":
        test, *operands = operands
        tests.append(converted(test, "bool", "the test before ?"))
    common = _operand_type(operator, operands)
    what = f"an operand of {'/' if operator == 'quotient' else operator}"
    trees = [converted(operand, common, what) for operand in operands]
    return Typed(_rewritten(operator, *tests, *trees), _result_type(operator, operands, common))


def _operand_type(operator: str, operands: list[Typed]) -> Type:
    if operator in _LOGIC or (operator in _TAKE_TRUTHS and operands[0].type == "bool"):
        return "bool"
    are_integers = all(operand.type == "int" for operand in operands)
    return "int" if are_integers or operator == "mod" else "double"


def _result_type(operator: str, operands: list[Typed], common: Type) -> Type:
    last = operands[-1].tree
    if operator in (*_LOGIC, *OPPOSITES):
        return "bool"
    if operator in ("floor", "ceil", "round", "sgn", "trc"):
        return "int"
    if operator in ("/", "quotient", "log", "ln", "exp"):
        return "double"
    if operator == "pow" and isinstance(last, float) and last < 0:
        return "double"
    return operands[0].type if operator == "bounded" else common


def _rewritten(operator: str, *operands: Tree) -> Tree:
    first = operands[0]
    last = operands[-1]
    match operator:
        case "*" if 0 in operands and any(x[0] in _MAY_BE_UNDEFINED for x in nodes(*operands)):
            return joined("*", *operands)  # 0 * (1 / 0) is not 0
        case "and" | "or" | "+" | "*":
            return combined(operator, list(operands))
        case "min" | "max" if len(operands) == 1:
            return first
        case "=>":
            return combined("or", [joined("not", first), last])
        case "quotient" if isinstance(last, float) and last:
            return joined("/", first, last)
        case "mod":
            return joined("%", first, joined("bounded", last, 1.0, last))
        case "round":  # a tie goes up; adding 0.5 would take the double below a tie up too
            floor = joined("floor", first)
            return joined("+", floor, joined(">=", joined("-", first, floor), 0.5))
        case "log":
            return joined("/", joined("log", first), joined("log", last))
        case "sgn":
            return joined("-", joined(">", first, 0.0), joined("<", first, 0.0))
        case "trc":
            is_negative = joined("<", first, 0.0)
            return joined("if", is_negative, joined("ceil", first), joined("floor", first))
    return joined(_RENAMED.get(operator, operator), *operands)
