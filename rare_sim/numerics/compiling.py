"""A kernel as an object file that needs no numba to run. `object_backend` describes its `entry`."""

import itertools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types

from rare_sim.numerics import machine
from rare_sim.numerics.lowering import LoweringCompiler
from rare_sim.numerics.numba_options import options, register_helpers
from rare_sim.numerics.references import Reference, field_pointer, passed_as, words_of

_NUMBER_TYPES = {"q": types.int64, "Q": types.uint64, "d": types.float64, "?": types.boolean}
_RUNTIME_PREFIXES = ("numba_", "NRT_", "Py")
_WORD = ir.IntType(64)
_WORD_BYTES = 8
_STATUS = ir.IntType(32)
# The places of three fields of `PyArrayObject` in numpy's C interface, in words after its header.
_DATA_FIELD = 0
_SHAPE_FIELD = 2
_STRIDES_FIELD = 3


def compiled(function: Callable[..., Any], kinds: tuple[Any, ...]) -> machine.Code:
    """Compile `function` for arguments of these kinds."""
    register_helpers(pipeline_class=LoweringCompiler)
    signature = tuple(map(passed_as, _numba_type(kinds)))
    dispatcher = numba.njit(
        [signature], pipeline_class=LoweringCompiler, no_cpython_wrapper=True, **options()
    )(function)
    lowered = dispatcher.overloads[signature]
    module = binding.parse_assembly(dispatcher.inspect_llvm(signature))
    module.link_in(binding.parse_assembly(str(_entry_module(lowered))))
    return machine.Code(_object_file(module), _result_code(lowered.signature.return_type))


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, str):
        return _NUMBER_TYPES[kind]
    container, *parts = kind
    if container is np.ndarray:
        dtype, dimensions, order = parts
        return types.Array(numba.from_dtype(dtype), dimensions, order)
    return types.BaseTuple.from_types([_numba_type(part) for part in parts], container)


def _result_code(result_type: Any) -> str:
    """The `struct` code under which a result is stored, or "" if there is none."""
    if result_type == types.none:
        return ""
    if result_type == types.boolean:
        return "?"
    return "d" if isinstance(result_type, types.Float) else "q"


def _entry_module(lowered: Any) -> Any:
    """The function `entry`, which unpacks the row, calls the kernel, and stores its result."""
    context = lowered.target_context
    argument_types = lowered.signature.args
    result_type = lowered.signature.return_type
    module = context.create_module("entry")
    entry = ir.Function(module, ir.FunctionType(_STATUS, [_WORD.as_pointer()]), "entry")
    builder = ir.IRBuilder(entry.append_basic_block())
    row = _Row(context, builder, entry.args[0])

    arguments = [row.read(argument_type) for argument_type in argument_types]
    callee = context.declare_function(module, lowered.fndesc)
    status, result = context.call_conv.call_function(
        builder, callee, result_type, argument_types, arguments
    )
    if result_type != types.none:
        row.write_result(result, result_type)
    builder.ret(builder.zext(status.is_error, _STATUS))
    return module


class _Row:
    """Emits the instructions that read and write the row of words."""

    def __init__(self, context: Any, builder: Any, start: Any) -> None:
        self._context = context
        self._builder = builder
        self._start = start
        self._argument_places = itertools.count(1)

    def read(self, value_type: Any) -> Any:
        """The next argument."""
        if isinstance(value_type, Reference):
            words = self._builder.alloca(_WORD, words_of(self._context, value_type.target))
            self._read_into(words, value_type.target)
            return words
        if isinstance(value_type, types.BaseTuple):
            parts = [self.read(part_type) for part_type in value_type]
            return self._context.make_tuple(self._builder, value_type, parts)
        if isinstance(value_type, types.Array):
            return self._array_at(self.read(types.uint64), value_type)
        pointer = self._pointer(next(self._argument_places), value_type)
        return self._context.unpack_value(self._builder, value_type, pointer)

    def _read_into(self, words: Any, tuple_type: Any) -> None:
        for index, part_type in enumerate(tuple_type):
            field = field_pointer(self._context, self._builder, words, tuple_type, index)
            if isinstance(passed_as(part_type), Reference):
                self._read_into(field, part_type)
            else:
                self._builder.store(self.read(part_type), field)

    def write_result(self, result: Any, result_type: Any) -> None:
        stored_type = _NUMBER_TYPES[_result_code(result_type)]
        stored = self._context.cast(self._builder, result, result_type, stored_type)
        self._context.pack_value(self._builder, stored_type, stored, self._pointer(0, stored_type))

    def _pointer(self, place: int, number_type: Any) -> Any:
        word = self._builder.gep(self._start, [_WORD(place)])
        return self._builder.bitcast(word, self._context.get_data_type(number_type).as_pointer())

    def _array_at(self, address: Any, array_type: Any) -> Any:
        """numba's view of the numpy array at this address."""
        context = self._context
        fields = self._builder.add(address, _WORD(object.__basicsize__))
        data = self._word_at(fields, _DATA_FIELD)
        shape = self._word_at(fields, _SHAPE_FIELD)
        strides = self._word_at(fields, _STRIDES_FIELD)
        array = context.make_array(array_type)(context, self._builder)
        context.populate_array(
            array,
            data=self._builder.inttoptr(data, array.data.type),
            shape=[self._word_at(shape, axis) for axis in range(array_type.ndim)],
            strides=[self._word_at(strides, axis) for axis in range(array_type.ndim)],
            itemsize=context.get_abi_sizeof(context.get_data_type(array_type.dtype)),
            meminfo=None,
        )
        return array._getvalue()  # as in numba's guide to extending it, despite the underscore

    def _word_at(self, address: Any, index: int) -> Any:
        place = self._builder.add(address, _WORD(_WORD_BYTES * index))
        return self._builder.load(self._builder.inttoptr(place, _WORD.as_pointer()))


def _object_file(module: Any) -> bytes:
    """Optimise and assemble the module, of which only `entry` stays visible."""
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != "entry":
            value.linkage = "internal"
    target = machine.target()
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False
    passes = binding.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(module, passes)

    needed = [one.name for one in module.functions if one.name.startswith(_RUNTIME_PREFIXES)]
    assert not needed, f"a kernel must not call numba's runtime, but this one calls {needed}"
    content: bytes = target.emit_object(module)
    return content
