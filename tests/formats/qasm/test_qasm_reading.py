"""Reading OpenQASM 3: what programs mean, and how mistakes are reported."""

import numpy as np
import pytest
from file_helpers import Oracle, qasm, unitary
from scipy.linalg import expm, sqrtm

from pennylane_qwhile.formats.source import SourceError

pytest.importorskip("openqasm3")

HEAD = 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'
X, Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])


def blocks(at_zero, at_one):
    return np.kron(np.diag([1, 0]), at_zero) + np.kron(np.diag([0, 1]), at_one)


@pytest.mark.parametrize(
    ("call", "matrix"),
    [
        ("ctrl @ ry(0.4) a, b;", blocks(np.eye(2), expm(-0.2j * Y))),
        ("negctrl @ inv @ s a, b;", blocks(np.diag([1, -1j]), np.eye(2))),
        ("ctrl @ pow(0.5) @ x a, b;", blocks(np.eye(2), sqrtm(X + 0j))),
        ("ctrl @ pow(-2) @ t a, b;", np.diag([1, 1, 1, -1j])),
        ("ctrl @ gphase(pi / 2) a;", np.diag([1, 1, 1j, 1j])),
        ("ctrl @ U(pi, 0, pi) a, b;", blocks(np.eye(2), 1j * X)),  # the specification's phase
        ("gate g(t) q { gphase(t); x q; } ctrl @ g(pi) a, b;", blocks(np.eye(2), -X)),
        (
            "gate g(t) q, r { cry(2 * t) r, q; } inv @ g(0.2) b, a;",
            blocks(np.eye(2), expm(0.2j * Y)),
        ),
    ],
)
def test_modifiers_and_definitions(call, matrix):
    assert np.allclose(unitary(qasm(f"{HEAD}qubit a; qubit b; {call}")), matrix)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("int r = 7 / 2 + -7 / 2 * 10 + -7 % 2 * 100;", {3 - 30 - 100: 1}),
        ("int n = 0; n -= 7; int r = n / 2 * 10 + n % 2;", {-31: 1}),
        ("uint[3] r = 6; r += 3;", {1: 1}),
        ("int[4] r = 7; r += 1;", {-8: 1}),
        ('bit[4] r = "0110"; r <<= 1; r ^= "0101";', {0b1001: 1}),
        ('bit[3] c = "011"; int r = popcount(~c) + 10 * int(c[1:2]);', {11: 1}),
        ("x q[0]; bit[3] r = measure q;", {1: 1}),
        ("h q; bit[2] r; measure q[{2, 0}] -> r;", dict.fromkeys(range(4), 0.25)),
        ("let p = q[2:2] ++ q[0:1]; x p[0]; cx p[0], p[-1]; bit[3] r = measure q;", {6: 1}),
        ("x q; reset q[1]; barrier q; delay[1us] q; bit[3] r = measure q;", {5: 1}),
        ("int r; for int i in [10:-3:1] { r += i; }", {22: 1}),
        ("int r; for int i in [1:500] { r += 2; }", {1000: 1}),
        ("int r; int n; n = 4; for int i in [1:n] { r += i; n = 0; }", {10: 1}),
        (
            "int r; for int i in {1, 2, 3, 4} { if (i == 2) continue; if (i == 4) break; r += i; }",
            {4: 1},
        ),
        ("for uint i in [0:1] { x q[i + 1]; } bit[3] r = measure q;", {6: 1}),
        (
            "int r; bit b; while (true) { h q[0]; b = measure q[0]; if (b) break; r += 1;"
            "if (r < 2) continue; r += 10; break; }",
            {0: 0.5, 1: 0.25, 12: 0.25},
        ),
        ("int r; while (r < 9) { while (true) { r += 2; break; } r += 3; }", {10: 1}),
        ("int r; bit b; h q[0]; b = measure q[0]; if (b) { end; } r = 5;", {0: 0.5, 5: 0.5}),
        (
            "int r; h q; bit[2] c = measure q[0:1];"
            "switch (int(c)) { case 0, 3 { r = 7; } case 1 { r = 8; } default { r = 9; } }",
            {7: 0.5, 8: 0.25, 9: 0.25},
        ),
        (
            "def toss(qubit a) -> bit { reset a; h a; return measure a; }"
            "int r; while (r < 2 && toss(q[0])) { r += 1; }",
            {0: 0.5, 1: 0.25, 2: 0.25},
        ),
        (
            "def first(qubit[3] a) -> int { for int i in [0:2] { bit b = measure a[i];"
            "if (b) return i; } return -1; } h q[1:2]; int r = first(q);",
            {1: 0.5, 2: 0.25, -1: 0.25},
        ),
        (
            "def f(int n) -> int { n += 1; return n; } int m; m = 1; int r = f(m) + f(m) + m;",
            {5: 1},
        ),
        ("output float r; r = 0.5; r *= 3;", {1.5: 1}),
    ],
)
def test_programs(body, expected):
    program = qasm(f"{HEAD}qubit[3] q; {body}")
    assert "r" in [var.name for var in program.outputs]
    assert Oracle(program).distribution("r") == pytest.approx(expected)


def test_names_of_qubits_inputs_and_outputs():
    program = qasm(
        f"{HEAD}input angle θ; input float[64] b; qubit[2] q; qubit r; creg c[2]; int n;"
    )
    assert (program.qubits, program.parameters) == (("q[0]", "q[1]", "r"), ("θ", "b"))
    assert [var.name for var in program.outputs] == ["c", "n"]
    assert qasm("bit c; cx $3, $1; c = measure $1;").qubits == ("$3", "$1")


def test_keywords_have_any_case_unless_declared():
    plain = qasm("OPENQASM 3; qubit q; bit c; while (!c) { rx(pi) q; c = measure q; }")
    assert qasm("OpenQASM 3; Qubit q; BIT c; WHILE (!c) { RX(PI) q; c = Measure q; }") == plain
    assert qasm("qubit Reset; reset Reset;").qubits == ("Reset",)


def test_a_division_by_zero_at_run_time_names_its_line():
    with pytest.raises(ValueError, match="<qasm>:4: this divides by zero"):
        Oracle(qasm(f"{HEAD}qubit q; int n; n = 0;\nn = 1 / n;"))


@pytest.mark.parametrize(
    ("body", "column", "cause"),
    [
        ("h q[0] x q[1];", 8, "unexpected `x`"),
        ("h q[0]; ? x;", 9, "unexpected character '?'"),
        ("h q[0]; /* x", 9, "never closed"),
        ("x q; h qq;", 8, "`qq` is not declared. Did you mean `q`?"),
        ("x q; h qq[0];", 8, "`qq` is not declared"),
        ("x q; rx(2 * u) q;", 13, "`u` is not declared"),
        ("x q; hh q;", 6, "the gate `hh` is not defined"),
        ("cx q[0], q[0];", 1, "used twice"),
        ("rx q[0];", 1, "takes 1 angle(s), not 0"),
        ("h q[2];", 5, "outside this register"),
        ("int n; bit n;", 12, "declared twice"),
        ("bit c = measure q;", 1, "2 qubit(s) into 1 bit(s)"),
        ("x q; break;", 6, "outside loop"),
        ("rx(1/(1+1)) q;", 4, "as in `i / 4.0`"),
        ("input bit n;", 1, "a number or a `bool`"),
        ("def f() { f(); } f();", 11, "calls itself"),
        ("gate g a { cx a, q[0]; }", 18, "only its own arguments"),
        ('include "other.inc";', 1, "only stdgates.inc"),
        ("extern f(int) -> int;", 1, "extern declaration is not supported"),
        ("array[int, 2] a;", 1, "array type is not supported"),
        ("defcal x $0 { }", 1, "calibration definition is not supported"),
        ("pragma noise 0.1", 1, "pragma is not supported"),
    ],
)
def test_a_mistake_has_its_place_and_cause(body, column, cause):
    with pytest.raises(SourceError) as error:
        qasm(f"{HEAD}qubit[2] q;\n{body}")
    message = str(error.value).split("\n")[0]
    assert message.startswith(f"<qasm>:4:{column}: ") and cause in message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("OPENQASM 4.0; qreg q[1];", "only OpenQASM 2.0, 3.0"),
        ("// empty", "no program"),
        ("bit c;", "no qubits"),
    ],
)
def test_texts_that_are_no_program(text, cause):
    with pytest.raises(SourceError, match=cause):
        qasm(text)


DOUBLING = "gate g0 a { x a; }" + "".join(
    f"gate g{k + 1} a {{ g{k} a; g{k} a; }}" for k in range(40)
)


@pytest.mark.parametrize(
    ("body", "limit"),
    [
        ("if (true) {" * 33 + "}" * 33, "32 levels"),
        ("if (true) " * 3_000 + "x q;", "32 levels"),
        ("rx(" + "1+" * 3_000 + "1) q;", "100 operations"),
        ("rx(" + "-" * 3_000 + "1) q;", "100 operations"),
        ("x q;" * 100_001, "100,000 statements"),
        ("for int i in [0:999999999] { rx(i) q; }", "100,000 statements"),
        ("pow(999999999) @ x q;", "100,000 statements"),
        (DOUBLING, "100,000 statements"),
        ("qubit[999999999] r;", "10,000"),
    ],
    ids=lambda text: text[:12],
)
def test_limits(body, limit):
    with pytest.raises(SourceError, match=f"limit of {limit}"):
        qasm(f"{HEAD}qubit q; {body}")
