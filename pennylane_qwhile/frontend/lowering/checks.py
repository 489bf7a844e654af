"""What must hold where a traced expression is used: checks in the shot, and warnings before it."""

from ...language import Block, Fail, If, Program, Statement, is_real
from ...language.caching import program_cache
from ...language.ranges import interval, variable_ranges
from ..tracing.expressions import ExpectedBit, bounds


def warn_unless_bit(expected: ExpectedBit) -> None:
    """Warn if the operand of a logical operator can be other than 0 or 1."""
    low, high = bounds(expected.operand)
    is_bit = low >= 0 and high <= 1 and not is_real(expected.operand)
    if not (is_bit or low == high in (0, 1)):
        expected.line.warn(expected.message)


@program_cache(256)
def without_idle_checks(program: Program) -> Program:
    """The program without the checks that the ranges of its variables rule out."""
    ranges = variable_ranges(program)

    def needed(s: Statement) -> Block:
        match s:
            case If(condition, (Fail(),), ()) if interval(condition, ranges) == (0, 0):
                return ()
        return (s,)

    return program.rewritten(needed)
