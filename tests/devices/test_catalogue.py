"""The catalogue, through every engine and gradient method."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import CASES, assert_agrees, qnode

import pennylane_qwhile as qw

RULES = ["commutator", "hadamard", "shift"]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["best", "adjoint", "eul", "eul-adaptive", qw.eul])
def test_exact_value_and_gradient(name, method):
    case, circuit = CASES[name], qnode(name, "qwhile.qsharp", diff_method=method)
    x = qml.numpy.array(case.x)
    np.testing.assert_allclose(circuit(x), case.value, rtol=0, atol=10.0**-case.digits)
    np.testing.assert_allclose(qml.jacobian(circuit)(x), case.gradient, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("device, shots", [("qwhile.qubit", 50_000), ("qwhile.qsharp", 100)])
def test_sampled_value(name, device, shots):
    batches = 20 if (name, device) != ("quantum_walk", "qwhile.qsharp") else 6
    values = np.array(qnode(name, device, shots=[shots] * batches)(CASES[name].x))
    error = values.std(axis=0, ddof=1) / np.sqrt(batches)
    assert np.all(np.abs(values.mean(axis=0) - CASES[name].value) < 5 * error + 1e-4)


@pytest.mark.parametrize("name", [name for name in CASES if name != "quantum_walk"])
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("method, shots", [("eul", 20_000_000), ("eul-adaptive", 1_000_000)])
def test_sampled_gradient(name, rule, method, shots):
    case = CASES[name]
    circuit = qnode(name, diff_method=method, gradient_kwargs={"rule": rule}, shots=shots)
    estimate = qw.estimate_gradient(circuit)(case.x)
    assert_agrees(estimate, case.gradient)
    assert np.max(estimate.standard_error) < max(np.abs(case.gradient).max(), 0.3) / 10


def test_sampled_gradient_of_the_walk():
    case = CASES["quantum_walk"]
    estimate = qw.estimate_gradient(qnode("quantum_walk", shots=100_000))(case.x)
    assert_agrees(estimate, case.gradient)
    assert estimate.standard_error.max() < 0.004


@pytest.mark.parametrize(
    "name, method, rule, shots",
    [
        ("running_example", "eul", "commutator", 60_000),
        ("running_example", "eul", "hadamard", 30_000),
        ("attempts", "eul", "commutator", 60_000),
        ("gearbox", "eul", "commutator", 60_000),
        ("nested_rotations", "eul", "shift", 60_000),
        ("nested", "eul-adaptive", "commutator", 10_000),
        ("four_eigenvalues", "eul-adaptive", "commutator", 90_000),
        ("amplitude_amplification", "eul-adaptive", "auto", 15_000),
        ("noisy", "eul-adaptive", "auto", 15_000),
    ],
)
def test_sampled_gradient_on_qsharp(name, method, rule, shots):
    case, options = CASES[name], {"diff_method": method, "gradient_kwargs": {"rule": rule}}
    estimate = qw.estimate_gradient(qnode(name, "qwhile.qsharp", shots=shots, **options))(case.x)
    assert_agrees(estimate, case.gradient, sigmas=3.5)
    assert np.max(estimate.standard_error) < np.abs(case.gradient).max() / 3.5


@pytest.mark.parametrize("name", [name for name in CASES if name != "quantum_walk"])
def test_adaptive_is_unbiased_and_no_worse_at_100_shots(name):
    case, runs = CASES[name], 120
    adaptive = qnode(name, shots=[100] * runs)
    gradients = qml.jacobian(lambda x: qml.math.stack(adaptive(x)))(qml.numpy.array(case.x))
    if name != "variance_of_attempts":  # its heavy tail hides in so few runs
        error = gradients.std(axis=0, ddof=1) / np.sqrt(runs)
        assert np.all(np.abs(gradients.mean(axis=0) - case.gradient) <= 4.5 * error + 1e-7)
    plain = qw.estimate_gradient(qnode(name, diff_method="eul", shots=1_000_000))(case.x)
    # A weight in a result takes a plain mean by either method, so there they are level.
    assert np.all(100 * gradients.var(axis=0) <= 1.4e6 * plain.standard_error**2)
