"""Variables, computed angles, tables, and functions of measurement values."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import CASES, angle_doubling, assert_agrees, chance, fair_rounds, fair_walk, toss
from every_engine import check, every_engine, on, samplers
from pennylane import numpy as pnp

import pennylane_qwhile as qw
from pennylane_qwhile.analysis.estimate.gradient import GradientSampler

FEEDBACK = ["angles_from_a_table", "weighted_outcome", "accumulated_angle", "function_of_a_count"]


def test_the_catalogue_has_the_known_figures():
    assert CASES["two_in_a_row"].value == pytest.approx(1.64528, abs=1e-5)
    assert CASES["weighted_outcome"].gradient == pytest.approx([0.84147098, 0.22984885])


@every_engine
def test_angle_doubling(engine):
    check(engine, lambda: angle_doubling(0.7), (np.cos(0.7), 2), spread=1.5)


def test_the_gradient_of_angle_doubling_is_exact_or_refused():
    assert qml.jacobian(lambda t: on("exact", angle_doubling)(t)[0])(
        pnp.array(0.7)
    ) == pytest.approx(-np.sin(0.7), abs=1e-9)
    for method in ("eul", "eul-adaptive"):
        with pytest.raises(ValueError, match=r"`RZ` in the loop at .* exponentially.*'adjoint'"):
            qw.estimate_gradient(on("qwhile.qubit", angle_doubling, diff_method=method))(0.7)


@pytest.mark.parametrize("factor, refused", [(2.0, True), (0.5, False), (-1.0, False)])
def test_only_a_variable_that_grows_exponentially_is_refused(factor, refused):
    def circuit(t):
        angle = qw.Variable(t)

        def body():
            qml.RX(angle, 0)
            angle.set(factor * angle + t)

        fair_rounds(body)
        return qml.expval(qml.Z(0))

    estimate = qw.estimate_gradient(on("qwhile.qubit", circuit))
    if refused:
        with pytest.raises(ValueError, match="exponentially"):
            estimate(0.6)
    else:
        assert_agrees(estimate(0.6), qml.grad(on("exact", circuit))(pnp.array(0.6)))


@every_engine
def test_a_fair_walk(engine):
    check(engine, lambda: fair_walk(3), 9, spread=7)


@every_engine
def test_the_circuit_for_v3(engine):
    """Paetznick and Svore's, with two ancillas. It succeeds with probability 5/8."""

    def circuit():
        @qw.repeat_until
        def attempt():
            for wire in "ab":
                qml.Hadamard(wire)
            qml.Toffoli(["a", "b", "q"])
            qml.S("q")
            qml.Toffoli(["a", "b", "q"])
            qml.Z("q")
            for wire in "ab":
                qml.Hadamard(wire)
            return (qml.measure("a", reset=True) + qml.measure("b", reset=True)) == 0

        qml.Hadamard("q")
        attempts = attempt()
        return qml.expval(attempts), qml.expval(qml.X("q"))

    check(engine, circuit, (1.6, -0.6))


def distillation(p):
    """15-to-1 under Z errors. Their syndrome and parity are all that matters, so they are bits."""

    @qw.repeat_until
    def attempt():
        qw.reset(range(5))
        for k in range(1, 16):
            flipped = [b for b in range(4) if k >> b & 1] + [4]
            qml.PauliError("X" * len(flipped), p, flipped)
        return sum(qml.measure(b) for b in range(4)) == 0

    attempt()
    return qml.expval(qml.Projector([1], 4))


def test_magic_state_distillation():
    node = on("exact", distillation)
    assert node(0.01) == pytest.approx(3.608768e-5, rel=1e-6)
    assert qml.grad(node)(pnp.array(0.01)) == pytest.approx(0.0109388, rel=1e-5)


@samplers
def test_magic_state_distillation_from_shots(engine):
    p, shots = (0.01, 10**9) if engine == "qwhile.qubit" else (0.12, 1500)
    expected = on("exact", distillation)(p)
    tolerance = 4 * np.sqrt(expected / shots)
    assert abs(on(engine, distillation, shots=shots)(p) - expected) < tolerance < expected / 2.5


@pytest.mark.parametrize("name", [*FEEDBACK, "trainable_noise"])
@pytest.mark.parametrize("method, shots", [("best", None), ("eul", 10**7), ("best", 10**6)])
@pytest.mark.parametrize("framework", ["jax", "jit", "torch"])
def test_gradients_under_each_framework(name, method, shots, framework):
    case = CASES[name]
    node = on("qwhile.qubit", case.circuit, shots=shots, diff_method=method)
    if framework == "torch":
        x = pytest.importorskip("torch").tensor(case.x, requires_grad=True)
        node(x).backward()
        gradient = x.grad
    else:
        jax = pytest.importorskip("jax")
        jax.config.update("jax_enable_x64", True)
        gradient = (jax.jit if framework == "jit" else lambda f: f)(jax.grad(node))(
            jax.numpy.array(case.x)
        )
    np.testing.assert_allclose(gradient, case.gradient, atol=0.05 if shots else 1e-7)


@pytest.mark.parametrize("name", FEEDBACK)
def test_the_transform_and_finite_differences_see_hidden_numbers(name):
    case, x = CASES[name], pnp.array(CASES[name].x)
    np.testing.assert_allclose(qw.eul(on("exact", case.circuit))(x), case.gradient, atol=1e-7)
    node = on("exact", case.circuit, diff_method="finite-diff")
    np.testing.assert_allclose(qml.grad(node)(x), case.gradient, atol=1e-5)
    with pytest.raises(ValueError, match="can't see into a measurement value|at least one array"):
        qml.gradients.finite_diff(node)(x)  # the latter if PennyLane finds no parameter at all


H = qml.X(0) @ qml.X(1) + 0.4 * qml.Z(0) + 0.7 * qml.Y(1) @ qml.Z(2) + 0.3 * qml.X(2)
GATES = {
    "RX": lambda a: qml.RX(a, 1),
    "Rot": lambda a: qml.Rot(0.3, a, 2 * a, 0),
    "CRY": lambda a: qml.CRY(a, [2, 0]),
    "ctrl": lambda a: qml.ctrl(qml.PhaseShift(a, 1), [0, 2], control_values=[0, 1]),
    "adjoint": lambda a: qml.adjoint(qml.IsingXY)(a, [0, 2]),
    "phase": lambda a: qml.ctrl(qml.GlobalPhase(a), 1),
    "DensityExp": lambda a: qw.DensityExp(a, np.full((2, 2), 0.5), 2),
    "PauliRot": lambda a: qml.PauliRot(a, "XZYXZ", range(5)),
    "evolve": lambda a: qml.evolve(H, a),
    "pow": lambda a: qml.pow(qml.CRY(0.7, [2, 0]), a),
    "exp": lambda a: qml.exp(qml.X(0) @ qml.Y(2), 1j * a),
}


@every_engine
@pytest.mark.parametrize("name", GATES)
def test_any_gate_with_a_generator_takes_a_computed_angle(engine, name):
    def circuit(phi, outcome=None):
        for wire in range(3):
            qml.Rot(0.4 + wire, 1.1, 0.7 * wire, wire)
        GATES[name]((toss(2.0, 5) if outcome is None else outcome) * phi + 0.2)
        return qml.expval(qml.Y(0) @ qml.Y(1) + qml.Y(1) @ qml.X(2) + qml.Y(0))

    fixed = qml.QNode(circuit, qml.device("default.qubit"))

    def reference(phi):
        return chance(2.0) * fixed(phi, 1) + (1 - chance(2.0)) * fixed(phi, 0)

    check(engine, lambda: circuit(1.3), reference(1.3), spread=2)
    if engine != "qwhile.qsharp":
        expected = (reference(1.30001) - reference(1.29999)) / 2e-5
        assert_agrees(qw.estimate_gradient(on(engine, circuit))(1.3), expected)


FUNCTIONS = [
    lambda n: n**2 + 2**n + n**0.5 + 1.5 ** (-n),
    lambda n: (7 - n) // 2 + (n - 5) // 3 + 7 // n,
    lambda n: abs(n - 2) + np.abs(1.5 - n),
    lambda n: np.exp(-n / 5) + np.log(n) + np.sqrt(n),
    lambda n: np.sin(n) * np.cos(n / 2),
    lambda n: np.minimum(n, 2) + np.maximum(2.5, n) + np.where(n > 2, n, -1),
]


@every_engine
@pytest.mark.parametrize("function", FUNCTIONS)
def test_functions_in_results_and_in_angles(engine, function):
    def circuit():
        n = qw.repeat_until(toss, max_iterations=4)(np.pi / 2)
        qml.RX(function(n), 0)
        return qml.expval(function(n) / 10), qml.expval(qml.Z(0))

    values, weights = function(np.arange(1, 5.0)), np.array([4, 2, 1, 1]) / 8
    check(engine, circuit, (weights @ values / 10, weights @ np.cos(values)))


@pytest.mark.parametrize("shots", [None, 10**6])
def test_a_number_on_either_side_and_in_each_function(shots):
    def cost(n, w):
        return w[0] * n - n / w[1] + w[2] ** n + np.maximum(n, w[3]) + abs(w[0] - n) + n ** w[1]

    def circuit(w):
        value = cost(qw.repeat_until(toss, max_iterations=3)(2 * w[0]), w)
        return qml.expval(value), qml.var(value / 3)

    def reference(w):
        p = chance(2 * w[0])
        weights, values = np.array([p, (1 - p) * p, (1 - p) ** 2]), cost(np.arange(1, 4.0), w)
        return np.array([weights @ values, (weights @ values**2 - (weights @ values) ** 2) / 9])

    w = np.array([0.7, 1.2, 0.9, 1.5])
    expected = np.array([(reference(w + h) - reference(w - h)) / 2e-6 for h in 1e-6 * np.eye(4)]).T
    estimate = qw.estimate_gradient(on("qwhile.qubit", circuit, shots=shots))(w)
    error = abs(np.array(estimate.gradient) - expected)
    assert np.all(error <= 4.5 * np.array(estimate.standard_error) + 1e-7) and error.max() < 0.1


@every_engine
def test_an_expression_holds_what_the_variable_was(engine):
    def circuit():
        x, count = qw.Variable(1), qw.Counter()
        first, none = x * 10, count + 0
        seen, inner = qw.Variable(), {}

        @qw.while_loop(lambda: count < 3)
        def loop():
            seen.set(seen + first + none)
            inner["before"] = x + 0
            count.increment()
            x.set(2 * x)

        loop()
        qml.cond(x == 8, lambda: (x.set(0), qml.X(0)), lambda: x.set(5))()
        return [qml.expval(y) for y in (first, seen, inner["before"], x, qml.Z(0))]

    assert list(on(engine, circuit, shots=None if engine == "exact" else 3)()) == [10, 30, 4, 0, -1]


@every_engine
def test_a_table_with_two_axes_and_the_range_of_a_variable(engine):
    def circuit():
        state = qw.Variable()
        fair_rounds(lambda: state.set(qw.lookup([[1, 1], [2, 2], [0, 0]], (state, toss(1.0)))))
        return qml.probs(op=state)

    check(engine, circuit, np.array([4, 2, 1]) / 7)


@pytest.mark.parametrize("method", ["eul", "eul-adaptive"])
def test_a_table_of_a_hundred_entries_costs_one_run(method):
    def circuit(scale, table):
        k = qw.Counter(limit=99)

        @qw.repeat_until
        def attempt():
            success = toss(qw.lookup(scale * table, k))
            k.increment()
            return success

        return qml.expval(attempt())

    table, shots = np.linspace(1.2, 2, 100), 10**7 if method == "eul" else 10**5
    exact = qw.estimate_gradient(on("exact", circuit))(1.0, table).gradient
    node = on("qwhile.qubit", circuit, diff_method=method, shots=shots)
    first, sampling = (
        qw.estimate_gradient(node)(1.0, table),
        GradientSampler(node, (1.0, table), {}),
    )
    assert first.shots == shots
    np.testing.assert_allclose(first.gradient[1], exact[1], atol=0.04)
    # All entries move with `scale`, and their errors come from the same shots.
    runs = [sampling.estimates(shots)[0][0] for _ in range(20 if method == "eul" else 60)]
    scatter = np.sqrt(np.mean([(x.mean[0] - exact[0]) ** 2 for x in runs]))
    error_bar = np.median([x.standard_error[0] for x in runs])
    assert 0.6 < scatter / error_bar < 1.5 and scatter < 0.1


def in_a_condition(t):
    qml.cond(qw.repeat_until(toss)(t) < t, qml.X)(0)


def in_a_guard_through_a_variable(t):
    total = qw.Variable(0.0)
    qw.while_loop(lambda: total < 3)(lambda: total.set(total + t))()


def in_an_index(t):
    qml.RX(qw.lookup([0.1, 0.2, 0.3], qw.Variable(t) // 1), 0)


@pytest.mark.parametrize("body", [in_a_condition, in_a_guard_through_a_variable, in_an_index])
@pytest.mark.parametrize("shots", [None, 10])
def test_a_trainable_number_in_a_step_is_refused_by_its_line(body, shots):
    def circuit(t):
        body(t)
        return qml.expval(qml.Z(0))

    node, first = on("qwhile.qubit", circuit, shots=shots), body.__code__.co_firstlineno
    assert abs(node(pnp.array(1.5))) <= 1
    with pytest.raises(ValueError, match=rf"py:({first + 1}|{first + 2}) reaches a condition"):
        qml.grad(node)(pnp.array(1.5))


def test_a_threshold_that_is_not_being_trained_may_be_a_tensor():
    def circuit(t, threshold):
        return qml.expval(qw.repeat_until(toss)(t) < threshold)

    gradient = qml.grad(on("exact", circuit), argnums=0)(pnp.array(1.0), pnp.array(1.5))
    assert gradient == pytest.approx(np.sin(1.0) / 2)


def overflowing():
    x = qw.Variable(1)
    qw.while_loop(lambda: x != 0)(lambda: x.set(3 * x))()


def count():
    return qw.repeat_until(toss, max_iterations=5)(1.0)


@every_engine
@pytest.mark.parametrize(
    "body, message",
    [
        (overflowing, r"integer at test_feedback.py:\d+ has overflowed"),
        (lambda: qml.RX(3 ** (20 * count()) % 5, 0), "has overflowed"),
        (lambda: qml.RX(qw.lookup([1, 2, 3], count()), 0), r"qw.lookup at .*:\d+ is out of range"),
        (lambda: qml.RX(qw.lookup([1, 2, 3, 4], count() - 2), 0), "out of range"),
        (lambda: qml.RX(7 // (count() - 2), 0), r"`//` at .* divides by zero"),
        (lambda: qml.RX(np.log(count() - 1), 0), "angle of `RX` is infinite or NaN"),
        (lambda: qw.Variable().set(2 ** (1 - count())), "is not whole"),
        (lambda: qml.RX(1 << (count() - 2), 0), r"`<<` at .* shifts by a negative count"),
        (lambda: qml.RX((100 * count()).astype(np.int8), 0), "does not fit into int8"),
        (lambda: qml.RX(np.bitwise_xor(3 ** (20 * count()), 5), 0), "has overflowed"),
    ],
)
def test_what_goes_wrong_in_a_shot_is_an_error(engine, body, message):
    def circuit():
        body()
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match=message):
        on(engine, circuit)()


@pytest.mark.parametrize(
    "body, message",
    [
        (lambda t: qw.Variable().set(0.5), r"must be an integer.*qw.Variable\(0.0\)"),
        (lambda t: qw.lookup([1, 2], count() * t), "It depends on a trainable number"),
        (lambda t: qw.lookup([1, 2], (count(), 0)), "one index for each axis"),
        (lambda t: [1, 2][count()], "use qw.lookup"),
        (lambda t: np.gcd(count(), 2), "np.gcd does not take.*qw.lookup"),
        (lambda t: qml.RX(t * qml.measure(1), 0), "Put the outcome first"),
    ],
)
def test_mistakes_name_the_way_out(body, message):
    def circuit(t):
        body(t)
        return qml.expval(qml.Z(0))

    with pytest.raises((TypeError, ValueError), match=message):
        qml.grad(on("exact", circuit))(pnp.array(1.0))


def test_a_variable_from_another_qnode_is_refused():
    outside = qw.Variable(3)
    with pytest.raises(ValueError, match="inside this QNode"):
        on("exact", lambda: qml.expval(outside))()


def test_analyze_follows_variables_and_tables():
    report = qw.analyze(on("exact", CASES["angles_from_a_table"].circuit))([0.7, 1.4, 2.1])
    assert report.loops[0].mean_rounds == pytest.approx(CASES["angles_from_a_table"].value)
    assert report.decay_rate == pytest.approx(1 - chance(2.1))

    def circuit(t):
        k = qw.Counter(limit=2)
        fair_rounds(lambda: (qml.RX(k * t, 0), k.increment()))
        return qml.expval(qml.Z(0))

    bound = qw.analyze(on("exact", circuit))(0.4).second_moment_bound
    estimate = qw.estimate_gradient(on("qwhile.qubit", circuit, diff_method="eul"))(0.4)
    assert estimate.standard_error**2 * estimate.shots < bound < 1e5
