"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
# Kernels never allocate, and without numba's reference counts a call between them is cheap.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "_nrt": False}


class _FirstCompilation(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self.waiting = [tell]

    def on_start(self, started: Any) -> None:
        while self.waiting:  # numba compiles under one lock
            self.waiting.pop()()

    def on_end(self, ended: Any) -> None:
        pass


def when_compiling(tell: Callable[[], None]) -> AbstractContextManager[Any]:
    """Within this, `tell` is called once if a kernel is not in the cache."""
    return event.install_listener("numba:compile", _FirstCompilation(tell))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, or load it from the cache."""
    compiled = numba.njit(function, no_cfunc_wrapper=True, **_OPTIONS)
    with suppress(Exception):  # a numba whose private parts have changed runs without a cache
        from calgwas.kernels.cache import KernelCache

        compiled._cache = KernelCache(function)
    return cast(Function, _for_any_value(compiled))


def step(function: Function) -> Function:
    """Compile a function that only kernels call. It needs no wrapper for Python, which is slow to build."""
    return cast(Function, _for_any_value(numba.njit(function, **_step_options())))


def inlined(function: Function) -> Function:
    """A step that is too short to bear a call."""
    return cast(Function, _for_any_value(numba.njit(function, forceinline=True, **_step_options())))


def _for_any_value(compiled: Any) -> Any:
    """numba would compile it again for each constant that a caller passes, or that a variable starts as."""
    if resolve := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda given, named: resolve(tuple(map(numba.types.unliteral, given)), named)
    return compiled


@cache
def _step_options() -> dict[str, Any]:
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    with suppress(Exception):  # as for the cache
        from calgwas.kernels.linking import StepCompiler

        options["pipeline_class"] = StepCompiler
    return options
