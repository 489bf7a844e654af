"""Bad input gets an error that names the culprit and the way out, and the device lives on."""

import pickle

import numpy as np
import pennylane as qml
import pytest
from catalogue import attempts, fair_rounds, running_example, toss
from every_engine import every_engine, on, samplers
from pennylane import numpy as pnp
from pennylane.exceptions import DeviceError, QuantumFunctionError

import pennylane_qwhile as qw

HERE = r"test_errors\.py:\d+"


def then_z(statements):
    def circuit(*args):
        statements(*args)
        return qml.expval(qml.Z(0))

    return circuit


def assert_still_works(device):
    assert qml.QNode(attempts, device, shots=5)(np.pi) == 1


@samplers
@pytest.mark.parametrize("differentiate", [False, True])
def test_a_loop_that_never_ends(engine, differentiate):
    def endless(t):
        qw.while_loop(lambda: qml.measure(0) == 0)(qml.RZ)(t, 0)

    circuit = on(engine, then_z(endless), device={"iteration_limit": 500}, diff_method="eul")
    with pytest.raises(qw.NonTerminationError, match=f"{HERE}.*500 rounds.*iteration_limit"):
        (qw.estimate_gradient(circuit) if differentiate else circuit)(0.3)
    assert_still_works(circuit.device)


@samplers
def test_the_iteration_limit_allows_exactly_that_many_rounds(engine):
    def circuit(rounds):
        count = qw.Counter()
        is_early = lambda: count * count < rounds**2  # noqa: E731  # which is not seen as a bound
        return qml.expval(qw.while_loop(is_early)(count.increment)())

    circuit = on(engine, circuit, device={"iteration_limit": 7}, shots=3)
    assert circuit(7) == 7
    with pytest.raises(qw.NonTerminationError):
        circuit(8)


@pytest.mark.parametrize("device", ["qwhile.qubit", "qwhile.qsharp", "qwhile.qir"])
def test_the_iteration_limit_leaves_a_bounded_loop_alone(device):
    def circuit():
        return qml.expval(qw.repeat_until(toss, max_iterations=9)(0.0))

    assert on(device, circuit, device={"iteration_limit": 7}, shots=3)() == 9


@pytest.mark.parametrize("unit", [1e-24, 1, 1e18])
def test_whether_an_observable_is_hermitian_does_not_depend_on_its_unit(unit):
    def mean(phase):
        return on("exact", lambda: qml.expval(unit * np.exp(1j * phase) * qml.Z(0)))()

    assert mean(np.pi) / unit == pytest.approx(-1)
    with pytest.raises(ValueError, match="Hermitian"):
        mean(np.pi / 2)


def ghz(wires):
    for wire in range(wires):
        qml.Hadamard(wire)
        qml.DepolarizingChannel(0.1, wire)
        qml.CNOT([wire, (wire + 1) % wires])
    return qml.expval(qml.Z(0))


def attempts_and(result):
    return lambda: result(qw.repeat_until(toss)(1.0))


ONE_SHOT = {"shots": 1}
SORTED = [
    ("exact", lambda: ghz(16), {}, qw.TooLargeError, ValueError),
    ("qwhile.qubit", lambda: ghz(60), ONE_SHOT, qw.TooLargeError, MemoryError),
    ("exact", attempts_and(qml.sample), {}, qw.UnsupportedError, DeviceError),
    ("exact", attempts_and(lambda n: qml.expval(np.gcd(n, 2))), {}, qw.UnsupportedError, TypeError),
    ("qwhile.qir", attempts_and(qml.expval), {"shots": None}, qw.UnsupportedError, DeviceError),
    (
        "qwhile.qir",
        attempts_and(then_z(lambda n: qml.RX(n, 0))),
        ONE_SHOT,
        qw.UnsupportedError,
        ValueError,
    ),
    ("exact", then_z(lambda: qml.RX(np.nan, 0)), {}, None, ValueError),
    ("exact", then_z(lambda: qw.Counter(-1)), {}, None, ValueError),
]


@pytest.mark.parametrize("engine, circuit, options, advice, ordinary", SORTED)
def test_a_refusal_says_what_to_do_and_keeps_its_ordinary_class(
    engine, circuit, options, advice, ordinary
):
    with pytest.raises(ordinary) as caught:
        on(engine, circuit, **options)()
    kinds = [x for x in (qw.UnsupportedError, qw.TooLargeError) if isinstance(caught.value, x)]
    assert kinds == ([advice] if advice else [])
    assert type(pickle.loads(pickle.dumps(caught.value))) is type(caught.value)


def python_while():
    count = qw.repeat_until(toss)(1.0)
    while count < 3:
        pass


def rebinding():
    m = toss(1.0)

    @qw.while_loop(lambda: m == 0)
    def body():
        nonlocal m
        m = toss(1.0)

    body()


class Shapeless(qml.operation.Operation):
    """It has no matrix, generator or decomposition."""


def loop():
    fair_rounds(lambda: qml.X(0))


MISTAKES = [
    (lambda: qw.while_loop(lambda: True)(qml.X)(0), f"guard.*{HERE} returned True"),
    (lambda: qw.repeat_until(lambda: None)(), "must return a measurement value"),
    (lambda: qw.while_loop(qml.measure(0))(qml.X)(0), "must be a function"),
    (lambda: qw.while_loop(lambda: toss(1.0), max_iterations=-1), "max_iterations"),
    (lambda: qw.repeat_until(max_iterations=2.5), "max_iterations"),
    (lambda: qw.Counter(limit=-1), "limit of a Counter"),
    (lambda: qw.switch(1, {}), "must be a measurement value"),
    (lambda: qw.DensityExp(0.1, np.eye(2), 0), "sigma.*trace 1"),
    (lambda: qw.DensityExp(0.1, np.diag([2, -1]), 0), "sigma.*negative eigenvalue"),
    (lambda: qw.DensityExp(0.1, [[0.5, 1], [0, 0.5]], 0), "sigma.*Hermitian"),
    (lambda: qw.DensityExp(0.1, np.eye(4) / 4, 0), "sigma.*2 x 2"),
    (lambda: qw.measure([np.diag([1, 0])], 0), f"{HERE} are not complete"),
    (lambda: qw.reset(0, [1, 1]), "norm 1"),
    (lambda: qml.RX(np.nan, 0), "`RX` is nan"),
    (lambda: fair_rounds(lambda: qml.Rot(0, np.inf, 0, 0)), "`Rot` in the loop at .* is inf"),
    (lambda: qml.QubitUnitary(np.diag([1, 0.5]), 0), "not unitary"),
    (lambda: Shapeless(0.1, wires=0), "Shapeless.*not supported"),
    (lambda: fair_rounds(lambda: qml.expval(qml.Z(0))), "Return it from the QNode"),
    (lambda: qw.switch(toss(1.0), [qml.X]), "must be a dict"),
    (lambda: qw.measure(qml.X(0), 0), "needs a list of operators"),
    (lambda: qw.measure([qml.X(1)], 0), "beyond the measured"),
    (lambda: qw.measure([np.full((2, 2), np.nan)], 0), "holds NaN or infinity"),
    (lambda: qml.RX(1j * qw.Variable(1.0), 0), "real number"),
    (lambda: qml.RX(0.3 + 1j, 0), "one real number"),
    (lambda: qw.Counter() + np.array(np.inf), "inf"),
    (lambda: qw.Counter() * pnp.array(1j), "a complex number"),
    (lambda: qw.Counter() + [[1, 2], [3]], "differ in length"),
    (lambda: np.round(qw.Variable(0.5), 0.5), "decimals"),
    (lambda: qw.Variable(0.5).astype(str), "bool, int and float"),
    (lambda: np.bitwise_and(qw.Variable(0.5), 1), "needs integers"),
    (lambda: np.dot(qw.Variable(np.ones(2)), np.ones((2, 2, 2))), "three axes"),
    (lambda: (qw.Variable(np.ones(2)) > 0) @ np.array([True, True]), "truth values"),
    (lambda: qw.Variable(np.ones(2))[:0].sum(), "empty"),
    (lambda: qml.math.sin(toss(1.0)), r"pass qw.Variable\(m\)"),
    (lambda: qml.ops.Adjoint(qml.BitFlip(0.1, 0)), "not unitary"),
    (lambda: fair_rounds(lambda: (qml.RX(np.ones(2), 0), qml.RX(np.ones(3), 0))), "batch sizes"),
    (lambda: qml.RX(qw.Counter() * np.ones(2), 0) and qml.RX(qw.Counter() * np.ones(3), 0), "atch"),
    (python_while, "qw.while_loop"),
    (lambda: qw.Counter() and 1, "&, | and ~"),
    (lambda: not qw.measure([np.eye(2)], 0), "&, | and ~"),
    (lambda: range(qw.Counter()), "qw.while_loop"),
    (lambda: qw.repeat_until(lambda: toss(1.0) and toss(1.0))(), "&, | and ~"),
    (lambda: fair_rounds(lambda: qml.X(0) if toss(1.0) else None), "qml.cond or qw.switch"),
    (rebinding, "`m`.* changes from round to round"),
    (lambda: qml.adjoint(loop)(), "Symbolic operators of mid-circuit measurements"),
    (lambda: qml.ctrl(loop, "control")(), "Symbolic operators of mid-circuit measurements"),
]


@every_engine
@pytest.mark.parametrize("statements, message", MISTAKES)
def test_mistakes_in_a_circuit(engine, statements, message):
    circuit = on(engine, then_z(statements))
    with pytest.raises((ValueError, TypeError, DeviceError), match=message):
        circuit()
    assert_still_works(circuit.device)


@every_engine
@pytest.mark.parametrize(
    "statements, x, message",
    [
        (lambda u: qml.QubitUnitary(u, 0), np.eye(2), "`QubitUnitary`.*from rotations"),
        (lambda u: fair_rounds(lambda: qml.QubitUnitary(u, 0)), np.eye(2), "in the loop at"),
        (lambda u: qml.adjoint(qml.QubitUnitary(u, 0)), np.eye(2), "from rotations"),
        (lambda s: qw.DensityExp(0.1, s, 0), np.eye(2) / 2, "sigma.*must be a constant"),
        (lambda s: qw.reset(0, s), np.eye(2) / 2, "must be a constant"),
        (lambda m: qw.measure([m], 0), np.eye(2), "must be a constant"),
        (
            lambda c: qml.evolve(qml.s_prod(c, qml.X(0)) + qml.Z(0), 0.3),
            0.5,
            "coefficient.*constant",
        ),
        (lambda c: qml.cond(qw.Counter() < c, qml.X)(0), 0.5, f"{HERE} reaches a condition"),
    ],
)
def test_what_cannot_be_trained(engine, statements, x, message):
    with pytest.raises(ValueError, match=message):
        qml.grad(on(engine, then_z(statements), diff_method="eul"))(pnp.array(x))


@every_engine
@pytest.mark.parametrize("method", ["parameter-shift", "hadamard", qml.gradients.param_shift])
def test_shift_rules_refuse_a_parameter_in_a_loop(engine, method):
    circuit = on(engine, running_example, diff_method=method)
    with pytest.raises(ValueError, match=r"`DensityExp` in the loop at catalogue\.py:\d+.*'eul'"):
        qml.grad(circuit)(pnp.array(0.9))


@pytest.mark.parametrize(
    "transform",
    [
        qml.gradients.param_shift,
        lambda x: qml.gradients.hadamard_grad(x, aux_wire="aux"),
        qml.gradients.param_shift_hessian,
    ],
)
def test_pennylanes_transforms_refuse_a_parameter_in_a_loop(transform):
    with pytest.raises(ValueError, match="'eul'"):
        transform(on("exact", running_example))(pnp.array(0.9))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"s": 0}, r"s must lie in \(0, 1\]"),
        ({"s": 1.5}, r"s must lie in \(0, 1\]"),
        ({"s": np.nan}, r"s must lie in \(0, 1\]"),
        ({"alpha": np.pi / 2}, "alpha"),
        ({"rule": "magic"}, "rule must be one of"),
        ({"sigma": 1}, "Unknown gradient option 'sigma'"),
        ({"distribution": "flat"}, "distribution must be"),
        ({"distribution": [0.5, 0.2]}, "add up to 0.7"),
        ({"distribution": [1.5, -0.5]}, "lowest is -0.5"),
        ({"distribution": lambda j: 1 / j**2}, "add up to 1.64"),
        ({"distribution": lambda j: 0.3 / j**2}, "add up to 0.49"),
        ({"distribution": [0.5, 0.5]}, "zero at occurrence 3"),
        ({"distribution": lambda j: 0.0 if j == 1 else 2.0 ** (1 - j)}, "zero at occurrence 1"),
        ({"distribution": lambda j: 0.25 * (j < 5)}, "zero at occurrence 5"),
    ],
)
@pytest.mark.parametrize("method", ["eul", "eul-adaptive"])
def test_bad_gradient_options(options, message, method):
    circuit = on("qwhile.qubit", running_example, diff_method=method, gradient_kwargs=options)
    with pytest.raises(ValueError, match=message):
        qml.grad(circuit)(pnp.array(0.9))


@pytest.mark.parametrize(
    "name", ["default.qubit", "default.mixed", "lightning.qubit", "reference.qubit"]
)
@pytest.mark.parametrize("shots", [None, 5])
@pytest.mark.parametrize("circuit", [running_example, attempts])
def test_other_devices_refuse_a_loop(name, shots, circuit):
    with pytest.raises(DeviceError, match="qwhile.qubit"):
        qml.QNode(circuit, qml.device(name), shots=shots)(0.9)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"mcm_method": "deferred"}, DeviceError, "Leave out mcm_method='deferred'"),
        ({"mcm_method": "one-shot"}, DeviceError, "Leave out mcm_method"),
        ({"postselect_mode": "fill-shots"}, DeviceError, "qw.repeat_until"),
        ({"diff_method": "backprop"}, QuantumFunctionError, "does not support backprop"),
    ],
)
def test_options_of_the_qnode(options, error, message):
    with pytest.raises(error, match=message):
        on("qwhile.qubit", running_example, **options)(0.9)


@pytest.mark.parametrize("limit", [0, 1.5, None, True])
def test_a_bad_iteration_limit(limit):
    with pytest.raises(ValueError, match="iteration_limit"):
        qml.device("qwhile.qubit", iteration_limit=limit)


@every_engine
def test_results_that_do_not_exist(engine):
    with pytest.raises(ValueError, match="finite range.*max_iterations"):
        on(engine, lambda: qml.probs(op=qw.repeat_until(toss)(1.0)))()
    with pytest.raises(ValueError, match="divides by zero"):
        on(engine, lambda: qml.expval(1 / fair_rounds(lambda: None)))()
    with pytest.raises(ValueError, match="divides by zero"):
        on(engine, lambda: qml.expval(toss(0.0) / toss(0.0)))()
    with pytest.raises(ValueError, match="postselection"):
        on(engine, then_z(lambda: qml.measure(0, postselect=1)))()
    with pytest.raises(ValueError, match="Hermitian"):
        on(engine, lambda: qml.expval(qml.X(0) @ qml.Y(0)))()


@pytest.mark.parametrize("method", ["best", "parameter-shift"])
def test_shots_give_no_postselected_gradient(method):
    circuit = then_z(lambda t: (qml.RY(t, 1), qml.measure(1, postselect=1)))
    with pytest.raises(ValueError, match="ratio.*qw.repeat_until"):
        qml.grad(on("qwhile.qubit", circuit, diff_method=method))(pnp.array(1.0))


def test_program_capture_is_refused():
    pytest.importorskip("jax")
    qml.capture.enable()
    try:
        for circuit in (attempts, then_z(lambda t: qml.RX(t, 0))):
            with pytest.raises(NotImplementedError, match="qml.capture.disable"):
                on("exact", circuit, device={"wires": 2})(0.9)
    finally:
        qml.capture.disable()


def test_a_measurement_value_is_no_wire():
    def circuit():
        qml.X(qw.Variable(1))
        return qml.expval(qml.Z(1))

    with pytest.raises(qw.UnsupportedError, match="A wire of `PauliX` in this circuit"):
        qml.QNode(circuit, qml.device("qwhile.qubit"))()
