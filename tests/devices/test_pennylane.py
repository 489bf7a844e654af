"""What a PennyLane user expects of a device."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
from catalogue import CASES, attempts, fair_rounds, mean_phase, qnode, running_example, toss
from every_engine import every_engine, on, samplers
from pennylane import numpy as pnp

import pennylane_qwhile as qw

VALUE, DERIVATIVE = 0.5483815633, -0.3719510114  # of the running example at 0.9


def derivative(t):
    return (1j * np.exp(1j * t) * mean_phase(t) ** 2).real


def rich(t, u):
    """Two parameters and three kinds of result."""
    qml.RY(u, 1)
    count = fair_rounds(lambda: qml.RX(t, 0), max_iterations=2)
    return qml.expval(qml.Z(0) @ qml.Z(1)), qml.probs(op=count), qml.var(qml.Z(1))


@pytest.mark.parametrize("shots", [None, 200_000])
def test_broadcasting(shots):
    circuit, t = qnode("running_example", shots=shots), pnp.array([0.3, 0.9, 2.0])
    tolerance = 0.02 if shots else 1e-9
    np.testing.assert_allclose(circuit(t), mean_phase(t).real, atol=tolerance)
    np.testing.assert_allclose(qml.jacobian(circuit)(t), np.diag(derivative(t)), atol=tolerance)


@samplers
def test_shot_vectors(engine):
    def circuit():
        count = qw.repeat_until(toss)(1.0)
        return qml.sample(count), qml.expval(count)

    results = on(engine, circuit, shots=[3, (5, 2)])()
    assert [len(samples) for samples, _ in results] == [3, 5, 5]
    assert all(samples.mean() == pytest.approx(mean) for samples, mean in results)


@pytest.mark.parametrize("shots", [None, 100, [100, 50]])
@pytest.mark.parametrize("argnum", [None, 1])
def test_the_transform_shapes_its_results_like_parameter_shift(shots, argnum):
    operations = [qml.RX(0.4, 0), qml.CRY(0.7, [0, 1]), qml.RY(0.1, 1)]
    processes = [qml.expval(qml.Z(1)), qml.probs([0, 1]), qml.var(qml.Z(0))]
    device = qml.device("qwhile.qubit", seed=1)
    for trainable, measured in [
        ([0, 1], processes),
        ([0, 2], processes[1:2]),
        ([1], processes[:1]),
    ]:
        if argnum is not None and len(trainable) == 1:
            continue
        tape = qml.tape.QuantumScript(operations, measured, shots, trainable)
        results = []
        for transform in (qw.gradients.eul, qml.gradients.param_shift):
            tapes, finish = transform(tape, argnum=argnum)
            results.append(qml.pytrees.flatten(finish(qml.execute(tapes, device))))
        (ours, our_tree), (theirs, their_tree) = results
        assert our_tree == their_tree
        assert list(map(np.shape, ours)) == list(map(np.shape, theirs))
        if shots is None:
            np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), atol=1e-10)


def test_the_transform_on_a_qnode_applies_the_chain_rule():
    case = CASES["general_measurement"]
    np.testing.assert_allclose(
        qw.eul(qnode("general_measurement"))(pnp.array(case.x)), case.gradient, atol=1e-8
    )
    shared = qw.eul(qnode("shared_inside_and_outside", shots=4_000_000), rule="shift", s=1)
    assert shared(pnp.array(0.7)) == pytest.approx(
        CASES["shared_inside_and_outside"].gradient, abs=0.05
    )


@pytest.mark.parametrize(
    "method", ["parameter-shift", "hadamard", qml.gradients.param_shift, "finite-diff"]
)
def test_pennylanes_methods_work_outside_loops(method):
    def circuit(x):
        qml.RY(x[0], "source")
        flag = qml.measure("source")
        qw.while_loop(lambda: flag & toss(np.pi / 2), max_iterations=1)(qml.X)(0)
        qw.switch(flag, {1: lambda: qml.RX(x[1], 0)})
        return qml.expval(qml.Z(0)), qml.expval(flag)

    def total(x, **options):
        return sum(on("exact", circuit, diff_method=method, **options)(x))

    x = pnp.array([1.0, 0.5])
    np.testing.assert_allclose(qml.grad(total)(x), [0, 0], atol=1e-6)
    first = qml.grad(lambda x: on("exact", circuit, diff_method=method)(x)[0])(x)
    np.testing.assert_allclose(first, [-np.sin(1.0) / 2, 0], atol=1e-6)
    if method != "finite-diff":
        sampled = qml.grad(lambda x: on("qwhile.qubit", circuit, diff_method=method)(x)[0])(x)
        np.testing.assert_allclose(sampled, first, atol=0.01)


def test_a_second_derivative_by_finite_differences():
    circuit = qnode(
        "running_example",
        diff_method="finite-diff",
        max_diff=2,
        gradient_kwargs={"h": 1e-4, "strategy": "center", "approx_order": 2},
    )
    expected = (derivative(0.90001) - derivative(0.89999)) / 2e-5
    assert qml.grad(qml.grad(circuit))(pnp.array(0.9)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("shots", [None, 2000])
@pytest.mark.parametrize(
    "optimizer",
    [
        lambda: qml.GradientDescentOptimizer(0.5),
        lambda: qml.AdamOptimizer(0.1),
        lambda: qml.SPSAOptimizer(60, a=2.0),
    ],
)
def test_optimizers(optimizer, shots):
    np.random.seed(0)
    circuit, theta, optimizer = qnode("attempts", shots=shots), pnp.array([2.0]), optimizer()
    for _ in range(60):
        theta = optimizer.step(lambda x: circuit(x[0]), theta)
    assert theta[0] == pytest.approx(np.pi, abs=0.15)


def test_the_tracker_counts_every_shot():
    circuit = qnode("nested", shots=1000)
    with qml.Tracker(circuit.device) as tracker:
        qml.grad(circuit)(pnp.array([2.0, 1.8]))
    assert tracker.totals["shots"] == 3000  # the value, then as many for each parameter
    assert tracker.totals["executions"] == 2 and tracker.totals["derivatives"] == 1
    with qml.Tracker(circuit.device) as tracker:
        estimate = qw.estimate_gradient(circuit)([2.0, 1.8])
    assert estimate.shots == tracker.totals["shots"] == 2000


def test_specs_and_drawings_show_the_loop():
    for name in CASES:
        circuit, x = qnode(name), CASES[name].x
        for level in ("top", "device"):
            assert qml.draw(circuit, level=level)(x)
    circuit = qnode("running_example")
    assert "while" in qml.draw(circuit)(0.9)
    resources = qml.specs(circuit)(0.9)["resources"]
    counts = getattr(resources, "gate_types", None) or resources.counts  # PennyLane 0.46's name
    assert counts["DensityExp"] == 1
    for name, label in [("running_example", "while"), ("nested", "repeat")]:
        figure, axes = qml.draw_mpl(qnode(name))(CASES[name].x)
        assert any(label in text.get_text() for text in axes.texts)
        pytest.importorskip("matplotlib.pyplot").close(figure)


@pytest.mark.parametrize(
    "name", ["gearbox", "nested", "bounded_guard", "controlled_sum", "general_measurement"]
)
def test_map_wires(name):
    case, wire_map = CASES[name], {"coin": 0, 0: "zero", "out": "coin2", 5: "a", "a": 5}
    circuit = qml.map_wires(qnode(name), wire_map)
    np.testing.assert_allclose(circuit(case.x), case.value, atol=1e-9)
    np.testing.assert_allclose(qml.jacobian(circuit)(pnp.array(case.x)), case.gradient, atol=1e-8)


@pytest.mark.parametrize(
    "transform",
    [
        qml.compile,
        qml.transforms.cancel_inverses,
        qml.transforms.merge_rotations,
        qml.transforms.commute_controlled,
        qml.transforms.single_qubit_fusion,
        qml.transforms.undo_swaps,
        qml.transforms.split_non_commuting,
        qml.simplify,
    ],
)
def test_transforms_move_and_cancel_nothing_across_a_loop(transform):
    def circuit(t):
        qml.Hadamard(0)
        qml.RZ(0.4, 0)
        qml.CZ([0, 1])
        count = fair_rounds(lambda: (qml.RY(t, 0), qml.CNOT([0, 1])))
        qml.CZ([0, 1])
        qml.RZ(0.3, 0)
        qml.Hadamard(0)
        qw.reset(1)
        qml.Hadamard(0)
        qw.measure([np.diag([1, 0.6]), np.diag([0, 0.8])], 0)
        qml.Hadamard(0)
        qml.SWAP([0, 1])
        qml.cond(count > 1, qml.Hadamard)(1)
        qml.cond(count > 2, qml.Hadamard)(1)
        return qml.expval(qml.Z(1) + qml.X(1))

    plain, t = on("exact", circuit), pnp.array(0.8)
    assert transform(plain)(t) == pytest.approx(plain(t))
    assert qml.grad(transform(plain))(t) == pytest.approx(qml.grad(plain)(t))


@every_engine
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_of_qnodes_and_tapes_give_the_same_results(engine, duplicate):
    circuit = on(engine, attempts)
    twin, device = duplicate(circuit), duplicate(circuit.device)
    tape = duplicate(qml.workflow.construct_tape(circuit)(1.9))
    assert twin(1.9) == qml.execute([tape], device)[0] == circuit(1.9)
    assert duplicate(circuit)(1.9) == circuit(1.9)


def test_density_exp_runs_on_other_devices():
    def circuit(t):
        qw.DensityExp(t, np.full((2, 2), 0.5), 0)
        return qml.expval(qml.Z(0))

    for method in ("backprop", "parameter-shift"):
        node = qml.QNode(circuit, qml.device("default.qubit"), diff_method=method)
        assert qml.grad(node)(pnp.array(0.4)) == pytest.approx(-np.sin(0.4))


@samplers
def test_seeds_reproduce_and_everything_else_is_independent(engine):
    def circuit():
        return qml.sample(qw.repeat_until(toss)(1.5))

    first = on(engine, circuit, seed=1, shots=400)
    samples, later = first(), first()
    assert np.array_equal(samples, on(engine, circuit, seed=1, shots=400)())
    for other in (later, on(engine, circuit, seed=2, shots=400)()):
        for shift in (-1, 0, 1):
            assert abs(np.corrcoef(samples, np.roll(other, shift))[0, 1]) < 0.25


@samplers
def test_the_tapes_of_one_gradient_are_independent(engine):
    def twins(x):
        qml.RX(x[0], 0)
        qml.RX(x[1], 0)
        return qml.expval(qml.Z(0))

    circuit = on(engine, twins, diff_method="eul", shots=50)
    gradients = np.array([qml.grad(circuit)(pnp.array([0.3, 0.3])) for _ in range(60)])
    assert abs(np.corrcoef(gradients.T)[0, 1]) < 0.55


@samplers
def test_other_threads_can_use_a_device(engine):
    circuit = on(engine, running_example, shots=4000)
    circuit(0.9)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(circuit, 0.9).result() == pytest.approx(VALUE, abs=0.05)
