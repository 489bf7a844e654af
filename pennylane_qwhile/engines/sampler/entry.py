"""The compiled entry points. They are the same for all programs, and Numba keeps them on disk."""

import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import numba

from . import arithmetic, draws, kernels, layout, machine, native


def _compile(function: Callable[..., Any], signature: str) -> Any:
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        try:
            dispatcher.compile(signature)
        except Exception:  # unpickling a damaged file of the cache can raise anything
            dispatcher.recompile()  # writes a new, empty index
            dispatcher.compile(signature)
    except (RuntimeError, OSError):  # no directory is writable, or the disk is full
        dispatcher = numba.njit(**options)(function)
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def _entry_points() -> tuple[Any, ...]:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "The sampler of qwhile.qubit exists only as compiled code. Unset NUMBA_DISABLE_JIT, "
            "or use the device qwhile.qsharp."
        )
    # Numba notices changes to this file only. It also keys its cache by the values that a
    # function closes over, so these close over a digest of the code that they call.
    modules = (arithmetic, draws, kernels, layout, machine, native)
    source = "".join([*map(inspect.getsource, modules), *layout.ARITHMETIC])
    version = int.from_bytes(hashlib.sha256(source.encode()).digest()[:7])

    def advance(address: int, budget: int) -> int:
        _ = version
        return machine.advance(address, budget)

    def apply(operator: int, state: int, free: int, scratch: int, halt: int) -> None:
        _ = version
        machine.apply(operator, state, free, scratch, halt)

    def sweep(arguments: tuple[int, ...]) -> float:
        _ = version
        return kernels.sweep(*arguments)

    return (
        _compile(advance, "i8(i8, i8)"),
        _compile(apply, "void(i8, i8, i8, i8, i8)"),
        _compile(sweep, "f8(UniTuple(i8, 12))"),
    )


advance, apply, sweep = _entry_points()
