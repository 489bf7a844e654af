"""Quantum functions in plain Python, and what Python itself makes of them.

The oracle runs a function once for each sequence of outcomes. Its `qml` is a small simulator in
NumPy, whose `measure` returns a plain integer.
"""

import linecache
import random
from itertools import count
from types import FunctionType, SimpleNamespace

import numpy as np
import pennylane as qml

import pennylane_qwhile as qw

WIRES = 3
_names = count()


def exactly(function):
    return qml.QNode(qw.autograph(function), qml.device("qwhile.qubit"))


def decaying(theta):
    rounds = 0
    while qml.measure(0) == 0:
        qml.RY(theta, 0)
        theta = 0.9 * theta + 0.1
        rounds += 1
    return qml.expval(rounds)


class _OutOfOutcomes(Exception):
    pass


class _Simulator:
    """The state is not normalised, so its squared norm is the probability of the outcomes."""

    def __init__(self, outcomes):
        self.state = np.zeros((2,) * WIRES, complex)
        self.state.flat[0], self.outcomes = 1, iter(outcomes)

    def apply(self, matrix, wire):
        self.state = np.moveaxis(np.tensordot(matrix, self.state, (1, wire)), 0, wire)

    def RY(self, angle, wires):
        cos, sin = np.cos(angle / 2), np.sin(angle / 2)
        self.apply([[cos, -sin], [sin, cos]], wires)

    def RX(self, angle, wires):
        cos, sin = np.cos(angle / 2), -1j * np.sin(angle / 2)
        self.apply([[cos, sin], [sin, cos]], wires)

    def X(self, wires):
        self.apply([[0, 1], [1, 0]], wires)

    def CNOT(self, wires):
        is_one = np.indices(self.state.shape)[wires[0]]
        self.state = np.where(is_one, np.flip(self.state, wires[1]), self.state)

    def measure(self, wires, reset=False):
        if (outcome := next(self.outcomes, None)) is None:
            raise _OutOfOutcomes
        self.apply(np.outer(np.eye(2)[0 if reset else outcome], np.eye(2)[outcome]), wires)
        return outcome

    def Z(self, wires):
        zero, one = (np.sum(abs(x) ** 2) for x in np.moveaxis(self.state, wires, 0))
        return (zero - one) / (zero + one or 1)

    def expval(self, value):
        return value

    @property
    def probability(self):
        return np.sum(abs(self.state) ** 2)


def by_python(function, *args, least=1e-13, most_runs=np.inf):
    """The mean of the function's results over all branches, or None if those are too many."""
    total, pending = 0.0, [()]
    names = dict(function.__globals__)
    for name, x in function.__globals__.items():
        if isinstance(x, FunctionType) and x.__globals__ is function.__globals__:
            names[name] = _rebound(x, names)
    runs = count()
    while pending and next(runs) <= most_runs:
        names["qml"] = simulator = _Simulator(outcomes := pending.pop())
        try:
            result = _rebound(function, names)(*args)
            total = total + simulator.probability * np.array(result, float)
        except _OutOfOutcomes:
            pending += [(*outcomes, x) for x in (0, 1) if simulator.probability > least]
        except Exception:
            if simulator.probability > least:
                raise
    return None if pending else total


def _rebound(function, names):
    new = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    new.__kwdefaults__ = function.__kwdefaults__
    return new


def defined(text, **names):
    """The names that the text defines, whose source can be found as a notebook's can."""
    path = f"<cell {next(_names)}>"
    linecache.cache[path] = len(text), None, text.splitlines(keepends=True), path
    names["__name__"] = "__main__"
    exec(compile(text, path, "exec"), names)
    return SimpleNamespace(**names)


_TEXT = """
def toss(angle):
    qml.RY(angle, 2)
    qml.CNOT([0, 2])
    return qml.measure(2, reset=True)

def helper(a, b, x, t):
    row = np.zeros(2)
{helper}
    return a + row[0]

def circuit(t):
    a, b, x, row = 0, 1, 0, np.array([0.5, -0.5])
    qml.RY(0.6, 0)
{body}
    results = a, b, x, row[0] - 2 * row[1]
    return [qml.expval(y) for y in (*results, qml.Z(0), qml.Z(1))]
"""


class RandomSource:
    """The text of `circuit(t)`, with nested control flow. Its loops all end."""

    def __init__(self, seed):
        self.random, self.loops, self.in_helper = random.Random(seed), count(), True
        helper, self.in_helper = self.block(2, False), False
        body = [*self.block(3, False), *self.block(2, False)]
        self.text = _TEXT.format(helper=self.indented(helper), body=self.indented(body))

    def indented(self, lines):
        return "\n".join(f"    {x}" for line in lines for x in line.split("\n"))

    def pick(self, *options):
        chosen = self.random.choice(options)
        return chosen() if callable(chosen) else chosen

    def toss(self):
        return f"toss({self.pick('1.1', 't', 't + a', '0.9 - x')})"

    def integer(self):
        return self.pick(
            *("a", "b", "1", "2", "a + 1", "b - a", "a & 1", "min(a, 2)", self.toss),
            lambda: f"({self.integer()} if {self.condition()} else {self.integer()})",
            lambda: f"({self.pick('a', self.toss)} {self.pick('and', 'or')} {self.integer()})",
        )

    def condition(self):
        return self.pick(
            *(self.toss, self.toss, self.toss, "a", "b > a", "a % 2 == 0", "True", "b in (0, 2)"),
            lambda: f"0 < {self.toss()} + a <= {self.pick('1', self.toss)}",
            lambda: f"not {self.condition()}",
            lambda: f"({self.condition()} {self.pick('and', 'or')} {self.condition()})",
            lambda: f"(b := {self.toss()})",
        )

    def simple(self):
        return self.pick(
            *(
                "qml.RX(x + t, 0)",
                "qml.RY(0.3 * a, 1)",
                "qml.CNOT([0, 1])",
                "a += 1",
                "a, b = b, a",
            ),
            *("x = 0.5 * x + t", "x += b", "row = row[::-1] * 0.9 + b", "x = row[a % 2 - 1]"),
            "row[b % 2] += 0.25 * a",
            lambda: f"{self.pick('a', 'b')} = {self.integer()}",
            "b += 1" if self.in_helper else "x = helper(a, b, x, t)",
        )

    def block(self, depth, in_loop):
        return [self.statement(depth, in_loop) for _ in range(self.random.randint(1, 3))]

    def under(self, head, depth, in_loop, first=(), last=()):
        return f"{head}:\n" + self.indented([*first, *self.block(depth - 1, in_loop), *last])

    def statement(self, depth, in_loop):
        kind = self.pick("simple", "simple", "if", "jump", "while", "for") if depth else "simple"
        jumps = ["break", "continue"] * in_loop + ["return b + x"] * self.in_helper
        if kind == "jump" and jumps:
            return self.under(f"if {self.condition()}", 1, in_loop, last=[self.pick(*jumps)])
        if kind == "if":
            heads = [f"if {self.condition()}", f"elif {self.condition()}", "else"]
            heads = [heads[0], *(x for x in heads[1:] if self.random.random() < 0.5)]
            return "\n".join(self.under(x, depth, in_loop) for x in heads)
        if kind not in ("while", "for"):
            return self.simple()
        k, otherwise = (
            f"k{next(self.loops)}",
            self.pick("", "", "\n" + self.under("else", 1, in_loop)),
        )
        if kind == "for":
            items = self.pick("range(2)", "range(3, 0, -2)", "(2, 0)", "range(min(a, 2))")
            return self.under(f"for {k} in {items}", depth, True, [f"b += {k}"]) + otherwise
        test = self.pick(f"{k} < 2 and {self.condition()}", f"{self.condition()} and {k} < 2")
        return f"{k} = 0\n" + self.under(f"while {test}", depth, True, [f"{k} += 1"]) + otherwise
