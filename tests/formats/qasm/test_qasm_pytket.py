"""OpenQASM 2 as pytket writes it for Quantinuum: `hqslib1.inc`, and classical expressions."""

import operator
import re
from itertools import product
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import pytket.qasm
from pytket import Circuit, OpType
from pytket.circuit import ClBitVar, ClExpr, ClOp, ClRegVar, WiredClExpr, logic_exp
from pytket.circuit.clexpr import wired_clexpr_from_logic_exp
from pytket.passes import DecomposeClassicalExp
from pytket.qasm import circuit_to_qasm_str
from qiskit import qasm2
from qiskit.quantum_info import Statevector

import pennylane_qwhile as qw

HEADER = 'OPENQASM 2.0; include "hqslib1.inc";'
INCLUDED = (Path(pytket.qasm.__file__).parent / "includes" / "hqslib1.inc").read_text()
SIGNATURES = re.findall(r"^(?:gate|opaque) (\w+) *(?:\((.*?)\))? *([\w, ]+)", INCLUDED, re.M)
APART = ("Rxxyyzz", "Rxxyyzz_zphase", "cu3")  # the text leaves these open, or pytket differs


def written(circuit, maxwidth=32):
    return circuit_to_qasm_str(circuit, header="hqslib1", maxwidth=maxwidth)


def means(text, *names):
    program = qw.loads(text, "qasm")

    def circuit():
        outputs = program()
        return [qml.expval(outputs[name]) for name in names]

    return qml.QNode(circuit, qml.device("qwhile.qubit"))()


def distribution(text, names):
    """The registers' values in every combination that 2,000 shots show."""
    program = qw.loads(text, "qasm")

    @qml.qnode(qml.device("qwhile.qubit", seed=1), shots=2000)
    def circuit():
        outputs = program()
        return [qml.sample(outputs[name]) for name in names]

    return set(zip(*(np.ravel(x).tolist() for x in circuit()), strict=True))


def with_random_registers(**widths):
    """A circuit that fills each register but the last with fair bits."""
    circuit = Circuit(1)
    registers = [circuit.add_c_register(name, width) for name, width in widths.items()]
    for bit in (bit for register in registers[:-1] for bit in register):
        circuit.H(0).Measure(circuit.qubits[0], bit)
    return circuit, *registers


def state(text, qubits):
    program = qw.loads(text, "qasm")

    @qml.qnode(qml.device("qwhile.qubit", wires=[f"q[{k}]" for k in range(qubits)]))
    def circuit():
        program()
        return qml.state()

    return circuit()


def by_the_included_text(statements):
    """Qiskit runs the file's definitions, down to the native gates. Its names are in lower case."""
    natives = """gate Rz(a) q { U(0, 0, a) q; } gate U1q(t, a) q { U(t, a - pi/2, pi/2 - a) q; }
        gate RZZ(t) a, b { CX a, b; Rz(t) b; CX a, b; } gate ZZ a, b { RZZ(pi/2) a, b; }"""
    gates = dict(re.findall(r"^gate (\w+)(.*?})", re.sub("//.*", "", INCLUDED), re.M | re.S))
    gates["cu"] = gates.pop("cu")  # it uses gates that come after it
    defined = "".join(f"gate {name}{x}" for name, x in gates.items() if name not in ("U", "CX"))
    text = re.sub(r"\b(Rz|U1q|RZZ|ZZ)\b", r"native\1", natives + defined + statements)
    return Statevector(qasm2.loads(text)).reverse_qargs().data


@pytest.mark.parametrize("name, angles, qubits", [x for x in SIGNATURES if x[0] not in APART])
def test_every_gate_of_hqslib1_is_what_its_text_says(name, angles, qubits):
    width = qubits.count(",") + 1
    values = ", ".join(str(0.3 + 0.9 * k) for k in range(len(re.findall(r"\w+", angles))))
    operands = ", ".join(f"q[{k}]" for k in range(width))
    start = "".join(f"ry({0.7 + k}) q[{k}]; rz({1.9 * k + 1}) q[{k}];" for k in range(width))
    text = f"qreg q[{width}]; {start} {name}({values}) {operands};"
    assert abs(np.vdot(state(HEADER + text, width), by_the_included_text(text))) == pytest.approx(1)


def test_native_gates_are_what_pytket_means_and_cu3_is_in_doubt():
    circuit = Circuit(2).PhasedX(0.3, 0.2, 0).PhasedX(0.6, 1.3, 1).ZZMax(0, 1).ZZPhase(1.3, 0, 1)
    circuit.TK2(0.1, 0.25, 0.45, 0, 1).CU3(0.3, 0.5, 0.9, 0, 1)
    with pytest.warns(UserWarning, match=r"`cu3` at <qasm>:\d+ is read as pytket means it"):
        found = state(written(circuit), 2)
    assert abs(np.vdot(found, circuit.get_statevector())) == pytest.approx(1)


def test_scheduling_does_nothing_and_brakets_zz_keeps_its_angle():
    text = "qreg q[2]; creg c[2]; h q; {} h q; measure q -> c;"
    hints = text.format("sleep(0.5) q[0]; order2 q[0], q[1]; group2() q[0], q[1];")
    assert means(f'include "hqslib1_dev.inc"; {hints}', "c") == pytest.approx([0])
    assert means(text.format("ZZ(pi) q[0], q[1];"), "c") == pytest.approx([3])


def test_the_caret_is_a_power_in_angles_only():
    text = f"""{HEADER} qreg q[2]; creg a[2]; creg d[2];
        gate turn(t) x {{ rx(t^2) x; }}
        a = 3; d[0] = a[0] ^ a[1];
        if (a == (1 ^ 2)) turn(3^0.5 / 2) q[0];
        measure q[0] -> d[1];"""
    assert means(text, "d") == pytest.approx([2 * np.sin(3 / 8) ** 2])


ON_REGISTERS = {
    ClOp.RegAnd: operator.and_,
    ClOp.RegOr: operator.or_,
    ClOp.RegXor: operator.xor,
    ClOp.RegEq: operator.eq,
    ClOp.RegNeq: operator.ne,
    ClOp.RegLt: operator.lt,
    ClOp.RegGt: operator.gt,
    ClOp.RegLeq: operator.le,
    ClOp.RegGeq: operator.ge,
    ClOp.RegAdd: operator.add,
    ClOp.RegSub: operator.sub,
    ClOp.RegMul: operator.mul,
    ClOp.RegPow: operator.pow,
    ClOp.RegLsh: operator.lshift,
    ClOp.RegRsh: operator.rshift,
}
IS_A_BIT = (ClOp.RegEq, ClOp.RegNeq, ClOp.RegLt, ClOp.RegGt, ClOp.RegLeq, ClOp.RegGeq)
A, B = ClRegVar(0), ClRegVar(1)
NOT_A, MINUS_B = ClExpr(ClOp.RegNot, [A]), ClExpr(ClOp.RegNeg, [B])
EXPRESSIONS = {
    **{kind.name: (ClExpr(kind, [A, B]), function) for kind, function in ON_REGISTERS.items()},
    "a / (b + 1)": (
        ClExpr(ClOp.RegDiv, [A, ClExpr(ClOp.RegAdd, [B, 1])]),
        lambda a, b: a // (b + 1),
    ),
    "~a ^ -b": (ClExpr(ClOp.RegXor, [NOT_A, MINUS_B]), lambda a, b: ~a ^ -b),
    "~a + b": (ClExpr(ClOp.RegAdd, [NOT_A, B]), lambda a, b: ~a + b),
    "(~a & b) * 3": (
        ClExpr(ClOp.RegMul, [ClExpr(ClOp.RegAnd, [NOT_A, B]), 3]),
        lambda a, b: (~a & b) * 3,
    ),
    "(a << 2) | b": (
        ClExpr(ClOp.RegOr, [ClExpr(ClOp.RegLsh, [A, 2]), B]),
        lambda a, b: a << 2 | b,
    ),
    "(a - b) << 1": (
        ClExpr(ClOp.RegLsh, [ClExpr(ClOp.RegSub, [A, B]), 1]),
        lambda a, b: a - b << 1,
    ),
    "a + b + ones": (
        ClExpr(ClOp.RegAdd, [ClExpr(ClOp.RegAdd, [A, B]), ClExpr(ClOp.RegOne, [])]),
        lambda a, b: a + b - 1,
    ),
}


@pytest.mark.parametrize("width", [2, 6])
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_a_register_keeps_the_lowest_bits_of_pythons_result(name, width):
    expr, function = EXPRESSIONS[name]
    width = 1 if expr.op in IS_A_BIT else width
    circuit, a, b, d = with_random_registers(a=3, b=2, d=width)
    wired = WiredClExpr(expr, {}, {0: [0, 1, 2], 1: [3, 4]}, list(range(5, 5 + width)))
    circuit.add_clexpr(wired, [*a, *b, *d])
    expected = {(x, y, function(x, y) % 2**width) for x, y in product(range(8), range(4))}
    assert distribution(written(circuit), "abd") == expected


ON_BITS = {
    ClOp.BitAnd: operator.and_,
    ClOp.BitOr: operator.or_,
    ClOp.BitXor: operator.xor,
    ClOp.BitEq: operator.eq,
    ClOp.BitNeq: operator.ne,
}


@pytest.mark.parametrize("kind", ON_BITS, ids=lambda kind: kind.name)
def test_an_expression_of_bits(kind):
    circuit, a, d = with_random_registers(a=2, d=2)
    expr = ClExpr(kind, [ClBitVar(0), ClExpr(ClOp.BitNot, [ClBitVar(1)])])
    circuit.add_clexpr(WiredClExpr(expr, {0: 0, 1: 1}, {}, [2]), [*a, d[1]])
    expected = {(x, 2 * ON_BITS[kind](x & 1, 1 - (x >> 1))) for x in range(4)}
    assert distribution(written(circuit), "ad") == expected


@pytest.mark.parametrize("decomposed", [False, True])
def test_conditions_copies_and_updates_in_place(decomposed):
    circuit, a, b, d = with_random_registers(a=2, b=2, d=4)
    for k, condition in enumerate(
        [a[0] ^ b[1] & a[1], logic_exp.reg_geq(a ^ b, 2), logic_exp.reg_neq(a, 1)]
    ):
        circuit.Reset(0).X(0, condition=condition).Measure(circuit.qubits[0], d[k])
    circuit.add_c_setbits([True], [d[3]], condition=logic_exp.reg_lt(b, 3))
    circuit.add_c_xor(a[0], d[3], d[3])
    circuit.add_clexpr(*wired_clexpr_from_logic_exp(a ^ b, b.to_list()))
    if decomposed:
        DecomposeClassicalExp().apply(circuit)

    def result(x, y):
        bits = (x ^ y >> 1 & x >> 1) & 1, x ^ y >= 2, x != 1, (y < 3) ^ x & 1
        return x, x ^ y, sum(bit << k for k, bit in enumerate(bits))

    assert distribution(written(circuit), "abd") == {result(*x) for x in product(*[range(4)] * 2)}


def test_registers_of_64_bits():
    circuit, a, d = with_random_registers(a=2, d=64)
    circuit.add_c_setreg(5, d)
    wired = WiredClExpr(
        ClExpr(ClOp.RegXor, [NOT_A, B]), {}, {0: [0, 1], 1: [*range(2, 66)]}, [*range(2, 66)]
    )
    circuit.add_clexpr(wired, [*a, *d])
    found = means(written(circuit, 64), "d[0]", "d[2]", "d[3]", "d[63]")
    assert found == pytest.approx([0.5, 0, 1, 1])


@pytest.mark.parametrize("value", ["(a - 2) / 2", "(a - 2) < 1", "(~a) >> 1", "(~a) == 2"])
def test_a_negative_value_is_only_stored(value):
    with pytest.raises(ValueError, match="depends on the machine.*store it in a register"):
        means(f"{HEADER} qreg q[1]; creg a[2]; creg d[2]; a = 1; d = {value};", "d")


def test_a_repetition_code_corrects_one_flip():
    """It fails when two or three of its qubits flip."""
    circuit = Circuit(4)
    syndrome, data, logical = map(circuit.add_c_register, ("syn", "data", "logical"), (2, 3, 1))
    for k in range(3):
        circuit.add_gate(OpType.PhasedX, [0.2, 0.3 * k], [k])
    for k in range(2):
        circuit.Reset(3).CX(k, 3).CX(k + 1, 3).Measure(circuit.qubits[3], syndrome[k])
    for k, value in enumerate([1, 3, 2]):
        circuit.X(k, condition=logic_exp.reg_eq(syndrome, value))
        circuit.Measure(circuit.qubits[k], data[k])
    circuit.add_clexpr(*wired_clexpr_from_logic_exp(data[0] ^ data[1] ^ data[2], [logical[0]]))
    p = np.sin(0.1 * np.pi) ** 2
    assert means(written(circuit), "logical") == pytest.approx([3 * p**2 - 2 * p**3])
