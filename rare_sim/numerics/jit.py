"""Marks for compiled code. Nothing is compiled, and numba is not imported, before its first use."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from rare_sim.cancellation import checkpoint, discount, working_time

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so numba's reference counting, which blocks vectorisation, is off.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_OPTIONS["no_cfunc_wrapper"] = True  # nothing calls one, and it is a fifth of the compiling
_unregistered: list[tuple[Callable[..., Any], dict[str, Any]]] = []
_registering = threading.Lock()


def kernel(function: Function) -> Function:
    """Compile `function` on its first call from Python. Kernels cannot call it."""
    dispatchers: list[Callable[..., Any]] = []

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        checkpoint()
        if not dispatchers:
            dispatchers.append(_dispatcher(function))
        return dispatchers[0](*arguments)

    return cast(Function, call)


def inlined(function: Function) -> Function:
    """Let kernels call `function`, which is compiled into them."""
    _unregistered.append((function, _OPTIONS))
    return function


def inlined_sum(function: Function) -> Function:
    """Like `inlined`, but additions may be reordered, which lets a sum vectorise."""
    _unregistered.append((function, _OPTIONS | {"fastmath": {"contract", "reassoc"}}))
    return function


def wide_product(left: Any, right: Any) -> tuple[Any, Any]:
    """For kernels: the high and the low word of the product of two unsigned 64-bit integers."""
    return divmod(int(left) * int(right), 2**64)


def register_helpers() -> None:
    """Make the `inlined` functions known to numba."""
    with _registering:
        from numba.extending import register_jitable

        _register_intrinsics()
        while _unregistered:
            helper, options = _unregistered.pop()
            register_jitable(forceinline=True, **options)(helper)


@functools.cache
def _register_intrinsics() -> None:
    from rare_sim.numerics.intrinsics import register_wide_product

    register_wide_product(wide_product)


def _dispatcher(function: Callable[..., Any]) -> Callable[..., Any]:
    started = working_time()
    register_helpers()
    from rare_sim.numerics.kernel_cache import cached_dispatcher

    dispatcher = cached_dispatcher(function, _OPTIONS)
    discount(working_time() - started)
    return dispatcher
