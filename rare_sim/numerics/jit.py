"""Marks for compiled code, and the choice of the back end that compiles it."""

import functools
import os
import threading
from collections.abc import Callable, Hashable
from importlib import metadata
from types import ModuleType
from typing import Any, cast

from rare_sim.cancellation import checkpoint, discount, working_time
from rare_sim.numerics.inlining import (
    Function,
    call_address,
    called,
    inlined,
    inlined_sum,
    wide_product,
)

__all__ = [
    "call_address",
    "called",
    "inlined",
    "inlined_sum",
    "kernel",
    "uses_plain_numba",
    "wide_product",
]

# The releases of numba with which `object_backend` has passed the tests.
TESTED_NUMBA = ("0.68",)

_loading = threading.Lock()


def kernel(function: Function) -> Function:
    """Compile `function` for each set of types that Python calls it with. Kernels cannot call it.

    It takes arrays, numbers and tuples of them, allocates nothing, and returns at most a number.
    It runs without the GIL, and an error in it is raised as an `ArithmeticError`.
    """
    entries: dict[Hashable, Callable[[Any], Any]] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        checkpoint()
        backend = _backend()
        kinds, values = backend.describe(arguments)
        if kinds not in entries:
            started = working_time()
            with _loading:
                if kinds not in entries:  # another thread may have loaded it meanwhile
                    entries[kinds] = backend.load(function, kinds, values)
            discount(working_time() - started)
        return entries[kinds](values)

    return cast(Function, call)


def uses_plain_numba(numba_version: str | None = None) -> bool:
    """Whether kernels go through `numba.njit`, under this version of numba or the installed one."""
    if os.environ.get("RARE_SIM_PLAIN_NUMBA", "") not in ("", "0"):
        return True
    major_and_minor = (numba_version or metadata.version("numba")).split(".")[:2]
    return ".".join(major_and_minor) not in TESTED_NUMBA


@functools.cache
def _backend() -> ModuleType:
    """A module with two functions.

    `describe(arguments)` returns the arguments' kinds, which can be hashed, and their values.
    `load(function, kinds, values)` returns the compiled function, which takes such values.
    """
    if uses_plain_numba():
        from rare_sim.numerics import njit_backend

        return njit_backend
    from rare_sim.numerics import object_backend

    return object_backend
