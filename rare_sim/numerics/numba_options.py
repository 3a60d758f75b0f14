"""What both back ends tell numba: the options, the helpers and the intrinsics."""

from typing import Any

from numba.extending import register_jitable

from rare_sim.numerics import intrinsics  # noqa: F401  (importing it registers them)
from rare_sim.numerics.inlining import unregistered_helpers


def options(may_reorder_sums: bool = False, is_inlined: bool = True) -> dict[str, Any]:
    return {
        "error_model": "numpy",  # a test for division by zero would stop a loop from vectorising
        "_nrt": False,  # so would reference counts; numba documents this under `register_jitable`
        "fastmath": {"contract", "reassoc"} if may_reorder_sums else {"contract"},
        "forceinline": is_inlined,
        "no_cfunc_wrapper": True,
    }


def register_helpers(**more_options: Any) -> None:
    """Make the `inlined` functions known to numba."""
    while unregistered_helpers:
        helper = unregistered_helpers.pop()
        own = options(helper.may_reorder_sums, helper.is_inlined)
        register_jitable(**own, **more_options)(helper.function)
