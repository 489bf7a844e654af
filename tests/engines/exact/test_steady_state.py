"""qw.steady_state, against closed forms, NumPy, QuTiP and loops that are left rarely."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import chance, toss
from hypothesis import given
from long_runs import driven_spins, driven_spins_by_qutip, driven_spins_directly, link
from random_programs import blocks, seeded

import pennylane_qwhile as qw
from pennylane_qwhile.compiler.tangents import with_tangents
from pennylane_qwhile.engines.exact import MeasurementRequest, Solution
from pennylane_qwhile.engines.requests import Distribution
from pennylane_qwhile.language import Choose, Const, Gate, Measure, Param, Program, Var, While
from pennylane_qwhile.language.gates import Matrix
from pennylane_qwhile.language.noise import amplitude_damping
from pennylane_qwhile.language.observables import bases_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def exact(circuit, device="qwhile.qubit", **options):
    return qml.QNode(circuit, qml.device(device), **options)


def slope(function, x, h=1e-4):
    steps = h * np.eye(np.size(x)).reshape(-1, *np.shape(x))
    ends = [[function(x + k * e) for k in (-2, -1, 1, 2)] for e in steps]
    return np.reshape(np.dot(ends, [1, -8, 8, -1]) / (12 * h), np.shape(x))


def one_spin(t):
    return driven_spins(t, 0.1, 1)


@pytest.mark.parametrize("device", ["qwhile.qubit", "qwhile.qsharp"])
@pytest.mark.parametrize("method", ["best", "adjoint", "eul", "smoothed", "finite-diff"])
def test_one_driven_spin(device, method):
    circuit = exact(one_spin, device, diff_method=method)
    assert circuit(0.3) == pytest.approx(0.1068276, abs=1e-7)
    assert qml.grad(circuit)(qml.numpy.array(0.3)) == pytest.approx(-0.3458016, abs=1e-6)


@pytest.mark.parametrize("spins", [2, 5])
@pytest.mark.parametrize("damping", [0.1, 1e-6])
def test_a_chain_agrees_with_qutip(spins, damping):
    pytest.importorskip("qutip")
    value = exact(driven_spins)(0.3, damping, spins)
    assert value == pytest.approx(driven_spins_by_qutip(0.3, damping, spins), abs=1e-9)


def test_the_iterative_solver_gives_the_derivatives_by_angle_and_noise():
    x = qml.numpy.array([0.3, 0.05])
    gradient = qml.grad(exact(lambda x: driven_spins(x[0], x[1], 5)))(x)
    direct = [
        (driven_spins_directly(*x.numpy() + e, 5) - driven_spins_directly(*x.numpy() - e, 5)) / 2e-6
        for e in 1e-6 * np.eye(2)
    ]
    np.testing.assert_allclose(gradient, direct, rtol=1e-6)


def periodic(x):
    qml.RY(x[0], 0)
    qw.steady_state(qml.RX)(np.pi, 0)
    return qml.expval(qml.X(0) + qml.Z(0))


def about_an_axis(x):
    """Only the part along the axis of rotation is left, and the axis is trained."""
    qml.RY(x[0], 0)

    @qw.steady_state
    def cycle():
        qml.RY(-x[1], 0)
        qml.RZ(1.0, 0)
        qml.RY(x[1], 0)

    cycle()
    return qml.expval(qml.Z(0))


def two_sinks(x):
    """From 01, a round leads to 00 or to 11 or stays, and those two stay for ever."""
    qml.X(1)

    @qw.steady_state
    def cycle():
        differ = qml.measure(0) != qml.measure(1)
        qml.cond(differ, qml.RY)(x[0], 0)
        qml.cond(qml.measure(0) != qml.measure(1), qml.RY)(x[1], 1)

    cycle()
    return qml.expval(qml.Projector([1, 1], [0, 1]))


def counting_modulo(x):
    k = qw.Variable(0)
    qw.steady_state(lambda: k.set((k + 1) % 3))()
    qml.RY(x[0] * k + x[1], 0)
    return qml.expval(qml.Z(0))


def streak(x):
    """The heads in a row, up to 3."""
    k = qw.Variable(0)
    qw.steady_state(lambda: k.set(np.minimum(k + 1, 3) * toss(x[0])))()
    return qml.expval(k * x[1])


def saturating(x):
    k = qw.Counter(5)
    qw.steady_state(lambda: qml.cond(toss(x[0]), k.increment)())()
    return qml.expval(k * x[1])


def last_outcome(x):
    @qw.steady_state
    def cycle():
        qml.RY(x[0], 0)
        qml.AmplitudeDamping(x[1], 0)
        return qml.measure(0)

    return qml.expval(1e6 * cycle())


def _last_outcome(x):
    up, down = chance(x[0]) * (1 - x[1]), 1 - (1 - chance(x[0])) * (1 - x[1])
    return 1e6 * up / (up + down)


def random_kicks(x):
    @qw.steady_state
    def cycle():
        qml.cond(qw.random.bernoulli(x[0]), qml.X)(0)
        qml.AmplitudeDamping(x[1], 0)

    cycle()
    return qml.expval(qml.Projector([1], 0))


def _random_kicks(x):
    up, down = x[0] * (1 - x[1]), 1 - (1 - x[0]) * (1 - x[1])
    return up / (up + down)


def decay_while_waiting(x):
    """Each round pumps the qubit a little, and it decays while a link is made."""

    @qw.steady_state
    def cycle():
        qml.BitFlip(0.3, 0)
        qml.AmplitudeDamping(1 - np.exp(-link(x[0]) * x[1]), 0)

    cycle()
    return qml.expval(qml.Projector([1], 0))


def _decay_while_waiting(x):
    p, r = chance(x[0]), np.exp(-x[1])
    return _random_kicks([0.3, 1 - p * r / (1 - (1 - p) * r)])


def attempts_in_a_round(x):
    return qml.expval(qw.steady_state(link)(x[0]) * x[1])


def inside_a_loop(x):
    @qw.repeat_until
    def prepare():
        qw.steady_state(lambda: (qml.BitFlip(x[0], 0), qml.AmplitudeDamping(x[1], 0)))()
        return qml.measure(0)

    return qml.expval(prepare())


def inside_a_bounded_loop(x):
    @qw.repeat_until(max_iterations=2)
    def prepare():
        qw.steady_state(lambda: (qml.BitFlip(x[0], 0), qml.AmplitudeDamping(x[1], 0)))()
        return qml.measure(0)

    return qml.expval(prepare())


def inside_another(x):
    @qw.steady_state
    def outer():
        qw.steady_state(lambda: (qml.BitFlip(x[0], 0), qml.AmplitudeDamping(x[1], 0)))()
        qml.cond(qml.measure(0), qml.X)(1)
        qml.AmplitudeDamping(0.2, 1)

    outer()
    return qml.expval(qml.Projector([1], 1))


def one_after_another(x):
    qml.RY(x[0], 0)
    qw.steady_state(qml.PhaseDamping)(0.1, 0)
    qml.RY(x[1], 0)
    qw.steady_state(qml.PhaseDamping)(0.1, 0)
    return qml.expval(qml.Z(0))


def in_a_branch(x):
    qml.cond(toss(x[0]), qw.steady_state(lambda: qml.BitFlip(x[1], 0)))()
    return qml.expval(qml.Z(0))


@qw.autograph
def in_plain_python(x):
    @qw.steady_state
    def cycle():
        if qml.measure(0):
            qml.RY(x[0], 0)
        else:
            qml.RY(x[1], 0)

    cycle()
    return qml.expval(qml.Projector([1], 0))


def remembered_angle(x):
    angle = qw.Variable(0.0)
    qw.steady_state(lambda: (qml.RX(angle + x[1], 0), angle.set(qml.measure(0) * x[0])))()
    return qml.expval(qml.Projector([1], 0))


def wide_with_sectors(x):
    """Wires 0 and 1 keep their populations, which decide how wire 2 is pumped."""
    qml.RY(x[0], 0)
    qml.Hadamard(1)

    @qw.steady_state
    def cycle():
        qml.CRY(x[1], [0, 2])
        qml.measure(2)
        qml.CRZ(0.4, [1, 3])
        qml.RX(0.3, 3)
        qml.IsingXX(0.5, [3, 4])
        for k in (2, 3, 4):
            qml.AmplitudeDamping(0.05, k)

    cycle()
    return qml.expval(qml.Projector([1], 2))


def _two_sinks(x):
    a, b = chance(x)
    # 01 goes to 11 with a, or else to 00 with b.
    return a / (a + (1 - a) * b)


CLOSED_FORMS = {
    periodic: lambda x: np.sin(x[0]),
    about_an_axis: lambda x: np.cos(x[0] - x[1]) * np.cos(x[1]),
    two_sinks: _two_sinks,
    counting_modulo: lambda x: np.cos(x[0] * np.arange(3) + x[1]).mean(),
    streak: lambda x: x[1] * sum(chance(x[0]) ** k for k in (1, 2, 3)),
    saturating: lambda x: 5 * x[1],
    last_outcome: _last_outcome,
    random_kicks: _random_kicks,
    decay_while_waiting: _decay_while_waiting,
    attempts_in_a_round: lambda x: x[1] / chance(x[0]),
    inside_a_loop: lambda x: 1 / _random_kicks(x),
    inside_a_bounded_loop: lambda x: 2 - _random_kicks(x),
    inside_another: lambda x: _random_kicks([_random_kicks(x), 0.2]),
    one_after_another: lambda x: np.cos(x[0]) * np.cos(x[1]),
    in_a_branch: lambda x: 1 - chance(x[0]),
    in_plain_python: lambda x: chance(x[1]) / chance(x).sum(),
    remembered_angle: lambda x: chance(x[1]) / (chance(x[1]) + chance(x[0] + x[1])),
    wide_with_sectors: lambda x: chance(x[0]) * _random_kicks([chance(x[1]), 0.05]),
}


@pytest.mark.parametrize("circuit", CLOSED_FORMS, ids=lambda x: x.__name__)
def test_values_and_gradients(circuit):
    x, formula = np.array([0.7, 0.4]), CLOSED_FORMS[circuit]
    assert exact(circuit)(x) == pytest.approx(formula(x), rel=1e-9)
    gradient = qml.grad(exact(circuit))(qml.numpy.array(x))
    np.testing.assert_allclose(gradient, slope(formula, x), rtol=1e-7, atol=1e-9)


def random_cycle(x, seed):
    """Four wires with weak or strong noise, of which some keep their populations."""
    random = np.random.default_rng(seed)
    rate, live = random.choice([0.3, 1e-2, 1e-4]), range(random.integers(3), 4)
    for wire in range(4):
        qml.RY(x[0] * (wire + 1), wire)
    odd = qw.Variable(0)

    def cycle(steps):
        for kind, a, b, t in steps:
            if kind == 0 or a == b:
                qml.cond(odd, qml.RX)(t * x[1], a)
            elif kind == 1:
                qml.CRY(t * x[1], [b, a])
            elif kind == 2:
                qml.AmplitudeDamping(t * rate, a)
            else:
                qml.PhaseDamping(t * rate, b)
        odd.set(1 - odd)

    columns = random.integers(4, size=9), random.choice(live, 9), random.integers(4, size=9)
    steps = zip(*(x.tolist() for x in columns), random.uniform(0.2, 2, 9), strict=True)
    qw.steady_state(cycle)(tuple(steps))
    return qml.expval(qml.Z(3) + qml.X(2) + qml.Z(0) @ qml.X(3))


@pytest.mark.parametrize("seed", range(4))
def test_the_two_solvers_agree_on_random_cycles(seed, monkeypatch):
    def solved():
        gradient = qml.grad(exact(lambda x: random_cycle(x, seed)))
        return [*gradient(qml.numpy.array([0.6, 0.9])), gradient.forward]

    with monkeypatch.context() as patch:
        patch.setattr("pennylane_qwhile.engines.exact.steady.MAX_DIRECT_UNKNOWNS", 0)
        iterative = solved()
    monkeypatch.setattr("pennylane_qwhile.engines.exact.steady.DIRECT_UNKNOWNS", 512)
    np.testing.assert_allclose(iterative, solved(), atol=1e-8)


@seeded(12)
@given(blocks(1))
def test_a_random_body_gives_the_limit_of_a_loop_that_is_left_rarely(body):
    damping = tuple(map(Matrix, amplitude_damping(0.2).kraus()))
    body += (Gate("rx", (0,), Param(0)), *(Measure(None, (q,), damping) for q in (0, 1)))
    request, stay = MeasurementRequest(of=Distribution(bases_of((0, 1)))), Var("stay")

    def solved(loop):
        program = with_tangents(Program(("a", "b", "coin"), ("s", "t"), (loop,)), {0, 1})[0]
        solution = Solution(program, (0.8, 1.3), [request])
        gradient = solution.gradient([(request, 0, np.array([1.0, -2.0, 0.5, 0.0]))])
        return np.concatenate([solution.value(request)[0], gradient])

    def left_with(p):
        return solved(While((Choose(stay, (Const(p), Const(1 - p))),), stay, body))

    limit = 2 * left_with(1e-5) - left_with(2e-5)
    np.testing.assert_allclose(solved(While((), Const(1), body, endless=True)), limit, atol=1e-5)


@pytest.mark.parametrize("spins", [1, 5])
def test_a_cycle_too_slow_for_nine_digits_says_how_many_are_left(spins):
    with pytest.warns(RuntimeWarning, match=r"to settle.* about [3-5] digits"):
        value = exact(driven_spins)(0.3, 1e-10, spins)
    assert abs(value) < 1e-4


@pytest.mark.parametrize("spins", [1, 5])
def test_a_rate_that_rounding_hides_is_not_taken_for_none_in_silence(spins):
    with pytest.warns(RuntimeWarning, match="no digit"):
        exact(driven_spins)(0.3, 1e-16, spins)


FAULTS = {
    "channel": qml.BitFlip,
    "draw": lambda p, wire: qml.cond(qw.random.bernoulli(p), qml.X)(wire),
    "computed": lambda p, wire: qml.BitFlip(p * qw.Variable(1.0), wire),
    "angle": lambda p, wire: qml.RX(2 * p**0.5, wire),
}


def repetition_code(p, fault, ancillas):
    """It corrects one fault. Two in one round flip the logical bit, so <Z> ends at 0."""

    @qw.steady_state
    def cycle():
        for wire in range(3):
            fault(p, wire)
        parities = []
        for first, ancilla in enumerate(ancillas):
            qml.CNOT([first, ancilla])
            qml.CNOT([first + 1, ancilla])
            parities.append(qml.measure(ancilla, reset=True))
        for wire, syndrome in enumerate([2, 3, 1]):
            qml.cond(2 * parities[0] + parities[1] == syndrome, qml.X)(wire)

    cycle()
    return qml.expval(qml.Z(0))


@pytest.mark.parametrize(
    "fault, ancillas",
    [("channel", "ab"), ("channel", "aa"), *((x, "aa") for x in ("draw", "computed", "angle"))],
)
def test_nor_is_a_rate_that_takes_several_rare_events_together(fault, ancillas):
    memory = exact(repetition_code)
    assert memory(1e-3, FAULTS[fault], ancillas) == pytest.approx(0, abs=1e-8)
    assert memory(0.0, FAULTS[fault], ancillas) == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="rare events may mix"):
        memory(1e-10, FAULTS[fault], ancillas)


def test_a_gradient_through_classical_code_warns_of_rare_events_without_its_value():
    def circuit(theta):
        qml.RY(np.sin(qw.Variable(theta)), 0)
        qml.CNOT([0, 1])
        qml.CNOT([0, 2])
        return repetition_code(1e-10, FAULTS["channel"], "aa")

    with pytest.warns(RuntimeWarning, match="rare events may mix"):
        qw.grad(exact(circuit))(qml.numpy.array(1.0))


@pytest.mark.parametrize("fault", ["channel", "draw"])
def test_rare_events_that_change_only_the_gradient_give_a_warning(fault):
    """At a right angle <Z> is 0, mixed or not. Its derivative is 0 only if it is mixed."""

    def circuit(theta, p):
        qml.RY(theta, 0)
        qml.CNOT([0, 1])
        qml.CNOT([0, 2])
        return repetition_code(p, FAULTS[fault], "aa")

    gradient, theta = qml.grad(exact(circuit)), qml.numpy.array(np.pi / 2)
    assert gradient(theta, 1e-3) == pytest.approx(0, abs=1e-8)
    assert gradient(theta, 0.0) == pytest.approx(-1)
    with pytest.warns(RuntimeWarning, match="rare events may mix"):
        gradient(theta, 1e-10)


def test_rare_events_that_mix_nothing_give_no_warning():
    def circuit(p):
        qml.RY(1.0, "idle")

        @qw.steady_state
        def decay():
            for wire in range(3):
                qml.AmplitudeDamping(p, wire)

        decay()
        return qml.expval(qml.X("idle") @ qml.Z(0))

    assert exact(circuit)(1e-6) == pytest.approx(np.sin(1.0))
    assert qml.grad(exact(circuit))(qml.numpy.array(1e-6)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "step, others",
    [
        (lambda t: (qml.RX(t, 0), qml.measure(0)), 0),
        (lambda t: (qml.RX(t, 0), qml.measure(0)), 4),
        (lambda t: qml.RX(t, 0), 0),
        (lambda t: qml.RX(t, 0), 4),
        (lambda t: qml.BitFlip(t, 0), 0),
        (lambda t: qml.BitFlip(t, 0), 4),
        (lambda t: qml.cond(qw.random.bernoulli(t), qml.X)(0), 0),
        (lambda t: qml.cond(qw.random.bernoulli(t), qml.X)(0), 3),
    ],
)
def test_there_is_no_gradient_where_fixed_points_merge(step, others):
    @exact
    def circuit(t):
        @qw.steady_state
        def cycle():
            step(t)
            for k in range(1, 1 + others):
                qml.AmplitudeDamping(0.5, k)

        cycle()
        return qml.expval(qml.Z(0))

    assert circuit(0.0) == pytest.approx(1)
    assert circuit(0.01) == pytest.approx(0, abs=1e-9)
    with pytest.raises(qw.UnsupportedError, match="no derivative"):
        qml.grad(circuit)(qml.numpy.array(0.0))


def test_a_slow_cycle_beside_an_idle_qubit_has_its_gradient():
    @exact
    def circuit(t):
        qml.Hadamard("idle")
        return driven_spins(t, 1e-5, 1)

    expected = slope(lambda t: driven_spins_directly(t, 1e-5, 1), 1e-5, 1e-7)
    assert qml.grad(circuit)(qml.numpy.array(1e-5)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "result, error, message, others",
    [
        (lambda k: k, qw.UnsupportedError, "grows for ever", 0),
        (lambda k: k, qw.UnsupportedError, "grows for ever", 3),
        (np.sqrt, qw.TooLargeError, "takes too many values", 0),
    ],
)
def test_a_count_that_grows_for_ever_is_refused(result, error, message, others):
    @exact
    def circuit():
        k = qw.Counter()

        @qw.steady_state
        def cycle():
            qml.cond(toss(1.0), k.increment)()
            for wire in range(others):
                qml.RX(0.3, wire)
                qml.AmplitudeDamping(0.5, wire)

        cycle()
        return qml.expval(result(k))

    with pytest.raises(error, match=message):
        circuit()


def test_an_error_in_a_late_round_is_raised():
    @exact
    def circuit():
        k = qw.Counter(9)

        @qw.steady_state
        def cycle():
            qml.cond(toss(0.1), k.increment)()
            qml.RX(qw.lookup([0.1, 0.2, 0.3], k), 0)

        cycle()
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match="qw.lookup"):
        circuit()


def test_a_postselection_in_the_body_is_refused_and_one_after_it_is_not():
    def circuit(inside):
        @qw.steady_state
        def cycle():
            qml.RX(0.3, 0)
            qml.measure(0, postselect=0 if inside else None)

        cycle()
        qml.measure(0, postselect=1)
        return qml.expval(qml.Z(0))

    assert exact(circuit)(False) == pytest.approx(-1)
    with pytest.raises(qw.UnsupportedError, match="postselects"):
        exact(circuit)(True)


@pytest.mark.parametrize(
    "call",
    [
        *(exact(one_spin, f"qwhile.{name}", shots=10) for name in ("qubit", "qsharp", "qir")),
        *(write(exact(one_spin)) for write in (qw.to_qsharp, qw.to_qasm, qw.to_qir, qw.analyze)),
        *(write(exact(one_spin), differentiate="t") for write in (qw.to_qsharp, qw.draw)),
        *(f(exact(one_spin, shots=10)) for f in (qw.estimate, qw.estimate_gradient, qw.grad)),
        qw.sample_budget(exact(one_spin), 0.1, 0.1),
        *(
            qml.QNode(one_spin, qml.device("qwhile.qubit", method=method))
            for method in ("statevector", "sparse")
        ),
    ],
)
def test_what_needs_shots_or_pure_states_refuses_it(call):
    with pytest.raises(qw.UnsupportedError, match="qw.steady_state"):
        call(0.3)


def test_a_shift_rule_refuses_its_gates():
    with pytest.raises(qw.UnsupportedError):
        qml.grad(exact(one_spin, diff_method="parameter-shift"))(qml.numpy.array(0.3))


def test_a_batch_and_a_noise_transform():
    def circuit(t):
        qw.steady_state(qml.RX)(t, 0)
        return qml.expval(qml.Z(0))

    noisy, angles = (
        qml.noise.insert(exact(circuit), qml.AmplitudeDamping, 0.1),
        np.array([0.3, 0.9]),
    )
    expected = [driven_spins_directly(t, 0.1, 1) for t in angles]
    np.testing.assert_allclose(noisy(angles), expected)
    gradient = qml.grad(lambda t: noisy(t).sum())(qml.numpy.array(angles))
    assert gradient[0] == pytest.approx(-0.3458016, abs=1e-7)


def test_under_jax_and_torch():
    jax, torch = pytest.importorskip("jax"), pytest.importorskip("torch")
    assert jax.jit(jax.grad(exact(one_spin)))(0.3) == pytest.approx(-0.3458016, abs=1e-6)
    t = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    exact(one_spin)(t).backward()
    assert t.grad.item() == pytest.approx(-0.3458016, abs=1e-7)


def test_drawings_show_the_loop():
    assert "repeat for ever, and average:\n    RX(0.3)[0]" in qw.draw(exact(one_spin))(0.3)
    assert "for ever──RX(0.30)" in qml.draw(exact(one_spin))(0.3)


def test_an_error_in_a_round_that_only_the_derivative_meets():
    def circuit(p, channel):
        @qw.steady_state
        def cycle():
            channel(p, "flag")
            qml.RX(qw.lookup([0.3], qml.measure("flag", reset=True)), 0)
            qml.AmplitudeDamping(0.1, 0)

        cycle()
        return qml.expval(qml.Z(0))

    zero = qml.numpy.array(0.0)
    assert exact(circuit)(zero, qml.BitFlip) == pytest.approx(0.1068276)
    assert qml.grad(exact(circuit))(zero, qml.PhaseFlip) == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="out of range"):
        qml.grad(exact(circuit))(zero, qml.BitFlip)


def test_rare_events_beside_a_waiting_time_are_noticed():
    def circuit(p):
        qml.PhaseFlip((1 - np.exp(-link(0.02) / 1e4)) / 2, 0)
        return repetition_code(p, FAULTS["channel"], "aa")

    assert exact(circuit)(1e-3) == pytest.approx(0, abs=1e-8)
    with pytest.warns(RuntimeWarning, match="rare events may mix"):
        exact(circuit)(1e-10)


def test_a_probability_at_its_upper_end_beside_an_idle_qubit():
    def circuit(p):
        qml.RY(1.0, "idle")

        @qw.steady_state
        def refill():
            qw.reset(0)
            qml.cond(qw.random.bernoulli(p), qml.X)(0)

        refill()
        return qml.expval(qml.Z(0) @ qml.Z("idle"))

    assert qml.grad(exact(circuit))(qml.numpy.array(1.0)) == pytest.approx(-2 * np.cos(1))


def test_the_direct_solver_takes_over_where_the_iterative_one_fails(monkeypatch):
    expected = driven_spins_directly(0.3, 0.1, 5)
    monkeypatch.setattr("pennylane_qwhile.engines.exact.fixed_points._REFINEMENTS", 0)
    assert exact(driven_spins)(0.3, 0.1, 5) == pytest.approx(expected)
    with pytest.raises(qw.TooLargeError, match="does not converge.*16,384 unknowns"):
        exact(driven_spins)(0.3, 0.1, 7)
