"""PennyLane's functional control flow, as programs for Catalyst use it."""

import ast

import numpy as np
import pennylane as qml
import pytest
from plain_python import exactly

import pennylane_qwhile as qw

T = qml.numpy.array(1.2)
P, SLOPE = np.sin(0.6) ** 2, np.sin(1.2) / 2  # of heads


def toss(t):
    qml.RY(t, 0)
    return qml.measure(0, reset=True)


@qml.while_loop(lambda t, n, done: not done)
def attempts(t, n, done):
    return t, n + 1, toss(t)


def test_a_while_loop_carries_values_wherever_it_was_made():
    node = exactly(lambda t: qml.expval(attempts(t, 0, False)[1]))
    assert node(T) == pytest.approx(1 / P)
    assert qml.grad(node)(T) == pytest.approx(-SLOPE / P**2)
    assert qw.draw(node)(T).count("RY") == 1


def test_one_without_values_and_one_with_one():
    def circuit(t):
        assert qml.while_loop(lambda: toss(t) == 0)(lambda: qml.X(1))() is None
        halved = qml.while_loop(lambda x: toss(t) == 0)(lambda x: x / 2)(1)
        return qml.expval(qml.Z(1)), qml.expval(halved)

    np.testing.assert_allclose(exactly(circuit)(T), [P / (2 - P), P / (1 - (1 - P) / 2)])


def test_a_for_loop_over_wires_and_over_a_count():
    def circuit(t):
        @qml.for_loop(1, 3)
        def prepare(wire, heads):
            qml.X(wire)
            return heads + toss(t)

        @qml.for_loop(prepare(0))
        def add(k, total, product):
            return total + k + 1, 3 * product

        total, product = add(0, 1)
        return qml.expval(total), qml.expval(product), qml.expval(qml.Z(2))

    np.testing.assert_allclose(exactly(circuit)(T), [2 * P + P**2, (1 + 2 * P) ** 2, -1])


def test_cond_as_a_decorator_with_results_and_measurements():
    def circuit(t):
        n = toss(t) + toss(t)

        @qml.cond(n == 0)
        def value(scale):
            return scale * toss(t), 1

        @value.else_if(n == 1)
        def _(scale):
            qml.X(1)
            return 0.5, 2

        @value.otherwise
        def _(scale):
            return -scale, 3

        x, k = value(4)
        return qml.expval(x), qml.expval(k), qml.expval(qml.Z(1))

    one = 2 * P * (1 - P)
    expected = [4 * P * (1 - P) ** 2 + one / 2 - 4 * P**2, 1 + 2 * P, 1 - 2 * one]
    np.testing.assert_allclose(exactly(circuit)(T), expected)


def test_cond_with_gates_and_with_fixed_conditions():
    def circuit(t):
        qml.cond(toss(t), qml.RX, qml.RZ)(np.pi, wires=1)
        fixed = qml.cond(False, lambda: "a", lambda: "b", elifs=(True, lambda: 2))()
        qml.cond(toss(t) > 5, qml.X, elifs=[(True, qml.X)])(fixed)
        return qml.expval(qml.Z(1)), qml.expval(qml.Z(2))

    np.testing.assert_allclose(exactly(circuit)(T), [1 - 2 * P, -1])


def test_jaxs_functions_and_updates():
    jax = pytest.importorskip("jax")
    jnp = jax.numpy

    def circuit(t):
        @qml.while_loop(lambda k, record: jnp.logical_and(k < 2, jnp.sum(record) == 0))
        def run(k, record):
            return k + 1, record.at[k].set(toss(t)).at[2].add(0.0)

        return qml.expval(jnp.dot(jnp.array([1.0, 5.0, 0.0]), run(0, jnp.zeros(3))[1]))

    value, slope = jax.value_and_grad(exactly(circuit))(1.2)
    assert value == pytest.approx(P + 5 * P * (1 - P), abs=1e-6)
    assert slope == pytest.approx((6 - 10 * P) * SLOPE, abs=1e-5)


def test_it_leaves_no_mark_on_the_nodes_that_all_syntax_trees_share():
    exactly(lambda t: qml.expval(toss(t) + 1))(1.0)
    assert vars(ast.parse("x").body[0].value.ctx) == {}


def test_a_carried_value_that_no_variable_can_hold():
    def circuit():
        qml.while_loop(lambda xs: toss(1.0))(lambda xs: [*xs, 1])([])

    with pytest.raises(qw.UnsupportedError, match=r"argument 0 .*programs.py:\d+.* a list of 1"):
        exactly(circuit)()
