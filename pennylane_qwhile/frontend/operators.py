"""The paper's parameterized gate, and the evolution under a matrix of which it is a case."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Self

import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.typing import TensorLike
from pennylane.wires import WiresLike

from ..language import Matrix
from . import arrays
from .compat.operators import Rebuildable, register_rebuildable


@register_rebuildable
class Evolve(Rebuildable, Operation):
    """The gate exp(-i theta H) for a constant Hermitian matrix H."""

    num_params = 1
    ndim_params = (0,)
    grad_method = "A"

    def __init__(self, theta: TensorLike, hamiltonian: Matrix, wires: WiresLike) -> None:
        self.hyperparameters["hamiltonian"] = hamiltonian
        super().__init__(theta, wires=wires)

    @staticmethod
    def compute_matrix(theta: TensorLike, hamiltonian: Matrix) -> TensorLike:
        eigenvalues, eigenvectors = hamiltonian.spectrum
        theta = qml.math.cast_like(qml.math.expand_dims(theta, -1), 1j)
        phases = qml.math.exp(-1j * theta * qml.math.convert_like(eigenvalues + 0j, theta))
        left = qml.math.convert_like(eigenvectors, theta) * qml.math.expand_dims(phases, -2)
        return left @ qml.math.convert_like(eigenvectors.conj().T.copy(), theta)

    def generator(self) -> Operator:
        return qml.Hermitian(-self.hyperparameters["hamiltonian"].array, self.wires)

    def adjoint(self) -> Evolve:
        return type(self)(-self.data[0], self.hyperparameters["hamiltonian"], self.wires)

    @property
    def settings(self) -> Hashable:
        return self.hyperparameters["hamiltonian"], self.wires

    @classmethod
    def rebuilt(cls, data: Sequence[TensorLike], settings: Hashable) -> Self:
        assert isinstance(settings, tuple)
        return cls(*data, *settings)


class DensityExp(Evolve):
    """The paper's parameterized gate, exp(-i theta sigma) for a density matrix sigma.

    It is an ordinary gate with a matrix and a generator, so other devices can run it too.

    Args:
        theta: The angle. It can be trained and broadcast.
        sigma: A constant density matrix of shape `(2**n, 2**n)`.
        wires: The n wires, the most significant first.

    Examples:
        >>> plus = np.full((2, 2), 0.5)
        >>> np.allclose(qml.matrix(qw.DensityExp(np.pi, plus, 0)), [[0, -1], [-1, 0]])
        True
    """

    def __init__(self, theta: TensorLike, sigma: TensorLike | Matrix, wires: WiresLike) -> None:
        if not isinstance(sigma, Matrix):
            qubits = len(qml.wires.Wires(wires))
            sigma = Matrix(arrays.density_matrix(sigma, qubits, "The sigma of DensityExp"))
        super().__init__(theta, sigma, wires)
