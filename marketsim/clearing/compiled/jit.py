"""Compiles with numba, keeps the result on disk, and says when it has to compile."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import caching, event
from numba.extending import register_jitable

from marketsim.clearing.compiled.cache import folder_of, is_compiled, open_folder, root

Function = TypeVar("Function", bound=Callable[..., Any])
# Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
INTERNAL = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """For a function that only compiled code calls. It cannot make arrays, so counts no references
    to them, which would take longer than its sums."""
    return numba.njit(_nrt=False, **INTERNAL)(function)  # type: ignore[no-any-return]


def inlined(function: Function) -> Function:
    """A kernel so short that a call would cost more than its work."""
    return numba.njit(_nrt=False, forceinline=True, **INTERNAL)(function)  # type: ignore[no-any-return]


def allocating(function: Function) -> Function:
    """A kernel that makes arrays."""
    return numba.njit(_nrt=True, **INTERNAL)(function)  # type: ignore[no-any-return]


def pasted(function: Function) -> Function:
    """Is compiled only as part of its caller. For functions that call large kernels, as numba
    optimises a kernel again for each function above it."""
    return numba.njit(inline="always", **INTERNAL)(function)  # type: ignore[no-any-return]


def borrow(*functions: Callable[..., Any]) -> None:
    """Let kernels call these plain functions, which Python goes on calling as they are."""
    for function in functions:
        register_jitable(_nrt=False, **OPTIONS)(function)


def entry(function: Function) -> Function:
    """For a function that Python calls."""
    compiled = numba.njit(_nrt=False, no_cfunc_wrapper=True, **OPTIONS)(function)
    if open_folder(function.__module__) or is_compiled(function.__module__):
        compiled._cache = _Cache(function)  # as `enable_caching` does, but in our folder
    else:
        _Announcer.kept = f"The result cannot be kept in {root()}: set NUMBA_CACHE_DIR."
    _Announcer.entries.add(compiled)
    return compiled  # type: ignore[no-any-return]


def bind(function: Function, *arguments: Any) -> Function:
    """An entry's machine code for arguments like these, to be called with no test of their types.

    That test takes longer than a clearing. Arrays must match in element type, axes and order.
    """
    compiled: Any = function
    return compiled.compile(tuple(numba.typeof(_writable(a)) for a in arguments))  # type: ignore[no-any-return]


def _writable(value: Any) -> Any:
    """So that an array that happens to be read-only does not call for another compilation."""
    if isinstance(value, tuple):
        return type(value)(*map(_writable, value))
    return value.copy() if isinstance(value, np.ndarray) else value


class _Locator:
    """Tells numba where a function's machine code goes.

    numba's own locators notice a change only in the function's own file, and give each copy of the
    source a folder with a long name.
    """

    def __init__(self, module: str) -> None:
        self._module = module

    @classmethod
    def from_function(cls, function: Callable[..., Any], path: str) -> "_Locator":
        return cls(function.__module__)

    def get_cache_path(self) -> str:
        return str(folder_of(self._module))

    def ensure_cache_path(self) -> None:
        open_folder(self._module)

    def get_source_stamp(self) -> str:
        return folder_of(self._module).name

    def get_disambiguator(self) -> str:
        return "0"


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (_Locator,)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """A full or read-only disk costs a compilation next time, but must not end this run."""
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            print(f"The compiled code could not be kept: {error}", file=sys.stderr)


class _Announcer(event.Listener):  # type: ignore[misc]
    entries: set[Any] = set()  # noqa: RUF012
    kept = "This takes under a minute, and is done once."

    def on_start(self, started: Any) -> None:
        if (compiled := started.data["dispatcher"]) in self.entries:
            print(f"Compiling marketsim's {compiled.__name__}. {self.kept}", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
