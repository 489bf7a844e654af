"""Forward-mode derivatives of the classical variables that depend on trainable parameters."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

from ..language import (
    FUNCTIONS,
    Assign,
    Block,
    Expr,
    Fail,
    FreshNames,
    If,
    Op,
    Program,
    Statement,
    Var,
    While,
    derivative,
    expressions_of,
    parameters_in,
    substitute,
    terms,
    variables_in,
    walk,
)
from ..language.editing import substituted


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
    names = FreshNames(program.variables)

    def tangents(var: Var) -> Iterator[tuple[int, Var]]:
        for i in sorted(reached[var]):
            yield i, names.variable(f"d_{var.name}_{program.parameters[i]}", real=True)

    marked: dict[Expr, Var] = {var: replace(var, tangents=tuple(tangents(var))) for var in reached}

    def rule(s: Statement) -> Block:
        if not (isinstance(s, Assign) and s.var in marked):
            return (s,)
        var = marked[s.var]  # its derivatives come first, as they may read its old value
        return *(Assign(x, derivative(s.value, i)) for i, x in var.tangents), Assign(var, s.value)

    body = substituted(program.body, lambda x: marked.get(x, x))
    outputs = tuple(marked.get(var, var) for var in program.outputs)
    program = replace(program, body=body, outputs=outputs).rewritten(rule)
    return program, [substitute(x, lambda leaf: marked.get(leaf, leaf)) for x in results]


def in_steps(program: Program, results: Iterable[Expr] = ()) -> set[int]:
    """After `with_tangents`: the parameters that reach a condition, an index or a rounding."""
    steps, exprs = [], list(results)
    tangents = {x for var in program.variables for _, x in var.tangents}
    for s in walk(program.body):
        if isinstance(s, If) and any(isinstance(x, Fail) for x in s.then):
            continue  # a check decides no result
        if isinstance(s, If | While):
            steps.append(s.condition)
        elif not (isinstance(s, Assign) and s.var in tangents):
            exprs += expressions_of(s)
    for x in terms(*exprs):
        if isinstance(x, Op) and FUNCTIONS[x.name].result in ("truth", "integer"):
            steps.append(x)
        elif isinstance(x, Op) and x.name in ("if", "lookup"):
            steps.append(x.args[0])
    return {index for x in steps for index in parameters_in(x)}
