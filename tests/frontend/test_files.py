"""`qw.load` and `qw.loads`: programs in QNodes, files as people save them, the case studies."""

import codecs
import pickle

import numpy as np
import pennylane as qml
import pytest
from file_helpers import DEMOS

import pennylane_qwhile as qw

TEXTS = {
    "qprog": "# Répétez\nqubit: q\npara: t\ncount: n\nwhile M[q] = 0 do\n    Ry(-t)[q]; n++\nod\n",
    "qasm": "// Répétez\nOPENQASM 3.0;\ninput float t;\nqubit q;\nbit c;\nint n;\n"
    "while (!c) {\n    ry(-t) q; c = measure q; n += 1;\n}\n",
}
SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.encode("cp1252"),
    "code page with hard spaces": lambda text: text.replace(" ", "\xa0").encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "non-breaking spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "typographic minus": lambda text: text.replace("-", "\u2212").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "keyword's case": lambda text: text.replace("while", "WHILE").encode(),
}


@pytest.fixture(params=TEXTS)
def format(request):
    if request.param == "qasm":
        pytest.importorskip("openqasm3")
    return request.param


def mean_of(program, variable, **options):
    @qml.qnode(qml.device("qwhile.qubit", seed=1), **options)
    def mean(*values):
        return qml.expval(program(**dict(zip(program.parameters, values, strict=True)))[variable])

    return mean


def trainable(*values):
    return [qml.numpy.array(float(x), requires_grad=True) for x in values]


@pytest.mark.parametrize("saved", SAVED)
def test_a_file_means_the_same_however_it_is_saved(tmp_path, format, saved):
    path = tmp_path / f"loop.{format}"
    path.write_bytes(SAVED[saved](TEXTS[format]))
    assert mean_of(qw.load(path), "n")(np.pi / 3) == pytest.approx(4)


@pytest.mark.parametrize("name", ["LOOP.{0}", "loop.{1}.txt", "loop"])
def test_the_extension_may_have_any_case_or_be_absent(tmp_path, format, name):
    path = tmp_path / name.format(format.upper(), format)
    path.write_text(TEXTS[format], encoding="utf-8")
    assert qw.load(str(path)).parameters == ("t",)


def test_a_code_page_outside_a_comment_is_not_guessed():
    with pytest.raises(ValueError, match="<qprog>:1:11: this is not UTF-8"):
        qw.loads("qubit: café H[café]".encode("cp1252"), "qprog")


@pytest.mark.parametrize("method", ["adjoint", "eul"])
def test_the_gradient_of_a_negated_parameter(format, method):
    mean = mean_of(qw.loads(TEXTS[format], format), "n", diff_method=method)
    derivative = -np.cos(1.0) / np.sin(1.0) ** 3  # of 1 / sin(t/2)**2 at t = 2
    assert qml.grad(mean)(*trainable(2)) == pytest.approx(derivative, rel=1e-6)


@pytest.mark.parametrize("method", ["adjoint", "eul"])
def test_a_shared_parameter_adds_up_and_a_compared_one_has_gradient_zero(method):
    text = """qubit: q para: t, most count: n, one
        while n < most do Rx(t)[q]; Rx(t * t)[q]; n++ od; if M[q] = 1 then one++ fi"""
    mean = mean_of(qw.loads(text, "qprog"), "one", diff_method=method)
    derivative = np.sin(3 * 0.56) / 2 * 3 * 1.8
    assert qml.grad(mean)(*trainable(0.4, 3)) == pytest.approx((derivative, 0))


@pytest.mark.parametrize("method", ["adjoint", "eul"])
def test_an_output_that_is_computed_from_an_input_has_its_gradient(method):
    pytest.importorskip("openqasm3")
    program = qw.loads("input float t; output float w; qubit q; rx(t) q; w = 2 * t;", "qasm")
    mean = mean_of(program, "w", diff_method=method)
    assert mean(0.3) == pytest.approx(0.6)
    assert qml.grad(mean)(*trainable(0.3)) == pytest.approx(2)


def test_a_program_acts_on_named_wires_and_each_call_counts_afresh():
    program = qw.loads("qubit: a, b count: n if M[a] = 1 then X[b]; n++ fi", "qprog")

    @qml.qnode(qml.device("qwhile.qubit"))
    def circuit():
        qml.X("a")
        counts = [pickle.loads(pickle.dumps(program))()["n"] for _ in range(3)]
        return qml.expval(qml.Z("b")), qml.expval(counts[0] + 10 * counts[2])

    assert program.wires == ("a", "b")
    assert circuit() == pytest.approx((-1, 11))


def test_wrong_calls_name_the_culprit(format):
    program = qw.loads(TEXTS[format], format)
    with pytest.raises(ValueError, match=rf"<{format}>:3:\d+: the parameter `t` has no value"):
        program()
    with pytest.raises(ValueError, match="no parameter `theta`. Its parameters: t"):
        program(theta=1)
    with pytest.raises(TypeError, match="by keyword"):
        program(1)


def test_wrong_sources_name_the_culprit(tmp_path):
    (tmp_path / "notes.txt").write_text("Dear reader")
    with pytest.raises(ValueError, match="notes.txt:1:1: this is neither"):
        qw.load(tmp_path / "notes.txt")
    with pytest.raises(ValueError, match="'qprog' or 'qasm', not 'quil'"):
        qw.loads("H 0", "quil")
    with pytest.raises(TypeError, match="use qw.load"):
        qw.loads(tmp_path, "qprog")


def test_amplitude_amplification():
    rounds = mean_of(qw.load(DEMOS / "amplitude_amplification.qprog"), "rounds")
    costs = [rounds(theta) / 10 for theta in (1.2870, 3.3568, 2.8684)]
    assert costs == pytest.approx([1.6892, 0.6812, 0.6454], abs=1e-4)
    assert qml.grad(rounds)(*trainable(3.3568)) / 40 == pytest.approx(0.0380671252, abs=1e-9)


def test_quantum_walk():
    rounds = mean_of(qw.load(DEMOS / "quantum_walk.qprog"), "rounds")
    assert rounds(np.pi, np.pi) / 4 == pytest.approx(0.68359375, abs=1e-8)
    assert rounds(1.0, 2.0) / 4 == pytest.approx(0.94060743, abs=1e-8)
    gradient = np.array(qml.grad(rounds)(*trainable(1, 2))) / 4
    assert gradient == pytest.approx([-0.10574869, -0.03709419], abs=1e-8)
    with pytest.warns(qw.NonTerminationWarning):
        assert rounds(0.0, 0.0) == pytest.approx(0, abs=1e-8)


def test_repeat_until_success():
    program = qw.load(DEMOS / "repeat_until_success.qprog")

    @qml.qnode(qml.device("qwhile.qubit"))
    def fidelity(*angles):
        program(**dict(zip(program.parameters, angles, strict=True)))
        return qml.expval(qml.Z("q") + qml.Z("reference"))

    assert fidelity(-2.3, -1.1, -0.4) == pytest.approx(2)  # the inverse of V2
    assert fidelity(0.0, 0.0, 0.0) < 1.5
