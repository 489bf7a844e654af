"""A loop in plain Python on every device, by every method, under every framework, and exported."""

import numpy as np
import pennylane as qml
import pytest
from plain_python import by_python, decaying

import pennylane_qwhile as qw

VALUE = by_python(decaying, 2.0)
SLOPE = (by_python(decaying, 2.0001) - by_python(decaying, 1.9999)) / 0.0002
SHOTS = {"qwhile.qubit": 400_000, "qwhile.qsharp": 8000, "qwhile.qir": 8000}


def on(device, **options):
    return qml.QNode(qw.autograph(decaying), qml.device(device, seed=1), **options)


@pytest.mark.parametrize("device", SHOTS)
@pytest.mark.parametrize("method", ["eul", "eul-adaptive", "smoothed"])
def test_from_shots(device, method):
    options = {"eul": {"baseline": 2, "rule": "shift", "s": 1}, "smoothed": {"width": 0.25}}
    node = on(device, shots=SHOTS[device], diff_method=method, gradient_kwargs=options.get(method))
    assert node(2.0) == pytest.approx(VALUE, abs=4.5 / np.sqrt(SHOTS[device]))
    found = qw.estimate_gradient(node)(2.0)
    bias = 0.05 * (method == "smoothed")
    assert abs(found.gradient - SLOPE) < 4 * found.standard_error + bias < abs(SLOPE)


@pytest.mark.parametrize("shots", [None, 10**7])
@pytest.mark.parametrize("interface", ["autograd", "jax", "jit", "torch"])
def test_adjoint_under_each_framework(interface, shots):
    node = on("qwhile.qubit", shots=shots, diff_method="adjoint")
    if interface == "torch":
        theta = pytest.importorskip("torch").tensor(2.0, requires_grad=True)
        node(theta).backward()
        found = theta.grad
    elif interface == "autograd":
        found = qml.grad(node)(qml.numpy.array(2.0))
    else:
        jax = pytest.importorskip("jax")
        found = (jax.jit(jax.grad(node)) if interface == "jit" else jax.grad(node))(2.0)
    assert float(found) == pytest.approx(SLOPE, abs=1e-3)


def test_an_optimizer_trains_a_decorated_qnode():
    plain = qml.QNode(decaying, qml.device("qwhile.qubit"))
    node, theta = qw.autograph(plain), qml.numpy.array(2.0)
    for _ in range(40):
        theta = qml.GradientDescentOptimizer(0.8).step(node, theta)
    assert theta == pytest.approx(np.pi, abs=1e-3) and plain.func is decaying


def test_a_batch_noise_and_the_exports():
    node = on("qwhile.qubit")
    np.testing.assert_allclose(node(np.array([2.0, np.pi])), [VALUE, 1])
    flips = qml.NoiseModel({qml.noise.op_eq(qml.RY): qml.noise.partial_wires(qml.BitFlip, 0.5)})
    assert qml.add_noise(node, flips)(2.0) == pytest.approx(2)
    assert "while" in qml.draw(node)(2.0) and "while" in qw.to_qsharp(node)(2.0)
    text = qw.to_qasm(node)(2.0)
    back = qml.QNode(lambda: qml.expval(*qw.loads(text, "qasm")().values()), node.device)
    assert back() == pytest.approx(VALUE)


def turning(rate, theta):
    while qml.measure(0) == 0:
        qml.RY(theta, 0)
        theta = rate * theta + 1
    return qml.expval(theta)


def test_qir_takes_an_angle_only_if_it_settles():
    node = qml.QNode(qw.autograph(turning), qml.device("qwhile.qir", seed=1), shots=4000)
    found = qw.estimate_gradient(node)(0.5, qml.numpy.array(1.0))
    slope = (by_python(turning, 0.5, 1.0001) - by_python(turning, 0.5, 0.9999)) / 0.0002
    assert abs(found.gradient - slope) < 4 * found.standard_error < 0.1
    with pytest.raises(qw.UnsupportedError, match=r"everywhere.py:\d+ needs real arithmetic"):
        node(0.999, 1.0)
