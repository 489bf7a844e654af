"""`baseline=` leaves the gradient alone and removes an offset's noise, wherever it is taken."""

import numpy as np
import pennylane as qml
import pytest
import qdk
from catalogue import toss

import pennylane_qwhile as qw
from pennylane_qwhile.cli import main

THETA = qml.numpy.array(2.0)
DERIVATIVE = -np.cos(1.0) / np.sin(1.0) ** 3


def node(baseline, shots=400_000):
    def circuit(theta):
        return qml.expval(qw.repeat_until(toss)(theta) + 1000)

    device, options = qml.device("qwhile.qubit", seed=1), {"baseline": baseline}
    return qml.QNode(circuit, device, shots=shots, diff_method="eul", gradient_kwargs=options)


def test_in_a_qnode_and_in_the_transform():
    assert qml.grad(node(1001))(THETA) == pytest.approx(DERIVATIVE, abs=0.1)
    assert qw.eul(node(0), baseline=1001)(THETA) == pytest.approx(DERIVATIVE, abs=0.1)
    assert qw.estimate_gradient(node(0))(THETA).standard_error > 1


def test_in_a_budget():
    plain, centred = (
        qw.sample_budget(node(x), precision=0.1, failure_probability=0.1)(THETA) for x in (0, 1001)
    )
    assert centred.empirical < plain.empirical / 1000


def test_in_an_export():
    assert "c = 1001.0" in qw.to_qsharp(node(1001), differentiate="theta")(THETA)


def test_in_the_q_sharp_of_the_command_line(tmp_path):
    source, target = tmp_path / "flip.qprog", tmp_path / "flip.qs"
    source.write_text("qubit: q  para: t  Ry(t)[q]")
    assert main(["compile", str(source), "-o", str(target), "--baseline", "1000"]) == 0
    context = qdk.Context()
    context.eval(target.read_text("utf-8"))
    [[found]] = context.run("Gradient.gradient_qprog(8000, [1.0], [999.0, 1001.0])", 1, seed=1)
    del context  # in its own thread
    assert found == pytest.approx(np.sin(1.0), abs=0.25)


@pytest.mark.parametrize("baseline", [np.nan, "1", [1, 2]])
def test_it_is_one_finite_number(baseline):
    with pytest.raises(ValueError, match="baseline must be one finite real number"):
        qml.grad(node(baseline))(THETA)
