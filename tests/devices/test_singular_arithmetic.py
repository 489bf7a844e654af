"""Finite values and derivatives that lie next to a division by zero, a root of 0 or an overflow."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import assert_agrees, toss
from scipy.special import expit

import pennylane_qwhile as qw

T = 0.7
# A function of a fair toss m and a trainable t, and by hand its values at m = 0 and m = 1.
FUNCTIONS = {
    "quotient": (lambda m, t: m / t, lambda t: (0, 1 / t)),
    "logarithm": (lambda m, t: np.log(m + t), lambda t: (np.log(t), np.log(1 + t))),
    "root": (lambda m, t: np.sqrt(m * t), lambda t: (0, np.sqrt(t))),
    "power": (lambda m, t: (m * t) ** 0.3, lambda t: (0, t**0.3)),
    "root of a choice": (lambda m, t: np.sqrt(np.where(m, t, 0.0)), lambda t: (0, np.sqrt(t))),
    "root of a maximum": (
        lambda m, t: np.sqrt(np.maximum((2 * m - 1) * t, 0)),
        lambda t: (0, np.sqrt(t)),
    ),
    "root of a power": (lambda m, t: np.sqrt((m * t) ** 3), lambda t: (0, t**1.5)),
    "root of an exponent": (
        lambda m, t: np.sqrt(2 ** (m * t) - 1),
        lambda t: (0, np.sqrt(2**t - 1)),
    ),
    "overflow of a power": (
        lambda m, t: 1 / (1 + (3 * t) ** (2000 - 1999 * m)),
        lambda t: (0, 1 / (1 + 3 * t)),
    ),
    "arccosine": (lambda m, t: np.arccos(1 - m * t), lambda t: (0, np.arccos(1 - t))),
    "arrhenius": (lambda m, t: np.exp(-t / m), lambda t: (0, np.exp(-t))),
    "arctangent": (lambda m, t: np.arctan(t / m), lambda t: (np.pi / 2, np.arctan(t))),
    "exponent": (lambda m, t: np.exp(np.log(2 * m) * t), lambda t: (0, 2**t)),
    "negative base": (lambda m, t: (3 * m - 1) ** (m * t), lambda t: (1, 2**t)),
    "underflow": (
        lambda m, t: np.sqrt(np.exp((1999 * m - 2000) * t)),
        lambda t: (0, np.exp(-t / 2)),
    ),
    "tanh": (lambda m, t: np.tanh(t / m), lambda t: (1, np.tanh(t))),
    "sigmoid": (lambda m, t: 1 / (1 + np.exp((2000 - 1999 * m) * t)), lambda t: (0, expit(-t))),
    "pole": (lambda m, t: 1 / (1 + (2 * m) ** -t), lambda t: (0, 1 / (1 + 2**-t))),
}
ROUTES = {
    "density matrix": {},
    "state vectors": {"idle": 13},
    "adjoint": {"shots": 40_000, "diff_method": "adjoint"},
    "eul": {"shots": 400_000, "diff_method": "eul"},
    "eul-adaptive": {"shots": 40_000, "diff_method": "eul-adaptive"},
}


def qnode(circuit, idle=0, device="qwhile.qubit", **options):
    def padded(t):
        for wire in range(1, idle + 1):
            qml.Hadamard(wire)
        return circuit(t)

    return qml.QNode(padded, qml.device(device, seed=5), **options)


def use(function, place):
    """A circuit that uses the function, and what it then makes of one of the function's values."""

    def circuit(t):
        x = function(qw.Variable(toss(np.pi / 2)), t)
        if place == "result":
            return qml.expval(x)
        qml.RY(qw.Variable(x) if place == "variable" else x, 0)
        return qml.expval(qml.Z(0))

    return circuit, (lambda x: x) if place == "result" else np.cos


def check(name, place, **options):
    function, cases = FUNCTIONS[name]
    circuit, outcome = use(function, place)
    node, h = qnode(circuit, **options), 1e-5
    low, value, high = (np.mean(outcome(np.array(cases(t)))) for t in (T - h, T, T + h))
    if node.shots:
        assert_agrees(qw.estimate_gradient(node)(T), (high - low) / (2 * h))
    else:
        t = qml.numpy.array(T)
        assert node(t) == pytest.approx(value, abs=1e-12)
        assert qml.grad(node)(t) == pytest.approx((high - low) / (2 * h), abs=1e-8)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("place", ["angle", "variable", "result"])
def test_the_value_and_its_derivative(name, place):
    for options in ROUTES.values():
        check(name, place, **options)


@pytest.mark.parametrize("name, place", [("root", "angle"), ("sigmoid", "variable")])
def test_the_derivative_on_qsharp(name, place):
    check(name, place, device="qwhile.qsharp", shots=4000)


@pytest.mark.parametrize("route", ROUTES)
def test_an_angle_is_refused_at_its_pole_and_nowhere_else(route):
    node = qnode(use(lambda m, t: (m + 1) / (m * t - T), "angle")[0], **ROUTES[route])
    assert np.isfinite(node(qml.numpy.array(0.5)))
    with pytest.raises(ValueError, match="angle of `RY` is infinite or NaN"):
        node(qml.numpy.array(T))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("place", ["angle", "variable", "result"])
@pytest.mark.parametrize(
    "function", [lambda m, t: np.sqrt(m * t), lambda m, t: np.cbrt((m * t) ** 3)]
)
def test_a_root_that_the_parameter_moves_through_zero_is_refused(route, place, function):
    node = qnode(use(function, place)[0], **ROUTES[route])
    with pytest.raises(ValueError, match="no finite derivative|infinite or NaN|set to (inf|nan)"):
        qml.grad(node)(qml.numpy.array(0.0))


@pytest.mark.parametrize("route", ["density matrix", "state vectors"])
@pytest.mark.parametrize("place", ["angle", "result"])
@pytest.mark.parametrize(
    "function", [lambda m, t: t / (1 - m), lambda m, t: (t * t - m * T * T) ** 0.5]
)
def test_an_outcome_that_only_rounding_allows_may_be_singular(route, place, function):
    def circuit(t):
        for angle in (1.9, 0.8, -2.7):
            qml.RY(angle, "coin")
            qml.Hadamard("other")
            qml.measure("other")
        x = function(qw.Variable(qml.measure("coin")), t)
        qml.RY(x if place == "angle" else 0.0, 0)
        return qml.expval(qml.Z(0) if place == "angle" else x)

    node, t = qnode(circuit, **ROUTES[route]), qml.numpy.array(T)
    expected = (np.cos(T), -np.sin(T)) if place == "angle" else (T, 1)
    assert (node(t), qml.grad(node)(t)) == pytest.approx(expected)
