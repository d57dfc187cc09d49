"""Compiling a step only as far as its callers need it.

numba optimises each function together with all that it calls, and makes machine code of it. A step is only ever
linked into a kernel, so for a deep one that work would be done again at every level.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler


class _LinkedLibrary(codegen.JITCodeLibrary):
    _final_module: Any

    def add_ir_module(self, module: Any) -> None:
        """A step stays a function of its own. LLVM takes far longer over one large function than over its parts."""
        for function in module.functions:
            if "calgwas" in function.name and function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        """The kernel's own optimisation covers it."""

    def _finalize_final_module(self) -> None:
        """numba writes to some of a function's variables once it is loaded, so those are loaded, with no code."""
        try:
            whole = self._final_module
            variables = "\n".join(str(one) for one in whole.global_variables if one.linkage == llvm.Linkage.common)
            bare = llvm.parse_assembly(str(self._codegen._create_empty_module(self.name)) + variables)
            self._finalize_dynamic_globals()
            self._finalized = True
            self._get_module_for_linking()  # which it keeps
            self._final_module = bare
        finally:
            self._finalized = False
        super()._finalize_final_module()


class StepCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), "step")
