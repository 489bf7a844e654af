"""Noise reaches the gates in loops, and its strength is trainable. The oracle is default.mixed."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import assert_agrees, fair_rounds, toss
from every_engine import every_engine, on
from pennylane import numpy as pnp
from pennylane.noise import op_eq, op_in, partial_wires, wires_eq, wires_in

import pennylane_qwhile as qw


def rounds(times, body):
    count = qw.Counter()

    @qw.while_loop(lambda: count < times)
    def loop():
        body()
        count.increment()

    loop()


def unrolled(times, body):
    for _ in range(times):
        body()


def on_mixed(circuit):
    return qml.QNode(circuit, qml.device("default.mixed"))


@pytest.mark.parametrize(
    "noisy, expected",
    [
        (
            lambda f: qml.add_noise(
                f, qml.NoiseModel({op_eq(qml.RX): partial_wires(qml.DepolarizingChannel, 0.1)})
            ),
            0.4290901,
        ),
        (lambda f: qml.noise.insert(f, qml.BitFlip, 0.05, position="all"), 0.5182),
    ],
)
def test_five_noisy_rounds(noisy, expected):
    def circuit():
        rounds(5, lambda: qml.RX(0.1, 0))
        return qml.expval(qml.Z(0))

    assert noisy(on("exact", circuit))() == pytest.approx(expected, abs=5e-5)


def before(op, **_):
    qml.AmplitudeDamping(0.2, op.wires[0])
    qml.apply(op)


def on_each_wire(op, **_):
    for wire in op.wires:
        qml.PhaseDamping(0.1, wire)


def models(p):
    return {
        "by gate": {op_in([qml.RX, qml.CNOT]): partial_wires(qml.BitFlip, p)},
        "by wires": {wires_in([0]): lambda op, **_: qml.AmplitudeDamping(p, op.wires)},
        "by a pair": {wires_eq([0, 1]): partial_wires(qml.DepolarizingChannel, p)},
        "all but": {~op_eq(qml.CNOT): lambda op, **_: qml.PhaseFlip(p, op.wires)},
        "always": {qml.BooleanFn(lambda op: True): on_each_wire, op_eq(qml.RY): before},
        "crosstalk": {op_eq(qml.RX): lambda op, **_: qml.RY(p * op.data[0], 2)},
    }


def program(repeat):
    def circuit(x):
        def inner():
            qml.RY(x[1], 1)
            qml.CNOT([1, 0])

        def outer():
            qml.RX(x[0], 0)
            repeat(2, inner)

        qml.Hadamard(2)
        repeat(3, outer)
        qml.CNOT([2, 1])
        return qml.expval(qml.Z(0) @ qml.Z(1) + qml.X(2) + qml.Y(0))

    return circuit


@pytest.mark.parametrize("name", models(0))
def test_a_noise_model_and_all_its_gradients(name):
    def cost(node):
        return lambda x: qml.add_noise(node, qml.NoiseModel(models(x[2])[name]))(x)

    ours, theirs = cost(on("exact", program(rounds))), cost(on_mixed(program(unrolled)))
    x = pnp.array([0.4, 0.9, 0.1])
    assert ours(x) == pytest.approx(theirs(x))
    np.testing.assert_allclose(qml.grad(ours)(x), qml.grad(theirs)(x), atol=1e-9)


@pytest.mark.parametrize("position", ["all", "start", "end", qml.RY])
@pytest.mark.parametrize("first", [False, True])
def test_insert(position, first):
    ours, theirs = (
        qml.noise.insert(node, qml.AmplitudeDamping, 0.1, position, before=first)
        for node in (on("exact", program(rounds)), on_mixed(program(unrolled)))
    )
    assert ours([0.4, 0.9]) == pytest.approx(theirs([0.4, 0.9]))


@pytest.mark.parametrize("wrap", ["switch", "cond", "else", "function"])
def test_noise_reaches_guards_and_branches_at_any_depth(wrap):
    model = qml.NoiseModel({op_eq(qml.RY): partial_wires(qml.BitFlip, 0.1)})

    def loop(explicit, out):
        def guard():
            qml.RY(1.0, 1)
            qml.BitFlip(0.1, 1) if explicit else None
            return qml.measure(1, reset=True)

        out.append(qw.while_loop(guard)(lambda: None)())

    def circuit(explicit):
        out = []
        qml.Hadamard(0)
        m = qml.measure(0)
        inner = qml.add_noise(loop, model) if wrap == "function" and not explicit else loop
        if wrap in ("switch", "function"):
            qw.switch(m, {1: lambda: inner(explicit, out)})
        else:
            branches = (inner, None) if wrap == "cond" else (lambda *_: None, inner)
            qml.cond(m, *branches)(explicit, out)
        return qml.expval(out[0])

    node, p = on("exact", circuit), 0.1 + 0.8 * np.sin(0.5) ** 2
    noisy = node if wrap == "function" else qml.add_noise(node, model)
    assert noisy(False) == pytest.approx(node(True)) == pytest.approx(p / (1 - p) / 2)


def test_noise_that_would_land_on_an_edge_is_refused():
    model = qml.NoiseModel({qml.BooleanFn(lambda op: True): lambda op, **_: qml.BitFlip(0.1, 0)})
    with pytest.raises(ValueError, match="put `BitFlip` on the edge of.*op_in"):
        qml.add_noise(on("exact", program(rounds)), model)([0.4, 0.9])


def test_noise_that_cannot_reach_a_loaded_program_is_refused():
    loaded = qw.loads("qubit: q  X[q]", "qprog")

    def circuit():
        loaded()
        return qml.expval(qml.Z("q"))

    with pytest.raises(ValueError, match="can't reach the gates of the loaded program"):
        qml.noise.insert(on("exact", circuit), qml.BitFlip, 0.1)()


CHANNELS = {
    "BitFlip": lambda p: qml.BitFlip(p, 0),
    "PhaseFlip": lambda p: qml.PhaseFlip(p, 0),
    "DepolarizingChannel": lambda p: qml.DepolarizingChannel(p, 0),
    "PauliError": lambda p: qml.PauliError("YX", p, [0, 1]),
    "AmplitudeDamping": lambda p: qml.AmplitudeDamping(p, 0),
    "PhaseDamping": lambda p: qml.PhaseDamping(p, 0),
    "Generalized": lambda p: qml.GeneralizedAmplitudeDamping(p, 0.3 + p, 0),
    "ResetError": lambda p: qml.ResetError(p, p / 2, 0),
    "Thermal": lambda p: qml.ThermalRelaxationError(0.2, 1.0, 0.7 + p, p, 0),
}


def with_channel(name, repeat):
    def circuit(p):
        def body():
            qml.RX(0.9, 0)
            qml.CNOT([0, 1])
            CHANNELS[name](p)

        repeat(body)
        return qml.expval(qml.Z(0) + qml.Y(0) @ qml.X(1) + qml.Z(1))

    return circuit


@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("p", [0.0, 0.15])
def test_exact_derivative_by_a_strength(name, p):
    ours = on("exact", with_channel(name, lambda body: rounds(3, body)))
    theirs = on_mixed(with_channel(name, lambda body: unrolled(3, body)))
    h = 1e-5  # from one side, as no strength is negative
    expected = (4 * theirs(p + h) - theirs(p + 2 * h) - 3 * theirs(p)) / (2 * h)
    assert abs(expected) > 0.05
    assert qml.grad(ours)(pnp.array(p)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("p", [0.0, 0.15])
@pytest.mark.parametrize("method, shots", [("eul", 20_000_000), ("eul-adaptive", 500_000)])
def test_sampled_derivative_by_a_strength(name, p, method, shots):
    circuit = with_channel(name, fair_rounds)
    expected = qml.grad(on("exact", circuit))(pnp.array(p))
    estimate = qw.estimate_gradient(on("qwhile.qubit", circuit, diff_method=method, shots=shots))(p)
    assert_agrees(estimate, expected, ceiling=0.05)


@every_engine
@pytest.mark.parametrize("name", ["DepolarizingChannel", "AmplitudeDamping"])
def test_a_strength_of_zero_that_opens_a_new_branch(engine, name):
    """No shot fails at 0, yet the attempts grow as 1 + c p."""

    def circuit(p):
        @qw.repeat_until
        def attempt():
            qw.reset(0)
            qml.X(0)
            CHANNELS[name](p)
            return qml.measure(0)

        return qml.expval(attempt())

    estimate = qw.estimate_gradient(on(engine, circuit))(0.0)
    assert_agrees(estimate, 1 if name == "AmplitudeDamping" else 2 / 3, ceiling=0.1)


def test_an_infinite_derivative_is_refused():
    node = on("exact", with_channel("AmplitudeDamping", fair_rounds))
    with pytest.raises(ValueError, match="no finite derivative at 1"):
        qml.grad(node)(pnp.array(1.0))


def test_the_strength_of_a_users_channel_cannot_be_a_measurement_value():
    class Flip(qml.BitFlip):
        pass

    def circuit():
        Flip(0.1 * qw.repeat_until(toss, max_iterations=2)(1.0), 0)
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match="`Flip` is a measurement value.*qw.switch"):
        on("exact", circuit)()
