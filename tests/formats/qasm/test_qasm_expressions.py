"""Classical expressions against a plain model of the specification's rules."""

import math

import numpy as np
import pennylane as qml
import pytest
from file_helpers import Oracle, qasm
from hypothesis import given
from hypothesis import strategies as st
from random_programs import seeded

import pennylane_qwhile as qw

# name: kind, width, value
NAMES = {
    "a": ("uint", 8, 200),
    "b": ("uint", 8, 1),
    "c": ("uint", 4, 11),
    "i": ("int", 8, -77),
    "j": ("int", None, 5),
    "k": ("int", 16, -3),
    "u": ("uint", None, 6),
}
ANGLES = {"x": 7, "y": 1, "z": 10}  # the steps of an angle[4]


class Undefined(Exception):
    """The reader must refuse the expression."""


def wrapped(value, kind, width):
    offset = 2 ** (width - 1) if kind == "int" else 0
    return (value + offset) % 2**width - offset


def as_number(x):
    """An operand is (value, the size of a narrow uint, whether it is a machine's uint)."""
    if x[2] and x[0] < 0:
        raise Undefined
    return x[0]


def applied(sign, x, y):
    unsigned = x[2] or y[2]
    if sign in "+-*":
        result = eval(f"({x[0]}) {sign} ({y[0]})"), None, unsigned
    elif sign in ("<<", ">>"):
        if (places := as_number(y)) < 0:
            raise Undefined
        places = min(places, 64)
        moved = as_number(x) << places if sign == "<<" else as_number(x) >> places
        result = moved % 2 ** x[1] if x[1] else moved, x[1], x[2]
    elif sign in "&|^":
        sizes = [size for _, size, _ in (x, y) if size]
        result = (
            eval(f"({x[0]}) {sign} ({y[0]})"),
            max(sizes) if len(sizes) == 2 else None,
            unsigned,
        )
    else:
        p, q = (as_number((v[0], None, unsigned)) for v in (x, y))
        if sign not in "/%":
            return int(eval(f"({p}) {sign} ({q})")), 1, False
        if q == 0:
            raise Undefined
        quotient = abs(p) // abs(q) * (1 if (p < 0) == (q < 0) else -1)
        result = quotient if sign == "/" else p - q * quotient, None, unsigned
    if abs(result[0]) > 2**53:
        raise Undefined
    return result


def leaf(name):
    kind, width, value = NAMES[name]
    return name, lambda: (value, width if kind == "uint" else None, kind == "uint" and not width)


def binary(sign, x, y):
    # A constant that fits beside a sized uint takes its size, so `+ 0` makes both plain integers.
    texts = (f"({t} + 0 * j)" if sign in "&|^" and not t.isalpha() else t for t in (x[0], y[0]))
    models = [
        (lambda m=m: (m()[0], None, m()[2])) if sign in "&|^" and not t.isalpha() else m
        for t, m in (x, y)
    ]
    return "({} {} {})".format(*np.insert(np.array(list(texts), object), 1, sign)), lambda: applied(
        sign, models[0](), models[1]()
    )


def cast(kind, width, x):
    size = width if kind == "uint" else None
    return f"{kind}[{width}]({x[0]})", lambda: (wrapped(x[1]()[0], kind, width), size, False)


def negated(x):
    return f"(-{x[0]})", lambda: (-x[1]()[0], None, x[1]()[2])


leaves = st.sampled_from(list(NAMES)).map(leaf) | st.integers(0, 9).map(
    lambda n: (str(n), lambda: (n, None, False))
)
expressions = st.recursive(
    leaves,
    lambda x: st.one_of(
        st.builds(binary, st.sampled_from(["+", "-", "*", "/", "%", "<", "==", ">="]), x, x),
        st.builds(binary, st.sampled_from(["<<", ">>"]), x, leaves),
        st.builds(binary, st.sampled_from("&|^"), x, x).map(
            lambda y: binary("+", y, ("0", lambda: (0, None, False)))
        ),
        st.builds(cast, st.sampled_from(["int", "uint"]), st.sampled_from([3, 8, 16]), x),
        x.map(negated),
    ),
    max_leaves=5,
)


def declarations(constant):
    for name, (kind, width, value) in NAMES.items():
        head = f"{kind}{f'[{width}]' if width else ''} {name}"
        yield f"const {head} = {value};" if constant else f"{head}; {name} = {value};"
    for name, steps in ANGLES.items():
        value = f'"{steps:04b}"'
        yield (
            f"const angle[4] {name} = {value};"
            if constant
            else f"angle[4] {name}; {name} = {value};"
        )


def result(text, constant, kind="int"):
    program = qasm(f"qubit q; {' '.join(declarations(constant))} output {kind} r; r = {text};")
    return Oracle(program).mean("r")


@seeded(400)
@given(expressions, st.booleans())
def test_generated_integer_expressions_follow_the_model(expression, constant):
    text, model = expression
    try:
        expected = as_number(model())
    except Undefined:
        with pytest.raises(ValueError):
            result(text, constant)
    else:
        assert result(text, constant) == expected, text


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize(
    "text, expected",
    [
        ("(1 + 2) << 2", 12),
        ("u << 4", 96),
        ("a << 1", 144),
        ("b - 2 > 5", 0),  # promoted to int, as in C99
        ("uint[8](b - 2) > 5", 1),
        ("uint[32](u - 7)", 2**32 - 1),
        ("a + a", 400),
        ("~c", 4),
        ("~j", -6),
        ("i & k", -77 & -3),
        ("j | 8", 13),
        ("(c | 4) << 1", 14),
        ("rotl(c, 1)", 7),
        ("rotr(c, 1)", 13),
        ("popcount(a)", 3),
        ("abs(i)", 77),
        ("j ** 3", 125),
        ("k / 2", -1),
        ("int(-2.7)", -2),
        ("z / y", 10),
        ("x + y == pi", 1),
        ("bit[4](x << 2)", 12),
    ],
)
def test_integer_results(text, expected, constant):
    assert result(text, constant) == expected


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize(
    "text, steps",
    [
        ("x + y", 8),
        ("z + z", 4),
        ("y - x", 10),
        ("x / 2", 3),
        ("2 * z", 4),
        ("-y", 15),
        ("~x", 8),
        ("x & z", 2),
        ("z >> 2", 2),
        ("x + 3 * pi", 15),
        ("angle[3](x)", 8),  # a tie goes to the even neighbour
        ("angle[3](y)", 0),
        ("angle[8](z)", 10),
        ("angle[4](-0.4)", 15),
        ("angle(z) + angle(z)", 4),
    ],
)
def test_angles_wrap_at_their_width(text, steps, constant):
    assert result(text, constant, "float") == pytest.approx(steps * math.pi / 8)
    assert result(text, constant, "angle[4]") == pytest.approx(steps * math.pi / 8)


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize(
    "text, cause",
    [
        ("u - 7 > 5", "depends on the machine"),
        ("k < u", "depends on the machine"),
        ("j / (b - 1)", "divides by zero"),
        ("j << k", "0 places or more"),
        ("j ** 40", "exact only up to"),
        ("int(x)", "can't be cast to an integer"),
        ("~u", "needs bits"),
    ],
)
def test_what_has_no_sure_value_is_refused(text, cause, constant):
    with pytest.raises(ValueError, match=cause):
        result(text, constant)


def mean(text, name="c", **values):
    program = qw.loads(text, "qasm")
    return qml.QNode(lambda: qml.expval(program(**values)[name]), qml.device("qwhile.qubit"))()


def test_a_negative_power_is_real():
    text = "qubit q; bit c; for int i in [1:2] { ry(pi * 2**(-i)) q; } c = measure q;"
    assert mean(text) == pytest.approx(0.853553, abs=1e-6)
    with pytest.raises(ValueError, match="Write the base as a float"):
        mean("qubit q; bit c; int i; i -= 1; ry(2**i) q; c = measure q;")


def test_compound_assignments_on_integers():
    text = "qubit q; int c = 5; c |= 10; c &= 14; c ^= 3; c <<= 2; c >>= 1; c **= 2; c %= 100;"
    assert mean(text) == ((((5 | 10) & 14) ^ 3) << 2 >> 1) ** 2 % 100


def test_an_angle_may_read_a_variable_and_keeps_its_gradient():
    program = qw.loads(
        """input float t; qubit[2] q; bit m; bit c; float phase = t;
        h q[0]; m = measure q[0]; if (m) { phase *= 2; } ry(phase) q[1]; c = measure q[1];""",
        "qasm",
    )
    node = qml.QNode(lambda t: qml.expval(program(t=t)["c"]), qml.device("qwhile.qubit"))
    assert qml.grad(node)(qml.numpy.array(0.4)) == pytest.approx(np.sin(0.4) / 4 + np.sin(0.8) / 2)


def test_the_functions_that_qiskit_writes():
    text = "input float t; qubit q; bit c; ry({}) q; c = measure q;"
    for name, function in [("asin", np.arcsin), ("acos", np.arccos), ("atan", np.arctan)]:
        assert mean(text.format(f"{name}(t)"), t=-0.3) == pytest.approx(
            np.sin(function(-0.3) / 2) ** 2
        )
    assert mean(text.format("abs(t) + sign(t)"), t=-0.3) == pytest.approx(np.sin(0.35) ** 2)


def test_a_quotient_of_literals_in_an_angle_is_read_exactly_with_a_warning():
    """The protocol of the specification's example, which succeeds with probability 5/8."""
    text = """
        qubit data; qubit[2] flag; bit[2] failed = "01"; bit c; int attempts = 0;
        h data;
        while (int[2](failed) != 0) {
            reset flag; h flag;
            ccx flag[0], flag[1], data; s data; ccx flag[0], flag[1], data; z data;
            h flag; failed = measure flag; attempts += 1;
        }
        rz(pi - arccos(3 / 5)) data; h data; c = measure data;"""
    with pytest.warns(UserWarning, match=r"<qasm>:9: `3 / 5` is read as 0\.6.*`3\.0 / 5`"):
        assert mean(text) == pytest.approx(0, abs=1e-12)
        assert mean(text, "attempts") == pytest.approx(8 / 5)


@pytest.mark.parametrize("kind", ["float", "int", "uint[8]"])
@pytest.mark.parametrize(
    "loop",
    [
        "while (!c) { ry(t) q; c = measure q; if (n < cap) { n += 1; } }",
        "while (!c && cap > n) { ry(t) q; c = measure q; n += 1; }",
    ],
)
def test_a_count_that_an_input_caps_is_bounded(kind, loop):
    program = qw.loads(
        f"input float t; input {kind} cap; qubit q; bit c; int n = 0; {loop}", "qasm"
    )
    device = qml.device("qwhile.qubit")
    node = qml.QNode(lambda t: qml.expval(program(t=t, cap=3)["n"]), device)
    assert node(np.pi / 2) == pytest.approx(1.75)
    assert 0 < qw.analyze(node)(1.0).second_moment_bound < np.inf
    probabilities = qml.QNode(lambda: qml.probs(op=program(t=np.pi / 2, cap=3)["n"]), device)()
    assert probabilities == pytest.approx([0, 0.5, 0.25, 0.25])


def test_an_integer_input_must_be_one():
    with pytest.raises(ValueError, match="the input `n` is no value of its type"):
        mean("input uint[2] n; qubit q; int c; c = n;", n=4)
