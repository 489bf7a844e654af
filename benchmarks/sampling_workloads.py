"""The workloads of `sampling.py`, as whole QNode calls and as circuits for Qiskit Aer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import pennylane as qml
from reporting import ROOT, borrowed

import pennylane_qwhile as qw
from pennylane_qwhile.devices.device import QSharpDevice
from pennylane_qwhile.engines import qsharp
from pennylane_qwhile.engines.job import Job, Outcomes
from pennylane_qwhile.engines.runtime.parallel import Runner

case_studies = borrowed("demos", "case_studies")

Call = Callable[[], Any]

SEARCH_SIZE, SEARCH_ANGLE = 10, 3.3568


class _Interpreter(Runner):
    def run(self, jobs: Sequence[Job]) -> list[Outcomes]:
        return [qsharp.run_by(qsharp.interpreted.plan(job.program, False), job) for job in jobs]


class InterpreterDevice(QSharpDevice):
    """`qwhile.qsharp` without its optimiser and its compiled route."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed=seed)
        self._runner = _Interpreter("qsharp")


def _training(function: Callable[[Any], Any], start: Any) -> Call:
    """Each call brings new values, as in training, so nothing that depends on them is reused."""
    steps = count()
    return lambda: function(qml.numpy.array(start) + 1e-6 * next(steps))


def _qnode(function: Callable[..., Any], device: Any, shots: int) -> Any:
    return qml.QNode(function, device, shots=shots, diff_method="eul")


def _search(theta: float) -> Any:
    angle, rounds = 2 * np.arcsin(1 / SEARCH_SIZE), qw.Counter(limit=4 * SEARCH_SIZE)
    qml.RY(angle, "q")

    @qw.while_loop(lambda: qml.measure("r") == 0)
    def amplify() -> None:
        for rotation in (-angle, angle):
            qml.Z("q")
            qml.RY(rotation, "q")
        qml.CRY(theta / 2, ["q", "r"])
        rounds.increment()

    amplify()
    return qml.expval(rounds / SEARCH_SIZE)


def search(device: Any, shots: int) -> Call:
    """Amplitude amplification among 100 items, in the same gates as Aer gets."""
    return _training(_qnode(_search, device, shots), SEARCH_ANGLE)


def _papers_search(device: Any, shots: int) -> Callable[[Any], Any]:
    return partial(_qnode(case_studies.amplitude_amplification, device, shots), n=SEARCH_SIZE)


def papers_search(device: Any, shots: int) -> Call:
    """The same with the coupling as the paper writes it, a `DensityExp` on both wires."""
    return _training(_papers_search(device, shots), SEARCH_ANGLE)


def _wide(first_angle: float, n: int) -> Any:
    @qw.while_loop(lambda: qml.measure(n - 1) == 0)
    def scramble() -> None:
        for k in range(n - 1):
            qml.RY(first_angle + 0.1 * k, k)
        for k in range(n - 2):
            qml.CNOT([k, k + 1])
        for k in range(4):
            qml.measure(k)
        qml.RY(0.9, n - 1)

    scramble()
    return qml.expval(qml.Z(5))


def wide(n: int, device: Any, shots: int) -> Call:
    """A loop on n wires in which almost every shot takes its own trajectory."""
    return _training(partial(_qnode(_wide, device, shots), n=n), 0.8)


def search_gradient(device: Any, shots: int) -> Call:
    """The derivative by the coupling angle."""
    return _training(qml.grad(_papers_search(device, shots)), SEARCH_ANGLE)


def walk_gradient(device: Any, shots: int) -> Call:
    """Both derivatives, at a point where a shot takes about 25 rounds."""
    return _training(qml.grad(_qnode(case_studies.quantum_walk, device, shots)), [1.0, 2.0])


def gatewise_walk_gradient(device: Any, shots: int) -> Call:
    """The same from elementary gates and one-qubit measurements: few shots share a trajectory."""
    walk = qw.load(ROOT / "demos" / "quantum_walk.qprog")

    def rounds(theta: Any) -> Any:
        return qml.expval(walk(theta1=theta[0], theta2=theta[1])["rounds"] / 4)

    return _training(qml.grad(_qnode(rounds, device, shots)), [1.0, 2.0])


def recovery_gradient(device: Any, shots: int) -> Call:
    """The three derivatives of the mean squared infidelity over four input states."""
    fidelity = _qnode(case_studies.repeat_until_success, device, shots)
    wanted, unwanted = qml.Rot.compute_matrix(0.0, 1.9, 0.7), qml.Rot.compute_matrix(2.3, 1.1, 0.4)
    loss = partial(case_studies.recovery_loss, fidelity, wanted=wanted, unwanted=unwanted)
    return _training(qml.grad(loss), [-1.0, -0.5, 0.5])


def aer_search() -> Any:
    """The search for Aer. It doesn't count the rounds, which spares Aer a little work."""
    from qiskit import QuantumCircuit

    circuit, angle = QuantumCircuit(2, 1), 2 * np.arcsin(1 / SEARCH_SIZE)
    circuit.ry(angle, 0)
    circuit.measure(1, 0)
    with circuit.while_loop((0, 0)):
        for rotation in (-angle, angle):
            circuit.z(0)
            circuit.ry(rotation, 0)
        circuit.cry(SEARCH_ANGLE / 2, 0, 1)
        circuit.measure(1, 0)
    return circuit


def aer_wide(n: int) -> Any:
    """The wide loop for Aer. Its highest classical bit is the result."""
    from qiskit import QuantumCircuit

    circuit = QuantumCircuit(n, 6)
    circuit.measure(n - 1, 4)
    with circuit.while_loop((4, 0)):
        for k in range(n - 1):
            circuit.ry(0.8 + 0.1 * k, k)
        for k in range(n - 2):
            circuit.cx(k, k + 1)
        circuit.measure(range(4), range(4))
        circuit.ry(0.9, n - 1)
        circuit.measure(n - 1, 4)
    circuit.measure(5, 5)
    return circuit
