"""The paper's statements that hold no other statements, as PennyLane operators."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.operation import Operation, Operator

from ..language import Matrix, Var
from . import arrays

ONLY_HERE = "needs one of the devices 'qwhile.qubit', 'qwhile.qsharp' and 'qwhile.qir'"


def repeated_gate(culprit: str) -> ValueError:
    """The error for a shift or Hadamard-test gradient of a gate that can run many times."""
    return ValueError(
        f"{culprit} has a trainable parameter and can run many times, where parameter-shift and "
        "Hadamard-test gradients are wrong. Use diff_method='eul' or 'best'."
    )


def not_unitary(what: str, part: str) -> DeviceError:
    """The error for the adjoint, a power or the controlled form of what has none."""
    return DeviceError(
        f"{what} is not supported: {part} is not unitary, so it has no adjoint, power or "
        "controlled form. Apply those to the gates inside it, or measure the control and use "
        "qw.switch."
    )


class _Concrete(type(Operator)):  # type: ignore[misc]
    """Tests of a class that has no virtual subclasses, which take a fraction of the time."""

    __instancecheck__ = type.__instancecheck__


class Construct(Operator, metaclass=_Concrete):
    """An operator that only this plugin's devices run. `spec` is a frozen description of it."""

    num_params = 0

    def __init__(self, wires: Any, spec: Any) -> None:
        self._hyperparameters = {"spec": spec}
        super().__init__(wires=wires)

    @property
    def spec(self) -> Any:
        return self.hyperparameters["spec"]

    @property
    def has_decomposition(self) -> bool:
        return False

    def __repr__(self) -> str:
        # Other devices quote this when they refuse the operator.
        return f"{self.name}(wires={self.wires.tolist()}; {ONLY_HERE})"


@dataclass(frozen=True)
class MeasurementSpec:
    """Without `operators`, a measurement of one wire in the computational basis."""

    var: Var
    operators: tuple[Matrix, ...] | None = None
    reset: bool = False
    postselect: int | None = None


class Measurement(Construct):
    """A mid-circuit measurement."""

    def label(self, *_: Any, **__: Any) -> str:
        return "┤M├"


class ResetWires(Construct):
    """Reset to zero, or to the state in `spec`: a `Matrix` of one row, or a density matrix."""

    def label(self, *_: Any, **__: Any) -> str:
        return "│0⟩" if self.spec is None else "│ρ⟩"


@dataclass(frozen=True, eq=False)
class ComputedSpec:
    """A gate with arbitrary angles, and the `Reading` that takes the place of each."""

    gate: Operator
    readings: tuple[Any, ...]


class Computed(Construct):
    """A gate whose angles are computed as the shot runs."""

    @property
    def gate(self) -> Operator:
        """The gate on this operator's wires."""
        gate = self.spec.gate
        return gate.map_wires(dict(zip(gate.wires, self.wires, strict=True)))

    def label(self, *_: Any, **__: Any) -> str:
        return self.spec.gate.label()


class Numbers(Construct):
    """Shows the frameworks the tensors inside measurement values. `spec`: their keys and lines."""

    grad_method = "A"  # so that PennyLane's rules ask for the recipe

    def __init__(self, *numbers: Any, spec: tuple[tuple[int, str], ...]) -> None:
        self._hyperparameters = {"spec": spec}
        Operator.__init__(self, *numbers, wires=[])

    @classmethod
    def of(cls, numbers: Mapping[int, tuple[Any, str]]) -> Numbers:
        """From pairs of a tensor and its line."""
        spec = tuple((key, where) for key, (_, where) in numbers.items())
        return cls(*(x for x, _ in numbers.values()), spec=spec)

    def items(self) -> list[tuple[int, tuple[Any, str]]]:
        """Those pairs, by key."""
        return [(key, (x, where)) for (key, where), x in zip(self.spec, self.data, strict=True)]

    @property
    def num_params(self) -> int:  # type: ignore[override]
        return len(self.spec)

    @property
    def grad_recipe(self) -> Any:
        raise ValueError(
            f"No shift rule holds for the number in the measurement value at {self.spec[0][1]}. "
            "Use diff_method='eul' or 'best'."
        )

    def _flatten(self) -> tuple[Any, Any]:
        return self.data, self.spec

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> Numbers:
        return cls(*data, spec=metadata)

    def label(self, *_: Any, **__: Any) -> str:
        return ""


class Evolve(Operation):
    """The gate exp(-i theta H) for a constant Hermitian matrix H."""

    num_params = 1
    ndim_params = (0,)
    grad_method = "A"

    def __init__(self, theta: Any, hamiltonian: Matrix, wires: Any) -> None:
        self._hyperparameters = {"hamiltonian": hamiltonian}
        super().__init__(theta, wires=wires)

    @staticmethod
    def compute_matrix(theta: Any, hamiltonian: Matrix) -> Any:
        eigenvalues, eigenvectors = hamiltonian.spectrum
        theta = qml.math.cast_like(qml.math.expand_dims(theta, -1), 1j)
        phases = qml.math.exp(-1j * theta * qml.math.convert_like(eigenvalues + 0j, theta))
        left = qml.math.convert_like(eigenvectors, theta) * qml.math.expand_dims(phases, -2)
        return left @ qml.math.convert_like(eigenvectors.conj().T.copy(), theta)

    def generator(self) -> Operator:
        return qml.Hermitian(-self.hyperparameters["hamiltonian"].array, self.wires)

    def adjoint(self) -> Evolve:
        return type(self)(-self.data[0], self.hyperparameters["hamiltonian"], self.wires)

    def _flatten(self) -> tuple[Any, Any]:
        return self.data, (self.hyperparameters["hamiltonian"], self.wires)

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> Evolve:
        return cls(*data, *metadata)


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

    def __init__(self, theta: Any, sigma: Any, wires: Any) -> None:
        if not isinstance(sigma, Matrix):
            qubits = len(qml.wires.Wires(wires))
            sigma = Matrix(arrays.density_matrix(sigma, qubits, "The sigma of DensityExp"))
        super().__init__(theta, sigma, wires)


@qml.ops.functions.bind_new_parameters.register(Numbers)
@qml.ops.functions.bind_new_parameters.register(Evolve)
def _bind(op: Evolve | Numbers, params: Any) -> Operator:
    return op._unflatten(params, op._flatten()[1])
