"""Inputs that few programs have, each with its right value or its refusal."""

import pickle

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
from catalogue import assert_agrees, attempts, chance, fair_rounds, toss
from every_engine import check, every_engine, on
from file_helpers import random_unitary
from pennylane import numpy as pnp
from pennylane.measurements import SampleMeasurement, StateMeasurement

import pennylane_qwhile as qw

all_devices = pytest.mark.parametrize("device", ["qwhile.qubit", "qwhile.qsharp", "qwhile.qir"])


def fair():
    return qw.Variable(toss(np.pi / 2))


@all_devices
def test_a_guard_that_compares_reals(device):
    def circuit():
        k = qw.Counter(limit=9)
        return qml.expval(qw.while_loop(lambda: np.sqrt(k) < 1.9)(k.increment)())

    assert on(device, circuit, shots=3)() == 4


@all_devices
def test_integer_functions_in_a_guard(device):
    def circuit():
        k, x = qw.Counter(), qw.Variable(0)

        @qw.while_loop(lambda: abs(k - 3) + np.floor(x) != 4)
        def step():
            k.increment()
            x.set(qw.lookup(np.array([0, 1, 0, 4]), k % 4))

        return qml.expval(step())

    assert on(device, circuit, shots=3)() == 3


@all_devices
def test_a_unitary_in_single_precision(device):
    matrix = random_unitary(4, 1)

    def circuit():
        qml.QubitUnitary(matrix.astype(np.complex64), [0, 1])
        return qml.probs([0, 1])

    found = on(device, circuit, shots=4000)()
    np.testing.assert_allclose(found, abs(matrix[:, 0]) ** 2, atol=4.5 * 0.5 / np.sqrt(4000))


@every_engine
def test_a_sum_that_is_hermitian_though_its_terms_are_not(engine):
    def circuit():
        qml.RY(1.0, 0)
        fair_rounds(lambda: None)
        return qml.expval(qml.S(0) + qml.adjoint(qml.S(0)))

    check(engine, circuit, 1 + np.cos(1))


@every_engine
def test_a_sparse_matrix_as_a_measurement(engine):
    def circuit():
        qml.RY(1.0, 0)
        operators = [scipy.sparse.csr_matrix(np.diag(x)) for x in np.eye(2)]
        return qml.expval(qw.measure(operators, 0))

    check(engine, circuit, chance(1.0), spread=0.5)


@every_engine
@pytest.mark.parametrize(
    "gate, mean",
    [
        (lambda m: qml.exp(qml.X(0), -(1j * m)), (1 + np.cos(2)) / 2),
        (lambda m: qml.ctrl(qml.exp(qml.X(0), 1j * m), "on"), (1 + np.cos(2)) / 2),
        (lambda m: qml.ctrl(qml.evolve(qml.X(0), 0.5), "on"), np.cos(1)),
        (lambda m: qml.ctrl(qml.exp(qml.X(0), 0.5j), "on", [0]), 1),
    ],
)
def test_an_exponential_under_a_sign_or_a_control(engine, gate, mean):
    def circuit():
        qml.X("on")
        gate(fair())
        return qml.expval(qml.Z(0))

    check(engine, circuit, mean)


def test_an_operator_as_the_argument_of_a_body_acts_only_where_it_is_used():
    def circuit():
        k = qw.Counter()

        @qw.while_loop(lambda: k < 2)
        def body(hamiltonian):
            qml.evolve(hamiltonian, 0.25)
            k.increment()

        body(qml.X(0))
        return qml.expval(qml.Z(0))

    check("exact", circuit, np.cos(1), spread=0)


def test_a_batch_under_a_control_and_an_adjoint():
    def circuit(x):
        qml.X(1)
        fair_rounds(lambda: None)
        qml.ctrl(qml.adjoint(qml.Rot(0.0, x, 0.0, 0)), 1)
        return qml.expval(qml.X(0))

    np.testing.assert_allclose(on("exact", circuit)(np.array([0.3, 1.0])), -np.sin([0.3, 1.0]))


def test_a_batch_of_computed_strengths():
    def circuit(x):
        qml.BitFlip(fair() * x[..., 0], 0)
        return qml.expval(qml.Z(0))

    np.testing.assert_allclose(on("exact", circuit)(np.array([[0.2], [0.5]])), [0.8, 0.5])


def test_samples_of_a_batch_with_a_postselection_make_no_array():
    def circuit(x):
        qml.RY(x, 0)
        qml.measure(0, postselect=1)
        return qml.sample(wires=0)

    with pytest.raises(ValueError, match="different numbers of shots.*qml.counts"):
        on("qwhile.qubit", circuit, shots=100)(np.array([1.0, 3.0]))


class ShareOfOnes(SampleMeasurement):
    def process_samples(self, samples, wire_order, shot_range=None, bin_size=None):
        return samples[:, wire_order.index("b")].mean()

    def process_counts(self, counts, wire_order):
        raise NotImplementedError


class LastAmplitude(StateMeasurement):
    def process_state(self, state, wire_order):
        return state.ravel()[-1]


def test_a_measurement_process_of_the_users_own():
    def circuit(process):
        qml.Hadamard("a")
        qml.X("b")
        return process(wires=qml.wires.Wires(["b", "a"]))

    assert on("qwhile.qubit", circuit, shots=50)(ShareOfOnes) == 1
    assert on("exact", circuit)(LastAmplitude) == pytest.approx(0.5**0.5)


def test_a_state_has_no_gradient():
    def circuit(t):
        fair_rounds(lambda: qml.RY(t, 0))
        return qml.density_matrix(0)

    with pytest.raises(qw.UnsupportedError, match="no derivative here"):
        qml.grad(lambda t: pnp.real(on("exact", circuit)(t)[0, 0]))(pnp.array(1.0))


def test_an_array_of_values_survives_pickling():
    def circuit():
        array = pickle.loads(pickle.dumps(qw.Variable(np.ones(2)) * 3))
        assert array.shape == (2,)
        return qml.expval(np.array_equal(array, np.ones(3)) + qw.Variable(1))

    assert on("exact", circuit)() == 1


def dense_evolution(wires):
    basis = random_unitary(2**wires, 2)
    matrix = (basis * np.linspace(-1, 1, 2**wires) ** 3) @ basis.conj().T

    def circuit(t):
        fair_rounds(lambda: qml.evolve(qml.Hermitian(matrix, range(wires)), t))
        return qml.expval(qml.Projector([0] * wires, range(wires)))

    return circuit


@pytest.mark.parametrize("rule", ["hadamard", "shift"])
def test_a_generator_with_too_many_terms_for_a_rule(rule):
    node = on("qwhile.qubit", dense_evolution(7), diff_method="eul", gradient_kwargs={"rule": rule})
    with pytest.raises(qw.TooLargeError, match=f"too large for rule='{rule}'.*rule='auto'"):
        qw.grad(node)(1.0)


def test_a_number_that_reaches_an_angle_through_a_chain_of_variables():
    def circuit(t):
        first, second = qw.Variable(1.0), qw.Variable(0.0)

        @qw.repeat_until
        def attempt():
            first.set(first * 2)
            second.set(second + first)
            qml.RX(second * t, 0)
            return toss(2.0)

        attempt()
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match="exponential"):
        qw.grad(on("qwhile.qubit", circuit))(0.1)


def test_many_channels_of_which_some_operators_vanish():
    def circuit(p):
        for wire in range(3):
            for _ in range(6):
                qml.ResetError(p, 0.0, wire)
            qml.X(wire)
            qml.ResetError(p, 0.0, wire)
        return qml.expval(qml.Z(0) + qml.Z(1) + qml.Z(2))

    assert_agrees(qw.estimate_gradient(on("qwhile.qubit", circuit))(0.1), 6)


def test_the_transform_of_a_tape_without_a_trainable_number():
    tape = qml.tape.QuantumScript([qml.RX(0.3, 0)], [qml.expval(qml.Z(0))], 10, [])
    with pytest.warns(UserWarning, match="no trainable parameters"):
        tapes, process = qw.eul(tape)
    assert not tapes and np.size(process(())) == 0


def test_a_shift_rule_takes_no_options_beside_a_measurement():
    def circuit(t):
        return qml.expval(toss(t))

    options = {"diff_method": "parameter-shift", "gradient_kwargs": {"shifts": [(0.3,)]}}
    with pytest.raises(qw.UnsupportedError, match="takes no option 'shifts'"):
        qml.grad(on("qwhile.qubit", circuit, **options))(pnp.array(1.0))


def test_forward_mode_needs_the_jacobian():
    jax = pytest.importorskip("jax")
    with pytest.raises((qw.UnsupportedError, TypeError), match="[Ff]orward-mode"):
        jax.jacfwd(on("exact", attempts, device_vjp=True))(1.0)


def test_the_gradient_by_a_list_and_not_by_a_constant_tensor():
    def circuit(angles, offset):
        return attempts(angles[0] + 2 * angles[1] + offset)

    slope = -np.cos(1.0) / np.sin(1.0) ** 3
    found = qw.grad(on("exact", circuit))([1.0, 0.25], pnp.array(0.5, requires_grad=False))
    np.testing.assert_allclose(found, [slope, 2 * slope])


@pytest.mark.parametrize("method", ["statevector", "sparse"])
def test_refusals_on_state_vectors(method):
    def impossible():
        qml.measure(0, postselect=1)
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match="No run passes the postselection"):
        on("exact", impossible, device={"method": method})()
