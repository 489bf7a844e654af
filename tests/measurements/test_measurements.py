"""Operators and measurement processes give what PennyLane's own simulators give."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import assert_agrees, fair_rounds
from every_engine import check, every_engine, on, samplers
from scipy.stats import unitary_group

import pennylane_qwhile as qw

U = unitary_group.rvs(4, random_state=1)
A = (U + U.conj().T) / 2


def prepare(x=(0.4, 1.3, 2.1)):
    for wire, angle in enumerate(x):
        qml.Rot(angle, 1 + angle, 0.3, wire)
    qml.CNOT([0, 2])
    qml.CRX(x[1], [2, 1])


OBSERVABLES = [
    qml.Y(1),
    0.5 * qml.X(2) @ qml.Y(0) - 0.3 * qml.Z(0) + 0.2 * qml.I(1),
    qml.Hamiltonian([0.3, 0.6], [qml.Hadamard(1), qml.X(1) @ qml.Z(2)]),
    qml.Hermitian(A, [2, 0]) @ qml.X(1),
    qml.Projector([1, 0], [2, 1]),
    qml.Projector(U[0], [1, 0]),
    qml.Projector(np.array([0.6, 0.8j]), 2),
]


@every_engine
def test_several_observables_at_once(engine):
    def circuit(observables):
        prepare()
        processes = [kind(x) for x in observables for kind in (qml.expval, qml.var)]
        rotated = [qml.probs(op=x) for x in (qml.Y(2) @ qml.X(0), qml.Hermitian(A, [1, 2]))]
        return *processes, *rotated, qml.probs([2, 0]), qml.probs()

    dense = [qml.Hermitian(qml.matrix(x, wire_order=range(3)), range(3)) for x in OBSERVABLES]
    expected = qml.QNode(circuit, qml.device("default.qubit"))(dense)
    check(engine, lambda: circuit(OBSERVABLES), expected)


@samplers
def test_samples_and_counts(engine):
    def circuit():
        qml.X(0)
        qml.Hadamard(1)
        return (
            qml.sample(wires=[2, 0]),
            qml.counts(wires=[0, 2], all_outcomes=True),
            qml.sample(2 * qml.X(1)),
            qml.counts(qml.Z(0) @ qml.X(1), all_outcomes=True),
            qml.counts(qml.Hermitian(np.array([[1, 0.1], [0.1, 1]]), 1)),
        )

    def queued():
        qml.X(3)
        m = qml.measure(3)
        return qml.counts([m, qml.measure(2)]), qml.counts(m / 2), qml.sample([m, m])

    bits, table, doubled, product, rounded = on(engine, circuit, shots=7)()
    assert bits.tolist() == [[0, 1]] * 7 and doubled.tolist() == [2.0] * 7
    assert table == {"00": 0, "01": 0, "10": 7, "11": 0}
    assert product == {-1: 7, 1: 0} and rounded == {1.1: 7}
    joint, halves, pairs = on(engine, queued, shots=3)()
    assert joint == {"10": 3} and halves == {0.5: 3} and pairs.tolist() == [[1, 1]] * 3


OPERATIONS = {
    "template": lambda x: qml.StronglyEntanglingLayers(
        qml.math.stack([x[0] * x, x[1] + x, x])[None], range(3)
    ),
    "embedding": lambda x: qml.AngleEmbedding(x, range(3), "Y"),
    "excitation": lambda x: qml.SingleExcitationPlus(x[0] * x[2], [2, 0]),
    "pauli rotation": lambda x: qml.PauliRot(x[1], "XZY", [1, 2, 0]),
    "controlled rot": lambda x: qml.CRot(*x, [1, 0]),
    "controlled phase": lambda x: qml.ctrl(qml.GlobalPhase(x[0]), 1),
    "u3": lambda x: qml.adjoint(qml.ctrl(qml.U3(*x, 0), [2, 1], control_values=[0, 1])),
    "power": lambda x: qml.pow(qml.IsingXY(x[0], [0, 1]), 2),
    "product": lambda x: qml.prod(qml.RX(x[0], 0), qml.RZ(x[1], 0), qml.QubitUnitary(U, [2, 0])),
    "trotter": lambda x: qml.ApproxTimeEvolution(
        qml.Hamiltonian([0.5, 1], [qml.X(0), qml.Z(0) @ qml.Y(1)]), x[2], 2
    ),
    "phase": lambda x: qml.PCPhase(x[0], 3, [0, 1]),
    "fixed": lambda x: (
        qml.QFT(range(3)),
        qml.RY(x[0], 1),
        qml.Toffoli([2, 0, 1]),
        qml.ISWAP([0, 1]),
    ),
    "exponential": lambda x: qml.exp(qml.X(0) @ qml.X(1), 1j * x[0]),
}


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("shots", [None, 200_000])
def test_operators_in_a_loop_against_the_unrolled_circuit(name, shots):
    def looped(x):
        prepare()
        count = qw.Counter()
        qw.while_loop(lambda: count < 2)(lambda: (OPERATIONS[name](x), count.increment()))()
        return qml.expval(qml.Hermitian(A, [0, 1]))

    def unrolled(x):
        prepare()
        for _ in range(2):
            OPERATIONS[name](x)
        return qml.expval(qml.Hermitian(A, [0, 1]))

    x, reference = np.array([0.3, -0.8, 1.4]), qml.QNode(unrolled, qml.device("default.qubit"))
    derivatives = [(reference(x + h) - reference(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    circuit = on("qwhile.qubit", looped, shots=shots)
    assert circuit(x) == pytest.approx(reference(x), abs=0.01 if shots else 1e-10)
    assert_agrees(qw.estimate_gradient(circuit)(x), derivatives)


CHANNELS = [
    lambda: qml.AmplitudeDamping(0.3, 0),
    lambda: qml.GeneralizedAmplitudeDamping(0.3, 0.2, 1),
    lambda: qml.PhaseDamping(0.4, 2),
    lambda: qml.BitFlip(0.1, 0),
    lambda: qml.ResetError(0.1, 0.2, 1),
    lambda: qml.PauliError("XY", 0.2, [2, 0]),
    lambda: qml.ThermalRelaxationError(0.1, 1.2, 1.3, 0.1, 2),
    lambda: qml.QubitChannel([np.sqrt(0.3) * U, np.sqrt(0.7) * np.eye(4)], [1, 0]),
]


def noisy(x):
    prepare(x)
    for channel in CHANNELS:
        channel()


@every_engine
def test_noise_channels(engine):
    def circuit(x):
        noisy(x)
        return qml.expval(qml.Hermitian(A, [2, 1]))

    x, reference = (
        qml.numpy.array([0.4, 1.3, 2.1]),
        qml.QNode(circuit, qml.device("default.mixed", 3)),
    )
    check(engine, lambda: circuit(x), reference(x))
    assert_agrees(qw.estimate_gradient(on(engine, circuit))(x), qml.grad(reference)(x))


def test_results_of_the_state_and_their_gradients():
    def circuit(x):
        noisy(x)
        return qml.purity([2, 0]), qml.vn_entropy([1], log_base=2), qml.mutual_info([0], [2, 1])

    def matrix(x):
        noisy(x)
        return qml.density_matrix([2, 0])

    x, mixed = np.array([0.4, 1.3, 2.1]), qml.device("default.mixed", 3)
    np.testing.assert_allclose(on("exact", matrix)(x), qml.QNode(matrix, mixed)(x), atol=1e-9)
    ours, reference = on("exact", circuit), qml.QNode(circuit, mixed)
    np.testing.assert_allclose(ours(x), reference(x), atol=1e-9)
    derivatives = [np.subtract(reference(x + h), reference(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    jacobian = qml.jacobian(lambda x: qml.math.stack(ours(x)))(qml.numpy.array(x))
    np.testing.assert_allclose(jacobian, np.transpose(derivatives), atol=1e-7)


@pytest.mark.parametrize("wires", [None, [2, "idle", 0, 1]])
def test_the_state_of_a_unitary_circuit_has_its_phase(wires):
    def circuit():
        qml.StatePrep(U[1], [1, 2])
        prepare()
        qml.GlobalPhase(0.3)
        return qml.state()

    expected = qml.QNode(circuit, qml.device("default.qubit", wires))()
    np.testing.assert_allclose(on("exact", circuit, device={"wires": wires})(), expected, atol=1e-9)


def test_the_state_after_a_loop_if_it_is_pure():
    def circuit(gate):
        qml.Hadamard(0)
        fair_rounds(lambda: gate(0.7, 0))
        return qml.state()

    np.testing.assert_allclose(
        on("exact", circuit)(qml.RX), np.array([1, 0, 1, 0]) / np.sqrt(2), atol=1e-9
    )
    with pytest.raises(ValueError, match="mixed.*qml.density_matrix"):
        on("exact", circuit)(qml.RZ)


@pytest.mark.parametrize("shots", [None, 100_000])
def test_trainable_coefficients_of_an_observable(shots):
    def circuit(t, c):
        fair_rounds(lambda: qml.RX(t, 0))
        return qml.expval(qml.Hamiltonian(c, [qml.Z(0), qml.I(0)]))

    dt, dc = qml.grad(on("qwhile.qubit", circuit, shots=shots))(
        qml.numpy.array(0.9), qml.numpy.array([2.0, 3.0])
    )
    np.testing.assert_allclose(
        [dt, *dc], [-0.7439020228, 0.5483815633, 1], atol=0.04 if shots else 1e-9
    )
