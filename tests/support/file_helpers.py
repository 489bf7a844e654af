"""What the tests of the file formats share: a plain oracle, and random programs."""

from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

from pennylane_qwhile import language as L
from pennylane_qwhile.formats.reading import read_text

DEMOS = Path(__file__).parents[2] / "demos"


def qprog(text):
    return read_text(text, "qprog").program


def qasm(text):
    return read_text(text, "qasm").program


def embedded(matrix, targets, controls, width):
    """The matrix on all the qubits."""
    full = np.eye(2**width, dtype=complex).reshape([2] * width + [-1])
    axes = [q for q, _ in controls] + list(targets)
    view = np.moveaxis(full, axes, range(len(axes)))[tuple(bit for _, bit in controls)]
    view[...] = (matrix @ view.reshape(len(matrix), -1)).reshape(view.shape)
    return full.reshape(2**width, -1)


def unitary(program, values=()):
    """The matrix of a program of gates."""
    total = np.eye(2 ** len(program.qubits))
    for gate in program.body:
        width = len(program.qubits)
        total = embedded(gate.unitary(values), gate.targets, gate.controls, width) @ total
    return total


class Oracle:
    """The semantics as defined: a density matrix for each setting of the variables."""

    def __init__(self, program, values=(), table=()):
        self.values, self.table, self.width = values, table, len(program.qubits)
        self.variables = program.variables
        self.embedded = cache(lambda matrix, *place: embedded(matrix.array, *place, self.width))
        start = np.zeros((2**self.width,) * 2, complex)
        start[0, 0] = 1
        self.final = self.block(program.body, {(0.0,) * len(self.variables): start})

    def value(self, expr, store):
        known = dict(zip(self.variables, store, strict=True))
        return float(L.evaluate(expr, self.values, known, self.table))

    def block(self, block, states):
        for s in block:
            if isinstance(s, L.If):
                yes, no = self.split(s.condition, states)
                parts = [*self.block(s.then, yes).items(), *self.block(s.otherwise, no).items()]
            elif isinstance(s, L.While):
                parts = []
                while states:
                    states, done = self.split(s.condition, self.block(s.guard, states))
                    parts += done.items()
                    states = self.block(s.body, states)
            else:
                parts = [part for state in states.items() for part in self.step(s, *state)]
            states = defaultdict(int)
            for store, rho in parts:
                if rho.trace().real > 1e-14:
                    states[store] = states[store] + rho
        return states

    def split(self, condition, states):
        yes = {store: rho for store, rho in states.items() if self.value(condition, store)}
        return yes, {store: rho for store, rho in states.items() if store not in yes}

    def step(self, s, store, rho):
        def stored(x):
            return tuple(x if v == s.var else y for v, y in zip(self.variables, store, strict=True))

        def applied(matrix, qubits, controls=()):
            full = self.embedded(L.Matrix(matrix), tuple(qubits), controls)
            return full @ rho @ full.conj().T

        match s:
            case L.Gate():
                yield store, applied(s.unitary(self.values), s.targets, s.controls)
            case L.Reset(qubit):
                for row in np.eye(2):
                    yield store, applied(np.outer([1, 0], row), [qubit])
            case L.Measure(_, qubits, operators):
                matrices = [m.array for m in operators or ()] or map(np.diag, np.eye(s.outcomes))
                for m, matrix in enumerate(matrices):
                    yield stored(float(m)), applied(matrix, qubits)
            case L.Assign(_, expr):
                yield stored(self.value(expr, store)), rho
            case L.Choose(_, probabilities):
                for m, p in enumerate(probabilities):
                    yield stored(float(m)), rho * self.value(p, store)
            case L.Fail(message):
                raise ValueError(message)

    def states(self, names, qubits):
        """For each value of these variables, the state of the first few qubits."""
        by_name = {var.name: var for var in self.variables}
        size, result = 2**qubits, defaultdict(int)
        for store, rho in self.final.items():
            key = tuple(round(self.value(by_name[name], store), 9) for name in names)
            rest = len(rho) // size
            result[key] = result[key] + np.einsum("iaja->ij", rho.reshape(size, rest, size, rest))
        return result

    def distribution(self, *names):
        probabilities = {key: rho.trace().real for key, rho in self.states(names, 0).items()}
        return {key[0] if len(names) == 1 else key: p for key, p in probabilities.items()}

    def mean(self, name):
        return sum(x * p for x, p in self.distribution(name).items())


def assert_same_states(a, b):
    for key in {*a, *b}:
        np.testing.assert_allclose(a.get(key, 0), b.get(key, 0), atol=1e-9, err_msg=str(key))


def random_unitary(size, seed):
    rng = np.random.default_rng(seed)
    return np.linalg.qr(rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size)))[0]


QUBITS = 3
A, B, WIDE, COUNT, REAL = (*map(L.Var, ("a", "b", "wide", "n")), L.Var("w", real=True))
_orders = st.permutations(range(QUBITS))
_seeds = st.integers(0, 1000)


def _applied(names, *operands):
    return st.builds(L.op, st.sampled_from(names), *operands)


_angles = st.recursive(
    st.sampled_from([L.Param(0), L.Param(1), L.Const(-0.4), L.Const(7.0), L.Const(2)]),
    lambda x: _applied(["+", "-", "*"], x, x) | _applied(["neg", "sin"], x),
    max_leaves=3,
)
_integers = st.recursive(
    st.sampled_from([A, B, WIDE, COUNT, A + B * 2, L.Const(1), L.Const(2), L.Const(-3)]),
    lambda x: st.one_of(
        _applied(["+", "-", "min", "==", "<", ">=", "!=", "and", "or", "xor"], x, x),
        _applied(["neg", "not"], x),
        _applied(["%", "*"], x, st.sampled_from([2, 3, -2])),
        _applied(["if"], x, x, x),
        x.map(lambda y: L.op("floor", y / 2)),
    ),
    max_leaves=4,
)


@st.composite
def _gates(draw):
    order, name = draw(_orders), draw(st.sampled_from([*L.GATES, "unitary", "evolve"]))
    width = L.GATES[name].qubits if name in L.GATES else draw(st.integers(1, 2))
    bits = draw(st.lists(st.integers(0, 1), max_size=QUBITS - width))
    matrix = None
    if name not in L.GATES:
        entries = random_unitary(2**width, draw(_seeds))
        matrix = L.Matrix(entries if name == "unitary" else entries + entries.conj().T)
    rotates = name == "evolve" or (name in L.GATES and L.GATES[name].rotation)
    controls = tuple(zip(order[width:], bits, strict=False))
    return L.Gate(name, tuple(order[:width]), draw(_angles) if rotates else None, controls, matrix)


@st.composite
def _measurements(draw):
    order = tuple(draw(_orders))
    kraus = tuple(map(L.Matrix, random_unitary(6, draw(_seeds))[:, :2].reshape(3, 2, 2)))
    parity = tuple(L.Matrix(np.diag(d)) for d in ([1, 0, 1, 1], [0, 1, 0, 0]))
    options = [
        *(L.Measure(var, order[:1]) for var in (A, B, WIDE)),
        L.Measure(WIDE, order[:2]),
        L.Measure(B, order[:2], parity),
        *(L.Measure(var, order[:1], kraus) for var in (WIDE, None)),
        L.Reset(order[0]),
        L.Choose(A, (L.Const(0.3), L.Const(0.7))),
        L.Choose(WIDE, tuple(map(L.Const, (0.2, 0.0, 0.5, 0.3)))),
    ]
    return draw(st.sampled_from(options))


def programs(bounded=False):
    """Programs on three qubits. In `bounded` ones every variable is a small natural number."""
    classical = [
        st.just(L.Assign(COUNT, L.op("min", COUNT + 1, 3))),
        _integers.map(lambda x: L.Assign(B, L.op("!=", x, 0))),
        _integers.map(lambda x: L.Assign(WIDE, L.op("%", x, 4))),
    ]
    if not bounded:
        p = L.Const(1) / (COUNT + 3)
        classical += [
            _integers.map(lambda x: L.Assign(REAL, x / 4 - 0.3)),
            _integers.map(lambda x: L.Assign(WIDE, L.op("%", x, -3))),
            st.just(L.Choose(WIDE, (p, -(p * 2) + 1, p))),
        ]
    simple = st.lists(st.one_of(_gates(), _measurements(), st.one_of(classical)), max_size=4)
    branch = st.builds(L.If, _integers, simple.map(tuple), simple.map(tuple))
    inner = st.tuples(simple, branch).map(lambda x: (*x[0], x[1]))
    # Each round ends the loop with a probability of 0.999, whatever its body does.
    toss = (L.Reset(0), L.Gate("ry", (0,), L.Const(0.06)), L.Measure(A, (0,)))
    first = (L.Gate("h", (0,)), L.Measure(A, (0,)))
    loop = st.builds(
        lambda body, test: (*first, L.While((), L.op("and", A, test), (*body, *toss))),
        inner,
        _integers,
    ) | inner.map(lambda body: (L.While((*body, *toss), A, ()),))
    start = tuple(L.Gate("ry", (q,), L.Const(1.0 + q / 3)) for q in range(QUBITS))
    outputs = (A, B, WIDE, COUNT) if bounded else (A, B, WIDE, COUNT, REAL)
    return st.builds(
        lambda parts, results: L.Program(
            ("q0", "q1", "q2"), ("alpha", "beta"), sum(parts, start), tuple(results)
        ),
        st.lists(inner | loop, min_size=1, max_size=2),
        st.lists(st.sampled_from(outputs), min_size=1, unique=True),
    )
