"""PennyLane's common templates in a loop, with every kind of angle, against `default.qubit`."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import chance, toss
from every_engine import on
from pennylane import numpy as pnp

import pennylane_qwhile as qw

WIRES = [0, 1, 2]
H = qml.Hamiltonian([0.7, 0.4], [qml.X(0) @ qml.Y(1), qml.Z(1) @ qml.X(2)])
COMMUTING = qml.Hamiltonian([0.7, 0.4], [qml.X(0) @ qml.Y(1), qml.Y(0) @ qml.X(1)])


def filled(angle, *shape):
    """Nested lists of different multiples of the angle."""
    if not shape:
        return angle
    return [filled(angle * (1 + k / 3) + 0.1, *shape[1:]) for k in range(shape[0])]


TEMPLATES = {
    "AngleEmbedding": lambda a: qml.AngleEmbedding(a(3), WIRES, rotation="Y"),
    "IQPEmbedding": lambda a: qml.IQPEmbedding(a(3), WIRES),
    "QAOAEmbedding": lambda a: qml.QAOAEmbedding(a(3), np.full((1, 6), 0.4), WIRES),
    "BasicEntanglerLayers": lambda a: qml.BasicEntanglerLayers(a(2, 3), WIRES),
    "StronglyEntanglingLayers": lambda a: qml.StronglyEntanglingLayers(a(1, 3, 3), WIRES),
    "SimplifiedTwoDesign": lambda a: qml.SimplifiedTwoDesign(a(3), a(1, 2, 2), WIRES),
    "RandomLayers": lambda a: qml.RandomLayers(a(1, 4), WIRES),
    "ArbitraryUnitary": lambda a: qml.ArbitraryUnitary(a(3), [1]),
    "ArbitraryStatePreparation": lambda a: qml.ArbitraryStatePreparation(a(6), [0, 1]),
    "ApproxTimeEvolution": lambda a: qml.ApproxTimeEvolution(H, a(), 2),
    "CommutingEvolution": lambda a: qml.CommutingEvolution(COMMUTING, a()),
    "TrotterProduct": lambda a: qml.TrotterProduct(H, a(), n=2, order=2),
    "cost_layer": lambda a: qml.qaoa.cost_layer(a(), qml.Hamiltonian([0.5], [qml.Z(0) @ qml.Z(1)])),
    "FermionicSingleExcitation": lambda a: qml.FermionicSingleExcitation(a(), WIRES),
    "SingleExcitation": lambda a: qml.SingleExcitation(a(), [0, 1]),
    "ControlledSequence": lambda a: qml.ControlledSequence(qml.RX(a(), 0), [1, 2]),
    "Select": lambda a: qml.Select([qml.RX(a(), 0), qml.RY(a(), 0)], control=1),
    "prod": lambda a: qml.prod(qml.RX(a(), 0), qml.RY(a(), 1)),
    "QFT and GroverOperator": lambda a: (qml.QFT(WIRES), qml.RY(a(), 0), qml.GroverOperator(WIRES)),
}


def start():
    for wire in WIRES:
        qml.Rot(0.4 + wire, 1.1, 0.7 * wire, wire)


def result():
    return qml.expval(qml.Z(0) + qml.Y(1) @ qml.X(2) + qml.X(0) @ qml.Z(1))


def from_a_variable(t, m):
    angle = qw.Variable(0.0)
    angle.set(m * t + 0.2)
    return angle


KINDS = {  # each is t + 0.2 if m is 1, and 0.2 otherwise
    "outcome": lambda t, m: m * t + 0.2,
    "table": lambda t, m: qw.lookup([0.2, t + 0.2], m),
    "variable": from_a_variable,
}


def reference(name, t):
    """Two rounds. In each a toss that noise can flip chooses the angle."""

    @qml.qnode(qml.device("default.qubit"))
    def fixed(angles):
        start()
        for angle in angles:
            TEMPLATES[name](lambda *shape, angle=angle: np.array(filled(angle, *shape))[()])
        return result()

    p = 0.9 * chance(2.0) + 0.1 * (1 - chance(2.0))
    choices = [(1 - p, 0.2), (p, t + 0.2)]
    return sum(u * v * fixed([a, b]) for u, a in choices for v, b in choices)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", TEMPLATES)
def test_a_template_with_computed_angles(name, kind):
    def circuit(t):
        start()

        @qw.repeat_until(max_iterations=2)
        def body():
            qml.RY(2.0, "coin")
            qml.BitFlip(0.1, "coin")
            angle = KINDS[kind](t, qml.measure("coin", reset=True))
            TEMPLATES[name](lambda *shape: filled(angle, *shape))
            return toss(0.0)

        body()
        return result()

    node = on("exact", circuit)
    assert node(0.7) == pytest.approx(reference(name, 0.7))
    expected = (reference(name, 0.70001) - reference(name, 0.69999)) / 2e-5
    assert qml.grad(node)(pnp.array(0.7)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "template",
    [
        lambda n: qml.BasisEmbedding([n, 0], [0, 1]),
        lambda n: qml.BasisState(n, [0, 1]),
        lambda n: qml.QubitUnitary([[1, 0], [0, 1 - 2 * n]], 0),
        lambda n: qml.pow(qml.X(0), n),
        lambda n: qml.ctrl(qml.X(0), 1, control_values=[n]),
    ],
)
def test_what_is_no_angle_cannot_be_a_measurement_value(template):
    def circuit():
        template(qw.Variable(toss(1.0)))
        return qml.probs([0, 1])

    with pytest.raises(qw.UnsupportedError, match="measurement (value|outcome)"):
        on("exact", circuit)()


@pytest.mark.parametrize(
    "template",
    [
        lambda n: qml.AmplitudeEmbedding([n, 1], 0, normalize=True),
        lambda n: qml.StatePrep([np.cos(n), np.sin(n)], 0),
        lambda n: qml.MottonenStatePreparation([np.cos(n), np.sin(n)], 0),
    ],
)
def test_pennylane_refuses_a_state_of_measurement_values(template):
    with pytest.raises((ValueError, qw.UnsupportedError), match="norm.*[Mm]easurement ?[Vv]alue"):
        on("exact", lambda: (template(qw.Variable(toss(1.0))), qml.probs(0))[1])()
