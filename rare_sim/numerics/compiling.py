"""A kernel as an object file that needs no numba to run.

numba types and lowers the Python. Left alone, it would also optimise and assemble each helper, and
then again inside each caller, so here that is done once, for the whole.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import codegen, compiler, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable
from numba.np import linalg

from rare_sim.frames import with_deep_stack
from rare_sim.numerics import intrinsics, jit, machine  # noqa: F401  (the first registers itself)

# Kernels allocate nothing, so numba's reference counting, which blocks vectorisation, is off.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "forceinline": True}
_NUMBERS = {"q": types.int64, "Q": types.uint64, "d": types.float64, "?": types.boolean}
_NEEDLESS = {"WithLifting", "InlineClosureLikes", "InlineInlinables", "InlineOverloads"}
_NEEDLESS |= {"NopythonRewrites", "DeadBranchPrune"}
_WORD = ir.IntType(64)


@with_deep_stack
def compiled(function: Callable[..., Any], kinds: tuple[Any, ...]) -> machine.Code:
    """`kinds` are the arguments', as `jit` describes them."""
    with global_compiler_lock, _without_collection():
        register_helpers()
        dispatcher = numba.njit(
            fastmath={"contract"}, no_cpython_wrapper=True, pipeline_class=_Pipeline, **_OPTIONS
        )(function)
        with _lowering_only():
            dispatcher.compile(tuple(map(_type, kinds[1:])))
        (lowered,) = dispatcher.overloads.values()
        module = binding.parse_assembly(str(_entry(lowered)))
        for library in lowered.library.with_callees():
            module.link_in(library._final_module, preserve=True)
        result = lowered.signature.return_type
        return machine.Code(_assembled(module), "" if result == types.none else _code(result))


def register_helpers() -> None:
    """Make the `inlined` functions known to numba."""
    while jit.new_helpers:
        helper, may_reorder = jit.new_helpers.pop()
        fastmath = {"contract", "reassoc"} if may_reorder else {"contract"}
        register_jitable(fastmath=fastmath, pipeline_class=_Pipeline, **_OPTIONS)(helper)


def _type(kind: Any) -> Any:
    if isinstance(kind, str):
        return _NUMBERS[kind]
    if kind[0] is np.ndarray:
        return types.Array(numba.from_dtype(kind[1]), *kind[2:])
    return types.BaseTuple.from_types(tuple(map(_type, kind[1:])), kind[0])


def _code(number: Any) -> str:
    return "?" if number == types.boolean else "d" if isinstance(number, types.Float) else "q"


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """The garbage collector would take a tenth of the time, and find little."""
    with contextlib.ExitStack() as stack:
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        yield


class _Lowered(codegen.JITCodeLibrary):  # type: ignore[misc]
    """One function's LLVM code, which is neither optimised nor assembled."""

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        self._final_module.link_in(module)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _get_module_for_linking(self) -> Any:
        """numba shares its own helpers, so a caller's code in this process may come to use one."""
        whole = binding.parse_assembly(str(self._codegen._create_empty_module(self.name)))
        for library in self.with_callees():
            whole.link_in(library._final_module, preserve=True)
        for function in (one for one in whole.functions if not one.is_declaration):
            function.linkage = "linkonce_odr"
        return whole

    def with_callees(self) -> list[Any]:
        found = [self]
        for library in found:
            found += [one for one in dict.fromkeys(library._linking_libraries) if one not in found]
        return found


@contextlib.contextmanager
def _lowering_only() -> Iterator[None]:
    context, typing = registry.cpu_target.target_context, registry.cpu_target.typing_context
    with _replaced(linalg, ensure_blas=lambda: None):  # it would import scipy's, which is there
        context.refresh()
    with (
        _replaced(context.codegen(), _library_class=_Lowered, set_env=lambda *_: None),
        _replaced(typing, resolve_function_type=_remembering(typing.resolve_function_type)),
    ):
        yield


@contextlib.contextmanager
def _replaced(owner: Any, **values: Any) -> Iterator[None]:
    own = vars(owner)
    before = {name: own[name] for name in values if name in own}
    own.update(values)
    try:
        yield
    finally:
        for name in values:
            del own[name]
        own.update(before)


def _remembering(resolve: Callable[..., Any]) -> Callable[..., Any]:
    """Type inference asks about every call again in each of its rounds."""
    known: dict[Any, Any] = {}

    def remembered(function: Any, arguments: Any, keywords: Any) -> Any:
        if not all(isinstance(one, types.Type) for one in arguments):  # a constant index
            return resolve(function, arguments, keywords)
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if key not in known:
            known[key] = resolve(function, arguments, keywords)
        return known[key]

    return remembered


class _Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    """numba's own, without the passes for what no kernel has, such as expressions of arrays."""

    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [one for one in manager.passes if one[0].__name__ not in _NEEDLESS]
        manager.finalize()
        return [manager]


def _entry(lowered: Any) -> Any:
    """A function that unpacks the row of words, calls the kernel, and says whether that failed."""
    context, signature = lowered.target_context, lowered.signature
    module, result = context.create_module("entry"), signature.return_type
    entry = ir.Function(module, ir.FunctionType(ir.IntType(32), [_WORD.as_pointer()]), "entry")
    builder, row = ir.IRBuilder(entry.append_basic_block()), entry.args[0]
    places = (builder.gep(row, [_WORD(index)]) for index in range(1, 2**31))

    def unpacked(kind: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, [unpacked(part) for part in kind])
        if isinstance(kind, types.Array):
            return _array(context, builder, kind, builder.load(next(places)))
        place = builder.bitcast(next(places), context.get_data_type(kind).as_pointer())
        return context.unpack_value(builder, kind, place)

    callee = context.declare_function(module, lowered.fndesc)
    values = [unpacked(kind) for kind in signature.args]
    status, value = context.call_conv.call_function(builder, callee, result, signature.args, values)
    if result != types.none:
        stored = _NUMBERS[_code(result)]
        place = builder.bitcast(row, context.get_data_type(stored).as_pointer())
        context.pack_value(builder, stored, context.cast(builder, value, result, stored), place)
    builder.ret(builder.zext(status.is_error, ir.IntType(32)))
    return module


def _array(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    """From numpy's object, whose C interface fixes its first fields: data, nd, shape, strides."""

    def word(start: Any, index: int, offset: int = 0) -> Any:
        place = builder.add(start, _WORD(offset + 8 * index))
        return builder.load(builder.inttoptr(place, _WORD.as_pointer()))

    data, shape, strides = (word(address, index, object.__basicsize__) for index in (0, 2, 3))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=builder.inttoptr(data, array.data.type),
        shape=[word(shape, axis) for axis in range(kind.ndim)],
        strides=[word(strides, axis) for axis in range(kind.ndim)],
        itemsize=context.get_abi_sizeof(context.get_data_type(kind.dtype)),
        meminfo=None,
    )
    return array._getvalue()


def _assembled(module: Any) -> bytes:
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != "entry":
            value.linkage = "internal"
    target = machine.target()
    options = binding.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization, options.slp_vectorization = True, False
    passes = binding.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    needed = [one.name for one in module.functions if one.name.startswith(("numba_", "NRT_", "Py"))]
    assert not needed, f"a kernel must not call numba's runtime, but this one calls {needed}"
    content: bytes = target.emit_object(module)
    return content
