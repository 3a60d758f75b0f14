"""Room on Python's stack of frames."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def with_deep_stack(function: Function) -> Function:
    """For a function whose calls go deep, as imports and numba's do.

    CPython keeps frames in chunks of 16 kB, and maps and unmaps one whenever a call crosses an end.
    A very large frame gets a chunk twice its size, and the calls below it then share the rest.
    """

    def call(*arguments: Any, **keywords: Any) -> Any:
        return function(*arguments, **keywords)

    call.__code__ = call.__code__.replace(co_stacksize=2**15)
    return cast(Function, functools.wraps(function)(call))
