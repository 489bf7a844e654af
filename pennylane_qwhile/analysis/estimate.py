"""A gradient together with its standard error."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..devices import diff_methods as methods
from ..devices.device import QWhileDevice
from ..frontend.circuit import Circuit
from .arguments import Chain


@dataclass(frozen=True)
class GradientEstimate:
    """The result of `estimate_gradient`.

    Attributes:
        gradient: NumPy arrays, shaped as by `qml.jacobian`. Several results give a tuple.
        standard_error: The estimated standard deviation of each entry, in the same shape.
        shots: All the shots that were spent, pilots included.
    """

    gradient: Any
    standard_error: Any
    shots: int


class Sampling:
    """A QNode's own way to its gradient, at given arguments."""

    def __init__(self, qnode: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        self.chain, self.device = Chain(qnode, args, kwargs), qnode.device
        name = methods.name_of(qnode.diff_method)
        if not isinstance(self.device, QWhileDevice):
            raise ValueError(
                "This needs a QNode on one of this plugin's devices, such as 'qwhile.qubit'."
            )
        if name not in (*methods.OWN, *methods.RULES):
            raise ValueError(
                f"diff_method={name!r} has no standard error here. Use 'eul' or 'eul-adaptive'."
            )
        self.method = methods.method(name, qnode.gradient_kwargs)
        if not self.chain.argnums:
            raise ValueError(
                "No argument can be differentiated. Pass the angles by position, as floats or "
                "as arrays of floats."
            )

    def run(self, shots: int) -> tuple[list[np.ndarray], list[np.ndarray], int]:
        """Each result's gradient and its variance, by column of the chain; and the shots spent."""
        circuit = Circuit(self.chain.tape, bool(shots), trained=True)
        derivatives, spent = self.device._derivatives(circuit, shots, self.method)
        estimates = [x.along(self.chain.matrix) for x in derivatives]
        return [x.mean for x in estimates], [x.variance for x in estimates], spent


def estimate_gradient(qnode: Any) -> Callable[..., GradientEstimate]:
    """Estimate a QNode's gradient by its own method and shots, with the standard error.

    It differentiates by the positional arguments that are marked as trainable or, if none is, by
    all that hold floats. Without shots the gradient is exact and its error 0.

    Args:
        qnode: A QNode on one of this plugin's devices.

    Returns:
        A function that takes the QNode's arguments and returns a `GradientEstimate`.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit", seed=1), shots=100_000)
        ... def attempts(theta):
        ...     @qw.repeat_until
        ...     def toss():
        ...         qml.RY(theta, 0)
        ...         return qml.measure(0, reset=True)
        ...     return qml.expval(toss())
        >>> estimate = qw.estimate_gradient(attempts)(np.pi / 2)
        >>> bool(abs(estimate.gradient + 2) < 4 * estimate.standard_error < 0.1)
        True
    """

    def estimate(*args: Any, **kwargs: Any) -> GradientEstimate:
        sampling = Sampling(qnode, args, kwargs)
        shots = sampling.chain.tape.shots
        if shots.has_partitioned_shots:
            raise ValueError("qw.estimate_gradient takes one number of shots, not a shot vector.")
        means, variances, spent = sampling.run(shots.total_shots or 0)

        def shaped(results: Sequence[np.ndarray]) -> Any:
            each = tuple(map(sampling.chain.by_argument, results))
            return each if len(each) > 1 else each[0]

        return GradientEstimate(shaped(means), shaped(list(map(np.sqrt, variances))), spent)

    return estimate
