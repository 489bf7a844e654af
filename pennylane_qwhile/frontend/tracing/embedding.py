"""A whole `Program` as one operator of a QNode, which is how files are loaded."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pennylane as qml
from pennylane.ops import MeasurementValue
from pennylane.typing import TensorLike
from pennylane.wires import Wires

from ...errors import UnsupportedValueError
from ...language import Program
from ...language.ranges import variable_ranges
from ..compat.stack import user_line
from ..refusals import refuse_capture
from .constructs import Construct
from .expressions import TracedVar
from .markers import Link, Outcome
from .queues import queue_all
from .values import Value, is_measured


@dataclass(frozen=True)
class EmbeddedSpec:
    """`outputs` are the QNode's variables for those of the program."""

    program: Program
    outputs: tuple[TracedVar, ...]


class Embedded(Construct):
    """A program on the wires, with its parameters' values as `data`."""

    spec: EmbeddedSpec
    grad_method = "A"  # so that PennyLane's rules ask for the recipe, and take no finite difference

    @property
    def grad_recipe(self) -> NoReturn:
        raise UnsupportedValueError(
            "PennyLane's shift rules do not apply to a loaded program, where one parameter can "
            "stand in many gates and in loops. Use diff_method='eul' or 'best'."
        )

    def label(self, *_: object, **__: object) -> str:
        return "Program"


def embed(program: Program, values: Sequence[TensorLike]) -> dict[str, MeasurementValue]:
    """Queue the program on wires that carry its qubits' names; return its outputs by name."""
    refuse_capture("A loaded program")
    values = [np.array(x) if isinstance(x, list | tuple) else x for x in values]
    is_known = not any(
        qml.math.is_abstract(x) or is_measured(x) or qml.math.ndim(x) for x in values
    )
    numbers = [float(np.real(x)) for x in qml.math.unwrap(values)] if is_known else []
    ranges = variable_ranges(program, values=numbers)  # an input may cap a count
    outcomes = [Outcome(TracedVar.new("outcome", ranges[x], x.real)) for x in program.outputs]
    spec = EmbeddedSpec(program, tuple(outcome.var for outcome in outcomes))
    embedded = Embedded(spec, Wires(program.qubits), values)
    queue_all([embedded, Link(f"the loaded program at {user_line()}")], outcomes)
    return {var.name: Value([x]) for var, x in zip(program.outputs, outcomes, strict=True)}
