"""Each row of the table of functions means the same in every engine, derivative and export."""

import itertools

import numpy as np
import pennylane as qml
import pytest
from catalogue import assert_agrees, toss
from every_engine import on

import pennylane_qwhile as qw
from pennylane_qwhile import language as L
from pennylane_qwhile.language.ranges import interval

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
UFUNCS = {name: x for name, x in L.FUNCTIONS.items() if isinstance(x.numpy, np.ufunc)}
REALS = [-1e3, -2.5, -1.0, -0.3, -1e-9, -0.0, 0.0, 2e-5, 0.1, 0.5, 1.0, 1.5, 27.0, 1e3, 2.0**29]
INTEGERS = [-37, -8, -1, 0, 1, 6, 13, 2**40 + 5]
X, Y = L.Var("x", real=True), L.Var("y", real=True)


def points(function):
    numbers = INTEGERS if function.bitwise else REALS
    return np.array(list(itertools.product(numbers, repeat=function.numpy.nin))).T


def call(name):
    return L.Op(name, (X, Y)[: UFUNCS[name].numpy.nin])


@pytest.mark.parametrize("name", [name for name, x in UFUNCS.items() if x.definition])
def test_a_definition_computes_what_numpy_does(name):
    operands = points(UFUNCS[name])
    expected = UFUNCS[name].numpy(*operands)
    found = L.evaluate(
        L.elementary(call(name)), (), dict(zip((X, Y), 1.0 * operands, strict=False))
    )
    defined = np.isfinite(expected)
    np.testing.assert_allclose(found[defined], expected[defined], rtol=1e-11)
    assert not np.isfinite(found[~defined]).any()
    if name in ("log2", "log10", "cbrt"):  # so that rounding them gives what it should
        is_whole = defined & (expected % 1 == 0)
        assert is_whole.sum() > 1 and np.array_equal(found[is_whole], expected[is_whole])


@pytest.mark.parametrize("name", UFUNCS)
def test_an_interval_holds_every_value(name):
    function = UFUNCS[name]
    operands = points(function)
    values = function.numpy(*operands) * 1.0
    ranges = [
        (-np.inf, np.inf),
        (0, np.inf),
        (-8, -1),
        (-1, 1),
        (0, 13),
        (1, 6),
        (0.1, 0.1),
        (1, 1),
    ]
    for spans in itertools.product(ranges, repeat=len(operands)):
        inside = np.all([(a <= x) & (x <= b) for x, (a, b) in zip(operands, spans, strict=True)], 0)
        low, high = interval(call(name), dict(zip((X, Y), spans, strict=False)))
        found = values[inside & np.isfinite(values)]
        assert np.all((low - 1e-12 <= found) & (found <= high + 1e-12)), spans


# Those that OpenQASM can't write for a variable are apart.
GROUPS = {
    "bits": lambda n: (
        (np.bitwise_and(n - 3, 5 * n) + np.bitwise_or(n, 8 - 7 * n) + np.bitwise_xor(n, n * n))
        + (np.bitwise_and(n, 6) + np.invert(n) + (3 << n) + (n - 4 >> 1) + (40 >> n))
    ),
    "rounding": lambda n: (
        (np.rint(n / 2) + np.ceil(n / 3) + np.trunc(1 - n / 1.5) + n // 0.1 + np.sign(n - 2))
        + (np.clip(n, 2, 3) + (n / 2).astype(int) + np.round(n / 8, 2) + np.fmod(1 - n, 2))
    ),
    "logarithms": lambda n: (
        (np.ceil(np.log2(n)) + np.log10(n) + np.log1p(n) + np.expm1(-n) + np.logaddexp(n, 2))
        + (np.cbrt(n - 2) + np.hypot(n, 2) + np.exp2(n))
    ),
    "hyperbolic": lambda n: (
        (np.tanh(n - 2) + np.sinh(n / 2) + np.cosh(n / 3) + np.arcsinh(2 - n) + np.arccosh(n))
        + np.arctanh(n / 5)
    ),
    "circular": lambda n: np.arctan2(2 - n, n - 3) + np.sinc(n / 2 - 1) + np.deg2rad(n),
}


def circuit(function, angle=np.pi / 2):
    n = qw.repeat_until(toss, max_iterations=4)(angle)
    qml.RX(function(n), 0)
    return n


def cosines(function):
    return np.cos(function(np.arange(1, 5)))


WEIGHTS = np.array([4, 2, 1, 1]) / 8


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("device", ["exact", "qwhile.qubit", "qwhile.qsharp", "qwhile.qir"])
def test_functions_on_every_device(device, group):
    """The second angle is NumPy's, so the two gates cancel in every shot."""

    def both():
        n = circuit(GROUPS[group])
        qml.RX(-qw.lookup(GROUPS[group](np.arange(1, 5)), n - 1), 0)
        return qml.expval(qml.Z(0)), qml.expval(n == 4)

    z, last = on(device, both, shots=None if device == "exact" else 100)()
    assert z == pytest.approx(1, abs=1e-12) and last > 0


@pytest.mark.parametrize("group", GROUPS)
def test_functions_through_openqasm(group):
    pytest.importorskip("openqasm3")
    node = on("exact", lambda: (circuit(GROUPS[group]), qml.expval(qml.Z(0)))[1])
    if group == "circular":
        with pytest.raises(qw.UnsupportedError, match="OpenQASM has `arctan` for constants only"):
            qw.to_qasm(node)()
        return
    loaded = qw.loads(qw.to_qasm(node)(), "qasm")
    mean = on("exact", lambda: (loaded(), qml.expval(qml.Z(loaded.wires[1])))[1])()
    assert mean == pytest.approx(WEIGHTS @ cosines(GROUPS[group]))


@pytest.mark.parametrize("method", ["exact", "adjoint", "eul", "eul-adaptive"])
def test_gradients_through_functions(method):
    def function(n, t):
        smooth = np.tanh(n * t) + np.arctan2(n * t, 2) + np.log2(n + t) + np.hypot(n * t, 1)
        return smooth + np.clip(n * t, 0.8, 1.2) * np.bitwise_xor(n, 2)

    def value(t):
        return WEIGHTS @ cosines(lambda n: function(n, t))

    def cost(t):
        circuit(lambda n: function(n, t))
        return qml.expval(qml.Z(0))

    node = on("exact", cost) if method == "exact" else on("qwhile.qubit", cost, diff_method=method)
    estimate = qw.estimate_gradient(node)(0.35)
    assert_agrees(estimate, (value(0.35001) - value(0.34999)) / 2e-5)
    assert estimate.standard_error < 0.1
