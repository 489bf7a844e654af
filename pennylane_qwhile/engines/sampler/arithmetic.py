"""The machine's classical instructions."""

from __future__ import annotations

import math

import numpy as np

from .layout import INSTRUCTION, ROUNDING, TRAJECTORY, Code
from .native import Record, compiled, instruction_at, reals

INSTRUCTION_BYTES, REGISTERS_OFFSET = INSTRUCTION.itemsize, TRAJECTORY.itemsize


@compiled
def _value(code: int, a: float, b: float) -> float:
    if code == Code.COPY:
        return a
    if code == Code.ADD:
        return a + b
    if code == Code.SUBTRACT:
        return a - b
    if code == Code.MULTIPLY:
        return a * b
    if code == Code.DIVIDE:
        return a / b
    if code == Code.MODULO:
        return a % b
    if code == Code.POWER:
        return a**b
    if code == Code.MIN:
        return a if a <= b or a != a else b  # NaN wins, as in NumPy
    if code == Code.EQUAL:
        return 1.0 if a == b else 0.0
    if code == Code.UNEQUAL:
        return 1.0 if a != b else 0.0
    if code == Code.LESS:
        return 1.0 if a < b else 0.0
    if code == Code.AT_MOST:
        return 1.0 if a <= b else 0.0
    if code == Code.FLOOR:
        return np.floor(a)
    if code == Code.SQRT:
        return math.sqrt(a)
    if code == Code.EXP:
        return math.exp(a)
    if code == Code.LOG:
        return math.log(a)
    if code == Code.SIN:
        return math.sin(a)
    if code == Code.COS:
        return math.cos(a)
    if code == Code.TAN:
        return math.tan(a)
    if code == Code.ARCSIN:
        return math.asin(a)
    if code == Code.ARCCOS:
        return math.acos(a)
    return math.atan(a)


@compiled
def calculate(machine: Record, at: int) -> int:
    """Run from instruction `at` up to one that is not classical or is at fault; return which."""
    instructions, registers = machine.instructions, reals(machine.running + REGISTERS_OFFSET)
    while True:
        step = instruction_at(instructions + at * INSTRUCTION_BYTES)
        code = step.code
        if code > Code.PROBABILITY:
            return at
        a = registers[step.a]
        if code == Code.JUMP_UNLESS:
            if a == 0:
                at = step.to
                continue
        elif code == Code.ENTRY:
            if not 0 <= a < machine.table_size:
                return at
            registers[step.to] = reals(machine.table)[int(a)]
        elif code == Code.PROBABILITY:
            if not -ROUNDING <= a <= 1 + ROUNDING:
                return at
            registers[step.to] = a if a > 0 else 0.0
        else:
            registers[step.to] = _value(code, a, registers[step.b])
        at += 1
