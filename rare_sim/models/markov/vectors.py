"""Expression trees as machine code for many lanes at once, through LLVM.

No source text is made. The kernels call the result by its address, so they are compiled and
cached once for all models, and a new model takes some milliseconds.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from rare_sim.models.interface.contract import OutOfReach
from rare_sim.models.markov.expressions import OPPOSITES, Tree
from rare_sim.numerics import kernel_cache, machine
from rare_sim.numerics.jit import call_address
from rare_sim.sampling.streams import STRIDE

Value = Any  # a `Vector`, or a Python number, which is the same in all lanes
WIDTH = 8 if machine.has_wide_vectors() else 4  # doubles that fit a register
_DOUBLE = ir.DoubleType()
_WORD = ir.IntType(64)
_NUMBERS = ir.VectorType(_DOUBLE, WIDTH)
_TRUTHS = ir.VectorType(ir.IntType(1), WIDTH)
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_WORD] * 4)
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "quotient": "fdiv"}
_LOGIC = {"and": "and_", "or": "or_"}
_INTRINSICS = {"abs": "fabs", "**": "pow"}  # LLVM's names, where they differ
_PARTIAL = ("/", "//", "%", "**", "exp", "log")  # undefined wherever the result is not finite
_KEEP_INFINITY = (*_ARITHMETIC, "**", "log", "min", "max", "if")
_EXACT_INTEGERS = 2.0**53
_LONGEST_DISTANCE = 1e300  # so that a sum of distances stays finite
_MOST_INSTRUCTIONS = 300_000  # more would take minutes to compile, which no budget can interrupt
_MOST_OPTIMISED_STORES = 4000  # LLVM would spend minutes on ordering many more, for little gain


class Compiled(NamedTuple):
    """Whoever uses the `address` must keep this, or the code may be freed while it runs."""

    address: int
    engine: Any  # owns the code

    def call(self, fields: Any, rows: Any, settings: Any, lanes: int) -> None:
        call_address(self.address, fields, rows, settings, lanes)


def _operator(symbol: str) -> Callable[["Vector", Value], Value]:
    return lambda self, other: self.code.do(symbol, self, other)


def _reflected(symbol: str) -> Callable[["Vector", Value], Value]:
    return lambda self, other: self.code.do(symbol, other, self)


class Vector:
    """A double or a truth in each lane. Its operators are numpy's, and add to its `code`."""

    def __init__(self, code: "Code", llvm: Any) -> None:
        self.code = code
        self.llvm = llvm

    __add__ = _operator("+")
    __radd__ = _reflected("+")
    __sub__ = _operator("-")
    __rsub__ = _reflected("-")
    __mul__ = _operator("*")
    __rmul__ = _reflected("*")
    __truediv__ = _operator("/")
    __rtruediv__ = _reflected("/")
    __and__ = _operator("and")
    __rand__ = _reflected("and")
    __lt__ = _operator("<")
    __le__ = _operator("<=")
    __gt__ = _operator(">")
    __ge__ = _operator(">=")
    equals = _operator("==")

    def __or__(self, other: Value) -> Value:
        return self.code.any([self, other])

    __ror__ = __or__

    def __invert__(self) -> Value:
        return self.code.do("not", self)

    def __abs__(self) -> Value:
        return self.code.do("abs", self)

    def __bool__(self) -> bool:
        raise TypeError("a vector has a truth in each lane; use &, | or Code.choose")

    def is_nan(self) -> Value:
        return ~self.equals(self)


def _is_truth(value: Value) -> bool:
    return isinstance(value, Vector) and value.llvm.type == _TRUTHS


class Code:
    """The body of a loop over the lanes, which has no branches.

    `fields` and `rows` are matrices with a column for each lane. All lanes share the `settings`.
    """

    def __init__(self) -> None:
        self._module = ir.Module()
        self._function = ir.Function(self._module, _SIGNATURE, "run")
        entry, self._loop = (self._function.append_basic_block() for _ in range(2))
        ir.IRBuilder(entry).branch(self._loop)
        self._ir = ir.IRBuilder(self._loop)
        self._lane = self._ir.phi(_WORD)
        self._lane.add_incoming(_WORD(0), entry)
        self.fields, self.rows = self._function.args[:2]
        self._known: dict[tuple[Any, ...], Any] = {}
        self._evaluated: dict[tuple[int, int], Any] = {}
        self._distances: dict[tuple[int, int, bool], Any] = {}
        self._stores = 0
        self._may_be_infinite: set[int] = set()  # the ids of trees

    def _place(self, matrix: Any, row: int) -> Any:
        offset = self._ir.mul(self._ir.add(self._lane, _WORD(row * STRIDE)), _WORD(8))
        return self._ir.inttoptr(self._ir.add(matrix, offset), _NUMBERS.as_pointer())

    def load(self, matrix: Any, row: int) -> Value:
        return Vector(self, self._ir.load(self._place(matrix, row), align=8))

    def store(self, matrix: Any, row: int, value: Value) -> None:
        self._stores += 1
        self._ir.store(self.number(value).llvm, self._place(matrix, row), align=8)

    def setting(self, index: int) -> Value:
        address = self._ir.add(self._function.args[2], _WORD(8 * index))
        scalar = self._ir.load(self._ir.inttoptr(address, _DOUBLE.as_pointer()))
        first = self._ir.insert_element(_NUMBERS(None), scalar, _WORD(0))
        zeros = ir.VectorType(ir.IntType(32), WIDTH)(None)
        return Vector(self, self._ir.shuffle_vector(first, first, zeros))

    def number(self, value: Value) -> Value:
        if isinstance(value, int | float):
            return Vector(self, _NUMBERS([float(value)] * WIDTH))
        return self.choose(value, 1, 0) if _is_truth(value) else value

    def truth(self, value: Value) -> Value:
        if isinstance(value, int | float):
            return Vector(self, _TRUTHS([bool(value)] * WIDTH))
        return value if _is_truth(value) else self.do("!=", value, 0)

    def choose(self, test: Value, one: Value, other: Value) -> Value:
        """`one` where the test holds, and `other` elsewhere."""
        if test is False:
            return self.number(other)
        return self.do("select", test, one, other)

    def all(self, tests: Iterable[Value]) -> Value:
        return self.do("and", *tests)

    def any(self, tests: Iterable[Value]) -> Value:
        """The constant False if every test is, so that no code is spent on it."""
        possible = [test for test in tests if test is not False]
        return self.do("or", *possible) if possible else False

    def sum(self, terms: Iterable[Value]) -> Value:
        return self.do("+", *terms)

    def min(self, *values: Value) -> Value:
        return self.do("min", *values)

    def max(self, *values: Value) -> Value:
        return self.do("max", *values)

    def dot(self, lefts: Sequence[Value], rights: Sequence[Value], first: Value = 0) -> Value:
        """`first` plus the products, each fused with its addition where the machine can."""
        total = first
        for left, right in zip(lefts, rights, strict=True):
            total = self._call("fmuladd", left, right, total)
        return total

    def do(self, operator: str, *operands: Value) -> Value:
        """Any operator of a tree but `if`. A comparison with NaN is false."""
        key = operator, *(x if isinstance(x, int | float) else (id(x),) for x in operands)
        if key not in self._known:  # the operands are kept, so that their ids stay their own
            self._known[key] = self._emit(operator, *operands), operands
        return self._known[key][0]

    def _emit(self, operator: str, *operands: Value) -> Value:
        if len(self._loop.instructions) + len(operands) > _MOST_INSTRUCTIONS:
            fault = f"the model needs over {_MOST_INSTRUCTIONS:,} operations for each event"
            raise OutOfReach(f"{fault}; count like parts")
        if operator in _LOGIC:
            return self._reduce(_LOGIC[operator], map(self.truth, operands))
        if operator == "not":
            return Vector(self, self._ir.not_(self.truth(operands[0]).llvm))
        if operator == "select":
            one, other = map(self.number, operands[1:])
            return Vector(self, self._ir.select(self.truth(operands[0]).llvm, one.llvm, other.llvm))
        if len(operands) > 2:
            return functools.reduce(functools.partial(self.do, operator), operands)
        numbers = list(map(self.number, operands))
        if operator in _ARITHMETIC:
            return self._reduce(_ARITHMETIC[operator], numbers)
        if operator in OPPOSITES:
            left, right = numbers
            return Vector(self, self._ir.fcmp_ordered(operator, left.llvm, right.llvm))
        if operator in ("min", "max"):
            if len(numbers) == 1:
                return numbers[0]
            is_first = self.do("<" if operator == "min" else ">", *numbers)
            return self.choose(is_first, *numbers)
        if operator in ("//", "%"):
            quotient, rest = self._divide(*numbers)
            return quotient if operator == "//" else rest
        return self._call(_INTRINSICS.get(operator, operator), *numbers)

    def _reduce(self, instruction: str, vectors: Iterable[Value]) -> Value:
        emit = getattr(self._ir, instruction)
        return functools.reduce(
            lambda one, other: Vector(self, emit(one.llvm, other.llvm)), vectors
        )

    def _divide(self, dividend: Value, divisor: Value) -> tuple[Value, Value]:
        """As Python's `divmod`. A rounded quotient can be one too high; the exact rest tells."""
        rough = self.do("floor", dividend / divisor)
        rest = self._call("fma", self._negated(rough), divisor, dividend)
        is_too_high = self.choose(divisor < 0, self._negated(rest), rest) < 0
        quotient = rough - is_too_high
        return quotient, self._call("fma", self._negated(quotient), divisor, dividend)

    def _negated(self, number: Value) -> Value:
        return Vector(self, self._ir.fneg(number.llvm))

    def _call(self, function: str, *operands: Value) -> Value:
        name = f"llvm.{function}.v{WIDTH}f64"
        kind = ir.FunctionType(_NUMBERS, [_NUMBERS] * len(operands))
        declared = self._module.globals.get(name) or ir.Function(self._module, kind, name)
        return Vector(self, self._ir.call(declared, [self.number(one).llvm for one in operands]))

    def evaluate(self, tree: Tree, names: Mapping[str, Value]) -> tuple[Value, Value]:
        """The value, and where it is undefined. An operand that is not needed may be undefined."""
        if not isinstance(tree, tuple):
            return names[tree] if isinstance(tree, str) else tree, False
        key = id(tree), id(names)
        if key not in self._evaluated:  # both are kept, as in `do`
            self._evaluated[key] = self._operation(tree, names), tree, names
        found: tuple[Value, Value] = self._evaluated[key][0]
        return found

    def _operation(self, tree: tuple[Any, ...], names: Mapping[str, Value]) -> tuple[Value, Value]:
        operator, *parts = tree
        operands, operand_faults = zip(*(self.evaluate(part, names) for part in parts), strict=True)
        value, needed = self._apply(operator, operands)
        faults = [
            self.all([is_needed, fault])
            for is_needed, fault in zip(needed, operand_faults, strict=True)
            if fault is not False
        ]
        return value, self.any(faults + self._own_faults(tree, operands, value))

    def _apply(self, operator: str, operands: Sequence[Value]) -> tuple[Value, list[Value]]:
        """The value of an operation, and where each of its operands is needed."""
        value = operands[0]
        if operator == "if":
            return self.choose(*operands), [True, value, self.do("not", value)]
        if operator not in ("and", "or"):
            if operator != "bounded":
                value = self.do(operator, *operands)
            return value, [True] * len(operands)
        needed: list[Value] = [True]
        for operand in operands[1:]:  # as in Python, the value is the operand that decides
            needed.append(value if operator == "and" else self.do("not", value))
            if _is_truth(value) and _is_truth(operand):
                value = self.do(operator, value, operand)
            else:
                value = self.choose(needed[-1], operand, value)
        return value, needed

    def _own_faults(
        self, tree: tuple[Any, ...], operands: Sequence[Value], value: Value
    ) -> list[Value]:
        """The ways in which an operation on defined operands can be undefined."""
        operator, *parts = tree
        faults = []
        if operator == "bounded":
            _, low, high = operands
            faults += [self.do("<", value, low), self.do(">", value, high)]
        takes_infinity = any(id(part) in self._may_be_infinite for part in parts)
        if operator == "quotient" or (takes_infinity and operator in _KEEP_INFINITY):
            self._may_be_infinite.add(id(tree))
            faults.append(value.is_nan())
        elif operator in _PARTIAL or (takes_infinity and operator in ("floor", "ceil")):
            faults.append(self._is_not_finite(value))
        if operator in ("//", "%"):
            dividend, divisor = map(self.number, operands)
            faults += [abs(dividend) > _EXACT_INTEGERS, abs(dividend / divisor) > _EXACT_INTEGERS]
        return faults

    def _is_not_finite(self, value: Value) -> Value:
        return ~(abs(self.number(value)) < math.inf)

    def finite(self, tree: Tree, names: Mapping[str, Value]) -> tuple[Value, Value]:
        """As `evaluate`, but an infinite value is undefined too."""
        value, fault = self.evaluate(tree, names)
        if not isinstance(tree, tuple):
            return value, fault
        return value, fault | self._is_not_finite(value)

    def checked(self, tree: Tree, names: Mapping[str, Value]) -> Value:
        """The value as a number, which is NaN where it is undefined."""
        value, fault = self.evaluate(tree, names)
        return self.choose(fault, math.nan, value)

    def distance(self, tree: Tree, names: Mapping[str, Value], wanted: bool = True) -> Value:
        """How far the comparisons are from giving a condition the `wanted` truth."""
        key = id(tree), id(names), wanted
        if key not in self._distances:  # both are kept, as in `do`
            self._distances[key] = self._distance(tree, names, wanted), tree, names
        return self._distances[key][0]

    def _distance(self, tree: Tree, names: Mapping[str, Value], wanted: bool) -> Value:
        operator, *parts = tree if isinstance(tree, tuple) else ("",)
        if operator == "not":
            return self.distance(parts[0], names, not wanted)
        if operator in ("and", "or"):
            gaps = [self.distance(part, names, wanted) for part in parts]
            join = "+" if (operator == "and") == wanted else "min"
            return self.do(join, *gaps) if len(gaps) > 1 else gaps[0]
        if operator not in OPPOSITES:
            holds, _ = self.evaluate(tree, names)
            return self.choose(holds, 0, 1) if wanted else self.choose(holds, 1, 0)
        operator = operator if wanted else OPPOSITES[operator]
        left, right = (self.evaluate(part, names)[0] for part in parts)
        gap = abs(self.do("-", left, right))
        if operator in ("<", ">", "!="):  # equal sides are still one step away
            gap = gap + 1
        return self.choose(self.do(operator, left, right), 0, self.min(gap, _LONGEST_DISTANCE))

    def compiled(self) -> Compiled:
        following = self._ir.add(self._lane, _WORD(WIDTH))
        self._lane.add_incoming(following, self._loop)
        end = self._function.append_basic_block()
        has_more = self._ir.icmp_signed("<", following, self._function.args[3])
        self._ir.cbranch(has_more, self._loop, end)
        ir.IRBuilder(end).ret_void()
        if self._stores > _MOST_OPTIMISED_STORES:
            self._function.attributes.add("noinline")
            self._function.attributes.add("optnone")
        engine = machine.load(kernel_cache.cached_assembly(str(self._module)).content)
        address = engine.get_function_address("run")
        return Compiled(address, engine)
