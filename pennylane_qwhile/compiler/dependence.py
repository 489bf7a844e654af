"""Which variables lie between the parameters and what a gradient is taken of."""

from collections.abc import Collection, Iterable, Iterator
from functools import cached_property, lru_cache

from ..language import (
    FUNCTIONS,
    Assign,
    Choose,
    Expr,
    Fail,
    Gate,
    If,
    Op,
    Param,
    Program,
    Var,
    While,
    expressions_of,
    terms,
    walk,
)


class Dependence:
    """How a program's real variables are computed from one another and from its parameters.

    It takes no account of the order of the statements. An integer changes in steps, so no
    derivative passes through one.
    """

    def __init__(self, program: Program) -> None:
        self._program = program

    @cached_property
    def _sources(self) -> dict[Expr, set[Expr]]:
        sources: dict[Expr, set[Expr]] = {}
        for s in walk(self._program.body):
            if isinstance(s, Assign) and s.var.real:
                sources.setdefault(s.var, set()).update(_leaves([s.value]))
        return sources

    def behind(self, exprs: Iterable[Expr]) -> set[Expr]:
        """The parameters and variables that the expressions read, themselves or through others."""
        found = new = set(_leaves(exprs))
        while new := set().union(*(self._sources.get(x, ()) for x in new)) - found:
            found |= new
        return found

    def parameters_behind(self, exprs: Iterable[Expr]) -> set[int]:
        """The indices of the parameters among those `behind` the expressions."""
        return {x.index for x in self.behind(exprs) if isinstance(x, Param)}

    def active(self, results: Iterable[Expr] = ()) -> set[Var]:
        """The variables that pass a parameter on to an angle, a probability or a result."""
        if not self._sources:
            return set()
        users = (s for s in walk(self._program.body) if isinstance(s, Gate | Choose))
        useful = self.behind([*results, *(x for s in users for x in expressions_of(s))])
        waiting = {x: self._sources[x] for x in self._sources.keys() & useful if isinstance(x, Var)}
        found = new = {x for x, own in waiting.items() if any(isinstance(y, Param) for y in own)}
        while new := {x for x, own in waiting.items() if not new.isdisjoint(own)} - found:
            found |= new
        return found

    def moving_draws(self, parameters: Collection[int] | None = None) -> set[Choose]:
        """The random choices whose probabilities depend on these parameters, or on any."""
        draws = {s for s in walk(self._program.body) if isinstance(s, Choose)}
        behind = {s: self.parameters_behind(s.probabilities) for s in draws}
        return {s for s, x in behind.items() if (x if parameters is None else x & set(parameters))}


@lru_cache(maxsize=64)
def in_classical_code(program: Program, results: tuple[Expr, ...]) -> frozenset[int]:
    """The parameters that act through a variable, a probability or a result's arithmetic."""
    dependence = Dependence(program)
    draws = (s for s in walk(program.body) if isinstance(s, Choose))
    read = [*dependence.active(results), *(p for s in draws for p in s.probabilities), *results]
    return frozenset(dependence.parameters_behind(read))


@lru_cache(maxsize=64)
def in_steps(program: Program, results: tuple[Expr, ...]) -> frozenset[int]:
    """The parameters that reach a condition, an index or a rounding."""
    steps, exprs = [], list(results)
    for s in walk(program.body):
        if isinstance(s, If) and any(isinstance(x, Fail) for x in s.then):
            continue  # a check decides no result
        if isinstance(s, If | While):
            steps.append(s.condition)
        else:
            exprs += expressions_of(s)
    for x in (x for x in terms(*exprs) if isinstance(x, Op)):
        if FUNCTIONS[x.name].result in ("truth", "integer"):
            steps.append(x)
        elif x.name in ("if", "lookup"):
            steps.append(x.args[0])
    return frozenset(Dependence(program).parameters_behind(steps))


def _leaves(exprs: Iterable[Expr]) -> Iterator[Expr]:
    return (x for x in terms(*exprs) if isinstance(x, Param | Var))
