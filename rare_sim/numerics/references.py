"""Large named tuples, passed to a kernel and among its helpers by reference.

numba passes a tuple as all its numbers one by one, and an array alone is seven. For a simulator's
state that is hundreds of instructions at every call, and writing them took most of the time to
compile. A kernel may only read the fields of such a tuple by name. This goes through numba's
interface for new types.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

_FEWEST_ARRAYS = 3
_WORD = ir.IntType(64)


class Reference(types.Type):  # type: ignore[misc]
    """A pointer to a named tuple, which stays as it is while the kernel runs."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")

    @property
    def key(self) -> Any:
        return self.target

    @property
    def mangling_args(self) -> tuple[str, tuple[int]]:
        """A short name in compiled code, where the default would spell out every field."""
        return "Reference", (abs(hash(self.target)),)


@functools.cache
def passed_as(value_type: Any) -> Any:
    """The type that a kernel sees for a value of this type."""
    is_large = (
        isinstance(value_type, types.BaseNamedTuple) and _arrays(value_type) >= _FEWEST_ARRAYS
    )
    return Reference(value_type) if is_large else value_type


def _arrays(value_type: Any) -> int:
    if isinstance(value_type, types.BaseTuple):
        return sum(map(_arrays, value_type))
    return isinstance(value_type, types.Array)


@functools.cache
def words_of(context: Any, value_type: Any) -> int:
    """The 8-byte words that a value takes, as a field of a tuple that is passed by reference."""
    if isinstance(passed_as(value_type), Reference):
        return sum(words_of(context, part) for part in value_type)
    return -(-int(context.get_abi_sizeof(context.get_value_type(value_type))) // 8)


def field_pointer(context: Any, builder: Any, words: Any, tuple_type: Any, index: int) -> Any:
    """To a field of the tuple that lies in these `words`."""
    offset = sum(words_of(context, part) for part in tuple_type.types[:index])
    pointer = builder.gep(words, [_WORD(offset)], inbounds=True)
    if isinstance(passed_as(tuple_type[index]), Reference):
        return pointer
    return builder.bitcast(pointer, context.get_value_type(tuple_type[index]).as_pointer())


@register_model(Reference)
class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    """To plain words, since LLVM's language would spell out a structure's type at every use."""

    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, _WORD.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        target = reference.target
        return passed_as(target[target.fields.index(name)]) if name in target.fields else None


@lower_getattr_generic(Reference)  # type: ignore[untyped-decorator]
def _read_field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    index = reference.target.fields.index(name)
    field = field_pointer(context, builder, pointer, reference.target, index)
    is_reference = isinstance(passed_as(reference.target[index]), Reference)
    return field if is_reference else builder.load(field)
