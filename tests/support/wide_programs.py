"""The programs that are checked and timed at many widths. A wire's layer is RY, RZ and a CNOT."""

import numpy as np
import pennylane as qml

import pennylane_qwhile as qw


def angles(n):
    return qml.numpy.array((0.3 + 0.1 * np.arange(4 * n)).reshape(2, n, 2))


def layers(x):
    for layer in x:
        for wire, (y, z) in enumerate(layer):
            qml.RY(y, wire)
            qml.RZ(z, wire)
        for wire in range(len(layer) - 1):
            qml.CNOT([wire, wire + 1])


def plain(x):
    layers(x)
    return qml.expval(qml.Z(0))


def retry(x, watched=()):
    @qw.repeat_until
    def attempt():
        layers(x)
        for wire in watched:
            qml.measure(wire)
        return qml.measure(x.shape[1] - 1, reset=True)

    attempt()
    return qml.expval(qml.Z(0))


def monitored(x):
    return retry(x, (2, 3, 4))


def grover(t, n):
    for wire in range(n):
        qml.Hadamard(wire)

    @qw.while_loop(lambda: qml.measure("flag") == 0)
    def search():
        qml.ctrl(qml.Z(0), range(1, n))
        qml.GroverOperator(range(n))
        qml.ctrl(qml.RY, range(n))(t, "flag")

    return qml.expval(search())


def grover_rounds(t, n):
    """The same mean from the plane of the marked state and the others, by a linear system."""
    angle = 2 * np.arcsin(2 ** (-n / 2))
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    stay, start = np.diag([np.cos(t / 2), 1]) @ rotation, [np.sin(angle / 2), np.cos(angle / 2)]
    return np.eye(2).ravel() @ np.linalg.solve(
        np.eye(4) - np.kron(stay, stay), np.kron(start, start)
    )


def all_measured(n):
    """Each of the 2^n outcomes is as likely as any other."""
    for wire in range(n):
        qml.Hadamard(wire)
    for wire in range(n - 1):
        qml.CNOT([wire, wire + 1])
    return qml.probs(op=[qml.measure(wire) for wire in range(n)])


def fourier(x):
    """Griffiths and Niu's semiclassical Fourier transform, of RY(x[k]) on each wire k."""
    outcomes = []
    for wire, angle in enumerate(x):
        qml.RY(angle, wire)
    for wire in range(len(x)):
        for earlier, m in enumerate(outcomes):
            qml.cond(m, qml.PhaseShift)(np.pi / 2 ** (wire - earlier), wire)
        qml.Hadamard(wire)
        outcomes.append(qml.measure(wire))
    return qml.probs(op=outcomes[::-1])
