"""PennyLane's noise channels as statements, with their derivatives by their strengths."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pennylane as qml
from autograd.differential_operators import make_jvp_reversemode
from pennylane.operation import Channel

from ..language import ChannelDerivative, Matrix, Measure
from . import arrays
from .blocks import bound

_PADDING = 1.5e-14  # PennyLane adds 1e-14 under each root, so a strength of 0 leaves this much
_MAX_WIRES = 5
_MAX_SIZE = 1e5


def has_strengths(channel: Channel) -> bool:
    """Whether its parameters are plain numbers, unlike the matrices of `qml.QubitChannel`."""
    return not any(map(qml.math.ndim, channel.data))


def channel(op: Channel, qubits: tuple[int, ...], trained: Mapping[int, int], what: str) -> Measure:
    """`trained` gives the program's parameter for some positions in the channel's data."""
    op = bound(op, qml.math.unwrap(op.data))
    kraus = [arrays.square(k, len(qubits), what) for k in qml.math.unwrap(op.kraus_matrices())]
    kraus = [k for k in kraus if abs(k).max() ** 2 > _PADDING * has_strengths(op)] or kraus
    kraus = arrays.complete(kraus, f"{what} does not keep the trace")
    derivatives = (_derivative(op, k, parameter, what) for k, parameter in trained.items())
    return Measure(None, qubits, tuple(map(Matrix, kraus)), tuple(filter(None, derivatives)))


def _derivative(op: Channel, position: int, parameter: int, what: str) -> ChannelDerivative | None:
    """Split the derivative of the Choi matrix into its positive and its negative part.

    That matrix is smooth where a Kraus operator, the root of a strength of 0, is not.
    """
    if len(op.wires) > _MAX_WIRES:
        raise ValueError(f"{what} can be trained on at most {_MAX_WIRES} wires. Split it up.")

    def operators(x: np.ndarray) -> np.ndarray:
        moved = bound(op, [x if k == position else y for k, y in enumerate(op.data)])
        return qml.math.stack([k + 0j for k in moved.kraus_matrices()])

    # Forward mode lacks a rule for the casts in some channels, so it is built from reverse mode.
    for nudge in (0, 1e-13, -1e-13):  # away from the root of exactly 0
        x = np.array(op.data[position] + nudge, float)
        with np.errstate(all="ignore"), suppress(ValueError):
            kraus, changes = operators(x), make_jvp_reversemode(operators)(x)(np.array(1.0))
        if np.isfinite(changes).all():
            break
    half = changes.reshape(len(kraus), -1).T @ kraus.reshape(len(kraus), -1).conj()
    values, vectors = np.linalg.eigh(np.nan_to_num(half + half.conj().T, nan=2 * _MAX_SIZE))
    if not abs(values).max() < _MAX_SIZE:
        raise ValueError(
            f"{what} has no finite derivative at {op.data[position]}, where a coherence is the "
            "root of 0. Keep the strength away from that end, or make it a constant."
        )
    parts = (vectors * np.sqrt(abs(values))).T.reshape(-1, *kraus.shape[1:])
    plus, minus = (parts[sign * values > 1e-12 * max(abs(values).max(), 1)] for sign in (1, -1))
    if not len(plus):
        return None
    # Both parts have the same sum of K†K. One more operator for each makes that a multiple of 1.
    effects, basis = np.linalg.eigh(sum(k.conj().T @ k for k in plus))
    size = float(effects[-1])
    rest = (basis * np.sqrt(size - effects)) @ basis.conj().T
    extra = [rest] if size - effects[0] > 1e-12 * size else []
    message = f"The derivative of {what} does not keep the trace"
    both = (
        arrays.complete([k / np.sqrt(size) for k in (*x, *extra)], message) for x in (plus, minus)
    )
    return ChannelDerivative(parameter, size, *(tuple(map(Matrix, x)) for x in both))
