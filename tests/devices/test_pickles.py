"""Devices that earlier releases pickled. The two releases name different modules."""

import pickle
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from catalogue import toss

import pennylane_qwhile as qw


def loaded(name):
    return pickle.loads((Path(__file__).parent / "data" / f"{name}.pickle").read_bytes())


def attempts(device, angle=1.0):
    def circuit():
        return qml.sample(qw.repeat_until(toss)(angle, "q"))

    return qml.QNode(circuit, device, shots=50)()


@pytest.mark.parametrize(
    "name, device, options",
    [
        ("format1_qsharp", "qwhile.qsharp", {"seed": 8}),
        ("release2_qsharp", "qwhile.qsharp", {"seed": 8}),
        ("format1_qubit_with_workers", "qwhile.qubit", {"seed": 9, "max_workers": 2}),
        ("release2_qubit_with_workers", "qwhile.qubit", {"seed": 9, "max_workers": 2}),
        ("release2_qir", "qwhile.qir", {"seed": 7, "iteration_limit": 500}),
    ],
)
def test_a_device_keeps_its_seed_and_its_workers(name, device, options):
    old, new = loaded(name), qml.device(device, **options)
    assert old.name == device and old._runner.max_workers == options.get("max_workers")
    np.testing.assert_array_equal(attempts(old), attempts(new))


def test_a_used_device_keeps_its_wires_and_its_limit():
    device = loaded("format1_qubit")
    assert device.wires.tolist() == ["q", 1]
    exact = qml.QNode(lambda t: qml.expval(qw.repeat_until(toss)(t, "q")), device)
    assert qml.grad(exact)(qml.numpy.array(np.pi / 2)) == pytest.approx(-2)
    with pytest.raises(qw.NonTerminationError, match="500 rounds"):
        attempts(device, 0.0)


def test_a_qir_device_keeps_its_limit():
    with pytest.raises(qw.NonTerminationError, match="500 rounds"):
        attempts(loaded("release2_qir"), 0.0)


def test_a_qir_device_keeps_its_runner():
    machine = loaded("release2_qir_on_selene")._runner
    assert machine.__reduce__()[1] == ("selene", {"n_processes": 1}, "error")
