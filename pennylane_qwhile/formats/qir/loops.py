"""Which kinds of loop a program has, as the adaptive profile tells them apart.

An *iteration* could be unrolled before the shot, because no measurement decides when it ends. Any
other loop is *conditional*. A machine may offer either kind without the other, and reads from the
module flag `backwards_branching` which of them a program needs.
"""

from enum import IntFlag

from ...language import Assign, Block, Discard, Expr, If, Measure, Var, While, variables_in, walk
from ...language.program import written

Measured = frozenset[Var]  # the variables whose values may depend on a measurement


class Loops(IntFlag):
    """The values of the flag `backwards_branching`."""

    NONE = 0
    ITERATIONS = 1
    CONDITIONAL = 2


def loops_in(body: Block) -> Loops:
    """The kinds of loop in a program's body. A loop counts as conditional in case of doubt."""
    return _Flow(body, Measured()).loops


class _Flow:
    """Follows the outcomes of measurements through a block.

    Attributes:
        measured: The variables that depend on outcomes at the block's end.
        may_leave: Whether an outcome decides if the shot ends within the block.
        loops: The kinds of loop in the block.
    """

    def __init__(self, block: Block, measured: Measured) -> None:
        self.measured, self.may_leave, self.loops = measured, False, Loops.NONE
        for s in block:
            match s:
                case Measure(var=Var() as var):
                    self.measured |= {var}
                case Assign(var, value) if self._depends(value):
                    self.measured |= {var}
                case Assign(var):
                    self.measured -= {var}
                case If():
                    self._branch(s)
                case While():
                    self._loop(s)

    def _depends(self, expr: Expr) -> bool:
        return not self.measured.isdisjoint(variables_in(expr))

    def _branch(self, s: If) -> None:
        is_decided_by_outcomes = self._depends(s.condition)
        for side in [_Flow(block, self.measured) for block in (s.then, s.otherwise)]:
            self._join(side)
        if is_decided_by_outcomes:
            self._taint(s)

    def _loop(self, s: While) -> None:
        """Go round until no further variable comes to depend on outcomes."""
        while True:
            before, guard = self.measured, _Flow(s.guard, self.measured)
            body = _Flow(s.body, guard.measured)
            self.measured |= guard.measured | body.measured
            is_conditional = guard._depends(s.condition) or guard.may_leave or body.may_leave
            if is_conditional:
                self._taint(s)
            if self.measured == before:
                break
        self._join(guard)
        self._join(body)
        self.loops |= Loops.CONDITIONAL if is_conditional else Loops.ITERATIONS

    def _join(self, inner: "_Flow") -> None:
        self.measured |= inner.measured
        self.may_leave |= inner.may_leave
        self.loops |= inner.loops

    def _taint(self, s: If | While) -> None:
        """Outcomes decide which parts of this statement run, and so all that it does."""
        self.measured |= {var for var in map(written, walk([s])) if var is not None}
        self.may_leave |= any(isinstance(x, Discard) for x in walk([s]))
