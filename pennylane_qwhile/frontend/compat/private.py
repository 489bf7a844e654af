"""The private functions and attributes of PennyLane that have no public counterpart."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike
from pennylane.gradients.gradient_transform import _no_trainable_grad
from pennylane.math import Interface
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike
from pennylane.workflow.resolution import _resolve_interface

from .operators import OwnOperator

# What PennyLane's gradient transforms return, and warn, for a tape without trainable parameters.
no_trainable_gradient = _no_trainable_grad


def interface_for(tensors: Sequence[TensorLike]) -> Interface:
    """The interface that PennyLane would pick for these parameters. It tells `jax.jit` from JAX."""
    return _resolve_interface(Interface.AUTO, [QuantumScript([OwnOperator(None, data=tensors)])])


def given_eigenvalues(process: MeasurementProcess) -> np.ndarray | None:
    """Those that stand in place of an observable. `eigvals()` would compute others."""
    return process._eigvals


def given_dtype(process: MeasurementProcess) -> DTypeLike | None:
    """The `dtype` that the user gave to `qml.sample`. `numeric_type` would fill in a default."""
    return process._dtype


class Products(tuple[np.ndarray, ...]):
    """A tape's vector-Jacobian products, one for each parameter, which may differ in shape."""

    def squeeze(self) -> np.ndarray:
        """Under Torch, PennyLane calls `np.squeeze` on them to see whether there are any."""
        return np.empty(len(self))
