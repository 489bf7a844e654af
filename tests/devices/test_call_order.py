"""No result depends on the calls that came before it. Each pair here is nearly the same program."""

import itertools
import re

import numpy as np
import pennylane as qml
import pytest
from catalogue import toss

import pennylane_qwhile as qw
from pennylane_qwhile import language as L
from pennylane_qwhile.engines.qsharp import interpreted

_fresh = itertools.count(2)


def unseen():
    """Gates that leave a wire at zero, and make a program that no cache has met."""
    phase = np.exp(1j / next(_fresh))
    return lambda: qml.QubitUnitary(np.diag([1, phase]), "mark")


@pytest.mark.parametrize("idle", [0, 10])
@pytest.mark.parametrize("shots", [None, 10])
@pytest.mark.parametrize("order", list(itertools.permutations([None, 0, 1])))
def test_a_variable_is_differentiated_by_what_this_call_trains(idle, shots, order):
    mark = unseen()

    @qml.qnode(qml.device("qwhile.qubit", seed=1), diff_method="adjoint", shots=shots)
    def circuit(s, t):
        angle = qw.Variable(s) + qw.Variable(t) * 2
        mark()
        for wire in range(1, idle + 1):
            qml.Hadamard(wire)
        qml.RY(angle, 0)
        return qml.expval(qml.Z(0))

    x = qml.numpy.array(0.3), qml.numpy.array(0.2)
    for k in order:
        if k is not None:
            assert qml.grad(circuit, k)(*x) == pytest.approx(-(k + 1) * np.sin(0.7))
        elif not shots:
            assert circuit(*x) == pytest.approx(np.cos(0.7))


@pytest.mark.parametrize("order", [(3, 3.0), (3.0, 3)])
def test_an_integer_and_an_equal_real_are_not_confused(order):
    mark = unseen()

    def program(factor):
        @qml.qnode(qml.device("qwhile.qubit"))
        def circuit(t):
            mark()
            n = qw.repeat_until(toss)(t)
            qml.cond(n * factor > 4, qml.X)(0)
            return qml.expval(qml.Z(0))

        return qw.to_qasm(circuit, differentiate="t")(1.0)

    for factor in order:
        assert ("* 3.0" in program(factor)) == isinstance(factor, float)


def test_qsharp_keeps_a_plan_for_each_type_of_constant():
    n, m = L.Var("n"), L.Var("m")

    def source(factor):
        body = L.Measure(m, (0,)), L.Assign(n, L.op(">", m * factor, 1))
        return interpreted.plan(L.Program(("q",), (), body, (n,)), True).source

    assert source(3) != source(3.0)


@pytest.mark.parametrize(
    "device, shots", [("qwhile.qubit", None), ("qwhile.qubit", 50), ("qwhile.qsharp", 50)]
)
def test_an_error_names_this_call_s_line(device, shots):
    def first(body):
        return qw.repeat_until(body)()

    def second(body):
        return qw.repeat_until(body)()

    def line(loop):
        @qml.qnode(qml.device(device, seed=1), shots=shots)
        def circuit():
            def body():
                m = toss(1.0)
                qml.RX(1 / m, 0)
                return m

            return qml.expval(loop(body))

        with pytest.raises(ValueError, match="infinite or NaN") as error:
            circuit()
        return int(re.search(r"py:(\d+)", str(error.value))[1])

    assert line(second) - line(first) == 3
