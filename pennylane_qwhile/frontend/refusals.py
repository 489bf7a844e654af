"""Refusals whose ordinary class is one of PennyLane's, and those that several modules raise."""

import pennylane as qml
from pennylane.exceptions import DeviceError, QuantumFunctionError

from ..errors import (
    TooLargeError,
    UnsupportedError,
    UnsupportedNotImplementedError,
    UnsupportedTypeError,
    UnsupportedValueError,
)

PYTHON_CONTROL_FLOW = (
    "A measurement outcome or a count has no value while the circuit is being recorded, so "
    "Python's `while`, `if`, `and`, `or` and `not` cannot use it as they are. Decorate the "
    "function with @qw.autograph, or use qw.while_loop or qw.repeat_until, qml.cond or qw.switch, "
    "and the operators &, | and ~."
)
USE_AUTOGRAPH = (
    "Under @qw.autograph, Python's control flow, qml.while_loop, qml.for_loop and qml.cond take "
    "outcomes on this package's devices, and have gradients."
)


class UnsupportedDeviceError(UnsupportedError, DeviceError):
    """An `UnsupportedError` that is also a `DeviceError`."""


class UnsupportedQuantumFunctionError(UnsupportedError, QuantumFunctionError):
    """An `UnsupportedError` that is also a `QuantumFunctionError`."""


class TooLargeDeviceError(TooLargeError, DeviceError):
    """A `TooLargeError` that is also a `DeviceError`."""


class UnsupportedCallError(UnsupportedTypeError, NotImplementedError):
    """A function does not take a measurement value.

    As a `NotImplementedError` it tells PennyLane's `single_qubit_fusion`, which asks each gate for
    its matrix, to leave a gate with a computed angle as it is.
    """


def unsupported_call(call: str, reason: str = "") -> UnsupportedCallError:
    """The error for a call, such as "np.gcd", that measurement values do not take."""
    way_out = "Write it with arithmetic and np.where, or take its values from qw.lookup."
    return UnsupportedCallError(f"{call} does not take a measurement value. {reason or way_out}")


def refuse_capture(name: str) -> None:
    """Program capture would need a primitive for every construct, and there are none."""
    if qml.capture.enabled():
        raise UnsupportedNotImplementedError(
            f"{name} does not work with program capture. Call qml.capture.disable() first. "
            + USE_AUTOGRAPH
        )


def repeated_gate(culprit: str) -> UnsupportedValueError:
    """The error for a shift or Hadamard-test gradient of a gate that can run many times."""
    return UnsupportedValueError(
        f"{culprit} has a trainable parameter and can run many times, where parameter-shift and "
        "Hadamard-test gradients are wrong. Use diff_method='eul' or 'best'."
    )


def not_unitary(what: str, part: str) -> UnsupportedDeviceError:
    """The error for the adjoint, a power or the controlled form of what has none."""
    return UnsupportedDeviceError(
        f"{what} is not supported: {part} is not unitary, so it has no adjoint, power or "
        "controlled form. Apply those to the gates inside it, or measure the control and use "
        "qw.switch."
    )
