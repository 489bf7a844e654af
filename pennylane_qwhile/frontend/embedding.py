"""A whole `Program` as one operator of a QNode, which is how files are loaded."""

import uuid
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.ops import MeasurementValue

from ..language import Assign, Block, Const, Gate, Measure, Program, Reset, Statement, Var, walk
from ..language.ranges import variable_ranges
from .callers import caller
from .markers import Link, Outcome
from .operators import Construct
from .recording import emit, refuse_capture
from .values import Value, is_measured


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
    is_known = not any(
        qml.math.is_abstract(x) or is_measured(x) or qml.math.ndim(x) for x in values
    )
    numbers = [float(np.real(x)) for x in qml.math.unwrap(values)] if is_known else []
    ranges = variable_ranges(program, values=numbers)  # an input may cap a count
    outcomes = [Outcome(Var(str(uuid.uuid4()), var.real), ranges[var]) for var in program.outputs]
    pairs = list(zip(program.outputs, outcomes, strict=True))
    spec = EmbeddedSpec(program, tuple(outcome.var for outcome in outcomes))
    with qml.QueuingManager.stop_recording():
        embedded = Embedded(*values, wires=program.qubits, spec=spec)
    emit([embedded, Link(f"the loaded program at {caller()}")], outcomes)
    return {var.name: Value([outcome]) for var, outcome in pairs}


def active_wires(embedded: Embedded) -> set[Any]:
    """Those on which the program does more than to reset a qubit or to measure it alone."""
    acting = (s for s in walk(embedded.spec.program.body) if isinstance(s, Gate | Measure))
    return {embedded.wires[q] for s in acting if not _only_reads(s) for q in s.qubits}


def _only_reads(s: Statement) -> bool:
    return isinstance(s, Measure) and s.operators is None and len(s.qubits) == 1


def without_qubits(program: Program, idle: Collection[int]) -> Program:
    """The program without its statements on qubits that stay at zero."""

    def rule(s: Statement) -> Block:
        if isinstance(s, Measure) and _only_reads(s) and s.qubits[0] in idle:
            return (Assign(s.var, Const(0)),) if s.var else ()
        return () if isinstance(s, Reset) and s.qubit in idle else (s,)

    return program.rewritten(rule) if idle else program
