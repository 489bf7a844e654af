"""The reader's rarer constructs, and its refusals."""

import numpy as np
import pytest

pytest.importorskip("openqasm3")

from pennylane_qwhile.engines.exact import MeasurementRequest, Solution
from pennylane_qwhile.formats.reading import read_text
from pennylane_qwhile.formats.source import SourceError


def read(body):
    return read_text(f"OPENQASM 3.0; qubit q; qubit[2] r; {body}", "qasm").program


@pytest.mark.parametrize(
    "body, expected",
    [
        ("x = floor(-2.5);", -3),
        ("x = ceiling(2.5);", 3),
        ("x = mod(-7, 3);", -1),
        ("box { x = 2; }", 2),
        ("const duration d = 1ns; duration e; e = d; x = 2;", 2),
        ("for int k in [0:2] { bit b; x += int(b) + 1; b = 1; }", 3),
        ("h q; measure q; h q; bit b = measure q; x = b;", 0.5),
        ("angle[3] a = 3 * pi / 4; bit[3] c = a; x = int(uint[3](c));", 3),
        ('bit[3] c = "110"; for bit b in c { x = 2 * x + int(b); }', 3),
        ("int[32] n = 4; n += 1; x = n;", 5),
        ("angle a = 2.0; x = float(a * 4);", 8 - 2 * np.pi),
        ("angle a = 2.0; x = a * 0.5;", 1),
        ("rx(4 / 2 * pi / 3) q; bit b = measure q; x = b;", 0.75),
        ("h q; ctrl @ pow(0.5) @ gphase(pi / 2) q; h q; bit b = measure q; x = b;", 0.5 - 8**-0.5),
    ],
)
def test_a_construct_gives_its_value(body, expected):
    program = read(f"output float x; {body}")
    request = MeasurementRequest(program.outputs[0])
    assert Solution(program, (), [request]).value(request)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "body, message",
    [
        ("bit[2] c = bit[2](1.5);", "has no bits"),
        ("angle[4] a; bit[3] c = bit[3](a);", "as many bits as it has"),
        ("bit[3] c; angle[4] a = angle[4](c);", "an angle of as many bits"),
        ("int n = 1.5 << 1;", "shifts bits or an integer"),
        ("int n = rotl(3, 1);", "turn bits or a sized"),
        ("int n = 1.5 & 1;", "needs bits or integers"),
        ("angle[4] a; int n = a & -1;", "only with another of the same size"),
        ("int n = 9007199254740993;", "exact only up to"),
        ("int n; def f() -> int { return n; } n = f();", "not visible here"),
        ("def f() { } int n = f();", "returns no value"),
        ("int n = nothing(1);", "is not a subroutine"),
        ("cx q;", "acts on 2 qubit"),
        ("qubit[3] s; cx r, s;", "must have the same size"),
        ("bit b; x b;", "a qubit is needed"),
        ("x r[0][0];", "takes one index"),
        ("x r[0, 1];", "takes one index"),
        ("x q[0];", "only a register has indices"),
        ("x r[1:0];", "selects nothing"),
        ("x r[0:0:1];", "can't be 0"),
        ("bit[2] c; let s = r ++ c;", "two registers of qubits"),
        ("let s = r ++ r;", "do not overlap"),
        ("def f() { end; } f();", "not supported in a subroutine"),
        ("gate g a { x a; } gate g a { y a; }", "defined twice"),
        ("int n; switch (n) { case 1 { } case 1 { } }", "the same value"),
        ("int n; for int k in n { }", "runs over a range"),
        ("for int k in [0.5:2] { }", "are integers"),
        ("for int k in [:2] { }", "both ends"),
        ("uint[60] a; bit[60] c = bit[60](a);", "more than 53 bits"),
        ("int n = 10 ** 400;", "exact only up to"),
        (f"int n = {'1' * 500};", "digits"),
        ("x[20ns] q;", "duration is not supported"),
        ("@mine here\n x q;", "not supported"),
        ("gate g a { if (true) x a; reset a; }", "gate"),
        (f"int n; switch (n) {{ case {str(list(range(70)))[1:-1]} {{ }} }}", "limit of 64"),
        ("def f(qubit a, qubit b) { } f(q, q);", "used twice"),
        ("def f(qubit[3] a) { } f(r);", "takes 3 qubit"),
        ("def f() { return 1; } f();", "does not match the signature"),
        ("def f() -> int { } int n = f();", "has no `return`"),
        ("bit b; b += measure q;", "with `=` only"),
        ("int n; n = measure q; const int k = n;", "can't depend on a variable"),
        ("int n; let m = n;", "`let` names"),
        ("bit[2] c; bit[3] d; c = d;", "3 bit"),
        (
            f"qubit[9] s; gate g {', '.join('abcdefijk')} {{ x {'; x '.join('abcdefijk')}; }} "
            f"pow(0.5) @ g {', '.join(f's[{k}]' for k in range(9))};",
            "only whole powers",
        ),
        ("int n; n = sizeof(r);", "not supported"),
    ],
)
def test_a_mistake_is_named_and_placed(body, message):
    with pytest.raises(SourceError, match=rf"<qasm>:1:\d+: .*{message}"):
        read(body)
