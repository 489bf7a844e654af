"""What can't keep Python's meaning is refused, at the user's own line."""

import importlib
import re
import textwrap

import numpy as np
import pennylane as qml
import pytest
from plain_python import defined, exactly

import pennylane_qwhile as qw


def toss():
    qml.RY(1.0, 0)
    return qml.measure(0, reset=True)


# The line that the error must name ends in "# here".
REFUSED = {
    "Python state": [
        "xs = []\nwhile toss():  # here\n    xs.append(1)\nx = len(xs)",
        "xs = []\nif toss():  # here\n    xs.append(1)\nx = len(xs)",
        "xs = []\nwhile True:  # here\n    xs.append(1)\n    if toss(): break\nx = len(xs)",
        "xs = []\nfor k in range(3):  # here\n    xs.append(k)\n    if toss(): break\nx = 0",
        "xs, x = [], 0\nwhile toss():  # here\n    if not xs: xs.append(1); qml.X(1)",
        "xs = [1]\nx = toss() and xs.pop()  # here",
        "box = lambda: 0\nbox.n = x = 0\nwhile toss():  # here\n    box.n += 1",
        "global x\nx = 0\nif toss():  # here\n    x = 1",
        "r, x = np.random.default_rng(), 0\nwhile toss():  # here\n    qml.RX(r.random(), 1)",
        "x = 0\nwhile toss():  # here\n    qml.RX(np.random.rand(), 1)",
        "it, x = iter(range(9)), 0\nwhile toss():  # here\n    x += next(it)",
        "x = 0\ndef up():\n    nonlocal x\n    x += 1\nwhile toss():  # here\n    up()",
        "a = np.zeros((2, 2))\nif toss():  # here\n    a[0][0] = 1\nx = a[0, 0]",
        "a = np.zeros(2)\nif toss():  # here\n    a.fill(1)\nx = a[0]",
    ],
    "deletes it": ["x = 0\nwhile toss():  # here\n    del x"],
    "there are over": ["for x in [1] * 20_000:  # here\n    if toss():\n        break"],
    "a `match` with": ["x = 0\nfor k in range(2):\n    match k:\n        case 1: break"],
    "a `try` with": ["x = 0\ntry:\n    return x\nfinally:\n    pass"],
    "the private name": ["x = np.__hidden"],
    "`locals`": ["x = len(locals())"],
    "only one branch": ["if toss():  # here\n    x = 1", "x = 0\nif toss():  # here\n    del x"],
    "may not have done so": ["while toss():  # here\n    x = 1"],
    "Only numbers and arrays of one shape": [
        "xs = []\nwhile toss():  # here\n    xs = xs + [1]\nx = len(xs)",
        "x = None\nwhile toss():  # here\n    x = toss()",
        "x = 0.0\nwhile toss():  # here\n    x = x + np.ones(2)",
        "w = 'a'\nif toss():  # here\n    w = 'b'\nx = len(w)",
        "w = 'a' if toss() else 'b'  # here\nx = w + 'c'",
        "gate = qml.X if toss() else qml.Z  # here\nx = gate(1)",
        "def f():\n    if toss():  # here\n        return 1\nx = f() + 1",
    ],
    "in place": [
        "a = np.zeros(2)\nb = a\nif toss():\n    a[0] = 1  # here\nx = b[0]",
        "a = np.zeros(2)\nb = a[:1]\nwhile toss():\n    a += 1  # here\nx = b[0]",
        "a = np.zeros(2)\nb = [a]\na[0] = toss()  # here\nx = b[0][0]",
        "a, b = [0], []\nb.append(a)\nif toss():\n    a[0] = 1  # here\nx = b[0][0]",
        "a = b = np.zeros(2)\nif toss():\n    a[0] = 1  # here\nx = b[0]",
        "def f(a):\n    a[0] = toss()  # here\na = np.zeros(2)\nf(a)\nx = a[0]",
        "a = b = [0]\nif toss():\n    a = [1]\na[0] = 7  # here\nx = b[0]",
        "a = b = [0]\nif toss():  # here\n    a = [1]\na.append(7)\nx = len(b)",
        "a = b = [0]\nwhile toss():  # here\n    a = a\n    a.insert(0, 1); a.pop()\nx = b[0]",
        "a = np.zeros(2)\nb = a if toss() else a + 1  # here\na.fill(7)\nx = b[0]",
        "a = b = np.zeros(2)\nwhile toss():  # here\n    b = b + 1\na += 7\nx = b[0]",
    ],
    "The text at": [
        "x = 0\nwhile toss():\n    qml.X(f'q{x}')  # here\n    x += 1",
        "x = toss()\nqml.X('q' + str(x))  # here",
        "x = toss()\nqml.X('q%s' % x)  # here",
    ],
    "was caught": [
        "x = 0\ntry:\n    if toss():  # here\n        raise KeyError\nexcept KeyError:\n    x = 1"
    ],
    "its generator has gates": [
        "x = any(toss() for _ in range(2))  # here",
        "for x in (toss() for _ in range(2)):  # here\n    if x:\n        break",
    ],
    "must be known in advance": ["x = 0\nwhile toss():  # here\n    qml.X(x)\n    x += 1"],
    "used up": ["it = iter([1, 2])\nfor x in it:  # here\n    if toss():\n        break"],
    "can only pick": [
        "x = 0\nqml.X(['a', 'b'][toss()])  # here",
        "x = {0: 1, 1: 2}[toss()]  # here",
    ],
    "depends on an outcome": ["x = len(list(range(toss())))  # here"],
    "would depend on an outcome": ["x = len([1] * toss())  # here"],
    "needs integers": ["for x in range(toss() / 2):  # here\n    pass"],
    "does not reach": [
        "x = toss()\nassert x  # here",
        "x = len([k for k in range(2) if toss()])  # here",
    ],
    "`yield`": ["def f():\n    yield 1\nx = 0"],
}


@pytest.mark.parametrize("reason, body", [(k, x) for k, xs in REFUSED.items() for x in xs])
def test_it_names_the_reason_and_the_line(reason, body):
    text = "def circuit():\n" + textwrap.indent(f"{body}\nreturn qml.expval(x)\n", "    ")
    line = next((k for k, x in enumerate(text.split("\n"), 1) if x.endswith("# here")), 1)
    function = defined(text, qml=qml, np=np, toss=toss).circuit
    with pytest.raises(qw.UnsupportedError, match=re.escape(reason)) as caught:
        exactly(function)()
    assert re.search(rf"{function.__code__.co_filename}:{line}\b", str(caught.value))


def test_a_function_without_source():
    names = {"toss": toss, "qml": qml, "__name__": "__main__"}
    exec("def twice(x):\n    return 2 * x\ndef flip():\n    if toss():\n        qml.X(1)", names)
    assert exactly(lambda: qml.expval(names["twice"](toss())))() == pytest.approx(1 - np.cos(1))
    for function in names["flip"], lambda: names["flip"]():
        with pytest.raises(qw.UnsupportedError, match=r"<string>:\d.* source can't be found"):
            exactly(function)()


def test_a_file_that_has_changed_since_its_import(tmp_path, monkeypatch):
    text = "import pennylane as qml\ndef circuit():\n    return qml.expval(qml.measure(0) + 1)\n"
    (path := tmp_path / "edited_later.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("edited_later")
    path.write_text(text.replace("+", "-"))
    with pytest.raises(qw.UnsupportedError, match="edited_later.py:2.* not what was imported"):
        exactly(module.circuit)()


def test_a_users_own_error_keeps_its_class_and_its_line():
    text = "def circuit():\n    while toss():\n        if toss():\n            {}['key']\n"
    with pytest.raises(KeyError) as caught:
        exactly(defined(text, toss=toss).circuit)()
    assert caught.traceback[-1].lineno + 1 == 4
    assert "recording the `if`" in caught.value.__notes__[0]


def test_without_the_decorator_the_error_points_to_it():
    def circuit():
        while qw.measure([np.diag([1, 0]), np.diag([0, 1])], 0):
            qml.X(0)

    with pytest.raises(qw.UnsupportedError, match="@qw.autograph"):
        qml.QNode(circuit, qml.device("qwhile.qubit"))()


@pytest.mark.parametrize("decorate", [qw.autograph, lambda function: function])
def test_so_does_that_under_program_capture(decorate):
    pytest.importorskip("jax")

    def circuit():
        qml.while_loop(lambda m: m == 0)(lambda m: qml.measure(0))(qml.measure(0))
        return qml.expval(qml.Z(0))

    qml.capture.enable()
    try:
        with pytest.raises(qw.UnsupportedError, match="@qw.autograph"):
            qml.QNode(decorate(circuit), qml.device("qwhile.qubit", wires=1))()
    finally:
        qml.capture.disable()


def test_so_does_that_when_catalyst_asks_for_the_devices_capabilities(monkeypatch):
    device = qml.device("qwhile.qubit")
    assert not hasattr(device, "qjit_capabilities")
    monkeypatch.setattr(qml.compiler, "active", lambda: True)
    with pytest.raises(qw.UnsupportedError, match="qml.qjit.*@qw.autograph"):
        hasattr(device, "qjit_capabilities")


def test_it_takes_only_functions():
    with pytest.raises(TypeError, match="a function or a QNode"):
        qw.autograph(3)
