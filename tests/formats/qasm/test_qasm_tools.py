"""Round trips: another tool writes a random circuit, and its own simulator is the reference."""

import cirq
import numpy as np
import pennylane as qml
import pytest
import qiskit
from braket.circuits import Circuit as BraketCircuit
from braket.circuits.serialization import IRType
from file_helpers import qasm, unitary
from pytket import Circuit as TketCircuit
from pytket import OpType
from pytket.qasm import circuit_to_qasm_str
from qiskit import qasm2, qasm3
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator

import pennylane_qwhile as qw
from pennylane_qwhile.language import Gate

seeds = pytest.mark.parametrize("seed", range(3))


def assert_reads_as(text, expected):
    """Up to a global phase; the first qubit is the most significant."""
    program = qasm(text)
    found = unitary(program.rewritten(lambda s: [s] * isinstance(s, Gate)))
    assert abs(np.vdot(found, expected)) == pytest.approx(len(expected), abs=1e-7)


def draws(gates, seed, qubits=4):
    """Each of the (gate, angles, qubits) once, in a random order, on random angles and qubits."""
    random = np.random.default_rng(seed)
    for k in random.permutation(len(gates)):
        gate, angles, width = gates[k]
        wires = random.permutation(qubits)[:width].tolist()
        yield gate, random.uniform(-3, 3, angles).tolist(), wires


@seeds
@pytest.mark.parametrize("writer", [qasm2, qasm3])
def test_qiskit(writer, seed):
    gates = [
        (x.base_class, len(x.params), x.num_qubits)
        for x in get_standard_gate_name_mapping().values()
        if isinstance(x, qiskit.circuit.Gate) and x.num_qubits
    ]
    circuit = qiskit.QuantumCircuit(5)
    for gate, angles, wires in draws(gates, seed, 5):
        circuit.append(gate(*angles), wires)
    assert_reads_as(writer.dumps(circuit), Operator(circuit).reverse_qargs().data)


def test_every_gate_of_qelib1():
    lines = ['OPENQASM 2.0; include "qelib1.inc"; qreg q[5];']
    gates = [(x.name, x.num_params, x.num_qubits) for x in qasm2.LEGACY_CUSTOM_INSTRUCTIONS]
    for name, angles, wires in draws([x for x in gates if x[0] not in ("delay", "u0")], 0, 5):
        operands = ", ".join(f"q[{k}]" for k in wires)
        lines.append(f"{name}({', '.join(map(str, angles))}) {operands};")
    text = "\n".join(lines)
    theirs = qasm2.loads(text, custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
    assert_reads_as(text, Operator(theirs).reverse_qargs().data)


def test_the_second_version_has_its_own_arithmetic_and_words():
    text = """OPENQASM 2.0; include "qelib1.inc"; qreg input[2]; creg output[2];
        opaque unused(a) b;
        gate for(x) in { rx(x^2 / 3) in; ry(-2^2 * ln(2)) in; }
        for(1/2) input[0]; u3(3 * 2^-1, 2^3^0.5, 7/2) input[1]; CX input[0], input[1];"""
    assert_reads_as(text, Operator(qasm2.loads(text)).reverse_qargs().data)


@seeds
def test_qiskits_conditions_in_the_second_version(seed):
    random, circuit = np.random.default_rng(seed), qiskit.QuantumCircuit(3, 3)
    for k in range(6):
        circuit.ry(random.uniform(1, 2), k % 3)
        circuit.measure(k % 3, k % 3)
        with circuit.if_test((circuit.cregs[0], int(random.integers(2 ** min(k + 1, 3))))):
            circuit.x((k + 1) % 3)
    counts = AerSimulator(seed_simulator=1).run(circuit, shots=20_000).result().get_counts()
    program = qw.loads(qasm2.dumps(circuit), "qasm")
    found = qml.QNode(lambda: qml.probs(op=program()["c"]), qml.device("qwhile.qubit"))()
    assert found == pytest.approx([counts.get(f"{k:03b}", 0) / 20_000 for k in range(8)], abs=0.016)


def test_qiskits_stretch_and_delay():
    circuit = qiskit.QuantumCircuit(1)
    circuit.h(0)
    circuit.delay(circuit.add_stretch("wait"), 0)
    circuit.delay(100, 0, "ns")
    assert_reads_as(qasm3.dumps(circuit), qml.H.compute_matrix())


@seeds
def test_pennylane(seed):
    names = "X Y Z H S T SX RX RY RZ Rot PhaseShift U2 U3 CNOT CZ CY SWAP CRX CRY CRZ Toffoli CSWAP"
    kinds = [getattr(qml, name) for name in (*names.split(), "IsingXX", "SingleExcitation")]
    gates = [(x, x.num_params, x.num_wires) for x in kinds]
    operators = [qml.I(k) for k in range(4)] + [x(*a, wires=w) for x, a, w in draws(gates, seed)]
    tape = qml.tape.QuantumScript(operators, [qml.probs()])
    assert_reads_as(qml.to_openqasm(tape), qml.matrix(tape, wire_order=range(4)))


@seeds
@pytest.mark.parametrize("version", ["2.0", "3.0"])
def test_cirq(version, seed):
    fixed = [cirq.X**-0.5, cirq.X**0.5, cirq.H, cirq.S**-1, cirq.T, cirq.CNOT, cirq.SWAP, cirq.CCZ]
    powers = [cirq.X, cirq.Y, cirq.Z, cirq.H, cirq.CZ, cirq.ISWAP, cirq.XX, cirq.ZZ]
    gates = [(x, 0, cirq.num_qubits(x)) for x in (*fixed, cirq.TOFFOLI, cirq.FREDKIN)]
    gates += [(x, 1, cirq.num_qubits(x)) for x in powers]
    line = cirq.LineQubit.range(4)
    circuit = cirq.Circuit(
        (gate ** angles[0] if angles else gate)(*(line[k] for k in wires))
        for gate, angles, wires in draws(gates, seed)
    )
    assert_reads_as(circuit.to_qasm(version=version), circuit.unitary())


@seeds
def test_pytket(seed):
    shapes = {
        (0, 1): "H S Sdg T V Vdg SX SXdg",
        (1, 1): "Rx Ry Rz U1",
        (2, 1): "U2",
        (3, 1): "U3 TK1",
        (0, 2): "CX CY CZ CH CSX CS CSdg CV SWAP ECR ZZMax",
        (1, 2): "CRx CRy CRz CU1 XXPhase YYPhase ZZPhase ISWAP",
        (3, 2): "CU3",
        (0, 3): "CCX CSWAP",
    }
    gates = [(getattr(OpType, x), *shape) for shape, names in shapes.items() for x in names.split()]
    circuit = TketCircuit(4)
    for gate, angles, wires in draws(gates, seed):
        circuit.add_gate(gate, angles, wires)
    assert_reads_as(circuit_to_qasm_str(circuit), circuit.get_unitary())


@seeds
def test_braket(seed):
    shapes = {
        (0, 1): "h i s si t ti v vi x y z",
        (1, 1): "rx ry rz phaseshift gpi gpi2",
        (2, 1): "prx",
        (3, 1): "u",
        (0, 2): "cnot cy cz cv swap iswap ecr",
        (1, 2): "cphaseshift cphaseshift00 cphaseshift01 cphaseshift10 pswap xy xx yy zz",
        (3, 2): "ms",
        (0, 3): "ccnot cswap",
    }
    gates = [(name, *shape) for shape, names in shapes.items() for name in names.split()]
    circuit = BraketCircuit()
    for name, angles, wires in draws(gates, seed):
        getattr(circuit, name)(*wires, *angles)
    assert_reads_as(circuit.to_ir(IRType.OPENQASM).source, circuit.to_unitary())


def test_qdks_gates_and_a_files_own_definition():
    text = "qubit[2] q; {} rzz(0.3) q[0], q[1]; rxx(0.5) q[0], q[1];"
    rxx = qml.IsingXX.compute_matrix(0.5)
    assert_reads_as(text.format(""), rxx @ qml.IsingZZ.compute_matrix(0.3))
    assert_reads_as(text.format("gate rzz(t) a, b { cx a, b; }"), rxx @ qml.CNOT.compute_matrix())


@pytest.mark.parametrize("shots", [None, 4000])
@pytest.mark.parametrize("writer", [qasm2, qasm3])
def test_idle_qubits_do_not_count(writer, shots):
    circuit = qiskit.QuantumCircuit(156)
    circuit.reset(range(156))
    circuit.ry(1.0, 17)
    circuit.cx(17, 80)
    circuit.cx(80, 155)
    circuit.measure_all()
    program = qw.loads(writer.dumps(circuit), "qasm")

    @qml.qnode(qml.device("qwhile.qubit", seed=1), shots=shots)
    def means():
        qml.X("q[3]")
        bits = program()
        qml.X("q[4]")
        return *(qml.expval(bits[f"meas[{k}]"]) for k in (155, 3, 0)), qml.expval(
            qml.Z("q[4]") @ qml.Z("q[5]")
        )

    assert means() == pytest.approx((np.sin(0.5) ** 2, 0, 0, -1), abs=0.03 if shots else 1e-9)
