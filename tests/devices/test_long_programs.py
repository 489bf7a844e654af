"""A program that is long, but sure to end, is not taken for one that may not."""

import numpy as np
import pennylane as qml
import pytest
from every_engine import on, samplers

import pennylane_qwhile as qw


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
