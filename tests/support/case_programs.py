"""The paper's three case studies as QNodes, each with its arguments and one parameter's name."""

import runpy

import numpy as np
import pennylane as qml
from file_helpers import DEMOS

import pennylane_qwhile as qw

_studies = runpy.run_path(str(DEMOS / "case_studies.py"))
_wanted, _unwanted, _start = _studies["random_recovery"](np.random.default_rng(1))


def search(theta):
    return _studies["amplitude_amplification"](theta, 4)


def recovery(theta):
    return _studies["repeat_until_success"](theta, _wanted, _unwanted, _studies["INPUTS"][2])


def feedback(theta):
    """Angles from a table, a power and a real variable."""
    k, phase = qw.Counter(limit=2), qw.Variable(0.0)

    @qw.repeat_until
    def attempt():
        qml.RY(qw.lookup([1.0, 0.8, 0.6], k) * theta, 0)
        qml.RX(2**k * theta / 4 + phase, 1)
        k.increment()
        m = qml.measure(0, reset=True)
        phase.set(0.3 - 0.5 * m)
        return m

    attempt()
    return qml.expval(qml.Z(1))


CASES = {
    "search": (search, 2.0, "theta"),
    "walk": (_studies["quantum_walk"], [2.0, 4.0], "theta[0]"),
    "recovery": (recovery, _start, "theta[0]"),
    "feedback": (feedback, 2.8, "theta"),
}


def exactly(name):
    """The case's argument, its value, and its gradient."""
    circuit, x, _ = CASES[name]
    node, x = qml.QNode(circuit, qml.device("qwhile.qubit")), qml.numpy.array(x)
    return x, node(x), np.ravel(qml.grad(node)(x))
