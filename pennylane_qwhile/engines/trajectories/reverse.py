"""The instructions that take derivatives back through a trajectory's classical code.

Given its outcomes, a trajectory's arithmetic is deterministic, so reverse-mode differentiation
applies. Each variable has an adjoint: the derivative of the result by the value that it holds now.
A computed angle, and a result's own arithmetic, add to the adjoints of what they read. An
assignment hands its variable's adjoint on to its operands, and in the end to the parameters. One
pass reaches all of them, however many there are.

Each run of assignments gets a routine that does this. Going forward, the machine saves the
operands that the routine will read, and notes the routine on the tape. At a fork, `backward` adds
up the adjoints of the two outcomes, as it does their cotangents.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from ... import language as L
from .emitter import Emitter, is_plain_dot
from .layout import Code

Partials = list[tuple[L.Expr, L.Expr]]  # variables and parameters, each with the derivative by it


@dataclass(frozen=True)
class Adjoint(L.Expr):
    """Names a register among the constants, which starts at 0 and adds up a derivative."""

    of: L.Expr


class ReverseCode:
    """Writes both directions of the classical code. Only `active` variables have derivatives."""

    def __init__(self, emitter: Emitter, active: Collection[L.Var]) -> None:
        self._code, self._active = emitter, active
        variables = list(emitter.variables) if active else []
        self.count = len(variables)
        self.first = emitter.constant_block(tuple(map(Adjoint, variables))) if active else 0
        self._routines: list[tuple[int, Callable[[], None]]] = []

    def assignments(self, run: Sequence[tuple[L.Assign, int]]) -> None:
        """Write assignments that follow one another, each given with its origin."""
        code, steps = self._code, []
        restored: set[L.Var] = set()  # going back, their registers hold the values of that time
        for s, origin in reversed(run):
            restored.discard(s.var)
            partials, read = [], list[L.Var]()
            if s.var in self._active and is_plain_dot(s):
                read = list(L.variables_in(s.value))
            elif s.var in self._active:
                partials = self._partials(s.value)
                read = list(L.variables_in(*(x for _, x in partials)))
            steps.append((s, origin, partials, [x for x in read if x not in restored]))
            restored.update(read)
        for s, code.origin, _, saved in reversed(steps):
            self._save(saved)
            code.assign(s)

        def routine() -> None:
            for s, code.origin, partials, saved in steps:
                self._restore(saved)
                if s.var in self._active:
                    with code.scope():
                        self._undo(s, partials)

        if any(s.var in self._active for s, _ in run):
            self._routines.append((code.emit(Code.REMEMBER, a=self._by_angle()), routine))

    def angle(self, angle: L.Expr, scale: float) -> None:
        """Write what precedes a rotation, whose own derivative is `scale` times too small."""
        code, origin, partials = self._code, self._code.origin, self._partials(angle)
        saved = L.variables_in(*(x for _, x in partials))
        self._save(saved)

        def routine() -> None:
            code.origin = origin
            self._restore(saved)
            with code.scope():
                self._hand_on(code.value(code.named(self._by_angle()) * scale), partials)

        self._routines.append((code.emit(Code.REMEMBER, a=self._by_angle()), routine))

    def moves(self, expr: L.Expr) -> bool:
        """Whether the expression reads a parameter, itself or through variables."""
        return any(isinstance(x, L.Param) or x in self._active for x in L.terms(expr))

    def seed(self, result: L.Expr, factor: int) -> None:
        """At a trajectory's end, start the way back from a result times the register `factor`."""
        self._hand_on(factor, self._partials(result))

    def write_routines(self) -> None:
        """Write all the routines, behind the program's own instructions."""
        for remember, routine in self._routines:
            self._code.land(remember)
            routine()
            self._code.emit(Code.RETURN)

    def _by_angle(self) -> int:
        return self._code.constant_block((Adjoint(L.Const(0)),))

    def _adjoint(self, leaves: tuple[L.Expr, ...]) -> int:
        """The first adjoint of some constants, or of some variables in adjacent registers."""
        if isinstance(leaves[0], L.Var):
            return self.first + self._code.variables[leaves[0]]
        return self._code.constant_block(tuple(map(Adjoint, leaves)))

    def _partials(self, expr: L.Expr) -> Partials:
        return list(L.partial_derivatives(expr, self._active))

    def _save(self, variables: Sequence[L.Var]) -> None:
        for var in variables:
            self._code.emit(Code.SAVE, a=self._code.variables[var])

    def _restore(self, variables: Sequence[L.Var]) -> None:
        for var in reversed(variables):
            self._code.emit(Code.RESTORE, self._code.variables[var])

    def _undo(self, s: L.Assign, partials: Partials) -> None:
        """Hand the variable's adjoint on. Its earlier value has none yet."""
        code, own = self._code, self._adjoint((s.var,))
        code.emit(Code.COPY, factor := code.temporary(), own)
        code.set(own, 0)
        self._hand_on(factor, partials)
        if isinstance(s.value, L.Op) and is_plain_dot(s):
            for left, right in code.stretches(s.value):
                for one, other in ((left, right), (right, left)):
                    if any(map(self.moves, one)):
                        to, source = self._adjoint(one), code.vector(other)
                        code.emit(Code.ADD_MULTIPLE, to, factor, source, len(one))

    def _hand_on(self, factor: int, partials: Partials) -> None:
        """Add the register `factor` times each derivative to its operand's adjoint."""
        code = self._code
        with code.scope(), code.sharing(_repeated([x for _, x in partials])):
            for leaf, derivative in partials:
                with code.scope():
                    code.emit(Code.CHAIN, self._adjoint((leaf,)), factor, code.value(derivative))


def _repeated(exprs: Sequence[L.Expr]) -> Iterator[L.Expr]:
    """The operations that occur more than once, each after its own parts."""
    operations = [x for x in L.terms(*exprs) if isinstance(x, L.Op)]
    counts = Counter(reversed(operations))
    return (x for x, count in counts.items() if count > 1)
