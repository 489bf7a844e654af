"""Branches on a measurement value, which may themselves measure."""

from collections.abc import Mapping

from pennylane.ops import MeasurementValue

from .compat.stack import user_line
from .refusals import refuse_capture
from .tracing.markers import SwitchSpec
from .tracing.queues import queue_block
from .tracing.recording import QuantumFunction, Recorder
from .tracing.rounds import Watch
from .tracing.values import operand


def switch(
    value: MeasurementValue,
    branches: Mapping[int, QuantumFunction],
    default: QuantumFunction | None = None,
) -> None:
    """Run the branch whose key equals `value`. Unlike with `qml.cond`, a branch may measure.

    Args:
        value: A measurement value.
        branches: Quantum functions without arguments, by value.
        default: What to run for any other value; nothing if left out.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def corrected():
        ...     qml.Hadamard(0)
        ...     qw.switch(qml.measure(0), {1: lambda: qml.X(0)})
        ...     return qml.expval(qml.Z(0))
        >>> print(round(corrected(), 6))
        1.0
    """
    refuse_capture("qw.switch")
    name = f"the qw.switch at {user_line()}"
    if not isinstance(value, MeasurementValue):
        raise TypeError(
            f"The value of {name} must be a measurement value, not {value!r}. Use a "
            "Python `if` for values that are known in advance."
        )
    if not isinstance(branches, Mapping):
        raise TypeError(f"The branches of {name} must be a dict such as {{0: f, 1: g}}.")
    value = operand(value)
    spec = SwitchSpec(name, tuple((value == key).traced for key in branches))
    cases = {f"case {key}": branch for key, branch in branches.items()}
    if default is not None:
        cases["else"] = default
    if not cases:
        return
    recorder = Recorder(name)
    for branch in cases.values():
        watch = Watch([branch])
        recorder.record(branch)
        watch.check_branch(name)
    queue_block(spec, recorder.finished(), [*cases, "end"])
