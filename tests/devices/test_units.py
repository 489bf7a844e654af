"""No result and no refusal depends on the unit of a time, an energy or a cost."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import toss
from pennylane.operation import Channel

import pennylane_qwhile as qw

every_unit = pytest.mark.parametrize("unit", [1e-24, 1.0, 1e18])
ROUTES = {
    "density matrix": {},
    "state vectors": {"idle": 13},
    "adjoint": {"shots": 20_000, "diff_method": "adjoint"},
    "eul-adaptive": {"shots": 20_000, "diff_method": "eul-adaptive"},
}
EXACT = list(ROUTES)[:2]


def qnode(circuit, idle=0, **options):
    def padded(x):
        for wire in range(2, idle + 2):
            qml.Hadamard(wire)
        return circuit(x)

    return qml.QNode(padded, qml.device("qwhile.qubit", seed=2), **options)


def check(node, x, value, derivative, unit_of_x=1.0, unit_of_result=1.0):
    """The three numbers are in these units."""
    argument = qml.numpy.array(x * unit_of_x)
    tolerance = 4.5 / np.sqrt(node.shots.total_shots) if node.shots else 1e-9
    assert node(argument) / unit_of_result == pytest.approx(value, abs=tolerance)
    if node.shots:
        found, scale = qw.estimate_gradient(node)(argument), unit_of_x / unit_of_result
        gradient, error = found.gradient * scale, found.standard_error * scale
        assert np.all(abs(gradient - derivative) <= 4.5 * error + 1e-9) and np.all(error < 0.04)
    else:
        found = qml.grad(node)(argument) * unit_of_x / unit_of_result
        np.testing.assert_allclose(found, derivative, rtol=1e-8, atol=1e-12)


def test_a_second_in_nanoseconds():
    def circuit(x):
        qml.Hadamard(0)
        qml.ThermalRelaxationError(0, 1e10, qml.math.exp(x), 1e5, 0)
        return qml.expval(qml.X(0))

    check(qnode(circuit), np.log(1e9), np.exp(-1e-4), 1e-4 * np.exp(-1e-4))


@every_unit
@pytest.mark.parametrize("route", ["density matrix", "eul-adaptive"])
@pytest.mark.parametrize("t2, time", [(0.8, 0.5), (1.5, 0.5), (1.5, 0.0)])
def test_relaxation_times(unit, route, t2, time):
    def circuit(x):
        qml.Hadamard(0)
        qml.ThermalRelaxationError(0, *x, 0)
        return qml.expval(0.5 * qml.X(0) + 0.5 * qml.Z(0))

    x, z = np.exp(-time / t2), np.exp(-time)
    derivatives = np.array([-time * z, time / t2**2 * x, z - x / t2]) / 2
    node = qnode(circuit, **ROUTES[route])
    check(node, np.array([1, t2, time]), (x + 1 - z) / 2, derivatives, unit_of_x=unit)


class Decay(Channel):
    """A user's own amplitude damping, whose strength is a rate times a time."""

    num_wires = 1

    @staticmethod
    def compute_kraus_matrices(rate, time):
        gamma = rate * time
        if not 0 <= gamma <= 1:
            raise ValueError("Out of range.")
        stay = np.diag([1.0, 0]) + qml.math.sqrt(1 - gamma) * np.diag([0, 1.0])
        return [stay, qml.math.sqrt(gamma) * np.array([[0, 1.0], [0, 0]])]


@pytest.mark.parametrize("unit", [2.0**-80, 1.0, 2.0**60])
def test_a_user_s_channel(unit):
    def circuit(time):
        qml.Hadamard(0)
        Decay(1 / unit, time, wires=0)
        return qml.expval(qml.X(0) + qml.Z(0))

    for x in (0.0, 0.36, 0.9999):
        check(qnode(circuit), x, (1 - x) ** 0.5 + x, 1 - 0.5 / (1 - x) ** 0.5, unit_of_x=unit)
    with pytest.raises(ValueError, match="no finite derivative"):
        qml.grad(qnode(circuit))(qml.numpy.array(unit))


@every_unit
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("computed", [False, True])
def test_an_energy_and_a_time(unit, route, computed):
    matrix = np.array([[0.6, 0.8], [0.8, -0.6]])

    def circuit(time):
        qml.evolve(qml.Hermitian(matrix / unit, 0), qw.Variable(time) if computed else time)
        qml.S(0)
        return qml.expval(qml.Z(0))

    value, derivative = 0.36 + 0.64 * np.cos(1.4), -1.28 * np.sin(1.4)
    check(qnode(circuit, **ROUTES[route]), 0.7, value, derivative, unit_of_x=unit)


@every_unit
@pytest.mark.parametrize("route", ROUTES)
def test_an_observable(unit, route):
    def circuit(t):
        qml.RY(t, 0)
        return qml.expval(qml.Hermitian(np.array([[0.6, 0.8], [0.8, -0.6]]) * unit, 0))

    value, derivative = 0.6 * np.cos(2) + 0.8 * np.sin(2), 0.8 * np.cos(2) - 0.6 * np.sin(2)
    check(qnode(circuit, **ROUTES[route]), 2.0, value, derivative, unit_of_result=unit)


@every_unit
def test_a_generator_that_is_not_hermitian_is_refused(unit):
    def circuit(t):
        qml.evolve(unit * (qml.X(0) + 1j * qml.Y(0)), t)
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match="must be Hermitian"):
        qnode(circuit)(1 / unit)


@every_unit
@pytest.mark.parametrize("route", EXACT)
def test_a_mean_with_a_long_tail(unit, route):
    """The mean of r^n is p r / (1 - q r), as long as q r < 1."""

    def circuit(rate):
        return lambda t: qml.expval(unit * rate ** qw.repeat_until(toss)(t))

    rate = 1.8 if route == "density matrix" else 1.1
    value, derivative = rate / (2 - rate), 2 * rate * (1 - rate) / (2 - rate) ** 2
    check(qnode(circuit(rate), **ROUTES[route]), np.pi / 2, value, derivative, unit_of_result=unit)
    with pytest.raises(ValueError, match="does not settle|infinite"):
        qnode(circuit(2.01), **ROUTES[route])(np.pi / 2)


@every_unit
def test_a_gradient_with_a_long_tail(unit):
    """The angle grows by 1.8 in each round, and half of the runs go on."""

    def circuit(x):
        n = qw.repeat_until(toss)(np.pi / 2)
        qml.RY(1.8**n * x[0] / unit, 0)
        qml.RY(x[1], 1)
        return qml.expval(qml.X(0) + 1e3 * qml.X(1))

    gradient = qml.grad(qnode(circuit))(qml.numpy.zeros(2))
    np.testing.assert_allclose(gradient * [unit, 1], [9, 1e3], rtol=1e-8)


@every_unit
def test_state_vectors_never_guess_such_a_gradient(unit):
    def circuit(growth):
        def rotated(x):
            qml.RY(growth ** qw.repeat_until(toss)(np.pi / 2) * x / unit, 0)
            return qml.expval(qml.X(0))

        return qnode(rotated, idle=13)

    check(circuit(1.1), 0.0, 0, 1.1 / 0.9, unit_of_x=unit)
    with pytest.raises(ValueError, match="its gradient has so long a tail"):
        qml.grad(circuit(1.8))(qml.numpy.array(0.0))
