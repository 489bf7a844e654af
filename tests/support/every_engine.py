"""Run one circuit on each engine, and compare within the noise of its shots."""

import numpy as np
import pennylane as qml
import pytest

SHOTS = {"exact": None, "qwhile.qubit": 400_000, "qwhile.qsharp": 2000}
every_engine = pytest.mark.parametrize("engine", SHOTS)
samplers = pytest.mark.parametrize("engine", ["qwhile.qubit", "qwhile.qsharp"])


def on(engine, circuit, seed=3, device=None, **options):
    name = "qwhile.qubit" if engine == "exact" else engine
    if "shots" not in options:
        options["shots"] = SHOTS[engine]
    return qml.QNode(circuit, qml.device(name, seed=seed, **(device or {})), **options)


def check(engine, circuit, expected, spread=1.0, **options):
    """`spread` bounds the standard deviation of one shot; 0 for a result that is certain."""
    results = on(engine, circuit, **options)()
    noise = 4.5 * spread / np.sqrt(SHOTS[engine]) if SHOTS[engine] else 0
    if not isinstance(results, tuple):
        results, expected = [results], [expected]
    for result, wanted in zip(results, expected, strict=True):
        assert np.shape(result) == np.shape(wanted)
        np.testing.assert_allclose(result, wanted, rtol=0, atol=noise + 1e-9)
