"""A program that is long, but sure to end, is not taken for one that may not."""

import numpy as np
import pennylane as qml
import pytest
from every_engine import on, samplers

import pennylane_qwhile as qw
from pennylane_qwhile import language as L
from pennylane_qwhile.engines.exact import Solution


def from_qasm(statements):
    loaded = qw.loads(f'OPENQASM 3; include "stdgates.inc"; {statements}', "qasm")

    def circuit(**values):
        loaded(**values)
        return qml.expval(qml.Z("q"))

    return circuit


@samplers
@pytest.mark.parametrize("end", ["301", "n"])
def test_a_for_loop_may_pass_the_iteration_limit(engine, end):
    circuit = from_qasm(f"qubit q; int n = 301; for int i in [1:{end}] {{ x q; }}")
    assert on(engine, circuit, shots=5, device={"iteration_limit": 100})() == -1


def test_the_adjoint_method_passes_it_too():
    circuit = from_qasm("input float t; qubit q; for int i in [1:300] { rx(t) q; }")
    options = {"shots": 5, "diff_method": "adjoint", "device": {"iteration_limit": 100}}
    node = on("qwhile.qubit", lambda t: circuit(t=t), **options)
    assert qml.grad(node)(qml.numpy.array(0.01)) == pytest.approx(-300 * np.sin(3))


@samplers
def test_a_while_loop_inside_a_for_loop_keeps_its_limit(engine):
    circuit = from_qasm("qubit q; for int i in [1:300] { while (true) { x q; } }")
    with pytest.raises(qw.NonTerminationError, match="100 rounds"):
        on(engine, circuit, shots=5, device={"iteration_limit": 100})()


def turned(times):
    """Statements, since PennyLane takes long to record so many gates."""
    return (L.Gate("rx", (0,), L.Const(0.001)),) * times


def count_to(end, body):
    index = L.Var("index")
    return L.While((), L.op("<", index, end), (*body, L.Assign(index, index + 1)))


@pytest.mark.parametrize(
    "body",
    [
        turned(100_000),
        (L.Measure(None, (0,)), *turned(100_000)),
        (count_to(2000, turned(50)),),
    ],
    ids=["opening", "after a measurement", "counted"],
)
def test_rounding_is_not_taken_for_lost_probability(body):
    solution = Solution(L.Program(("q",), (), body), ())
    assert solution.lost == 0
    assert solution.answer()[0][0, 0] == pytest.approx(np.cos(50) ** 2, abs=1e-10)


@pytest.mark.parametrize("lost", [1e-9, 1.0])
def test_a_real_loss_still_shows_behind_a_long_body(lost):
    m = L.Var("m")
    tilt = L.Gate("ry", (1,), L.Const(2 * np.arcsin(lost**0.5)))
    body = tilt, L.While((L.Measure(m, (1,)),), m, turned(5000))
    assert Solution(L.Program(("q", "flag"), (), body), ()).lost == pytest.approx(lost, rel=1e-3)
