"""Channels and gates at the ends of their ranges, on every engine."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import assert_agrees
from every_engine import check, on

import pennylane_qwhile as qw

START = np.array([np.sin(1) * np.cos(0.7), np.sin(1) * np.sin(0.7), np.cos(1)])  # a Bloch vector


def relaxed(coherence, rate=0.0, z=0.0):
    """The Bloch vector, once a share `rate` of the population has relaxed to <Z> = z."""
    return START * [coherence, coherence, 1 - rate] + [0, 0, rate * z]


def thermal(excited, t1, t2, time):
    return relaxed(np.exp(-time / t2), 1 - np.exp(-time / t1), 1 - 2 * excited)


# Each channel's effect in closed form, and strengths at the corners of its range.
CHANNELS = {
    qml.BitFlip: (lambda p: START * [1, 1 - 2 * p, 1 - 2 * p], [[0.0], [1.0]]),
    qml.PhaseFlip: (lambda p: relaxed(1 - 2 * p), [[0.0], [1.0]]),
    qml.DepolarizingChannel: (lambda p: START * (1 - 4 * p / 3), [[0.0], [0.75], [1.0]]),
    qml.AmplitudeDamping: (lambda g: relaxed(np.sqrt(1 - g), g, 1), [[0.0], [1.0]]),
    qml.PhaseDamping: (lambda g: relaxed(np.sqrt(1 - g)), [[0.0], [1.0]]),
    qml.GeneralizedAmplitudeDamping: (
        lambda g, p: relaxed(np.sqrt(1 - g), g, 1 - 2 * p),
        [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0], [1.0, 0.3], [0.4, 1.0]],
    ),
    qml.ResetError: (
        lambda a, b: START * (1 - a - b) + np.array([0, 0, a - b]),
        [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [0.7, 0.3]],
    ),
    qml.ThermalRelaxationError: (
        thermal,
        [
            *([p, 1.0, t2, 0.5] for p, t2 in [(0.0, 2.0), (1.0, 2.0), (0.0, 1.0), (0.5, 1e-9)]),
            *([0.2, 1.0, t2, time] for t2 in (0.5, 1.5) for time in (0.0, 70.0, 1e4)),
        ],
    ),
}
CORNERS = [
    pytest.param(channel, x, id=f"{channel.__name__}{x}")
    for channel, (_, corners) in CHANNELS.items()
    for x in corners
]


def bloch(channel, paulis=(qml.X, qml.Y, qml.Z)):
    def circuit(x):
        qml.Rot(0, 1, 0.7, 0)
        channel(*x, wires=0)
        return tuple(qml.expval(pauli(0)) for pauli in paulis)

    return circuit


def slopes(channel, x):
    """The closed form's derivatives, by a complex step; NaN where one is infinite."""
    steps = 1e-30j * np.eye(len(x))
    found = np.array([CHANNELS[channel][0](*(x + step)).imag / 1e-30 for step in steps]).T
    return np.where(abs(found) > 1e12, np.nan, found)


@pytest.mark.parametrize("channel, x", CORNERS)
def test_a_channel_and_its_derivatives_at_a_corner(channel, x):
    node, expected = on("exact", bloch(channel)), slopes(channel, x)
    np.testing.assert_allclose(node(x), CHANNELS[channel][0](*x), rtol=0, atol=1e-14)
    jacobian = qml.jacobian(lambda x: qml.math.stack(node(x)))
    if np.isnan(expected).any():
        with pytest.raises(ValueError, match="no finite derivative at 1"):
            jacobian(qml.numpy.array(x))
    else:
        np.testing.assert_allclose(jacobian(qml.numpy.array(x)), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("channel, x", CORNERS)
@pytest.mark.parametrize("engine", ["qwhile.qubit", "qwhile.qsharp"])
def test_a_channel_at_a_corner_with_shots(engine, channel, x):
    check(engine, lambda: bloch(channel, [qml.Y, qml.Z])(x), CHANNELS[channel][0](*x)[1:])


@pytest.mark.parametrize("channel, x", CORNERS)
def test_a_channel_at_a_corner_is_exported(channel, x):
    loaded = qw.loads(qw.to_qasm(on("exact", bloch(channel, [qml.Y])))(x), "qasm")

    def again():
        loaded()  # which ends by turning Y into Z
        return qml.expval(qml.Z(loaded.wires[0]))

    assert on("exact", again)() == pytest.approx(CHANNELS[channel][0](*x)[1], abs=1e-9)


@pytest.mark.parametrize("channel", [qml.BitFlip, qml.AmplitudeDamping, qml.PhaseDamping])
def test_the_derivative_at_zero_on_qsharp(channel):
    node = on("qwhile.qsharp", lambda x: bloch(channel, [qml.Y])(x)[0], shots=6000)
    assert_agrees(qw.estimate_gradient(node)(np.zeros(1)), slopes(channel, [0.0])[1])


@pytest.mark.parametrize("channel", CHANNELS)
def test_the_channels_are_pennylane_s(channel):
    x = [0.3, 0.6, 0.9, 0.4][: channel.num_params]
    expected = qml.QNode(bloch(channel), qml.device("default.mixed"))(x)
    np.testing.assert_allclose(on("exact", bloch(channel))(x), expected, atol=1e-12)


@pytest.mark.parametrize("p", [1e-12, 1e-18])
@pytest.mark.parametrize("channel", [qml.BitFlip, qml.AmplitudeDamping])
def test_a_tiny_strength_keeps_its_digits(channel, p):
    def circuit():
        qml.X(0)
        channel(p, 0)
        return qml.probs(0)

    assert on("exact", circuit)()[0] == pytest.approx(p, rel=1e-12, abs=0)


@pytest.mark.parametrize("angle", [0.0, 1e-9, 1e-7, np.pi, 2 * np.pi])
@pytest.mark.parametrize("then", [np.eye(4), qml.matrix(qml.CNOT([0, 1]))])
def test_a_matrix_at_or_next_to_a_simple_gate_is_exported(angle, then):
    def circuit():
        qml.Rot(0, 1, 0.7, 0)
        qml.QubitUnitary(then @ qml.matrix(qml.IsingXY(angle, [0, 1])), [0, 1])
        qml.RX(0.4, 0)
        return qml.probs([0, 1])

    loaded = qw.loads(qw.to_qasm(on("exact", circuit))(), "qasm")
    again = on("exact", lambda: (loaded(), qml.probs(loaded.wires))[1])
    expected = qml.QNode(circuit, qml.device("default.qubit"))()
    np.testing.assert_allclose(again(), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("engine", ["exact", "qwhile.qubit", "qwhile.qsharp"])
def test_a_measurement_with_one_operator_is_a_gate(engine):
    def circuit():
        outcome = qw.measure([qml.matrix(qml.X(0))], 0)
        return qml.expval(outcome), qml.expval(qml.Z(0))

    check(engine, circuit, [0, -1], spread=0)


@pytest.mark.parametrize("turns", [0.5, 1])
@pytest.mark.parametrize("shots", [None, 10])
def test_a_generator_whose_eigenvalues_are_whole_turns(turns, shots):
    """Its gate is diagonal at an angle of 1, and at hardly any other."""

    def circuit(t):
        for wire in range(1, 13):
            qml.Hadamard(wire)
        qml.evolve(qml.Hermitian(2 * np.pi * turns * qml.matrix(qml.X(0)), 0), t)
        qml.S(0)
        return qml.expval(qml.Z(0))

    rate, node = 4 * np.pi * turns, on("qwhile.qubit", circuit, shots=shots, diff_method="adjoint")
    assert qml.grad(node)(qml.numpy.array(0.1)) == pytest.approx(-rate * np.sin(rate * 0.1))
