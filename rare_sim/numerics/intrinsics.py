"""What numba cannot say in Python. Importing this gives `jit`'s stand-ins their compiled form."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from rare_sim.numerics.jit import call_address, wide_product

_WORD, _WIDE = ir.IntType(64), ir.IntType(128)

type_callable(wide_product)(lambda _: lambda left, right: types.UniTuple(types.uint64, 2))
type_callable(call_address)(lambda _: lambda address, first, second, third, count: types.none)


@lower_builtin(wide_product, types.uint64, types.uint64)  # type: ignore[untyped-decorator]
def _multiply(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """One instruction, in place of three multiplications that slow an event by a fifth."""
    product = builder.mul(*(builder.zext(argument, _WIDE) for argument in arguments))
    halves = [builder.trunc(x, _WORD) for x in (builder.lshr(product, _WIDE(64)), product)]
    return context.make_tuple(builder, signature.return_type, halves)


@lower_builtin(call_address, types.int64, *[types.Array] * 3, types.int64)  # type: ignore[untyped-decorator]
def _call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pairs = zip(signature.args[1:4], arguments[1:4], strict=True)
    starts = [context.make_array(kind)(context, builder, array).data for kind, array in pairs]
    pointer = ir.FunctionType(ir.VoidType(), [_WORD] * 4).as_pointer()
    addresses = [builder.ptrtoint(start, _WORD) for start in starts]
    builder.call(builder.inttoptr(arguments[0], pointer), [*addresses, arguments[4]])
    return context.get_dummy_value()
