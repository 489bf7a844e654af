"""A gradient together with its standard error."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..devices import diff_methods as methods
from ..devices.device import QWhileDevice
from ..errors import UnsupportedValueError
from ..frontend.lowering.circuit import Circuit
from ..measurements.uncertainty import Uncertain, overshoot
from .arguments import Chain

_BLIND = (
    "is 0 only because no shot showed how a result depends on it. It may still do so through "
    "outcomes too rare for these shots. Use more shots, or none."
)
_INCOMPLETE = (
    "may be far too small. That number changes the probability of an outcome that no shot took, "
    "and 'adjoint' can't see that outcome's share. Use more shots, or 'eul-adaptive'."
)


@dataclass(frozen=True)
class GradientEstimate:
    """The result of `estimate_gradient`.

    Attributes:
        gradient: NumPy arrays, shaped as by `qml.jacobian`. Several results give a tuple.
        standard_error: The error bar of each entry, in the same shape: its estimated standard
            deviation, with an allowance for rare shots that the run may have lacked.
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
            raise UnsupportedValueError(
                "This needs a QNode on one of this plugin's devices, such as 'qwhile.qubit'."
            )
        if name not in (*methods.OWN, *methods.RULES):
            raise UnsupportedValueError(
                f"diff_method={name!r} has no standard error here. Use 'eul' or 'eul-adaptive'."
            )
        self.method = methods.method(name, qnode.gradient_kwargs)
        if not self.chain.argnums:
            raise ValueError(
                "No argument can be differentiated. Pass the angles by position, as floats or "
                "as arrays of floats."
            )

    def estimates(self, shots: int) -> tuple[list[Uncertain], int]:
        """Each result's gradient with its errors, by column of the chain; and the shots spent."""
        circuit = Circuit(self.chain.tape, bool(shots), trained=True)
        derivatives, spent = self.device._derivatives(circuit, shots, self.method)
        pairs = zip(derivatives, circuit.measurements, strict=True)
        return [x.along(self.chain.matrix, overshoot(of, shots)) for x, of in pairs], spent

    def run(self, shots: int) -> tuple[list[np.ndarray], list[np.ndarray], int]:
        """Each result's gradient and its sampled variance, by column; and the shots spent."""
        estimates, spent = self.estimates(shots)
        return [x.mean for x in estimates], [x.variance for x in estimates], spent


def estimate_gradient(qnode: Any) -> Callable[..., GradientEstimate]:
    """Estimate a QNode's gradient by its own method and shots, with the standard error.

    It differentiates by the positional arguments that are marked as trainable or, if none is, by
    all that hold floats. Without shots the gradient is exact and its error 0.

    The truth lies within two standard errors about 95% of the time or more, from 100 shots up.
    Where the shots show that they give no such error bar, there is a `RuntimeWarning`.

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
            raise UnsupportedValueError(
                "qw.estimate_gradient takes one number of shots, not a shot vector."
            )
        estimates, spent = sampling.estimates(shots.total_shots or 0)
        _warn([x.is_blind & ~x.is_incomplete for x in estimates], sampling.chain, _BLIND)
        _warn([x.is_incomplete for x in estimates], sampling.chain, _INCOMPLETE)

        def shaped(results: Sequence[np.ndarray]) -> Any:
            each = tuple(map(sampling.chain.by_argument, results))
            return each if len(each) > 1 else each[0]

        means, errors = [x.mean for x in estimates], [x.standard_error for x in estimates]
        return GradientEstimate(shaped(means), shaped(errors), spent)

    return estimate


def _warn(flags: Sequence[np.ndarray], chain: Chain, doubt: str) -> None:
    """Name the columns that are flagged for any entry of any result."""
    if names := [name for name, x in zip(chain.names, np.vstack(flags).T, strict=True) if x.any()]:
        first, *others = names
        culprit = f"{first} (and by {len(others)} more)" if others else first
        message = f"The standard error of a derivative by {culprit} {doubt}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
