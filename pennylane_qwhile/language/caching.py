"""Caches of what is computed from a program, or from its matrices.

Programs compare equal whatever their source lines, and whether a constant is written 2 or 2.0. An
error quotes the lines, and typed back ends and the analysis of counts tell the two constants apart.
So a cache whose results can show either must have them in its key.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Concatenate, ParamSpec, TypeVar

from .expressions import Const, Expr, terms
from .gates import Matrix
from .program import Program, expressions_of, walk

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
OfProgram = Callable[Concatenate[Program, Arguments], Result]
Matrices = TypeVar("Matrices", bound=Matrix | tuple[Matrix, ...])
OfMatrices = Callable[Concatenate[Matrices, Arguments], Result]

_CACHED_ENTRIES = 256  # of a matrix; a cache of larger ones would hold too much memory


def constant_types(*exprs: Expr) -> tuple[bool, ...]:
    """For each constant in the expressions, whether it is real rather than an integer."""
    return tuple([isinstance(x.value, float) for x in terms(*exprs) if type(x) is Const])


def _ignored_by_equality(program: Program) -> Hashable:
    statements = list(walk(program.body))
    lines = tuple(getattr(s, "where", "") for s in statements)
    return lines, constant_types(*(x for s in statements for x in expressions_of(s)))


def program_cache(
    size: int,
) -> Callable[[OfProgram[Arguments, Result]], OfProgram[Arguments, Result]]:
    """`lru_cache` for a function of a program, which also keys on lines and constants' types."""

    def decorate(function: OfProgram[Arguments, Result]) -> OfProgram[Arguments, Result]:
        @lru_cache(maxsize=size)
        def cached(_: Hashable, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            return function(*args, **kwargs)  # type: ignore[arg-type]

        @wraps(function)
        def call(program: Program, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            return cached(_ignored_by_equality(program), program, *args, **kwargs)  # type: ignore[arg-type]

        call.cache_info = cached.cache_info  # type: ignore[attr-defined]
        return call

    return decorate


def small_matrix_cache(
    size: int,
) -> Callable[[OfMatrices[Matrices, Arguments, Result]], OfMatrices[Matrices, Arguments, Result]]:
    """`lru_cache` for a function of a matrix, or of several of one size. Large ones bypass it."""

    def decorate(
        function: OfMatrices[Matrices, Arguments, Result],
    ) -> OfMatrices[Matrices, Arguments, Result]:
        cached: Callable[..., Result] = lru_cache(maxsize=size)(function)

        @wraps(function)
        def call(
            matrices: Matrices, /, *args: Arguments.args, **kwargs: Arguments.kwargs
        ) -> Result:
            first = matrices if isinstance(matrices, Matrix) else matrices[0]
            if first.array.size > _CACHED_ENTRIES:
                return function(matrices, *args, **kwargs)
            return cached(matrices, *args, **kwargs)

        return call

    return decorate
