"""What numba cannot say in Python. Importing this imports numba, so `jit` waits until it must."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload


def register_wide_product(stub: Callable[[Any, Any], Any]) -> None:
    """One instruction, in place of three multiplications that slow an event by a fifth."""

    def multiply(context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            word, wide = ir.IntType(64), ir.IntType(128)
            product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
            halves = [builder.trunc(x, word) for x in (builder.lshr(product, wide(64)), product)]
            return context.make_tuple(builder, signature.return_type, halves)

        return types.UniTuple(types.uint64, 2)(types.uint64, types.uint64), generate

    compiled = intrinsic(multiply)
    options = {"forceinline": True, "no_cfunc_wrapper": True}
    overload(stub, options, strict=False)(lambda *_: lambda left, right: compiled(left, right))
