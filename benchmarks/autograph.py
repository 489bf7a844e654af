"""Time loops in plain Python beside the same ones written with this package's constructs.

    python benchmarks/autograph.py

Prints a table of docs/performance.md, in under a minute.
"""

from collections.abc import Iterator

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.ops import MeasurementValue
from reporting import Row, borrowed, duration, in_turns, rounded, table

import pennylane_qwhile as qw

decaying = borrowed("tests/support", "plain_python").decaying


def toss(angle: float) -> MeasurementValue:
    qml.RY(angle, "coin")
    return qml.measure("coin", reset=True)


def decaying_by_hand(theta: float) -> ExpectationMP:
    angle = qw.Variable(theta)

    @qw.while_loop(lambda: qml.measure(0) == 0)
    def rotate() -> None:
        qml.RY(angle, 0)
        angle.set(0.9 * angle + 0.1)

    return qml.expval(rotate())


def layers(theta: float) -> None:
    for wire in range(4):
        qml.RX(theta, wire)
        qml.CNOT([wire, (wire + 1) % 4])


def retry(theta: float) -> ExpectationMP:
    while not toss(1.0):
        layers(theta)
    return qml.expval(qml.Z(0))


def retry_by_hand(theta: float) -> ExpectationMP:
    qw.while_loop(lambda: toss(1.0) == 0)(layers)(theta)
    return qml.expval(qml.Z(0))


def counting(theta: float) -> ExpectationMP:
    heads = 0
    while True:
        if toss(theta):
            qml.X(0)
            heads += 1
        if toss(1.0):
            break
    return qml.expval(heads)


def counting_by_hand(theta: float) -> ExpectationMP:
    heads = qw.Variable(0)

    @qw.repeat_until
    def attempt() -> MeasurementValue:
        qw.switch(toss(theta), {1: lambda: (qml.X(0), heads.set(heads + 1))})
        return toss(1.0)

    attempt()
    return qml.expval(heads)


def rows() -> Iterator[Row]:
    """Whole warm calls, once the two forms are seen to agree."""
    for name, *circuits in [
        ("a decaying angle", decaying, decaying_by_hand),
        ("layers until a herald", retry, retry_by_hand),
        ("a count under `if`, and `break`", counting, counting_by_hand),
    ]:
        device, cells = qml.device("qwhile.qubit"), []
        exact = [qml.QNode(f, device) for f in (qw.autograph(circuits[0]), circuits[1])]
        np.testing.assert_allclose(exact[0](2.0), exact[1](2.0))
        sampled = [qml.set_shots(x, 1000) for x in exact]
        for calls in exact, sampled, list(map(qml.grad, sampled)):
            plain, by_hand = in_turns(calls, qml.numpy.array(2.0), 100)
            cells.append(f"{duration(plain)}; {rounded(plain / by_hand)}")
        yield name, *cells


if __name__ == "__main__":
    table(("program", "exact value", "1,000 shots", "their gradient"), rows())
