"""Exact results on state vectors, against default.qubit, density matrices and closed forms."""

from dataclasses import replace
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import wide_programs as wide
from catalogue import CASES, angle_doubling, fair_rounds, mean_phase, toss
from hypothesis import given
from pennylane import numpy as pnp
from random_programs import COUNT, programs, seeded

import pennylane_qwhile as qw
from pennylane_qwhile import language as L
from pennylane_qwhile.devices import QubitDevice
from pennylane_qwhile.engines.exact import MeasurementRequest, Solution
from pennylane_qwhile.engines.exact.branches import Branches, NotOnVectors
from pennylane_qwhile.engines.requests import Mean
from pennylane_qwhile.engines.trajectories import resources
from pennylane_qwhile.engines.trajectories.workspace import Workspace
from pennylane_qwhile.frontend.lowering.circuit import Circuit
from pennylane_qwhile.language.observables import Factor, Term


def exact(circuit):
    return qml.QNode(circuit, qml.device("qwhile.qubit"))


@pytest.fixture
def on_vectors(monkeypatch):
    monkeypatch.setitem(QubitDevice.__init__.__kwdefaults__, "method", "statevector")


@pytest.fixture(autouse=True)
def _unwritten_amplitudes_show(monkeypatch):
    new_vectors = Workspace.new_vectors

    def poisoned(self, count):
        addresses = new_vectors(self, count)
        self._batches[-1].view(float).fill(np.nan)
        return addresses

    monkeypatch.setattr(Workspace, "new_vectors", poisoned)


def padded(circuit, wires=13):
    def wider(*arguments):
        for k in range(wires):
            qml.RY(0.3 + k, f"idle{k}")
        return circuit(*arguments)

    return exact(wider)


FEW_BRANCHES = """running_example attempts variance_of_attempts attempts_without_reset gearbox
four_eigenvalues bounded_guard controlled_sum general_measurement two_in_a_row angles_from_a_table
weighted_outcome function_of_a_count shared_inside_and_outside amplitude_amplification"""


@pytest.mark.parametrize("name", FEW_BRANCHES.split())
def test_the_catalogue(name, on_vectors):
    case, x = CASES[name], pnp.array(CASES[name].x)
    np.testing.assert_allclose(exact(case.circuit)(x), case.value, atol=10.0**-case.digits)
    np.testing.assert_allclose(qml.jacobian(exact(case.circuit))(x), case.gradient, atol=1e-8)


@pytest.mark.parametrize("slots", [None, 3])
def test_the_known_figures(on_vectors, slots, monkeypatch):
    if slots:
        monkeypatch.setattr(resources, "CHECKPOINT_BYTES", 0)
    x = wide.angles(6)
    assert exact(wide.retry)(x) == pytest.approx(0.0235436324, abs=1e-10)
    assert np.sum(qml.grad(exact(wide.retry))(x) ** 2) == pytest.approx(0.35212265, abs=1e-8)
    assert exact(wide.grover)(0.8, 6) == pytest.approx(12.316912996, abs=1e-8)
    assert qml.grad(exact(wide.grover))(pnp.array(0.8), 6) == pytest.approx(-29.66052899, abs=1e-7)


@pytest.mark.parametrize("idle", [0, 1, 2, 13])
@seeded(12)
@given(drawn=programs())
def test_random_programs_wherever_their_qubits_lie(idle, drawn):
    """Idle qubits push the others out of the lanes, where known ones are skipped."""

    def bounded(s):
        is_loop = isinstance(s, L.While)
        return [
            replace(s, condition=L.op("and", s.condition, L.op("<", COUNT, 1))) if is_loop else s
        ]

    program, values = drawn[0].rewritten(bounded), drawn[1]
    program = replace(program, body=program.body[:-1], outputs=(COUNT,))
    x, y = Factor((0,), "X"), Factor((1,), "Y")
    request = MeasurementRequest(
        COUNT + 1, of=Mean((Term(0.7, (x,)), Term(1.0, (y,)), Term(2.0, (x, y))))
    )
    spread = tuple(L.Gate("h", (3 + k,)) for k in range(idle))
    wider = replace(program, qubits=program.qubits + ("idle",) * idle, body=spread + program.body)
    found, expected = (
        Branches(wider, values, [request], 1e12),
        Solution(program, values, [request]),
    )
    assert found.value(request) == pytest.approx(expected.value(request), abs=1e-12)
    seeds = [(request, 0, 1.0)]
    np.testing.assert_allclose(found.gradient(seeds), expected.gradient(seeds), atol=1e-11)


def test_a_qubit_that_is_certain_only_at_this_angle_keeps_its_derivative():
    def circuit(t):
        qml.RY(t, 0)
        side = qw.measure([0.7**0.5 * np.eye(2), 0.3**0.5 * np.eye(2)], 1)
        qw.switch(side, {0: lambda: qml.measure(0), 1: lambda: qml.Hadamard(0)})
        return qml.expval(qml.Z(0))

    assert qml.grad(padded(circuit))(pnp.array(0.0)) == pytest.approx(0.3, abs=1e-12)


def test_a_search_past_twelve_qubits():
    assert wide.grover_rounds(0.4, 16) == pytest.approx(214.095453)
    expected = (wide.grover_rounds(0.50001, 12) - wide.grover_rounds(0.49999, 12)) / 2e-5
    assert exact(wide.grover)(0.5, 12) == pytest.approx(wide.grover_rounds(0.5, 12), abs=1e-8)
    assert qml.grad(exact(wide.grover))(pnp.array(0.5), 12) == pytest.approx(expected, rel=1e-6)


def test_each_kind_of_result_on_sixteen_qubits():
    hamiltonian = (
        qml.prod(*map(qml.X, range(16)))
        + 0.5 * qml.Y(3) @ qml.Z(15)
        + qml.Hermitian(np.ones((2, 2)), 7)
    )

    def circuit(x):
        wide.layers(x)
        qml.ctrl(qml.IsingXY(x[0, 0, 0], [15, 1]), [0, 9], control_values=[0, 1])
        return (
            qml.expval(hamiltonian),
            qml.var(qml.X(2) + qml.Z(2) @ qml.Y(14)),
            qml.probs([14, 0]),
            qml.probs(op=qml.Y(3) @ qml.X(1)),
        )

    def cost(device):
        node, weights = qml.QNode(circuit, qml.device(device)), np.arange(1, 11)
        return lambda x: qml.math.hstack([qml.math.reshape(y, -1) for y in node(x)]) @ weights

    x, ours, theirs = wide.angles(16), cost("qwhile.qubit"), cost("default.qubit")
    direction = np.random.default_rng(0).normal(size=x.shape) * 1e-6
    assert ours(x) == pytest.approx(theirs(x), abs=1e-9)
    difference = (theirs(x + direction) - theirs(x - direction)) / 2
    assert np.sum(qml.grad(ours)(x) * direction) == pytest.approx(difference, rel=1e-6)


def test_the_state_has_its_global_phase():
    def circuit():
        wide.layers(wide.angles(13))
        qml.GlobalPhase(0.4)
        return qml.state()

    expected = qml.QNode(circuit, qml.device("default.qubit"))()
    np.testing.assert_allclose(exact(circuit)(), expected, atol=1e-12)


def test_postselection():
    def circuit(t):
        fair_rounds(lambda: qml.RX(t, 0))
        qml.RY(t, 0)
        qml.CNOT([0, 1])
        qml.RY(1.0, 0)  # so that the probability of passing depends on t
        qml.measure(0, postselect=1)
        return qml.expval(qml.Z(1))

    t = pnp.array(0.7)
    assert padded(circuit)(t) == pytest.approx(exact(circuit)(t), abs=1e-12)
    assert qml.grad(padded(circuit))(t) == pytest.approx(qml.grad(exact(circuit))(t), abs=1e-10)


def test_the_reset_of_an_unentangled_qubit_does_not_branch():
    """At t = 0 the qubit is unentangled, but not to first order."""

    def circuit(x):
        def body():
            qml.Rot(0.4, 1.0, 2.0, 1)
            qml.IsingXX(x[0], [0, 1])
            qw.reset(1)
            qml.RX(x[1], 0)

        fair_rounds(body)
        return qml.expval(qml.Z(0))

    x = pnp.array([0.0, 0.9])
    assert padded(circuit)(x) == pytest.approx(mean_phase(0.9).real)
    expected = qml.grad(exact(circuit))(x)
    np.testing.assert_allclose(qml.grad(padded(circuit))(x), expected, atol=1e-10)
    assert abs(expected).min() > 0.05


@pytest.mark.parametrize(
    "circuit, reason",
    [
        (lambda: wide.monitored(wide.angles(6)), "too many branches"),
        (lambda: qml.expval(qw.repeat_until(toss)(0.0)), "lasts too long"),
        (lambda: qml.expval(1.9 ** qw.repeat_until(toss)(np.pi / 2)), "so long a tail"),
    ],
)
def test_what_fits_neither_route_is_refused(circuit, reason):
    with pytest.raises(ValueError, match=f"past the 12 .*{reason}.*Give the QNode shots"):
        padded(circuit)()


def noisy(x):
    wide.layers(x)
    for wire in range(x.shape[1]):
        qml.DepolarizingChannel(0.01, wire)
    return qml.expval(qml.Z(0))


@pytest.mark.parametrize("circuit", [wide.monitored, partial(wide.retry, watched=[2]), noisy])
def test_a_tree_that_explodes_is_refused_after_a_small_part_of_the_budget(circuit, mocker):
    """The first walks of these are short, and say little about the later ones."""
    program = Circuit(qml.tape.make_qscript(circuit)(wide.angles(13)), False)
    walks = mocker.spy(Branches, "_walk")
    with pytest.raises(NotOnVectors, match="too many branches"):
        Branches(program.program, program.values, [MeasurementRequest()], 1e10)
    assert max(call.args[2] for call in walks.call_args_list) < 2e9


def test_a_gradient_with_a_longer_tail_than_its_value_is_not_guessed():
    def doubled(t):
        qml.RY(2 ** qw.repeat_until(toss)(np.pi / 2) * t, 0)
        return qml.expval(qml.Z(0))

    t, n = pnp.array(0.7), np.arange(1.0, 60)
    assert padded(doubled)(t) == pytest.approx(np.sum(np.cos(2**n * 0.7) / 2**n))
    with pytest.raises(ValueError, match="its gradient has so long a tail"):
        qml.grad(padded(doubled))(t)


def test_angles_that_double_but_cancel_have_their_derivative():
    t = pnp.array(0.7)
    assert padded(angle_doubling)(t)[0] == pytest.approx(np.cos(0.7))
    assert qml.grad(lambda t: padded(angle_doubling)(t)[0])(t) == pytest.approx(-np.sin(0.7))
