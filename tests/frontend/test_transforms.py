"""Under each of PennyLane's transforms a loop gives the right number, or an error."""

from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from catalogue import chance, toss
from pennylane import numpy as pnp
from transform_verdicts import EITHER, GRADIENTS, REFUSED, RIGHT, VERDICTS, public_transforms, table

import pennylane_qwhile as qw

pytestmark = pytest.mark.filterwarnings("ignore:Operator .* does not define a decomposition")
TRANSFORMS = public_transforms()


def exact(circuit, **options):
    return qml.QNode(circuit, qml.device("qwhile.qubit", seed=1), **options)


def with_a_loop(t):
    """Gates would merge, cancel and commute across its edges, if they could."""
    qml.RX(0.3, 0)
    qml.Hadamard(1)

    @qw.while_loop(lambda: toss(1.3, 2))
    def loop():
        qml.Hadamard(1)
        qml.RX(t, 0)
        qml.RX(0.2, 0)
        qml.CNOT([0, 1])
        qml.SWAP([0, 1])
        qml.S(1)

    loop()
    qml.S(1)
    qml.Z(1)
    qml.CNOT([1, 0])
    return qml.expval(qml.Z(0) + 0.5 * qml.X(1))


def with_a_count(t):
    qml.RY(t, 0)

    @qw.repeat_until
    def attempt():
        qml.CRY(1.0, [0, 2])
        return toss(1.1, 2)

    n = attempt()
    qml.WireCut(0)
    qml.cond(n > 1, qml.RX)(0.7, 1)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(1))


def with_the_mean_of_a_count(t):
    qml.RY(0.4, 0)
    return qml.expval(qw.repeat_until(toss)(t, 2) * 2)


def with_a_branch(t):
    qml.RY(0.9, 2)
    qml.RX(0.4, 0)

    def branch():
        qml.RX(t, 0)
        qml.measure(0)
        qml.CNOT([0, 1])

    qw.switch(qml.measure(2), {1: branch}, lambda: qml.RX(-0.4, 0))
    qml.RX(0.1, 0)
    return qml.expval(qml.Z(0) @ qml.Z(1))


def with_computed_angles(t):
    """Next to each stands a gate that would merge with it or cancel it, if it had a number."""
    qml.RY(t, 1)

    @qw.repeat_until(max_iterations=3)
    def attempt():
        m = toss(1.2, 2)
        qml.RY(0.1, 1)
        qml.RY(m * 0.4, 1)
        qml.CRZ(m * 0.5, [1, 0])
        qml.CRZ(0.3, [1, 0])
        return m

    n = attempt()
    qml.RX(n * 0.3, 0)
    qml.RX(0.2, 0)
    qml.RX(n * 0.1, 0)
    qml.adjoint(qml.RX(n * 0.1, 0))
    qml.Rot(0.2, toss(1.0, 2) / 2, 0.1, 0)
    qml.Rot(0.3, 0.4, 0.5, 0)
    return qml.expval(qml.Z(0) + qml.X(1))


def with_a_table_and_variables(t):
    k, angle = qw.Counter(limit=2), qw.Variable(0.2)

    @qw.while_loop(lambda: toss(1.3, 2), max_iterations=3)
    def loop():
        qml.RX(t, 0)
        qml.RX(qw.lookup([0.3, 0.9, 1.7], k) * t, 0)
        qml.RY(angle, 1)
        angle.set(np.tanh(angle + 0.5))
        qml.RY(angle, 1)
        qml.cond(k, lambda: qml.X(1), lambda: (k.increment(), qml.Hadamard(0)))()

    loop()
    return qml.expval(qml.Z(0) + qml.X(1))


def with_noise_before_a_measurement(t):
    @qw.repeat_until
    def attempt():
        qml.RY(t, 0)
        qml.CNOT([0, 2])
        qml.BitFlip(0.2, 2)
        return qml.measure(2, reset=True)

    attempt()
    qml.AmplitudeDamping(0.3, 0)
    return qml.expval(qml.Z(0) + qml.Z(1))


PROGRAMS = [with_a_loop, with_a_count, with_the_mean_of_a_count, with_a_branch]
WITH_FEEDBACK = [with_computed_angles, with_a_table_and_variables, with_noise_before_a_measurement]
# These come before the device, and can't see into a measurement value. The manual lists them.
BLIND = {
    "finite_diff": [with_computed_angles, with_a_table_and_variables],
    "spsa_grad": [with_computed_angles, with_a_table_and_variables],
    "batch_params": [with_a_table_and_variables],
}


def outcome(name, program):
    """RIGHT, or REFUSED with the error."""
    _, options, shots, pick = VERDICTS[name]
    t, plain = pnp.array(0.8), exact(program)
    expected = qml.grad(plain)(t) if name in GRADIENTS else plain(t)
    if name == "param_shift_hessian":
        expected = (qml.grad(plain)(t + 1e-5) - qml.grad(plain)(t - 1e-5)) / 2e-5
    argument, function = t, program
    if name.startswith("batch_"):
        argument, expected = pnp.array([0.8, 0.8]), [expected] * 2
    if name == "batch_input":

        def function(t):
            qml.RZ(pnp.array([0.1, 0.2], requires_grad=False), 0)
            return program(t[0])

    try:
        result = pick(TRANSFORMS[name](exact(function, shots=shots), **options)(argument))
    except Exception as error:
        return REFUSED, error
    np.testing.assert_allclose(result, expected, atol=0.3 if shots else 1e-6)
    return RIGHT, None


def test_every_public_transform_has_a_verdict():
    assert sorted(TRANSFORMS) == sorted(VERDICTS)


@pytest.mark.parametrize("name", VERDICTS)
def test_the_verdict(name):
    outcomes = [outcome(name, program) for program in PROGRAMS]
    kinds = {kind for kind, _ in outcomes}
    assert (kinds.pop() if len(kinds) == 1 else EITHER) == VERDICTS[name].verdict, outcomes


@pytest.mark.parametrize("program", WITH_FEEDBACK, ids=lambda f: f.__name__)
@pytest.mark.parametrize("name", VERDICTS)
def test_the_verdict_holds_with_feedback_and_noise(name, program):
    kind, error = outcome(name, program)
    if program in BLIND.get(name, ()):
        assert isinstance(error, qw.UnsupportedError) and "measurement value" in str(error)
    elif VERDICTS[name].verdict == EITHER:
        assert kind == RIGHT or isinstance(error, qw.UnsupportedError), error
    else:
        assert kind == VERDICTS[name].verdict, error


PASSES = "compile merge_rotations cancel_inverses single_qubit_fusion commute_controlled decompose"


@pytest.mark.parametrize("program", WITH_FEEDBACK, ids=lambda f: f.__name__)
@pytest.mark.parametrize("name", [*PASSES.split(), "add_noise", "insert"])
def test_gradients_through_a_pass_with_feedback(name, program):
    node, t = TRANSFORMS[name](exact(program), **VERDICTS[name].options), pnp.array(0.8)
    assert qml.grad(node)(t) == pytest.approx(qml.grad(exact(program))(t))


def test_a_gradient_transform_that_is_blind_is_named():
    with pytest.raises(qw.UnsupportedError, match="qml.gradients.finite_diff can't see"):
        raise outcome("finite_diff", with_computed_angles)[1]


ANGLES = {
    "an outcome": lambda: toss(np.pi / 2, 1) * 0.3,
    "a count": lambda: (qw.repeat_until(toss, max_iterations=2)(np.pi / 2, 1) - 1) * 0.3,
    "a variable": lambda: qw.Variable(toss(np.pi / 2, 1) * 0.3),
    "a table": lambda: qw.lookup([0, 0.3], toss(np.pi / 2, 1)),
}


@pytest.mark.parametrize("angle", ANGLES)
def test_noise_and_drawings_of_a_computed_angle(angle):
    def circuit():
        qml.RX(ANGLES[angle](), 0)
        qml.RX(ANGLES[angle]() * 2, 0)
        return qml.expval(qml.Z(0))

    mean = np.mean([np.cos(a + b) for a in (0, 0.3) for b in (0, 0.6)])
    model = qml.NoiseModel({qml.noise.op_eq(qml.RX): qml.noise.partial_wires(qml.BitFlip, 0.1)})
    assert qml.add_noise(exact(circuit), model)() == pytest.approx(0.8**2 * mean)
    assert qml.draw(exact(circuit))().count("RX(?)") == 2
    assert "RX\n(?)" in {x.get_text() for x in qml.draw_mpl(exact(circuit), decimals=1)()[1].texts}


@pytest.mark.parametrize("angle", ["a count", "a variable", "a table"])
def test_a_trainable_gate_next_to_a_computed_one_compiles(angle):
    def circuit(t):
        computed = ANGLES[angle]()
        for x in (t, computed, 0.2):
            qml.RX(x, 0)
        return qml.expval(qml.Z(0))

    slope = -np.mean([np.sin(0.8 + a + 0.2) for a in (0, 0.3)])
    assert qml.grad(qml.compile(exact(circuit)))(pnp.array(0.8)) == pytest.approx(slope)


def test_noise_skips_a_gate_under_a_plain_cond_as_on_pennylanes_devices():
    def circuit(branch):
        branch(toss(np.pi, 1))
        return qml.expval(qml.Z(0))

    def plain(m):
        qml.cond(m, qml.RX)(1.0, 0)

    model = qml.NoiseModel({qml.noise.op_eq(qml.RX): qml.noise.partial_wires(qml.BitFlip, 0.1)})
    ours = qml.add_noise(exact(circuit), model)
    theirs = qml.add_noise(qml.QNode(circuit, qml.device("default.mixed")), model)
    assert [ours(plain), theirs(plain)] == pytest.approx([np.cos(1.0)] * 2)
    noisy = pytest.approx(0.8 * np.cos(1.0))
    assert ours(lambda m: qw.switch(m, {1: lambda: qml.RX(1.0, 0)})) == noisy
    assert ours(lambda m: qml.cond(m, lambda: (qw.Counter(), qml.RX(1.0, 0)))()) == noisy


@pytest.mark.skipif("param_shift_cv" not in VERDICTS, reason="the manual is for PennyLane 0.45")
def test_the_manual_has_the_verdicts():
    assert table() in (Path(__file__).parents[2] / "docs" / "transforms.md").read_text("utf-8")


@pytest.mark.parametrize(
    "name, program, message",
    [
        (
            "undo_swaps",
            with_a_loop,
            r"exchanged wires in the middle of the qw.while_loop at .*:\d+",
        ),
        (
            "defer_measurements",
            with_a_loop,
            "removed the measurements of.*Leave that transform out",
        ),
        ("param_shift", with_a_loop, r"`RX` in the loop at .*diff_method='eul'"),
        ("hadamard_grad", with_a_loop, r"`RX` in the loop at .*diff_method='eul'"),
        ("metric_tensor", with_a_count, "for one unitary.*AdamOptimizer"),
        ("fold_global", with_a_loop, "fold_global takes the circuit for one unitary"),
        ("cut_circuit", with_a_count, r"cut_circuit takes .* has the qw.repeat_until at .*:\d+"),
        ("transpile", with_a_loop, "transpile takes the circuit for one unitary.*gates alone"),
    ],
)
def test_a_refusal_names_the_effect_and_the_way_out(name, program, message):
    with pytest.raises(Exception, match=message):
        raise outcome(name, program)[1]


def test_a_shift_rule_is_refused_after_a_pass_has_rebuilt_the_gate():
    merged = qml.transforms.merge_rotations(exact(with_a_loop))
    with pytest.raises(ValueError, match="can run many times"):
        qml.gradients.param_shift(merged)(pnp.array(0.8))
    tape = qml.tape.make_qscript(with_a_loop)(0.8)
    assert tape.graph is not None  # which is then cached
    with pytest.raises(ValueError, match="can run many times"):
        qml.gradients.param_shift(tape)
    assert len(qml.gradients.param_shift(tape, argnum=0)[0]) == 2


def edited(edit):
    """A transform that we have never seen."""

    @qml.transform
    def unknown(tape):
        return [tape.copy(operations=edit(list(tape.operations)))], lambda results: results[0]

    return unknown(exact(with_a_loop))


def position(operators, name, which=0):
    return [k for k, op in enumerate(operators) if op.name == name][which]


def moved(name, which, to):
    def edit(operators):
        op = operators.pop(position(operators, name, which))
        return [*operators[: position(operators, *to)], op, *operators[position(operators, *to) :]]

    return edit


@pytest.mark.parametrize(
    "edit, message",
    [
        (moved("SWAP", 0, ("PauliZ", 0)), "moved `SWAP` across the edge"),
        (moved("PauliZ", 0, ("SWAP", 0)), "moved `PauliZ` across the edge"),
        (moved("RY", 0, ("SWAP", 0)), "moved `RY` across the edge"),
        (lambda ops: [x for x in ops if x.name != "MidMeasureMP"], "read .* before anything sets"),
        (lambda ops: [x for x in ops if x.name != "Fence"], "removed the end of a loop"),
        (lambda ops: [x for x in ops if x.name != "Outcome"], "removed the measurements"),
        (lambda ops: ops[: position(ops, "SWAP")], "cut the qw.while_loop .* short"),
        (lambda ops: ops[position(ops, "SWAP") :], "edge"),
        (lambda ops: ops[::-1], "A transform has"),
        (lambda ops: [y for x in ops for y in (x, qml.T(0))], "put `T` on the edge of"),
    ],
)
def test_an_unknown_transform_cannot_corrupt_a_loop_unnoticed(edit, message):
    with pytest.raises(ValueError, match=message):
        edited(edit)(0.8)


def test_passes_reach_the_body_and_stop_at_its_edges():
    compiled = qml.compile(exact(with_a_loop))
    text = qw.draw(compiled)(0.8)
    assert "    RX(1)[0]" in text and "\nRX(0.3)[0]" in text and text.count("H[1]") == 2
    t = pnp.array(0.8)
    assert qml.grad(compiled)(t) == pytest.approx(qml.grad(exact(with_a_loop))(t))


@pytest.mark.parametrize("transform", [qml.compile, qml.transforms.merge_rotations, qml.simplify])
@pytest.mark.parametrize("how", ["diff_method", "transform"])
def test_finite_differences_through_a_compiled_subroutine(transform, how):
    def subroutine(t):
        qml.RY(t, 0)
        m = qml.measure(0)
        qw.while_loop(lambda: m, max_iterations=1)(qml.RY)(1.0, 1)

    def circuit(t):
        transform(subroutine)(t)
        return qml.expval(qml.Z(1))

    node = exact(circuit, diff_method="finite-diff")
    gradient = qml.grad(node) if how == "diff_method" else qml.gradients.finite_diff(node)
    assert gradient(pnp.array(0.4)) == pytest.approx(-0.0895, abs=1e-4)


def test_deferred_measurements_without_a_loop():
    def circuit():
        qml.Hadamard(0)
        first = qml.measure(0, reset=True)
        qml.cond(first, qml.RY)(1.0, 1)
        second = qml.measure(1)
        return qml.expval(first), qml.expval(3 * second)

    assert qml.defer_measurements(exact(circuit))() == pytest.approx([0.5, 1.5 * chance(1.0)])


@pytest.mark.parametrize("transform", [qml.ftqc.diagonalize_mcms, lambda x: x])
def test_measurements_in_other_bases(transform):
    def circuit():
        qml.Hadamard(0)
        qml.Z(0)
        n = qw.repeat_until(lambda: qml.ftqc.measure_x(0), max_iterations=2)()
        qml.cond(n * 2 == 2, qml.X)(1)
        return qml.expval(n), qml.expval(qml.Z(1))

    assert transform(exact(circuit))() == pytest.approx([1, -1])


def test_results_that_differ_in_a_factor_stay_apart():
    def circuit():
        n = qw.repeat_until(toss)(1.0)
        return qml.expval(-1 * n), qml.expval(-2 * n), qml.expval(qml.X(0))

    results = qml.transforms.split_non_commuting(exact(circuit))()
    assert results == pytest.approx([-1 / chance(1.0), -2 / chance(1.0), 0])


def test_a_snapshot_works_outside_a_loop_and_is_refused_inside():
    def circuit(inside):
        @qw.repeat_until
        def attempt():
            qml.Snapshot() if inside else None
            return toss(1.0)

        attempt()
        qml.Snapshot("after", qml.expval(qml.Z("coin")))
        qml.X("coin")
        return qml.expval(qml.Z("coin"))

    assert qml.snapshots(exact(circuit))(False) == pytest.approx(
        {"after": 1, "execution_results": -1}
    )
    with pytest.raises(ValueError, match="Snapshot"):
        qml.snapshots(exact(circuit))(True)


@pytest.mark.parametrize(
    "step, message",
    [
        (
            lambda f, t: qml.RotosolveOptimizer().step(f, t, nums_frequency={"t": {(): 1}}),
            "Rotosolve",
        ),
        (
            lambda f, t: qml.RotoselectOptimizer().step(lambda x, **_: f(x[0]), [t], [qml.RX]),
            "Rotoselect",
        ),
        (lambda f, t: qml.ShotAdaptiveOptimizer(10).step(qml.set_shots(f, 10), t), "ShotAdaptive"),
        (lambda f, t: qml.QNGOptimizer().step(f, t), "no metric tensor"),
        (lambda f, t: qml.MomentumQNGOptimizer().step(f, t), "no metric tensor"),
        (lambda f, t: qml.QNSPSAOptimizer().step(f, t), "QNSPSAOptimizer"),
        (lambda f, t: qml.fourier.qnode_spectrum(f)(t), "finite Fourier series"),
    ],
)
def test_methods_that_assume_a_unitary_circuit_say_so(step, message):
    with pytest.raises(Exception, match=message):
        step(exact(with_a_loop), pnp.array(0.8))


def test_rotosolve_still_trains_an_angle_outside_the_loop():
    node = exact(with_a_count)
    t = qml.RotosolveOptimizer().step(node, pnp.array(0.8), nums_frequency={"t": {(): 1}})
    assert abs(qml.grad(node)(t)) < 1e-8 and node(t) < node(0.8)
