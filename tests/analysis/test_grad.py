"""`qw.grad` gives a QNode's gradient without its value."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import fair_rounds, qnode
from every_engine import on

import pennylane_qwhile as qw


def circuit(a, turns, b):
    fair_rounds(lambda: qml.RX(a[0, 1] * turns, 0))
    qml.RX(qml.math.sin(b) * a[0, 0], 0)
    return qml.expval(qml.Z(0))


A, B = qml.numpy.array([[0.4, 0.2]]), qml.numpy.array(0.7)


@pytest.mark.parametrize("method, shots", [("eul", 200), ("eul-adaptive", 200), ("smoothed", 100)])
def test_an_optimizer_pays_for_the_gradient_alone(method, shots):
    node, twin = (
        on("qwhile.qubit", lambda a, b: circuit(a, 2, b), diff_method=method, shots=100)
        for _ in range(2)
    )
    descent = qml.GradientDescentOptimizer(1.0)
    with qml.Tracker(node.device) as tracker:
        a, b = descent.step(node, A, B, grad_fn=qw.grad(node))
    assert tracker.totals["shots"] == shots and "simulations" not in tracker.totals
    expected = qw.estimate_gradient(twin)(A, B).gradient
    np.testing.assert_allclose([*(A - a)[0], B - b], [*expected[0][0], expected[1]], atol=1e-12)


@pytest.mark.parametrize("interface", ["autograd", "numpy", "torch", "jax"])
def test_the_gradient_has_the_shape_and_the_framework_of_its_argument(interface):
    node = on("exact", circuit)
    expected, arguments = qml.grad(node)(A, 2, B), [A, B]
    if interface != "autograd":
        pytest.importorskip(interface)
        arguments = [qml.math.asarray(np.array(x, np.float32), like=interface) for x in (A, B)]
    found = qw.grad(node)(arguments[0], 2, arguments[1])
    for ours, theirs, argument in zip(found, expected, arguments, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6, strict=False)
        assert np.shape(ours) == np.shape(argument)
        if interface in ("torch", "jax"):
            assert type(ours) is type(argument) and ours.dtype == argument.dtype


def test_what_it_refuses():
    with pytest.raises(TypeError, match="takes a QNode.*use qml.grad"):
        qw.grad(lambda t: 1 - qnode("attempts")(t))
    with pytest.raises(qw.UnsupportedError, match="returns one number"):
        qw.grad(qnode("bounded_guard"))(1.0)
    with pytest.raises(qw.UnsupportedError, match="not a shot vector"):
        qw.grad(qnode("attempts", shots=[10, 10]))(1.0)
    with pytest.raises(ValueError, match="No argument can be differentiated"):
        qw.grad(qnode("attempts"))(t=1.0)
    with pytest.raises(ValueError, match="`QubitUnitary`"):
        qw.grad(on("exact", lambda u: qml.QubitUnitary(u, 0) and qml.expval(qml.Z(0))))(np.eye(2))
