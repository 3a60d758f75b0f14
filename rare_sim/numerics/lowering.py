"""numba's compiler, stopped once it has turned Python into LLVM's language.

Left alone, numba optimises and assembles each helper, and then again inside each caller. That
doubles the time to compile a kernel, and fixes the width of a helper's vectors too early.

This goes through numba's `pipeline_class` option and its abstract `CodeLibrary`, and patches
nothing. numba does not promise to keep those as they are, hence `jit.TESTED_NUMBA`.
"""

from typing import Any

from llvmlite import binding
from numba.core import cgutils, codegen, compiler, compiler_machinery, typed_passes, untyped_passes

# The others serve closures, array expressions and the like, which kernels do not have.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class LoweringCompiler(compiler.Compiler):  # type: ignore[misc]
    """Runs those of numba's passes that kernels need, and collects their output."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler_machinery.PassManager("lowering")
        for one in _PASSES:
            passes.add_pass(one)
        passes.finalize()
        return [passes]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LoweredCode(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _NoEngine:
    """Stands in for numba's execution engine, since the code never runs under numba."""

    def set_env(self, name: str, environment: Any) -> None:
        """A kernel uses no Python objects, so it needs no environment."""


class _LoweredCode(codegen.CodeLibrary):  # type: ignore[misc]
    """The LLVM modules of one function, and of all the functions that it calls."""

    def __init__(self, generator: Any, name: str) -> None:
        super().__init__(generator, name)
        # Each is keyed by its source, so that a function with many callers is linked only once.
        self.modules: dict[Any, Any] = {}

    @property
    def codegen(self) -> _NoEngine:
        return _NoEngine()

    def add_ir_module(self, module: Any) -> None:
        self.modules[module] = binding.parse_assembly(cgutils.normalize_ir_text(str(module)))

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _LoweredCode):
            self.modules |= library.modules
        elif library not in self.modules:  # one of numba's own functions, such as `max`
            _name, _format, bitcode = library.serialize_using_bitcode()
            self.modules[library] = binding.parse_bitcode(bitcode)

    def finalize(self) -> None:
        """Linking waits for `get_llvm_str`, which is asked only of a whole kernel."""

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def get_function(self, name: str) -> Any:
        raise NotImplementedError("lowered code is read only as a whole")

    def get_asm_str(self) -> str:
        raise NotImplementedError("lowered code is not assembled")

    def get_llvm_str(self) -> str:
        """The function with all that it calls, which is what `inspect_llvm` returns."""
        whole = binding.parse_assembly(str(self.create_ir_module(self.name)))
        for module in self.modules.values():
            whole.link_in(module, preserve=True)
        return str(whole)
