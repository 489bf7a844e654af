"""The compiled entry points. They are the same for all programs, and Numba keeps them on disk."""

import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import numba

from ..runtime import native
from ..states import blocks, dense, kernels
from ..states import layout as state_layout
from . import arithmetic, backward, branching, draws, layout, machine, memory, records, steps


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
    modules = [native, blocks, dense, kernels, state_layout, layout]
    modules += [arithmetic, backward, branching, draws, machine, memory, records, steps]
    source = "".join([*map(inspect.getsource, modules), *layout.ARITHMETIC])
    version = int.from_bytes(hashlib.sha256(source.encode()).digest()[:7])

    def advance(address: int, budget: int) -> int:
        _ = version
        return machine.advance(address, budget)

    def run_share(space: int, share: int, scratch: int) -> None:
        _ = version
        dense.run_share(space, share, scratch)

    return _compile(advance, "i8(i8, i8)"), _compile(run_share, "void(i8, i8, i8)")


advance, run_share = _entry_points()
