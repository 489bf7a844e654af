"""Polynomials whose unknowns are functions of the counts."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from math import isfinite
from typing import NamedTuple

import numpy as np

from ....errors import TooLargeValueError
from ....language import Const, Expr, Op, Param, Var, op, total, variables_in
from ..counts import Monomial, Polynomial, product


class NoExpansion(TooLargeValueError):
    """The counts can't be kept out of the classical states. The message says why."""


class Mode(NamedTuple):
    """The function with this index in the basis of the variable `owner`, at `argument`.

    The argument is in steps of that variable.
    """

    owner: Var
    position: int
    argument: Expr


Factor = Expr | Mode


def bound(expr: Expr, known: Mapping[Var, Expr], values: Sequence[float] = ()) -> Expr:
    """The expression with these values for its parameters, and for some of its variables."""
    if isinstance(expr, Param):
        return Const(float(values[expr.index]))
    if not isinstance(expr, Op):
        return known.get(expr, expr) if isinstance(expr, Var) else expr
    operands = [bound(x, known, values) for x in expr.args]
    if expr.name == "and" and Const(0) in operands:
        return Const(0)  # so that a guard which can't hold leads into no further round
    if expr.name == "-" and operands[0] == operands[1] and not isinstance(operands[0], Const):
        return Const(0)  # by which a derivative asks whether something is finite
    return op(expr.name, *operands)


def added(terms: Iterable[tuple[float, Polynomial]]) -> Polynomial:
    """The sum of multiples of polynomials."""
    result: Polynomial = defaultdict(float)
    for scale, polynomial in terms:
        for monomial, c in polynomial.items():
            result[monomial] += scale * c
    return {monomial: c for monomial, c in result.items() if c != 0}


def multiplied(polynomials: Iterable[Polynomial]) -> Polynomial:
    """The product of any number of polynomials."""
    return reduce(product, polynomials, {(): 1.0})


class Factors:
    """Gives each factor a name, by which monomials hold it."""

    def __init__(self) -> None:
        self._names: dict[Factor, str] = {}
        self._factors: dict[str, Factor] = {}
        self.variables: dict[str, tuple[Var, ...]] = {}

    def __getitem__(self, name: str) -> Factor:
        return self._factors[name]

    def name(self, factor: Factor) -> str:
        """The name of a factor, which is new if the factor is."""
        if factor not in self._names:
            name = self._names[factor] = str(len(self._names))
            self._factors[name] = factor
            self.variables[name] = variables_in(
                factor.argument if isinstance(factor, Mode) else factor
            )
        return self._names[factor]

    def parted(self, monomial: Monomial, variables: set[Var]) -> tuple[Monomial, Monomial]:
        """The factors that read one of the variables, and the others."""
        own = {x for x in set(monomial) if not variables.isdisjoint(self.variables[x])}
        return tuple(x for x in monomial if x in own), tuple(x for x in monomial if x not in own)

    def linked(self, monomial: Monomial, var: Var) -> tuple[Monomial, Monomial]:
        """The factors that read the variable or share one with such a factor, and the others."""
        own, rest = self.parted(monomial, {var})
        while (wider := self.parted(monomial, self.read(own)))[0] != own:
            own, rest = wider
        return own, rest

    def read(self, monomial: Monomial) -> set[Var]:
        """The variables that its factors read."""
        return {var for x in monomial for var in self.variables[x]}

    def polynomial(self, expr: Expr) -> Polynomial:
        """The expression, multiplied out."""
        match expr:
            case Const(value):
                if not isfinite(value):
                    raise NoExpansion("a function of them is not finite everywhere")
                return {(): float(value)} if value else {}
            case Op("+" | "-" as sign, (a, b)):
                return added([(1, self.polynomial(a)), (int(f"{sign}1"), self.polynomial(b))])
            case Op("neg", (a,)):
                return added([(-1, self.polynomial(a))])
            case Op("*", (a, b)):
                return product(self.polynomial(a), self.polynomial(b))
            case Op("/", (a, b)) if a != Const(1):
                return product(self.polynomial(a), self.polynomial(op("/", 1, b)))
            case Op("expm1", (a,)):
                return self.polynomial(op("exp", a) - 1)
        return {(self.name(expr),): 1.0}

    def exponential(self, monomial: Monomial, var: Var) -> tuple[float, Polynomial] | None:
        """The monomial as exp(rate var) times a polynomial in var, if it is one.

        The result is the rate, and the whole with that exponential as one factor.
        """
        powers, exponents = [], []
        for factor in map(self.__getitem__, monomial):
            if factor == var:
                powers.append(self.polynomial(var))
            elif isinstance(factor, Op) and factor.name == "exp":
                exponents.append((1.0, self.polynomial(factor.args[0])))
            else:
                return None
        exponent = added(exponents)
        rate, constant = exponent.pop((self.name(var),), 0.0), exponent.pop((), 0.0)
        if any(var in self.variables[x] for term in exponent for x in term):
            return None
        with np.errstate(over="ignore"):
            parts = [Const(float(np.exp(constant))), op("exp", var * rate) if rate else Const(1)]
        if exponent:
            parts.append(op("exp", total([self._term(*x) for x in sorted(exponent.items())])))
        return rate, multiplied([*powers, *map(self.polynomial, parts)])

    def _term(self, monomial: Monomial, coefficient: float) -> Expr:
        factors = (x for x in map(self.__getitem__, monomial) if isinstance(x, Expr))
        return reduce(Expr.__mul__, factors, op("*", coefficient, 1))
