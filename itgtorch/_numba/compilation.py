"""Compiling the functions that only other kernels call.

Numba optimises every function and makes machine code of it, and then does both again in each of its callers. For a
function that Python never calls, the first time is wasted, and with helpers four deep that is most of a first run's
wait. So a helper is only translated to LLVM's language here, and the kernel that calls it does the rest.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler, cpu, targetconfig
from numba.extending import register_jitable


class _OnlyForLinking(codegen.JITCodeLibrary):
    """Code that other libraries link in. It never reaches the execution engine by itself."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)


class KernelCompiler(compiler.Compiler):
    """Numba compiles a function such as `max` or `np.zeros` again for each set of options that a caller has. Here all
    callers show the same set."""

    def define_pipelines(self) -> Any:
        managers, shown = super().define_pipelines(), compiler.Flags()
        shown.nrt = True
        for manager in managers:
            manager.run = targetconfig.ConfigStack().enter(shown)(manager.run)
        return managers


class _HelperCompiler(KernelCompiler):
    def define_pipelines(self) -> Any:
        self.state.library = _OnlyForLinking(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


# These are not public in Numba. Where a release lacks them, helpers are compiled in its usual, slower way.
_OVERRIDDEN = ("_optimize_final_module", "_finalize_final_module", "_ensure_finalized", "get_pointer_to_function")
_CAN_SKIP = (
    all(hasattr(codegen.JITCodeLibrary, name) for name in _OVERRIDDEN)
    and "set_env" in cpu.CPUContext.get_executable.__code__.co_names
)


def helper(allocates: bool = True, inline: bool = False, fused: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Make a function callable from kernels, whose cache then holds it. From Python it stays plain Python.

    One that neither `allocates` nor returns an array goes without reference counting, which would cost two atomic
    operations for each array it is passed. `fused` allows multiply-add instructions.
    """
    return register_jitable(
        error_model="numpy",
        no_cfunc_wrapper=True,
        _nrt=allocates,
        forceinline=inline,
        fastmath={"contract"} if fused else False,
        pipeline_class=_HelperCompiler if _CAN_SKIP else compiler.Compiler,
    )
