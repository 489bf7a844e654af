"""A script can tell what the readers and writers don't take from what is wrong."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import toss

import pennylane_qwhile as qw

TEXTS = {
    "array[int, 2] a;": qw.UnsupportedError,
    "complex z;": qw.UnsupportedError,
    'include "mine.inc";': qw.UnsupportedError,
    "int k = 0; k = measure q[0]; x q[k];": qw.UnsupportedError,
    "uint[4] k = 0; k[1] = 1;": qw.UnsupportedError,
    "def f() { f(); } f();": qw.UnsupportedError,
    "input float t; pow(0.5) @ rx(t) q[0];": qw.UnsupportedError,
    "bit[20000] c;": qw.TooLargeError,
    "for int k in [0:200000] { rx(k) q[0]; }": qw.TooLargeError,
    "bit[60] c; if (c == 1) x q[0];": qw.TooLargeError,
    "{" * 40 + "}" * 40: qw.TooLargeError,
    "x q[0]": None,
    "x q[2];": None,
    "x q[0.5];": None,
    "bit[0] c;": None,
    "const int k = 1; k = 2;": None,
    "hadamard q[0];": None,
}


def kind_of(call):
    with pytest.raises(ValueError) as error:
        call()
    kinds = (qw.UnsupportedError, qw.TooLargeError)
    return next((kind for kind in kinds if isinstance(error.value, kind)), None)


@pytest.mark.parametrize("text", TEXTS)
def test_reading(text):
    assert kind_of(lambda: qw.loads(f"qubit[2] q; {text}", "qasm")) is TEXTS[text]


def two_bases(t):
    qml.RX(t, 0)
    return qml.expval(qml.X(0) + qml.Z(0))


def cosine_of_a_count(t):
    qml.RX(np.cos(qw.repeat_until(toss)(t)), 0)
    return qml.expval(qml.Z(0))


def test_writing_and_estimating():
    def node(circuit, **options):
        return qml.QNode(circuit, qml.device("qwhile.qubit"), **options)

    for function in (
        qw.to_qir(node(two_bases)),
        qw.to_qasm(node(cosine_of_a_count)),
        qw.estimate_gradient(node(two_bases, diff_method="spsa")),
    ):
        assert kind_of(lambda function=function: function(1.0)) is qw.UnsupportedError
    assert kind_of(lambda: qw.to_qasm(node(two_bases), differentiate="x")(1.0)) is None
