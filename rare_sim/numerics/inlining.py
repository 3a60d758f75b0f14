"""The functions that kernels may call. Import these names from `jit`."""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from rare_sim.numerics.fingerprint import OPTIONS

Function = TypeVar("Function", bound=Callable[..., Any])


class Helper(NamedTuple):
    function: Callable[..., Any]
    may_reorder_sums: bool = False
    is_inlined: bool = True


# Marking a helper must not import numba, so it waits here until something is compiled.
unregistered_helpers: list[Helper] = []


def inlined(function: Function) -> Function:
    """Let kernels call `function`, which is compiled into them."""
    unregistered_helpers.append(Helper(function))
    return function


def inlined_sum(function: Function) -> Function:
    """Like `inlined`, but additions may be reordered, which lets a sum vectorise."""
    unregistered_helpers.append(Helper(function, may_reorder_sums=True))
    setattr(function, OPTIONS, "may reorder")
    return function


def called(function: Function) -> Function:
    """Like `inlined`, but compiled only once: for a long helper with many callers and few calls."""
    unregistered_helpers.append(Helper(function, is_inlined=False))
    setattr(function, OPTIONS, "called")
    return function


def wide_product(left: Any, right: Any) -> tuple[Any, Any]:
    """For kernels: the high and the low word of the product of two unsigned 64-bit integers."""
    return divmod(int(left) * int(right), 2**64)


def call_address(address: int, first: Any, second: Any, third: Any, count: int) -> None:
    """In a kernel or outside, call the code at `address` with three arrays' data and a count."""
    word = ctypes.c_int64
    function = ctypes.CFUNCTYPE(None, word, word, word, word)(address)
    function(first.ctypes.data, second.ctypes.data, third.ctypes.data, count)
