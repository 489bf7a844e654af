"""The .qprog language: what programs mean, and how mistakes are reported."""

import numpy as np
import pytest
from file_helpers import DEMOS, Oracle, qprog, unitary
from scipy.linalg import expm

from pennylane_qwhile import language as L
from pennylane_qwhile.formats.reading import read_file
from pennylane_qwhile.formats.source import SourceError
from pennylane_qwhile.language.ranges import variable_ranges

HEAD = "qubit: a, b, c\npara: t, n\ncount: k, j\n"
X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def controlled(matrix):
    return np.kron(np.diag([1, 0]), np.eye(len(matrix))) + np.kron(np.diag([0, 1]), matrix)


@pytest.mark.parametrize(
    ("qubits", "gate", "matrix"),
    [
        ("a", "H[a]", (X + Z) / 2**0.5),
        ("a", "X[a]; Y[a]; Z[a]", Z @ Y @ X),
        ("a", "Rx(t)[a]", expm(-0.35j * X)),
        ("a", "Ry(-t)[a]", expm(0.35j * Y)),
        ("a", "Rz(t)[a]", expm(-0.35j * Z)),
        ("a, b", "Ryy(t)[a, b]", expm(-0.35j * np.kron(Y, Y))),
        ("a, b", "CNOT[a,b]", controlled(X)),
        ("a, b, c", "C_CNOT[a][b,c]", controlled(controlled(X))),
        ("a, b, c", "C_Ry(t)[a,b][c]", controlled(controlled(expm(-0.35j * Y)))),
    ],
)
def test_gates(qubits, gate, matrix):
    assert np.allclose(unitary(qprog(f"qubit: {qubits} para: t {gate}"), [0.7]), matrix)


@pytest.mark.parametrize(
    ("angle", "value"),
    [
        ("pi/2", np.pi / 2),
        ("1/4", 0.25),
        ("2*t - n/3 + .5e1", 5.4),
        ("-t**2", -0.49),
        ("2**3**2", 512),
        ("8 - 2 - 1", 5),
        ("(t + n) * -π", -3.7 * np.pi),
        ("2 * arcsin(sqrt(t))", 2 * np.arcsin(0.7**0.5)),
    ],
)
def test_arithmetic(angle, value):
    [gate] = qprog(f"{HEAD}Rx({angle})[a]").body
    assert L.evaluate(gate.angle, [0.7, 3]) == pytest.approx(value)


@pytest.mark.parametrize(
    ("condition", "probability"),
    [
        ("M[a] = 1", 0.5),
        ("M[a] = 1 and M[b] = 1", 0.25),
        ("M[a] = 1 or M[b] = 1", 0.75),
        ("M[a] = 1 or M[b] = 1 and M[c] = 1", 0),  # the two bind equally, from the left
        ("M[a] = 1 or (M[b] = 1 and M[c] = 1)", 0.5),
        ("M[c] != 1", 1),
        ("t < n and k <= 0", 1),
        ("n < 3 or (k + 1) * 2 > pi", 0),
    ],
)
def test_conditions(condition, probability):
    program = qprog(f"{HEAD}H[a]; H[b]; if {condition} then k++ else j++ fi")
    oracle = Oracle(program, [0.7, 3])
    assert (oracle.mean("k"), oracle.mean("j")) == pytest.approx((probability, 1 - probability))


@pytest.mark.parametrize(
    ("left", "probability"),
    [("M[a] = 1 and", 0), ("M[a] = 0 or", 0), ("M[a] = 0 and", 0.5), ("1 < 0 or", 0.5)],
)
def test_the_right_side_measures_only_where_it_decides(left, probability):
    text = f"{HEAD}H[b]; if {left} M[b] = 1 then skip fi; H[b]; if M[b] = 1 then k++ fi"
    assert Oracle(qprog(text), [0, 0]).mean("k") == pytest.approx(probability)


def test_nested_loops_with_a_parameter_as_the_bound():
    text = f"{HEAD}while k < n do k++; a := |0>; while M[a] = 0 do H[a]; j++; od; od;"
    assert Oracle(qprog(text), [0, 2]).mean("j") == pytest.approx(4)


def test_keywords_have_any_case_unless_declared():
    plain = qprog("qubit: q count: c while M[q] = 0 and c < 2 do Rx(pi)[q]; skip od")
    assert qprog("Qubit: q COUNT: c While m[q] = 0 AND c < 2 DO RX(PI)[q]; Skip Od") == plain
    assert qprog("qubit: If, H, M para: pi Rx(pi)[If]; H[H]").body[0].angle == L.Param(0)


def test_a_capped_count_has_a_finite_range_only_if_nothing_passes_the_cap():
    capped = f"{HEAD}while M[a] = 0 do H[a]; if k < 5 then k++ fi od"
    assert variable_ranges(qprog(capped))[L.Var("k")] == (0, 5)
    assert Oracle(qprog(f"{HEAD}k++; k++; k++; if k < 2 then k++ fi"), [0, 0]).mean("k") == 3


@pytest.mark.parametrize(
    ("body", "column", "cause"),
    [
        ("H[a] X[b]", 6, "unexpected `X`"),
        ("H[a]; ? X[b]", 7, "unexpected character '?'"),
        ("H[aa]", 3, "`aa` is not declared as a qubit. Did you mean `a`?"),
        ("CNOT[a, a]", 9, "`a` is used twice"),
        ("C_X[b][b]", 8, "`b` is used twice"),
        ("Rx[a]", 1, "`Rx` is written `Rx(angle)[q]`"),
        ("H[a, b]", 1, "`H` is written `H[q]`"),
        ("Foo[a]", 1, "`Foo` is not a gate"),
        ("Rx(k)[a]", 4, "`k` is a count, but a parameter is needed"),
        ("Rx(u)[a]", 4, "`u` is not declared as a parameter"),
        ("Rx(t/0)[a]", 5, "divides by zero"),
        ("Rx(sqrt(-1))[a]", 4, "not a finite number"),
        ("t++", 1, "`t` is a parameter, but a count is needed"),
        ("if M[a] = 2 then skip fi", 4, "`M[q] = 0` or `M[q] = 1`"),
        ("if k then skip fi", 4, "a condition is needed"),
        ("while M[a] = 1 do H[a]", 22, "unexpected end of the text"),
        ("Rx(M[a])[b]", 4, "a number is needed"),
        ("if kk < 2 then skip fi", 4, "`kk` is not declared as a parameter or a count"),
        ("count: a H[a]", 8, "`a` is declared twice"),
    ],
)
def test_a_mistake_has_its_place_and_cause(body, column, cause):
    with pytest.raises(SourceError) as error:
        qprog(HEAD + body)
    message, line, caret = str(error.value).split("\n")
    assert message.startswith(f"<qprog>:4:{column}: ") and cause in message
    assert (line.strip(), len(caret) - 4) == (body, column)


@pytest.mark.parametrize(
    ("body", "limit"),
    [
        ("if k < 1 then " * 33 + "skip" + " fi" * 33, "32 levels"),
        ("Rx(" + "(" * 50_000 + "t" + ")" * 50_000 + ")[a]", "32 levels"),
        ("Rx(" + "t+" * 5_000 + "t)[a]", "100 operations"),
        ("Rx(" + "-" * 5_000 + "t)[a]", "100 operations"),
        ("if " + "M[a] = 1 or " * 5_000 + "k < 1 then skip fi", "100 operations"),
        ("Rx(" + "+".join(["(" + "t*" * 40 + "t)"] * 40) + ")[a]", "2,000 operations"),
        ("H[a];" * 100_001, "100,000 statements"),
        (" " * 1_000_000, "1,000,000 characters"),
    ],
    ids=lambda text: text[:12],
)
def test_limits(body, limit):
    with pytest.raises(SourceError, match=f"limit of {limit}"):
        qprog(HEAD + body)


@pytest.mark.parametrize(
    ("demo", "values", "scale", "cost"),
    [
        ("amplitude_amplification", [3.3568], 10, pytest.approx(0.6812, abs=5e-5)),
        ("amplitude_amplification", [2.90396], 10, pytest.approx(0.645106, abs=5e-7)),
    ],
)
def test_the_case_studies_under_the_plain_semantics(demo, values, scale, cost):
    program = read_file(DEMOS / f"{demo}.qprog").program
    assert Oracle(program, values).mean("rounds") / scale == cost


def test_the_qubits_are_declared_first():
    with pytest.raises(SourceError, match="1:1: the `qubit:` line comes first"):
        qprog("para: t qubit: q Rx(t)[q]")
