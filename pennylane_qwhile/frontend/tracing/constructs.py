"""The operators of a tape that only this package's devices run, and that act on wires."""

from dataclasses import dataclass

from ...language import Matrix
from ..compat.operators import OwnOperator
from .expressions import TracedVar

ONLY_HERE = "needs one of the devices 'qwhile.qubit', 'qwhile.qsharp' and 'qwhile.qir'"


class Construct(OwnOperator):
    """An operator that only this package's devices run."""

    @property
    def has_decomposition(self) -> bool:
        return False

    def __repr__(self) -> str:
        # Other devices quote this when they refuse the operator.
        return f"{self.name}(wires={self.wires.tolist()}; {ONLY_HERE})"


@dataclass(frozen=True)
class MeasurementSpec:
    """Without `operators`, a measurement of one wire in the computational basis."""

    var: TracedVar
    operators: tuple[Matrix, ...] | None = None
    reset: bool = False
    postselect: int | None = None


class Measurement(Construct):
    """A mid-circuit measurement."""

    spec: MeasurementSpec

    def label(self, *_: object, **__: object) -> str:
        return "┤M├"


class ResetWires(Construct):
    """Reset to zero, or to the state in `spec`: a `Matrix` of one row, or a density matrix."""

    spec: Matrix | None

    def label(self, *_: object, **__: object) -> str:
        return "│0⟩" if self.spec is None else "│ρ⟩"
