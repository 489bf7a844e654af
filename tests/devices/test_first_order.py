"""Runs that have no probability, or next to none, but do have a derivative."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import assert_agrees, chance, toss
from every_engine import on

import pennylane_qwhile as qw

ZERO = qml.numpy.array(0.0)
N = np.arange(5000)
LATE = (1 - chance(2.8)) * chance(2.8) ** N @ np.maximum(N - 25, 0) ** 0.5  # 2.4483


def flipped(p, channel=qml.BitFlip):
    channel(p, "flag")
    return qml.measure("flag")


def late_rounds(m):
    n = qw.while_loop(lambda: toss(2.8) & m)(lambda: None)()
    return qml.expval(np.maximum(n - 25, 0) ** 0.5)


def test_a_long_tail_that_noise_opens():
    node = on("exact", lambda p: late_rounds(flipped(p)))
    assert qml.grad(node)(ZERO) == pytest.approx(LATE, rel=1e-9)


def test_a_long_tail_that_opens_at_the_upper_end():
    node = on("exact", lambda p: late_rounds(flipped(p) == 0))
    assert qml.grad(node)(qml.numpy.array(1.0)) == pytest.approx(-LATE, rel=1e-9)


def test_a_long_tail_behind_a_tiny_rotation():
    t = 1e-7
    gradient = qml.grad(on("exact", lambda t: late_rounds(toss(t, "flag"))))(qml.numpy.array(t))
    assert gradient == pytest.approx(LATE * np.sin(t) / 2, rel=1e-6, abs=0)


def test_a_long_tail_behind_a_rare_postselection():
    def circuit():
        m = flipped(1e-16)
        qml.measure("flag", postselect=1)
        return late_rounds(m)

    assert on("exact", circuit)() == pytest.approx(LATE, rel=1e-9)


@pytest.mark.parametrize("method", ["eul", "eul-adaptive", "adjoint"])
def test_shots_find_that_tail_too(method):
    node = on("qwhile.qubit", lambda p: late_rounds(flipped(p)), diff_method=method)
    assert_agrees(qw.estimate_gradient(node)(0.0), LATE)


@pytest.mark.parametrize("engine", ["exact", "qwhile.qubit"])
@pytest.mark.parametrize(
    "use, message",
    [
        (lambda m: qml.expval(1 / (1 - m)), "A result is infinite"),
        (lambda m: qml.expval(qw.lookup([0.5], m)), "out of range"),
        (lambda m: (qml.RX(1 / (1 - m), 0), qml.expval(qml.Z(0)))[1], "angle of `RX` is infinite"),
    ],
)
def test_an_error_that_only_the_derivative_meets(engine, use, message):
    node = on(engine, lambda p: use(flipped(p)))
    assert np.isfinite(node(ZERO))
    with pytest.raises(ValueError, match=message):
        qml.grad(node)(ZERO)
    assert qml.grad(on(engine, lambda p: use(flipped(p, qml.PhaseFlip))))(ZERO) == pytest.approx(
        0, abs=1e-12 if engine == "exact" else 0.02
    )


@pytest.mark.parametrize("postselect", [None, 1])
@pytest.mark.parametrize("trap", ["qubit", "outcome"])
def test_an_endless_loop_that_only_the_derivative_enters(trap, postselect):
    def circuit(p):
        qml.Hadamard(1)
        qml.measure(1, postselect=postselect)
        m = flipped(p)
        qw.while_loop(lambda: qml.measure("flag") if trap == "qubit" else m)(lambda: None)()
        return qml.expval(qml.Z(0))

    assert on("exact", circuit)(ZERO) == pytest.approx(1)
    with pytest.warns(qw.NonTerminationWarning, match="As soon as a trainable noise strength"):
        assert qml.grad(on("exact", circuit))(ZERO) == pytest.approx(-1)


@pytest.mark.parametrize("result", [lambda: qml.vn_entropy(0), lambda: qml.mutual_info([0], [1])])
def test_an_entropy_is_infinitely_steep_where_noise_first_mixes_a_state(result):
    def circuit(channel):
        return on("exact", lambda p: (channel(p, 0), qml.CNOT([0, 1]), result())[-1])

    with pytest.raises(ValueError, match="no finite derivative"):
        qml.grad(circuit(qml.BitFlip))(ZERO)
    assert qml.grad(circuit(qml.BitFlip))(qml.numpy.array(1e-3)) == pytest.approx(np.log(999))
    assert qml.grad(circuit(qml.PhaseFlip))(ZERO) == pytest.approx(0)
