"""The machine's classical instructions."""

from .layout import INSTRUCTION, ROUNDING, TRAJECTORY, Code
from .native import Record, compiled, instruction_at, operate, reals

INSTRUCTION_BYTES, REGISTERS_OFFSET = INSTRUCTION.itemsize, TRAJECTORY.itemsize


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
            registers[step.to] = operate(code, a, registers[step.b])
        at += 1
