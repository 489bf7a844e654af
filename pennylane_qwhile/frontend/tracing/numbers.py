"""The numbers that meet a measurement value: constants, or tensors that may be trained."""

from math import isfinite

import numpy as np
import pennylane as qml
from pennylane.typing import TensorLike

from ..compat.stack import user_line
from ..refusals import UnsupportedCallError, unsupported_call
from .expressions import Captured, Traced, clock


def traced_number(x: TensorLike, call: str) -> Traced:
    """A scalar of any framework as an expression. `call` names the function in errors."""
    if isinstance(x, int) or (isinstance(x, float) and isfinite(x)):
        return Traced.of(x)
    interface = qml.math.get_interface(x)
    is_tensor = interface in ("autograd", "jax", "torch") and hasattr(x, "dtype")
    if shape := qml.math.shape(x) if is_tensor else np.shape(x):
        raise not_real(call, f"an array of the shape {tuple(shape)}")
    dtype = qml.math.get_dtype_name(x) if is_tensor else np.asarray(x).dtype.name
    if not dtype.startswith(("bool", "int", "uint", "float", "complex")):
        raise not_real(call, repr(x))
    # JAX marks what it trains only in a run of its own, which must have the same structure.
    is_trainable = is_tensor and (interface == "jax" or qml.math.requires_grad(x))
    if is_trainable and dtype.startswith("complex"):
        raise not_real(call, "a complex number")
    if is_trainable and (dtype.startswith("float") or qml.math.is_abstract(x)):
        return Traced(Captured(next(clock), x, str(user_line())), "float")
    number = np.asarray(qml.math.unwrap([x])[0]).item()
    if not np.isfinite(number):
        raise not_real(call, repr(number))
    if not isinstance(number, complex):
        return Traced.of(number)
    if number.real:
        raise not_real(call, "a complex number")
    return Traced.of(number.imag).typed("imaginary")


def not_real(call: str, operand: str) -> UnsupportedCallError:
    """The error for an operand that is no finite real scalar."""
    reason = "An outcome or a count combines with finite real numbers, one at a time."
    return unsupported_call(f"{call} with {operand}", reason)
