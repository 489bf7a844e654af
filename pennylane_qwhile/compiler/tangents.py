"""Forward-mode derivatives of the classical variables that depend on trainable parameters.

They cost a copy of the arithmetic for each parameter. So they serve where there is no way back
through a shot's history: in a differential program that is exported, and on density matrices.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from ..errors import TooLargeValueError
from ..language import (
    Assign,
    Block,
    Expr,
    FreshNames,
    Program,
    Statement,
    Var,
    derivative,
    parameters_in,
    substitute,
    variables_in,
    walk,
)
from ..language.editing import substituted

MAX_TANGENTS = 4096  # beyond so many, writing them down takes minutes


def with_tangents(
    program: Program, indices: Collection[int], results: Sequence[Expr] = ()
) -> tuple[Program, list[Expr]]:
    """Keep each real variable's derivatives by these parameters in variables of their own.

    `derivative` then applies the chain rule through variables, in the program and in `results`.
    """
    assignments = [s for s in walk(program.body) if isinstance(s, Assign) and s.var.real]
    reached: dict[Var, frozenset[int]] = {}
    while True:
        before = dict(reached)
        for s in assignments:
            inherited = (reached.get(var, ()) for var in (s.var, *variables_in(s.value)))
            if found := parameters_in(s.value).intersection(indices).union(*inherited):
                reached[s.var] = found
        if reached == before:
            break
    if not reached:
        return program, list(results)
    if (count := sum(map(len, reached.values()))) > MAX_TANGENTS:
        raise TooLargeValueError(
            f"The program's variables would have to carry {count} derivatives by its weights. Make "
            "most weights constants (requires_grad=False), or take the gradient by "
            "diff_method='adjoint' on qwhile.qubit, which goes back through them."
        )
    names = FreshNames(program.variables)

    def tangents(var: Var) -> Iterator[tuple[int, Var]]:
        for i in sorted(reached[var]):
            yield i, names.variable(f"d_{var.name}_{program.parameters[i]}", real=True)

    marked: dict[Expr, Var] = {var: replace(var, tangents=tuple(tangents(var))) for var in reached}

    def rule(s: Statement) -> Block:
        if not (isinstance(s, Assign) and s.var in marked):
            return (s,)
        var = marked[s.var]  # its derivatives come first, as they may read its old value
        slopes = (Assign(x, derivative(s.value, i), s.where) for i, x in var.tangents)
        return *slopes, replace(s, var=var)

    body = substituted(program.body, lambda x: marked.get(x, x))
    outputs = tuple(marked.get(var, var) for var in program.outputs)
    program = replace(program, body=body, outputs=outputs).rewritten(rule)
    return program, [substitute(x, lambda leaf: marked.get(leaf, leaf)) for x in results]
