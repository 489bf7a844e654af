"""Caches of what is computed from a program.

Programs compare equal whatever their source lines, and whether a constant is written 2 or 2.0. An
error quotes the lines, and typed back ends and the analysis of counts tell the two constants apart.
So a cache whose results can show either must have them in its key.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Concatenate, ParamSpec, TypeVar

from .expressions import Const, Expr, terms
from .program import Program, expressions_of, walk

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
OfProgram = Callable[Concatenate[Program, Arguments], Result]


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
