"""What happens to a tape, and to a QNode's settings, before PennyLane hands over the numbers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any

import pennylane as qml
from pennylane.allocation import DynamicWire
from pennylane.devices import ExecutionConfig
from pennylane.devices.preprocess import validate_device_wires
from pennylane.math import Interface
from pennylane.tape import QuantumScript
from pennylane.workflow.resolution import _resolve_interface

from ..frontend.callers import gradient_transform
from ..frontend.expansion import Transformed, expanded, hidden_numbers
from ..frontend.operators import Numbers
from ..frontend.values import is_measured


def prepared(tape: QuantumScript, wires: Any, name: str, only_traced: bool = True) -> Transformed:
    """A transform: expand the tape, and hold it against the device's wires."""
    [new], single = expanded(tape, only_traced)
    if wires:
        with qml.QueuingManager.stop_recording():
            fixed = qml.Identity([w for w in new.wires if not isinstance(w, DynamicWire)])
        [checked], _ = validate_device_wires(new.copy(operations=[fixed]), wires, name=name)
        new = new.copy(measurements=checked.measurements, trainable_params=new.trainable_params)
    return [new], single


def refuse_blind_transform(tape: QuantumScript | None) -> None:
    """Applied to a QNode, PennyLane's gradient transforms come before all of the device's."""
    if tape is None or not (name := gradient_transform()):
        return
    computed = any(is_measured(x) for op in tape.operations for x in op.data)
    if computed or hidden_numbers([*tape.operations, *tape.measurements]):
        raise ValueError(
            f"qml.gradients.{name} can't see into a measurement value that is an angle or holds a "
            "trainable number, and would leave that out of the gradient. Use qw.eul, or qml.grad "
            "with the QNode's diff_method."
        )


def seeing_numbers(config: ExecutionConfig, tape: QuantumScript | None) -> ExecutionConfig:
    """PennyLane picks the framework by a tape's parameters, and those may all be hidden."""
    if tape is None or config.interface not in (Interface.NUMPY, Interface.JAX):
        return config
    if not (numbers := hidden_numbers([*tape.operations, *tape.measurements])):
        return config
    with qml.QueuingManager.stop_recording():
        interface = _resolve_interface(Interface.AUTO, [QuantumScript([Numbers.of(numbers)])])
    return config if interface is Interface.NUMPY else replace(config, interface=interface)


def after_expansion(method: Any) -> Any:
    """One of PennyLane's gradient transforms, which then gets nested loops and all the numbers."""
    expand: Callable[..., Any] | None = getattr(method, "expand_transform", None)
    if expand is None or hasattr(expand, "nests"):
        return method

    @wraps(expand)
    def both(tape: QuantumScript, *args: Any, **kwargs: Any) -> tuple[Sequence[Any], Any]:
        return expand(expanded(tape, only_traced=True)[0][0], *args, **kwargs)

    both.nests = True  # type: ignore[attr-defined]
    return qml.transform(
        method.tape_transform,
        expand_transform=both,
        classical_cotransform=method.classical_cotransform,
        final_transform=True,
    )
