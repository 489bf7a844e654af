"""Exports go through the vendors' own compilers, and their results agree with the exact engine."""

import re
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import qdk.openqasm
import qir_qis
import qiskit.qasm3
from case_programs import CASES, exactly
from qdk import simulation
from qiskit_aer import AerSimulator

import pennylane_qwhile as qw

ADAPTIVE = qdk.TargetProfile.Adaptive


def node(circuit, **options):
    return qml.QNode(circuit, qml.device("qwhile.qubit"), **options)


def attempts(theta, limit=None):
    @qw.repeat_until(max_iterations=limit)
    def toss():
        qml.RY(theta, 0)
        return qml.measure(0, reset=True)

    return qml.expval(toss())


def assert_mean(samples, expected, ceiling):
    error = np.std(samples) / np.sqrt(len(samples))
    assert error < ceiling
    assert abs(np.mean(samples) - expected) < 4.5 * error


def by_qdk(export, *arguments):
    text = export(*arguments)
    if text.startswith("OPENQASM"):
        return str(qdk.openqasm.compile(text, target_profile=ADAPTIVE))
    context = qdk.Context(target_profile=ADAPTIVE)
    context.eval(text)
    return str(context.compile("Main()"))


def number(output):
    """qdk gives a register as a list of results."""
    if isinstance(output, list):
        return sum(number(bit) << k for k, bit in enumerate(output))
    return output if isinstance(output, int | float) else int(str(output) == "One")


def run(qir, shots):
    rows = simulation.run_qir(qir, shots, seed=1, type="cpu")
    return np.array([list(map(number, x if isinstance(x, tuple) else [x])) for x in rows])


# What a shot's first output is multiplied by, and what is added, to give the case's result.
READOUT = {"search": (1 / 16, 0), "walk": (1 / 4, 0), "feedback": (-2, 1)}


@pytest.mark.parametrize("export", [qw.to_qasm, qw.to_qsharp])
@pytest.mark.parametrize("name", CASES)
def test_qdk_compiles_the_exports_under_the_adaptive_profile(name, export):
    (circuit, _, parameter), (x, value, gradient) = CASES[name], exactly(name)
    plain = by_qdk(export(node(circuit)), x)
    differential = by_qdk(export(node(circuit, diff_method="eul"), differentiate=parameter), x)
    assert "adaptive" in plain and "adaptive" in differential
    if name in ("search", "feedback"):
        factor, offset = READOUT[name]
        assert_mean(run(plain, 3000)[:, 0] * factor + offset, value, 0.02)
        rows = run(by_qdk(export(node(circuit), differentiate=parameter), x), 20_000)
        assert_mean((rows[:, 0] * factor + offset - value) * rows[:, -1], gradient[0], 0.06)


@pytest.mark.parametrize("export", [qw.to_qasm, qw.to_qsharp])
def test_qdk_compiles_a_postselection_and_an_outcome_of_two_bits(export):
    operators = [np.diag(x) for x in ([1.0, 0, 0, 0], [0, 1.0, 0, 0], [0, 0, 1.0, 1])]

    def circuit(theta):
        @qw.while_loop(lambda: qw.measure(operators, [0, 1]) != 2)
        def again():
            qml.RY(theta, 0)
            qml.RY(theta, 1)

        rounds = again()
        qml.measure(1, postselect=0)
        return qml.expval(rounds)

    rounds, discarded = run(by_qdk(export(node(circuit)), 1.5), 6000).T
    assert 0.1 < discarded.mean() < 0.9
    assert_mean(rounds[discarded == 0], node(circuit)(1.5), 0.06)


@pytest.mark.parametrize("differentiated", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_quantinuum_compiles_the_qir(name, differentiated):
    (circuit, x, parameter), method = CASES[name], {"diff_method": "eul"}
    text = qw.to_qir(node(circuit, **method), parameter if differentiated else None)(
        qml.numpy.array(x)
    )
    bitcode = qir_qis.qir_ll_to_bc(text)
    qir_qis.validate_qir(bitcode)
    assert qir_qis.qir_to_qis(bitcode)
    assert not re.search(r"alloca double|fmul|fadd|fcmp|sitofp", text)


def with_weight(text, outputs):
    [formula] = re.findall(r"compute weight = (.*)", text)
    shots = (
        dict(zip(outputs, map(int, row), strict=True))
        for row in zip(*outputs.values(), strict=True)
    )
    return np.array([eval(formula, shot) for shot in shots])


def test_the_opening_comments_of_the_qir_give_the_derivative():
    x, value, gradient = exactly("feedback")
    text = qw.to_qir(node(CASES["feedback"][0]), "theta")(x)
    [names] = re.findall(r"; Outputs: (.*)\.", text)
    outputs = dict(zip(names.split(", "), run(text, 60_000).T, strict=True))
    assert not outputs["status"].any()
    results = 1 - 2 * outputs["bits0"] - value
    assert_mean(with_weight(text, outputs) * results, gradient[0], 0.03)


def on_aer(text, shots):
    circuit, aer = qiskit.qasm3.loads(text), AerSimulator(seed_simulator=1, max_parallel_threads=1)
    job = aer.run(qiskit.transpile(circuit, aer, optimization_level=0), shots=shots, memory=True)
    rows = [[int(bits, 2) for bits in shot.split()[::-1]] for shot in job.result().get_memory()]
    return dict(zip((x.name for x in circuit.cregs), np.transpose(rows), strict=True))


def rotated_in_each_attempt(theta):
    @qw.repeat_until
    def attempt():
        qml.RX(theta, 1)
        qml.RY(2.0, 0)
        return qml.measure(0, reset=True)

    attempt()
    return qml.expval(qml.Z(1))


@pytest.mark.parametrize("bounded", [True, False])
def test_aer_agrees_on_a_differential_program(bounded):
    circuit = node((lambda theta: attempts(theta, 3)) if bounded else rotated_in_each_attempt)
    x = qml.numpy.array(1.2)
    text = qw.to_qasm(circuit, differentiate="theta", qiskit=True)(x)
    outputs = on_aer(text, 8000 if bounded else 3000)
    results = outputs["rounds0"] if bounded else 1 - 2 * outputs["bits0"]
    derivative = qml.grad(circuit)(x)
    assert_mean(with_weight(text, outputs) * (results - circuit(x)), derivative, -derivative / 7)


def test_aer_agrees_on_computed_angles():
    x, value, _ = exactly("feedback")
    outputs = on_aer(qw.to_qasm(node(CASES["feedback"][0]), qiskit=True)(x), 4000)
    assert_mean(1 - 2 * outputs["bits0"], value, 0.02)


@pytest.mark.parametrize("name", ["value", "qiskit", "differential"])
def test_files_that_the_first_release_exported_still_load(name):
    program = qw.load(Path(__file__).parent / "data" / f"format1_{name}.qasm")
    p, x = np.sin(1.0) ** 2, qml.numpy.array(2.0)

    def circuit():
        outputs = program()
        if name == "differential":
            return qml.expval((outputs["rounds0"] - 1 / p) * outputs["weight"])
        return qml.expval(outputs["rounds0"])

    if name == "differential":
        found = qml.QNode(circuit, qml.device("qwhile.qubit", seed=1), shots=2_000_000)()
        assert found == pytest.approx(qml.grad(node(attempts))(x), abs=0.04)
    else:
        assert node(circuit)() == pytest.approx(1 / p if name == "value" else 3 - 3 * p + p * p)


def test_what_a_format_cannot_say_is_refused_with_its_line():
    def circuit(theta):
        k = qw.Counter()

        @qw.repeat_until
        def attempt():
            k.increment()
            qml.RY(theta * np.cos(k), 0)
            return qml.measure(0)

        attempt()
        return qml.expval(qml.Z(0))

    for export in (qw.to_qir, qw.to_qasm, lambda x: qw.to_qasm(x, qiskit=True)):
        with pytest.raises(ValueError, match=r"`RY`.* at test_vendors\.py:\d+"):
            export(node(circuit))(1.0)
    assert "Cos(" in qw.to_qsharp(node(circuit))(1.0)
    assert "RY(1 * cos(count0))" in qw.draw(node(circuit))(1.0) or "RY(cos(count0))" in qw.draw(
        node(circuit)
    )(1.0)


def test_one_file_serves_both_qiskit_and_qdk():
    def circuit():
        @qw.repeat_until
        def attempt():
            qml.H(0)
            qml.cond(qml.measure(0, reset=True), qml.RX)(2.0, 1)
            qml.H(0)
            return qml.measure(0, reset=True)

        attempt()
        return qml.probs(1)

    text, expected = qw.to_qasm(node(circuit))(), node(circuit)()[1]
    counts = (
        AerSimulator(seed_simulator=1)
        .run(qiskit.qasm3.loads(text), shots=4000)
        .result()
        .get_counts()
    )
    assert sum(counts.values()) == 4000 and counts["1"] / 4000 == pytest.approx(expected, abs=0.035)
    assert_mean(run(by_qdk(lambda: text), 4000)[:, -1], expected, 0.01)
