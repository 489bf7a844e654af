"""Lowering runs each of its passes once."""

import pennylane as qml
from catalogue import toss
from every_engine import on

import pennylane_qwhile as qw
from pennylane_qwhile.frontend.lowering import circuit, preparation

PASSES = {
    preparation: ["nested", "in_standard_form", "with_trainable_angles", "exposed"],
    circuit: ["translated", "with_copies", "without_idle_checks"],
}


def test_each_pass_runs_once_for_a_call(mocker):
    def program(t):
        k = qw.Counter(limit=2)

        @qw.repeat_until
        def attempt():
            angle = qw.lookup([1.0, 2.0, 3.0], k) * t
            k.increment()
            qml.cond(k == 1, qml.evolve)(qml.X(0) + qml.Z(0), t)
            return toss(angle)

        return qml.expval(attempt())

    spies = {name: mocker.spy(module, name) for module, names in PASSES.items() for name in names}
    assert on("exact", program)(qml.numpy.array(0.7)) > 1
    assert {name: spy.call_count for name, spy in spies.items()} == dict.fromkeys(spies, 1)
