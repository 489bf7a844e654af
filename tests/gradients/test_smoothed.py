"""The estimator "smoothed" has for its mean a central difference, averaged over the other signs."""

from itertools import product

import numpy as np
import pennylane as qml
import pytest
from catalogue import CASES, assert_agrees, chance, fair_rounds, qnode, toss
from every_engine import on
from hypothesis import given
from random_programs import average, programs, seeded

import pennylane_qwhile as qw
from pennylane_qwhile.devices.simulation import Simulation, Solutions
from pennylane_qwhile.engines.exact import MeasurementRequest, Solution
from pennylane_qwhile.engines.qir import Machine
from pennylane_qwhile.engines.runtime.parallel import Runner
from pennylane_qwhile.gradients.smoothed import Smoothing, shifted_shots

DEVICES = {"qwhile.qubit": 100_000, "qwhile.qsharp": 6000, "qwhile.qir": 6000}


def smoothed(circuit, device="qwhile.qubit", shots=100_000, **options):
    return on(device, circuit, shots=shots, diff_method="smoothed", gradient_kwargs=options)


def differences(function, x, width):
    """The estimator's mean, from the function's exact values at all the corners."""
    corners = np.array(list(product([1, -1], repeat=np.size(x))))
    values = np.array([function(x + width * s.reshape(np.shape(x))) for s in corners])
    found = np.tensordot(values, corners, (0, 0)) / (len(corners) * width)
    return found.reshape(values.shape[1:] + np.shape(x))


@pytest.mark.parametrize(
    "name, device",
    [
        *product(["running_example", "nested", "angles_from_a_table"], DEVICES),
        ("four_eigenvalues", "qwhile.qsharp"),
        *product(["bounded_guard", "controlled_sum"], ["qwhile.qubit"]),
    ],
)
def test_its_mean(name, device):
    case, width = CASES[name], 0.3
    node = smoothed(
        case.circuit, device, DEVICES[device] * (1 + (name == "running_example")), width=width
    )
    with qml.Tracker(node.device) as tracker:
        found = qw.estimate_gradient(node)(case.x)
    assert_agrees(found, differences(qnode(name), case.x, width), sigmas=3.5)
    assert tracker.totals["executions"] == 1 + (name == "controlled_sum")  # X and Z on one wire
    assert found.shots == tracker.totals["executions"] * node.shots.total_shots


@pytest.mark.parametrize(
    "engine, examples, shots", [("sampler", 12, 40_000), ("qsharp", 3, 3000), ("qir", 3, 3000)]
)
def test_its_mean_in_random_programs(engine, examples, shots):
    def objective(count, bits):
        return (count + 1) * (bits - 1)

    @seeded(examples)
    @given(programs())
    def check(drawn):
        (program, values), width = drawn, 0.6
        request = MeasurementRequest(objective(*program.outputs))

        def exact(x):
            return sum(Solution(program, tuple(x), [request]).value(request).values())

        runner = Machine() if engine == "qir" else Runner(engine)
        source = Simulation(runner, np.random.default_rng(5), 10_000, Solutions())
        smoothing = Smoothing(program, values, [0, 1], width)
        [outcomes] = shifted_shots([smoothing], shots, source)
        sample = smoothing.sample(outcomes, lambda x: objective(x[:, :1], x[:, 1:]), np.ones(1))
        mean, variance = np.zeros((2, 2))
        mean[smoothing.parameters], variance[smoothing.parameters] = average(*sample[:2])
        expected = differences(exact, np.array(values), width)
        assert np.all(np.abs(mean - expected) <= 4.5 * np.sqrt(variance) + 1e-9)
        assert np.all(np.sqrt(variance) < 6 / np.sqrt(shots))

    check()


def turned(x):
    for angle in x:
        qml.RX(angle, 0)
    return qml.expval(qml.Z(0))


@pytest.mark.parametrize("count, width", [(1, 0.8), (4, 0.75), (36, 0.25)])
def test_the_default_width_and_its_bias_in_closed_form(count, width):
    """36 signs fill more than one output."""
    found = qw.estimate_gradient(smoothed(turned, shots=40_000))(np.full(count, 1.2 / count))
    expected = -np.sin(1.2) * np.sin(width) / width * np.cos(width) ** (count - 1)
    assert_agrees(found, np.full(count, expected))
    assert found.gradient.mean() == pytest.approx(expected, rel=0.05)


def test_the_default_width_shrinks_for_a_fast_gate():
    def circuit(t):
        qml.evolve(50 * qml.X(0), t)
        return qml.expval(qml.Z(0))

    assert_agrees(
        qw.estimate_gradient(smoothed(circuit))(0.012), -100 * np.sin(1.2) * np.sin(0.8) / 0.8
    )


def test_values_are_never_smoothed_and_best_stays_unbiased():
    x, descent = qml.numpy.array([0.0]), qml.GradientDescentOptimizer()
    assert descent.step_and_cost(smoothed(turned, shots=200), x)[1] == 1
    assert qml.grad(smoothed(turned, shots=None))(x + 1) == pytest.approx(-np.sin(1))
    best = on("qwhile.qubit", turned, shots=20_000)
    assert qml.grad(best)(x + np.pi / 2) == pytest.approx(-1, abs=0.01)


def test_a_number_in_a_result_and_in_an_angle_counts_once_in_each():
    def circuit(t):
        angle = qw.Variable(0.0)
        angle.set(angle + t)
        return qml.expval(toss(angle) * angle)

    through_the_angle = 1.3 * differences(chance, 1.3, 0.5)
    found = qw.estimate_gradient(smoothed(circuit, width=0.5))(1.3)
    assert_agrees(found, through_the_angle + chance(1.3))


def test_a_shift_passes_through_a_variable():
    def circuit(t):
        angle = qw.Variable(0.3)
        fair_rounds(lambda: angle.set(angle + t))
        qml.RX(2 * angle, 0)
        return qml.expval(qml.Z(0))

    expected = differences(on("exact", circuit), 0.6, 0.3)
    assert_agrees(qw.estimate_gradient(smoothed(circuit, shots=30_000, width=0.3))(0.6), expected)


def test_a_strength_gets_its_unbiased_derivative():
    case, exact = CASES["trainable_noise"], qnode("trainable_noise")
    by_angle = differences(lambda t: exact(np.array([t, 0.1])), 0.8, 0.8)
    assert_agrees(
        qw.estimate_gradient(smoothed(case.circuit))(case.x), [by_angle, case.gradient[1]]
    )


def test_a_variance():
    def circuit(t):
        qml.RX(t, 0)
        return qml.var(qml.Z(0))

    expected = differences(lambda t: -2 * np.cos(0.9) * np.cos(t), 0.9, 0.4)
    assert_agrees(qw.estimate_gradient(smoothed(circuit, width=0.4))(0.9), expected)


@pytest.mark.parametrize("shots", [1, 2])
def test_one_or_two_shots_have_the_same_mean(shots):
    node = smoothed(turned, shots=[shots] * 600, width=1.0)
    found = qml.grad(lambda x: qml.math.mean(qml.math.stack(node(x))))(qml.numpy.array([1.2]))
    assert found == pytest.approx(-np.sin(1.2) * np.sin(1.0), abs=4.5 / np.sqrt(600))


def test_the_error_bar_covers_the_noise():
    estimate = qw.estimate_gradient(smoothed(CASES["attempts"].circuit, shots=100))
    runs, mean = [estimate(1.9) for _ in range(150)], differences(qnode("attempts"), 1.9, 0.8)
    misses, errors = np.array([(x.gradient - mean, x.standard_error) for x in runs]).T
    assert np.mean(np.abs(misses) <= 2 * errors) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(runs))
    assert np.median(errors) < 2 * misses.std()


@pytest.mark.parametrize("interface", ["jax", "jit", "torch"])
def test_under_each_framework(interface):
    node, expected = smoothed(turned, shots=10_000), -np.sin(1.2) * np.sin(0.8) / 0.8
    if interface == "torch":
        x = pytest.importorskip("torch").tensor([1.2], requires_grad=True)
        node(x).backward()
        found = x.grad
    else:
        jax = pytest.importorskip("jax")
        gradient = jax.jit(jax.grad(node)) if interface == "jit" else jax.grad(node)
        found = gradient(jax.numpy.array([1.2]))
    assert float(found[0]) == pytest.approx(expected, abs=4.5 / 0.8 / 100)


def test_a_broadcast_batch():
    def circuit(t):
        fair_rounds(lambda: qml.RX(t, 0))
        return qml.expval(qml.Z(0))

    node, x = smoothed(circuit, width=0.3), qml.numpy.array([0.5, -0.9])
    expected = [differences(on("exact", circuit), t, 0.3) for t in (0.5, -0.9)]
    found = qml.grad(lambda x: node(x).sum())(x)
    np.testing.assert_allclose(found, expected, atol=4.5 / 0.3 / np.sqrt(100_000))


def test_an_error_at_a_shifted_angle_says_so():
    device = {"iteration_limit": 200}
    node = on(
        "qwhile.qubit", CASES["attempts"].circuit, device=device, diff_method="smoothed", shots=20
    )
    with pytest.raises(qw.NonTerminationError, match="shifted by up to 0.8.*smaller width"):
        qml.grad(node)(qml.numpy.array(0.8))

    def root(t):
        qml.RX(np.sqrt(qw.Variable(toss(2.0)) * t), 0)
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match="(?s)infinite or NaN.*smaller width"):
        qw.grad(smoothed(root, shots=100))(0.1)


@pytest.mark.parametrize(
    "method, options, message",
    [
        ("smoothed", {"width": 0}, "width must be a positive angle"),
        ("smoothed", {"width": -0.1}, "width must be a positive angle"),
        ("smoothed", {"width": np.inf}, "width must be one finite real number"),
        ("smoothed", {"width": [0.1, 0.2]}, "width must be one finite real number"),
        ("smoothed", {"rule": "shift"}, "'rule'; the options are width, baseline"),
        ("eul-adaptive", {"width": 0.1}, "Unknown gradient option 'width'"),
    ],
)
def test_bad_options(method, options, message):
    with pytest.raises(ValueError, match=message):
        on("qwhile.qubit", turned, diff_method=method, gradient_kwargs=options)([0.3])


def test_a_budget_is_refused_and_an_export_is_unbiased():
    node = smoothed(CASES["attempts"].circuit, width=0.3)
    with pytest.raises(qw.UnsupportedError, match="'smoothed' is biased"):
        qw.sample_budget(node, 0.1, 0.1)(1.9)
    for export in (qw.to_qasm, qw.to_qir, qw.to_qsharp):
        ours, unbiased = (export(x, differentiate="t")(1.9) for x in (node, qnode("attempts")))
        assert ours == unbiased
