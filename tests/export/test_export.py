"""`qw.to_qsharp`, `qw.to_qasm` and `qw.draw`, and the way from Qiskit and back."""

import math
import re

import numpy as np
import pennylane as qml
import pytest
from file_helpers import DEMOS, Oracle, qasm

import pennylane_qwhile as qw

qiskit = pytest.importorskip("qiskit")
pytest.importorskip("openqasm3")
AerSimulator = pytest.importorskip("qiskit_aer").AerSimulator


def qnode(function, **options):
    return qml.QNode(function, qml.device("qwhile.qubit"), **options)


def trainable(x):
    return qml.numpy.array(x, requires_grad=True)


def attempts(theta, limit=None):
    @qw.repeat_until(max_iterations=limit)
    def toss():
        qml.RY(theta, "q")
        return qml.measure("q", reset=True)

    return qml.expval(toss())


def on_aer(text, shots=4000):
    """Each register's values, shot by shot."""
    circuit, aer = qiskit.qasm3.loads(text), AerSimulator(seed_simulator=1, max_parallel_threads=1)
    job = aer.run(qiskit.transpile(circuit, aer, optimization_level=0), shots=shots, memory=True)
    rows = [[int(bits, 2) for bits in shot.split()[::-1]] for shot in job.result().get_memory()]
    return dict(zip((x.name for x in circuit.cregs), np.transpose(rows), strict=True))


def outputs_of(text):
    [line] = [line for line in text.splitlines() if "Outputs: " in line]
    return [entry.split()[0] for entry in line.split("Outputs: ")[1].rstrip(".").split(", ")]


def assert_distribution(samples, probabilities):
    frequencies = np.bincount(samples, minlength=len(probabilities)) / len(samples)
    errors = np.sqrt(probabilities * (1 - probabilities) / len(samples))
    assert np.all(abs(frequencies - probabilities) <= 4 * errors + 1e-9)


def built_in_qiskit(with_break):
    theta = qiskit.circuit.Parameter("θ")
    again, result = qiskit.ClassicalRegister(2, "again"), qiskit.ClassicalRegister(2, "result")
    circuit = qiskit.QuantumCircuit(qiskit.QuantumRegister(3, "q"), again, result)
    with circuit.while_loop((again, 0)):
        circuit.ry(theta, 2)
        circuit.rzz(theta / 2, 1, 2)
        circuit.ry(0.9, [0, 1])
        circuit.measure([0, 1], again)
        with circuit.if_test((again[0], 1)) as otherwise:
            circuit.rx(0.4, 2)
        with otherwise:
            circuit.s(2)
        if with_break:
            circuit.h(0)
            circuit.measure(0, result[0])
            with circuit.if_test((result[0], 1)):
                circuit.break_loop()
            circuit.x(2)
    circuit.measure([1, 2], result)
    return circuit


@pytest.mark.parametrize("with_break", [False, True])
def test_a_circuit_from_qiskit_trains_here_and_runs_on_aer(with_break):
    original = built_in_qiskit(with_break)
    program = qw.loads(qiskit.qasm3.dumps(original), "qasm")
    cost = qnode(lambda theta: qml.expval(program(θ=theta)["result"] < 2))
    distribution = qnode(lambda theta: qml.probs(op=program(θ=theta)["result"]))
    theta, adam = trainable(0.5), qml.AdamOptimizer(0.2)
    for _ in range(12):
        theta = adam.step(cost, theta)
    assert cost(theta) < cost(0.5) - 0.15

    text = qw.to_qasm(distribution, qiskit=with_break)(theta)
    assert_distribution(on_aer(text)["result"], distribution(theta))
    bound = qiskit.qasm3.dumps(original.assign_parameters([float(theta)]))
    assert_distribution(on_aer(bound)["result"], distribution(theta))


def test_a_loop_without_a_count_imports_in_qiskit_as_it_is():
    def gearbox(t):
        @qw.repeat_until
        def attempt():
            qml.RX(2 * t, 0)
            qml.CNOT([0, 1])
            qml.S(0)
            qml.RX(-2 * t, 0)
            return qml.measure(0, reset=True) == 0

        attempt()
        return qml.probs(1)

    text = qw.to_qasm(qnode(gearbox))(0.6)
    assert "ancilla" not in text
    assert_distribution(on_aer(text)[outputs_of(text)[0]], qnode(gearbox)(0.6))


def test_a_bounded_count_runs_on_aer():
    text = qw.to_qasm(qnode(attempts), qiskit=True)(np.pi / 2, limit=3)
    assert_distribution(on_aer(text)["rounds0"], np.array([0, 0.5, 0.25, 0.25]))
    with pytest.raises(ValueError, match="max_iterations"):
        qw.to_qasm(qnode(attempts), qiskit=True)(1.0)


def test_a_case_study_keeps_its_value_through_openqasm():
    program = qw.load(DEMOS / "amplitude_amplification.qprog")
    text = qw.to_qasm(qnode(lambda x: qml.expval(program(theta=x)["rounds"])))(2.90396)
    again = qw.loads(text, "qasm")
    cost = qnode(lambda: qml.expval(again()["rounds"] / 10))
    assert cost() == pytest.approx(0.645106, abs=1e-6)


def run_qsharp(text, shots):
    import qdk

    context = qdk.Context()
    context.eval(text)
    return np.array(context.run("Main()", shots, seed=1))


def assert_mean(samples, expected):
    error = samples.std() / len(samples) ** 0.5
    assert abs(samples.mean() - expected) < 4 * error < abs(expected) / 2


def test_qsharp_gives_the_value_and_the_gradient():
    assert_mean(run_qsharp(qw.to_qsharp(qnode(attempts))(np.pi / 2), 2000), 2)
    text = qw.to_qsharp(qnode(attempts), differentiate="theta")(np.pi / 2)
    assert "weight * f" in text
    assert_mean(run_qsharp(text, 30_000).prod(axis=1), -2)


def layered(scale, weights):
    count = qw.Counter()

    @qw.while_loop(lambda: qml.measure(0) == 0, max_iterations=2)
    def body():
        qml.RY(scale * weights[1], 0)
        qml.RX(qml.math.sin(weights[1]) + weights[0], 0)
        count.increment()

    body()
    return qml.expval(count)


def exact_derivative(text):
    probabilities = Oracle(qasm(text)).distribution(*outputs_of(text))
    return sum(math.prod(outputs) * p for outputs, p in probabilities.items())


@pytest.mark.parametrize(
    ("choice", "entry", "options"),
    [
        ("weights[1]", 1, {}),
        (0, 0, {"diff_method": "eul"}),
        (1, 1, {"diff_method": "eul", "gradient_kwargs": {"rule": "hadamard", "s": 1}}),
    ],
)
def test_a_differential_program_follows_the_chain_rule(choice, entry, options):
    weights = trainable([0.3, 0.8])
    text = qw.to_qasm(qnode(layered, **options), differentiate=choice)(1.7, weights=weights)
    assert f"weights[{entry}]" in text
    expected = qml.grad(qnode(layered))(1.7, weights)[entry]
    assert exact_derivative(text) == pytest.approx(expected)


@pytest.mark.parametrize("framework", ["torch", "jax.numpy"])
def test_a_differential_program_takes_any_framework(framework):
    weights = pytest.importorskip(framework).asarray([0.3, 0.8])
    text = qw.to_qasm(qnode(layered), differentiate="weights[1]")(2, weights)
    expected = qml.grad(qnode(layered))(2, trainable([0.3, 0.8]))[1]
    assert exact_derivative(text) == pytest.approx(expected, rel=1e-5)


def test_a_trainable_operator_is_decomposed_first():
    def circuit(angles):
        qml.Rot(*angles, 0)
        return qml.expval(qml.measure(0))

    text = qw.to_qasm(qnode(circuit), differentiate=1)([0.1, 0.7, 0.3])
    assert exact_derivative(text) == pytest.approx(np.sin(0.7) / 2)


def rotated(observable=lambda x: qml.Z(0), postselect=None):
    def circuit(x):
        qml.RX(x, 0)
        qml.measure(1, postselect=postselect)
        return qml.expval(observable(x))

    return qnode(circuit)


@pytest.mark.parametrize(
    ("circuit", "choice", "cause"),
    [
        (rotated(observable=lambda x: qml.s_prod(x + 1, qml.Z(0))), "x", "of the observable"),
        (rotated(postselect=0), "x", "postselection"),
        (rotated(), "y", "a name: 'x'"),
        (rotated(), 1, "none of the 1 trainable"),
        (rotated(), True, "none of the 1 trainable"),
    ],
)
def test_a_derivative_that_no_program_gives_is_refused(circuit, choice, cause):
    with pytest.raises(ValueError, match=cause):
        qw.to_qsharp(circuit, differentiate=choice)(0.0)


def test_a_count_named_like_the_weight_stays_apart_from_it():
    program = qw.loads(
        "qubit: q para: t count: weight Rx(t)[q]; if M[q] = 1 then weight++ fi", "qprog"
    )
    text = qw.to_qasm(qnode(lambda t: qml.expval(program(t=t)["weight"])), differentiate="t")(0.7)
    assert outputs_of(text) == ["weight_0", "weight"] and "shots of: weight_0" in text
    assert exact_derivative(text) == pytest.approx(np.sin(0.7) / 2)


def test_a_state_is_drawn_but_not_exported():
    def circuit():
        qml.H(0)
        return qml.state()

    assert "H[0]" in qw.draw(qnode(circuit))()
    with pytest.raises(ValueError, match="gives its results by shots"):
        qw.to_qasm(qnode(circuit))()


def test_wires_of_any_name_leave_the_code_intact():
    def circuit():
        for wire in ["use", "operation", 'a"b', "}\nfail;", "1e3"]:
            qml.X(wire)
        return qml.probs()

    assert run_qsharp(qw.to_qsharp(qnode(circuit))(), 1) == [31]
    text = qw.to_qasm(qnode(circuit))()
    assert Oracle(qasm(text)).distribution(*outputs_of(text)) == pytest.approx({31: 1})


def test_draw_shows_the_bodies_of_loops_and_branches():
    def circuit(theta):
        @qw.while_loop(lambda: qml.measure("r") == 0)
        def outer():
            qml.CRY(theta, ["q", "r"])

            @qw.repeat_until
            def inner():
                qml.H("q")
                return qml.measure("q")

            qw.switch(inner() % 3, {0: lambda: qw.reset("q"), 1: lambda: qml.X("r")})

        return qml.expval(outer()), qml.expval(qml.Z("q"))

    assert qw.draw(qnode(circuit))(1.5).splitlines() == [
        "qubits r, q",
        "while m0 = M[r]; m0 == 0:",
        "    C_RY(1.5)[q][r]",
        "    rounds1 = 0",
        "    do:",
        "        H[q]",
        "        m1 = M[q]",
        "        rounds1 += 1",
        "    while not m1",
        "    if rounds1 % 3 == 0:",
        "        reset[q]",
        "    elif rounds1 % 3 == 1:",
        "        X[r]",
        "    rounds0 += 1",
        "return rounds0",
        "# then expval(Z('q'))",
    ]


def test_draw_shows_a_differential_program():
    text = qw.draw(qnode(attempts), differentiate=0)(1.0)
    assert "return rounds0, weight" in text and "perturbed = random(" in text


def test_a_differential_program_by_a_noise_strength_follows_the_chain_rule():
    def circuit(x):
        qml.RY(0.7, 0)
        qml.AmplitudeDamping(0.5 - 2 * x, 0)
        return qml.expval(qml.measure(0))

    text = qw.to_qasm(qnode(circuit), differentiate="x")(0.1)
    assert exact_derivative(text) == pytest.approx(2 * np.sin(0.35) ** 2)


def test_a_distribution_of_the_users_own_is_exported_as_a_table():
    options = {"diff_method": "eul", "gradient_kwargs": {"distribution": [0.5, 0.3, 0.2]}}
    node = qnode(lambda theta: attempts(theta, 3), **options)
    expected = qml.grad(qnode(lambda theta: attempts(theta, 3)))(trainable(1.0))
    text = qw.to_qasm(node, differentiate="theta")(1.0)
    assert "array[float[64]" in text and "table[" in qw.draw(node, differentiate="theta")(1.0)
    program = qw.to_qsharp(node, differentiate="theta")(1.0)
    context = pytest.importorskip("qdk").Context()
    context.eval(program)
    samples = np.prod(context.run("Main()", 20_000, seed=1), axis=1)
    error = samples.std() / np.sqrt(len(samples))
    assert abs(samples.mean() - expected) < 4 * error < abs(expected) / 2


def test_a_check_is_drawn_and_explained_in_qir():
    def circuit():
        return qml.expval(qw.lookup(np.array([3, 5]), qw.repeat_until(qml.measure)(0)))

    assert "fail 'An index of" in qw.draw(qnode(circuit))()
    assert re.search(r"; \d+: An index of", qw.to_qir(qnode(circuit))())


def two_flags():
    qml.Hadamard(0)
    qml.RY(1.0, 1)
    qml.cond(qml.measure(0) & qml.measure(1), qml.X)(2)
    return qml.expval(qml.measure(2))


@pytest.mark.parametrize("for_qiskit", [False, True])
def test_a_condition_on_two_bits_imports_in_qiskit(for_qiskit):
    text = qw.to_qasm(qnode(two_flags), qiskit=for_qiskit)()
    [name], p = outputs_of(text), np.sin(0.5) ** 2 / 2
    assert_distribution(on_aer(text)[name], np.array([1 - p, p]))


@pytest.mark.parametrize(
    "result, cause",
    [
        (lambda: qw.Variable(0.5 * qw.repeat_until(qml.measure)(0)) > 0.7, "Qiskit"),
        (lambda: qw.Variable(sum(qml.measure(k) for k in range(13))) % 3, "over 12 bits"),
    ],
)
def test_what_qiskits_importer_cannot_take_is_refused(result, cause):
    with pytest.raises(qw.UnsupportedError, match=cause):
        qw.to_qasm(qnode(lambda: qml.expval(result())), qiskit=True)()


def test_an_output_that_holds_the_parameter_has_no_differential_program():
    def circuit(x):
        qml.RX(x, 0)
        return qml.expval(qw.Variable(qml.measure(0) * x))

    with pytest.raises(qw.UnsupportedError, match="through its own arithmetic"):
        qw.to_qsharp(qnode(circuit), differentiate="x")(0.3)
