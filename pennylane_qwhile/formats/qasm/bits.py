"""Classical arithmetic for Qiskit's importer, which has bits but can only set them by measuring.

A bounded integer becomes a register. A bit is set by flipping an ancilla under nested tests of
the bits that it depends on, and measuring that ancilla.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...compiler.simplification import substituted
from ...compiler.workspace import Workspace
from ...language import (
    Assign,
    Block,
    Discard,
    Expr,
    Gate,
    If,
    Measure,
    Op,
    Program,
    Reset,
    Statement,
    Var,
    While,
    evaluate,
    op,
    parameters_in,
    reads,
    rewrite,
    variables_in,
    walk,
)
from ...language.ranges import variable_ranges
from .arithmetic import packed
from .registers import Registers, parts_of

MAX_BITS = 12  # that one assignment or condition reads; its tests can double with each
_ARITHMETIC = ("+", "-", "*", "/", "neg")


def on_bits(program: Program) -> Program:
    """A lowered program without assignments, and with conditions that Qiskit imports.

    Assignments that only give a register its name remain, for `Registers` to take.
    """
    _check(program)
    space = Workspace(program)
    named = Registers(program)
    wide = {
        var: space.bits(var.name, int(high).bit_length())
        for var, (_, high) in variable_ranges(named.program).items()
        if high > 1
    }
    whole: dict[Expr, Expr] = {var: packed(bits) for var, bits in wide.items()}
    body = substituted(named.program.body, lambda x: whole.get(x, x))
    values = {**{var: whole[var] for var in program.outputs if var in wide}, **named.aliases}
    ending = tuple(Assign(var, value) for var, value in values.items())
    logic = _Logic(space, wide, Registers(space.program(body + ending)))
    return space.program(rewrite(body, logic.statement) + ending)


def _refusal(reason: str) -> ValueError:
    return ValueError(f"Qiskit's importer can't read this program: {reason}")


def _check(program: Program) -> None:
    for var, (low, high) in variable_ranges(program).items():
        if var.real:
            raise _refusal(f"`{var.name}` is a real variable. Write plain OpenQASM instead.")
        if low < 0 or high >= 2**53:
            raise _refusal(
                f"it has only registers of bits, and `{var.name}` is not known to stay between 0 "
                "and a limit. Bound it, as max_iterations and qw.Counter(limit) do, or leave it "
                "out of the results."
            )
    for s in walk(program.body):
        if isinstance(s, Discard):
            raise _refusal("it can't end a shot early, as a postselection or a check does.")
        angles = parts_of(s.angle) if isinstance(s, Gate) and s.angle else ()
        functions = [x for x in angles if isinstance(x, Op) and x.name not in _ARITHMETIC]
        for index in (k for x in (*reads(s), *functions) for k in parameters_in(x)):
            name = program.parameters[index]
            raise _refusal(f"it takes `{name}` only in + - * / of an angle. Give `{name}` a value.")


class _Logic:
    def __init__(
        self, space: Workspace, wide: dict[Var, tuple[Var, ...]], registers: Registers
    ) -> None:
        self.space, self.wide, self.registers = space, wide, registers

    @cached_property
    def test(self) -> Var:
        return self.space.variable("test")

    def statement(self, s: Statement) -> Block:
        if isinstance(s, Assign):
            return self.store(self.wide.get(s.var, (s.var,)), s.value)
        if not isinstance(s, If | While) or self.registers.simple_test(s.condition):
            return (s,)
        decide = self.store((self.test,), op("!=", s.condition, 0))
        if isinstance(s, If):
            return (*decide, replace(s, condition=self.test))
        return (replace(s, guard=s.guard + decide, condition=self.test),)

    def store(self, bits: Sequence[Var], value: Expr) -> Block:
        inputs = variables_in(value)
        if len(inputs) > MAX_BITS:
            raise _refusal(f"an expression of `{inputs[0].name}` reads over {MAX_BITS} bits.")
        grid = dict(zip(inputs, np.indices([2] * len(inputs)), strict=True))
        table = np.nan_to_num(evaluate(value, (), grid), posinf=0, neginf=0).astype(np.int64)
        tables = [table >> k & 1 for k in range(len(bits))]
        if len(bits) == 1 or not set(bits) & set(inputs):
            return tuple(
                s for pair in zip(bits, tables, strict=True) for s in self.set(*pair, inputs)
            )
        copies = self.space.bits("next", len(bits))  # read all, then write all
        first = (s for pair in zip(copies, tables, strict=True) for s in self.set(*pair, inputs))
        return (*first, *self.store(bits, packed(copies)))

    def set(self, bit: Var, table: np.ndarray, inputs: Sequence[Var]) -> Block:
        [ancilla] = self.space.ancillas(1)
        return Reset(ancilla), *_flip_where(table, inputs, ancilla), Measure(bit, (ancilla,))


def _flip_where(table: np.ndarray, inputs: Sequence[Var], qubit: int) -> Block:
    """The tests under which the qubit is flipped; `table` has an axis for each input."""
    if not inputs:
        return (Gate("x", (qubit,)),) if table else ()
    low, high = (_flip_where(half, inputs[1:], qubit) for half in table)
    if low == high:
        return low
    return (If(inputs[0], high, low),) if high else (If(op("not", inputs[0]), low),)
