"""A whole `Program` as one operator of a QNode, which is how files are loaded."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from pennylane.ops import MeasurementValue

from ..language import Program, Var
from ..language.ranges import variable_ranges
from .callers import caller
from .markers import Link, Outcome
from .operators import Construct
from .recording import emit, refuse_capture
from .values import Value


@dataclass(frozen=True)
class EmbeddedSpec:
    """`outputs` are the QNode's variables for those of the program."""

    program: Program
    outputs: tuple[Var, ...]


class Embedded(Construct):
    """A program on the wires, with its parameter values as `data`."""

    grad_method = "A"  # so that PennyLane's rules ask for frequencies, not finite differences

    def __init__(self, *values: Any, wires: Any, spec: EmbeddedSpec) -> None:
        self._hyperparameters = {"spec": spec}
        qml.operation.Operator.__init__(self, *values, wires=wires)

    @property
    def num_params(self) -> int:  # type: ignore[override]
        return len(self.spec.program.parameters)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (0,) * self.num_params

    @property
    def grad_recipe(self) -> Any:
        raise ValueError(
            "PennyLane's shift rules do not apply to a loaded program, where one parameter can "
            "stand in many gates and in loops. Use diff_method='eul' or 'best'."
        )

    def label(self, *_: Any, **__: Any) -> str:
        return "Program"


@qml.ops.functions.bind_new_parameters.register(Embedded)
def _bind(op: Embedded, params: Sequence[Any]) -> Embedded:
    return Embedded(*params, wires=op.wires, spec=op.spec)


def embed(program: Program, values: Sequence[Any]) -> dict[str, MeasurementValue]:
    """Queue the program on wires that carry its qubits' names; return its outputs by name."""
    refuse_capture("A loaded program")
    ranges = variable_ranges(program)
    outcomes = [Outcome(Var(str(uuid.uuid4()), var.real), ranges[var]) for var in program.outputs]
    pairs = list(zip(program.outputs, outcomes, strict=True))
    spec = EmbeddedSpec(program, tuple(outcome.var for outcome in outcomes))
    with qml.QueuingManager.stop_recording():
        embedded = Embedded(*values, wires=program.qubits, spec=spec)
    emit([embedded, Link(f"the loaded program at {caller()}")], outcomes)
    return {var.name: Value([outcome]) for var, outcome in pairs}
