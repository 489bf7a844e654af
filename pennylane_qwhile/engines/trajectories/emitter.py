"""Writing instructions: registers, jumps, classical expressions and random choices."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import isnan, nan
from typing import NamedTuple

from ... import language as L
from .layout import ARITHMETIC, ROUNDING, TRAJECTORY, Code

_FIRST_CONSTANT = -1 - TRAJECTORY.itemsize // 8


class Bisection(NamedTuple):
    """A node of the bisection that draws an outcome. A leaf has no halves."""

    weight: int  # a register
    first: int  # the least outcome below it
    halves: tuple[Bisection, ...] = ()


class Emitter:
    """A growing list of instructions. Temporary registers are a stack above the variables."""

    def __init__(self, variables: Sequence[L.Var]) -> None:
        self.variables = {var: i for i, var in enumerate(variables)}
        self.constants: dict[L.Expr, int] = {}  # numbers and parameters
        self.instructions: list[list[int]] = []
        self.origins: list[int] = []
        self.origin = 0  # noted with each instruction, to name the culprit of a fault
        self.registers = self._used = len(variables)
        self._numbers: dict[int, float] = {}
        self._names = L.FreshNames(variables)

    def emit(self, code: int, to: int = 0, a: int = 0, b: int = 0) -> int:
        """Add an instruction, and return its number."""
        self.instructions.append([code, to, a, b])
        self.origins.append(self.origin)
        return len(self.instructions) - 1

    def jump(self, to: int = 0) -> int:
        """Jump back to an instruction, or ahead to a place that `land` will give."""
        return self.emit(Code.JUMP_UNLESS, to, self.number(0))

    def jump_unless(self, condition: L.Expr) -> int:
        """Jump ahead if the condition is false."""
        with self.scope():
            return self.emit(Code.JUMP_UNLESS, a=self.value(condition))

    def land(self, jump: int) -> None:
        """Make an earlier jump lead to the next instruction."""
        self.instructions[jump][1] = len(self.instructions)

    def otherwise(self, jump: int) -> int:
        """End one branch and begin the other, which `jump` leads to. Returns the first's exit."""
        done = self.jump()
        self.land(jump)
        return done

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Temporaries taken inside are free again afterwards."""
        used = self._used
        yield
        self._used = used

    def temporary(self) -> int:
        """A free register."""
        self._used += 1
        self.registers = max(self.registers, self._used)
        return self._used - 1

    def named(self, register: int) -> L.Var:
        """A new variable that stands for this register in expressions."""
        var = self._names.variable(f"register{len(self.variables)}", real=True)
        self.variables[var] = register
        return var

    def number(self, value: float) -> int:
        """The register of a constant."""
        register = self._constant(L.Const(float(value)))
        self._numbers[register] = value
        return register

    def _constant(self, expr: L.Expr) -> int:
        return self.constants.setdefault(expr, _FIRST_CONSTANT - len(self.constants))

    def set(self, to: int, value: float) -> None:
        """Put a number in a register."""
        self.emit(Code.COPY, to, self.number(value))

    def value(self, expr: L.Expr) -> int:
        """A register that holds the expression's value."""
        match expr:
            case L.Var():
                return self.variables[expr]
            case L.Const(value):
                return self.number(value)
            case L.Param():
                return self._constant(expr)
        to = self.temporary()
        self.compute(expr, to)
        return to

    def compute(self, expr: L.Expr, to: int) -> None:
        """Put the value in a register. That is written last, so the expression may read it."""
        with self.scope():
            match expr:
                case L.Op("if", (condition, then, otherwise)):
                    skip = self.jump_unless(condition)
                    self.compute(then, to)
                    skip = self.otherwise(skip)
                    self.compute(otherwise, to)
                    self.land(skip)
                case L.Op("lookup", (index, *entries)):
                    self.compute(L.bisection(index, entries), to)
                case L.Op(name, args):
                    self.emit(ARITHMETIC[name], to, *map(self.value, args))
                case L.Entry(index):
                    self.emit(Code.ENTRY, to, self.value(index))
                case _:
                    self.emit(Code.COPY, to, self.value(expr))

    def bisection(self, weights: Sequence[int], first: int = 0) -> Bisection:
        """Add up the weights in these registers, half by half."""
        if len(weights) == 1:
            return Bisection(weights[0], first)
        half = len(weights) // 2
        low = self.bisection(weights[:half], first)
        high = self.bisection(weights[half:], first + half)
        total = self._numbers.get(low.weight, nan) + self._numbers.get(high.weight, nan)
        if not isnan(total):
            return Bisection(self.number(total), first, (low, high))
        to = self.temporary()
        self.emit(ARITHMETIC["+"], to, low.weight, high.weight)
        return Bisection(to, first, (low, high))

    def checked_bisection(self, probabilities: Sequence[L.Expr]) -> Bisection:
        """Add up these probabilities, half by half, with a fault unless they are proper."""
        node = self.bisection([self._probability(p) for p in probabilities])
        if not abs(self._numbers.get(node.weight, nan) - 1) <= ROUNDING:
            # Of all probabilities, only 1 is still one after taking 1 away.
            excess = self.temporary()
            self.emit(Code.PROBABILITY, excess, node.weight)
            self.emit(ARITHMETIC["-"], excess, excess, self.number(1))
            self.emit(Code.PROBABILITY, excess, excess)
        return node

    def _probability(self, expr: L.Expr) -> int:
        if isinstance(expr, L.Const) and 0 <= expr.value <= 1:
            return self.value(expr)
        to = self.temporary()
        self.compute(expr, to)
        self.emit(Code.PROBABILITY, to, to)
        return to

    def draw(self, node: Bisection, outcome: Callable[[int], None]) -> None:
        """Branch to the instructions that `outcome(k)` writes, at random."""
        if not node.halves:
            outcome(node.first)
            return
        low, high = node.halves
        skip = self.emit(Code.SPLIT, a=low.weight, b=high.weight)
        self.draw(low, outcome)
        skip = self.otherwise(skip)
        self.draw(high, outcome)
        self.land(skip)
