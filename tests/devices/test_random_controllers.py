"""Generated programs with arrays, draws and computed noise, against plain NumPy on each branch.

A program is written once, as a function of a machine. One machine records it for a QNode. The other
runs it with scripted outcomes, on numbers and a density matrix.
"""

import numpy as np
import pennylane as qml
import pytest
from every_engine import on
from hypothesis import given
from hypothesis import strategies as st
from random_programs import seeded

import pennylane_qwhile as qw


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def softmax(x):
    return np.exp(x) / np.exp(x).sum()


STEPS = {
    "layer": lambda m, w: m.store(np.tanh(w @ m.h + m.k)),
    "mix": lambda m, w: m.store(np.where(m.k > 0, m.h[::-1], m.h * w[0])),
    "row": lambda m, w: m.store(m.h / 2 + m.entry(w, m.k)),
    "part": lambda m, w: m.store(m.h.sum() * w[1, 2], at=m.k),
    "roll": lambda m, w: m.store(np.concatenate([m.h[1:], np.sin(m.h[:1] * w[2, 0])])),
    "turn": lambda m, w: m.apply(qml.RY, m.h @ w[3] + 0.5),
    "phase": lambda m, w: m.apply(qml.RX, m.entry(m.h, m.k) + w[0, 1]),
    "damp": lambda m, w: m.apply(qml.AmplitudeDamping, sigmoid(m.h[2] - 1)),
    "flip": lambda m, w: m.apply(qml.BitFlip, sigmoid(m.h[0] * w[2, 2] - 2)),
    "look": lambda m, w: m.note(m.look(1.5 + m.h[1])),
    "pick": lambda m, w: m.note(m.draw(softmax(m.h[:3] + w[1, :3]))),
}


class Recorded:
    entry, draw = staticmethod(qw.lookup), staticmethod(qw.random.categorical)

    def __init__(self, h):
        self.h, self.k = qw.Variable(h), qw.Variable(0)
        self.store, self.note = self.h.set, self.k.set

    def apply(self, kind, x):
        kind(x, 0)

    def look(self, angle):
        qml.CRY(angle, [0, 1])
        return qml.measure(1, reset=True)

    def branch(self, then, otherwise):
        qw.switch(self.k, {1: then}, otherwise)

    def twice_at_most(self, body, chance):
        attempt = qw.repeat_until(
            lambda: (body(), qw.random.bernoulli(chance()))[1], max_iterations=2
        )
        return attempt()


class Scripted:
    """Takes these outcomes, and then 0. `others` gets the scripts that part from it after them."""

    def __init__(self, h, script, others):
        self.h, self.k, self.state = np.array(h), 0, np.diag([1.0 + 0j, 0])
        self.script, self.taken, self.others = script, (), others

    def _outcome(self, count):
        if len(self.taken) >= len(self.script):
            self.others += [(*self.taken, k) for k in range(1, count)]
        self.taken += self.script[len(self.taken) :][:1] or (0,)
        return self.taken[-1]

    def _map(self, *operators):
        self.state = sum(x @ self.state @ x.conj().T for x in operators)

    def entry(self, table, k):
        return table[k]

    def store(self, value, at=()):
        self.h[at] = np.array(value)

    def note(self, k):
        self.k = k

    def apply(self, kind, x):
        is_noise = issubclass(kind, qml.operation.Channel)
        self._map(*kind.compute_kraus_matrices(x) if is_noise else [kind.compute_matrix(x)])

    def look(self, angle):
        k = self._outcome(2)
        self._map(np.diag([0, np.sin(angle / 2)] if k else [1, np.cos(angle / 2)]))
        return k

    def draw(self, probabilities):
        self.state = self.state * probabilities[k := self._outcome(len(probabilities))]
        return k

    def branch(self, then, otherwise):
        (then if self.k == 1 else otherwise)()

    def twice_at_most(self, body, chance):
        body()
        if self.draw([1 - chance(), chance()]):
            return 1
        body()
        return 2


def run(m, w, program):
    """The classical part of the result."""

    def block(names):
        return lambda: [STEPS[name](m, w) for name in names]

    def body():
        block(["turn", "look", *program[1]])()
        m.branch(block(program[2]), block(program[3]))

    block(["phase", *program[0]])()
    rounds = m.twice_at_most(body, lambda: sigmoid(m.h[3]))
    return m.h @ w[2] + rounds * m.k


def by_numpy(w, program):
    scripts, total = [()], 0.0
    while scripts:
        m = Scripted(w[0], scripts.pop(), scripts)
        result = run(m, w, program)
        total += (result * m.state.trace() + m.state[0, 0] - m.state[1, 1]).real
    return total


def circuit(w, program):
    result = run(Recorded(w[0]), w, program)
    return qml.expval(result + 1 - 2 * qml.measure(0))


@st.composite
def cases(draw):
    """A program, weights, and a direction in which to differentiate."""
    names = st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=2, unique=True)
    random = np.random.default_rng(draw(st.integers(0, 999)))
    return [draw(names) for _ in range(4)], *random.uniform(-1, 1, (2, 4, 4))


def slope(program, w, direction):
    ahead, behind = (by_numpy(w + h * direction, program) for h in (1e-5, -1e-5))
    return (ahead - behind) / 2e-5


@pytest.mark.parametrize("route, examples", [("statevector", 30), ("density_matrix", 1)])
def test_exactly(route, examples):
    @seeded(examples)
    @given(cases())
    def check(case):
        program, w, direction = case
        node = qml.QNode(circuit, qml.device("qwhile.qubit", method=route))
        assert node(w, program) == pytest.approx(by_numpy(w, program), abs=1e-10)
        gradient = qml.grad(lambda x: node(x, program))(qml.numpy.array(w))
        assert np.sum(gradient * direction) == pytest.approx(slope(*case), abs=1e-7)

    check()


@pytest.mark.parametrize(
    "device, method, shots, examples, error",
    [
        ("qwhile.qubit", "adjoint", 10**6, 8, 0.02),
        ("qwhile.qubit", "eul", 10**7, 6, 0.1),
        ("qwhile.qubit", "eul-adaptive", 10**6, 6, 0.02),
        ("qwhile.qsharp", "eul-adaptive", 1000, 2, 0.5),
    ],
)
def test_from_shots(device, method, shots, examples, error):
    @seeded(examples)
    @given(cases())
    def check(case):
        program, w, direction = case
        node = on(
            device, lambda x: circuit(w + x * direction, program), shots=shots, diff_method=method
        )
        assert node(0.0) == pytest.approx(by_numpy(w, program), abs=10 / shots**0.5)
        found = qw.estimate_gradient(node)(0.0)
        assert abs(found.gradient - slope(*case)) < 4.5 * found.standard_error < 4.5 * error

    check()
