"""A plain NumPy simulator that lists every trajectory, and random programs for it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats

from pennylane_qwhile import language as L
from pennylane_qwhile.engines.job import Job, Outcomes

Distribution = dict[tuple[float, ...] | None, float]  # None stands for the discarded shots
_LOWER = (L.Matrix([[1, 0], [0, 0]]), L.Matrix([[0, 1], [0, 0]]))


def distribution(job: Job) -> Distribution:
    """The exact probability of each row of outputs. The program's loops must be short."""
    program = job.program
    state = np.zeros((2,) * len(program.qubits), complex)
    state[(0,) * state.ndim] = 1
    probabilities: Distribution = defaultdict(float)
    trajectories: list[Any] = [(program.body, state, dict.fromkeys(program.variables, 0.0))]
    while trajectories:
        todo, state, store = trajectories.pop()
        weight = np.vdot(state, state).real
        if weight < 1e-20:
            continue
        if not todo:
            probabilities[tuple(store[var] for var in program.outputs)] += weight
        elif isinstance(todo[0], L.Discard):
            probabilities[None] += weight
        else:
            for more, after, changes in _step(job, todo[0], state, store):
                trajectories.append((more + todo[1:], after, store | changes))
    return probabilities


def _apply(
    matrix: np.ndarray, state: np.ndarray, qubits: Sequence[int], controls: Any = ()
) -> np.ndarray:
    result = np.array(state)
    axes = [q for q, _ in controls] + list(qubits)
    view = np.moveaxis(result, axes, range(len(axes)))[(*(bit for _, bit in controls), ...)]
    view[...] = (matrix @ view.reshape(len(matrix), -1)).reshape(view.shape)
    return result


def _step(job: Job, s: L.Statement, state: np.ndarray, store: Any) -> Iterator[Any]:
    def value(x: L.Expr) -> float:
        return float(L.evaluate(x, job.values, store, job.table))

    match s:
        case L.Gate():
            yield (), _apply(s.unitary(job.values), state, s.targets, s.controls), {}
        case L.Assign(var, x):
            yield (), state, {var: value(x)}
        case L.If(condition, then, otherwise):
            yield then if value(condition) else otherwise, state, {}
        case L.While(guard, condition, body):
            yield (*guard, L.If(condition, (*body, s))), state, {}
        case L.Choose(var, probabilities):
            for k, p in enumerate(probabilities):
                yield (), state * np.sqrt(max(value(p), 0)), {var: float(k)}
        case L.Reset(qubit):
            yield (L.Measure(None, (qubit,), _LOWER),), state, {}
        case L.Measure(var, qubits, operators):
            matrices = [m.array for m in operators or ()] or map(np.diag, np.eye(s.outcomes))
            for m, matrix in enumerate(matrices):
                yield (), _apply(matrix, state, qubits), {var: float(m)}
        case _:
            raise AssertionError(f"The oracle reached {s}.")


def assert_follows(outcomes: Outcomes, shots: int, probabilities: Distribution) -> None:
    """Each row's count lies within six standard errors, by the binomial's own tails."""
    seen: dict[Any, int] = dict(zip(map(tuple, outcomes.rows), outcomes.counts, strict=True))
    assert len(seen) == len(outcomes.rows), "the rows are not distinct"
    assert (outcomes.counts > 0).all()
    seen[None] = shots - outcomes.counts.sum()
    rows = list(seen.keys() | probabilities.keys())
    counts = np.array([seen.get(row, 0) for row in rows])
    p = np.clip([probabilities.get(row, 0) for row in rows], 0, 1 - 1e-15)
    tail = np.minimum(stats.binom.cdf(counts, shots, p), stats.binom.sf(counts - 1, shots, p))
    worst = tail.argmin()
    assert tail[worst] > stats.norm.sf(6), (rows[worst], counts[worst] / shots, p[worst])


def assert_equal(first: Outcomes, second: Outcomes) -> None:
    """The very same rows and counts, in the same order."""
    np.testing.assert_array_equal(first.rows, second.rows, strict=True)
    np.testing.assert_array_equal(first.counts, second.counts, strict=True)


def program(qubits: int, body: Sequence[L.Statement], *outputs: L.Var) -> L.Program:
    """A program on numbered qubits, with two parameters."""
    return L.Program(tuple(map(str, range(qubits))), ("s", "t"), tuple(body), outputs)


def scrambler(qubits: int) -> L.Program:
    """A loop where almost every shot has its own trajectory. Gives its rounds and three bits."""
    flag, rounds, bits, last = L.Var("flag"), L.Var("rounds"), L.Var("bits"), qubits - 1
    body = (
        *(L.Gate("rx", (q,), L.Const(0.7 + 0.2 * q)) for q in range(last)),
        *(L.Gate("x", (q + 1,), controls=((q, 1),)) for q in range(last - 1)),
        L.Measure(bits, (0, 1, 2)),
        L.Gate("ry", (last,), L.Const(1.0)),
        L.Assign(rounds, rounds + 1),
    )
    loop = L.While((L.Measure(flag, (last,)),), L.op("not", flag), body)
    return program(qubits, [loop], rounds, bits)


class RandomJobs:
    """Seeded programs with every kind of statement, and few enough trajectories to list."""

    def __init__(self, seed: int, qubits: int, branches: int = 48) -> None:
        self.rng, self.width, self.branches = np.random.default_rng(seed), qubits, float(branches)
        self.variables = [L.Var(name) for name in "abc"]
        self.loops = 0

    def job(self, shots: int, statements: int = 24) -> Job:
        """Its final basis changes make the readout sensitive to phases."""
        start = [self.dense((q,)) for q in range(self.width) if self.rng.random() < 0.7]
        body = self.block(statements, depth=0, runs=1)
        read, result = self.qubits(3), L.Var("result")
        end = [*(self.dense((q,)) for q in read), L.Measure(result, read)]
        made = program(self.width, [*start, *body, *end], result, *self.variables)
        values, table = tuple(self.rng.normal(size=2) * 2), self.rng.random(4)
        return Job(made, values, shots, int(self.rng.integers(2**63)), table=table)

    def pick(self, options: Sequence[Any]) -> Any:
        return options[self.rng.integers(len(options))]

    def qubits(self, most: int) -> tuple[int, ...]:
        return tuple(self.rng.permutation(self.width)[: self.rng.integers(1, most + 1)].tolist())

    def unitary(self, size: int) -> np.ndarray:
        return np.linalg.qr(self.rng.normal(size=(size, size, 2)) @ [1, 1j])[0]

    def dense(self, qubits: tuple[int, ...]) -> L.Gate:
        return L.Gate("unitary", qubits, matrix=L.Matrix(self.unitary(2 ** len(qubits))))

    def gate(self) -> L.Gate:
        name, angle = self.pick(list(L.GATES)), self.pick([L.Param(0), L.Param(1) * 0.5 + 1])
        kind, order = L.GATES[name], self.rng.permutation(self.width).tolist()
        if kind.qubits <= self.width and self.rng.random() < 0.7:
            gate = L.Gate(name, tuple(order[: kind.qubits]), angle if kind.rotation else None)
        else:
            gate = self.matrix_gate(self.qubits(self.pick([2, 3, 6])), angle)
        others = [q for q in order if q not in gate.targets][: self.pick([0, 0, 0, 1, 1, 2, 5])]
        return gate.controlled([(q, self.pick([0, 1])) for q in others])

    def matrix_gate(self, qubits: tuple[int, ...], angle: L.Expr) -> L.Gate:
        size = 2 ** len(qubits)
        square, phases = self.unitary(size), np.exp(6j * self.rng.random(size))
        if self.rng.random() < 0.25:
            return L.Gate("evolve", qubits, angle, matrix=L.Matrix(square + square.conj().T))
        shuffle, real = np.eye(size)[self.rng.permutation(size)], np.linalg.qr(square.real)[0]
        matrix = self.pick([square, real, np.diag(phases), shuffle, shuffle * phases])
        return L.Gate("unitary", qubits, matrix=L.Matrix(matrix))

    def operators(self, size: int, count: int) -> tuple[L.Matrix, ...]:
        probabilities, basis = self.rng.dirichlet(np.ones(count)), self.unitary(size)
        general = np.split(self.unitary(size * count)[:, :size], count)
        unitaries = [np.eye(size), *(self.unitary(size) for _ in range(count - 1))]
        mixture = [np.sqrt(p) * u for p, u in zip(probabilities, unitaries, strict=True)]
        diagonal = [np.diag(np.arange(size) % count == m) for m in range(count)]
        rotated = [basis @ projector @ basis.conj().T for projector in diagonal]
        return tuple(map(L.Matrix, self.pick([general, mixture, diagonal, rotated])))

    def random_statement(self) -> tuple[L.Statement, int]:
        """A statement that splits trajectories, and into how many at most."""
        var, qubits, count = self.pick(self.variables), self.qubits(2), self.pick([2, 3])
        p, kept = L.Entry(L.op("%", self.pick(self.variables), 4)), self.pick([var, var, None])
        several = self.qubits(4)
        return self.pick(
            [
                (L.Measure(kept, qubits), 2 ** len(qubits)),
                (L.Measure(kept, qubits[:1]), 2),
                (L.Reset(qubits[0]), 2),
                (L.If(L.Const(1), tuple(map(L.Reset, several))), 2 ** len(several)),
                (L.Measure(kept, qubits, self.operators(2 ** len(qubits), count)), count),
                (L.Choose(var, (p * 0.25, L.Const(1) - p, p * 0.75)), 3),
            ]
            if qubits
            else [(L.Choose(var, (p, L.Const(1) - p)), 2)]
        )

    def block(self, length: int, depth: int, runs: int) -> L.Block:
        return tuple(self.statement(depth, runs) for _ in range(length))

    def statement(self, depth: int, runs: int) -> L.Statement:
        roll, var, other = self.rng.random(), self.pick(self.variables), self.pick(self.variables)
        if roll < 0.25:
            statement, ways = self.random_statement()
            if ways**runs <= self.branches:
                self.branches /= ways**runs
                return statement
        elif roll < 0.33:
            return L.Assign(var, L.op("%", var * 2 + other + 1, 5))
        elif roll < 0.43 and depth < 2:
            then, otherwise = (self.block(self.pick([0, 1, 4]), depth + 1, runs) for _ in "12")
            return L.If(L.op(self.pick(["<", "!=", ">="]), var, 1), then, otherwise)
        elif roll < 0.48 and depth < 2:
            return self.loop(var, depth, runs)
        elif roll < 0.49:
            return L.If(L.op("==", var, 1), (L.Discard(),))
        return self.gate()

    def loop(self, var: L.Var, depth: int, runs: int) -> L.While:
        self.loops += 1
        rounds = L.Var(f"rounds{self.loops}")
        body = (*self.block(4, depth + 1, 2 * runs), L.Assign(rounds, rounds + 1))
        condition = L.op("and", L.op("!=", var, 1), L.op("<", rounds, 2))
        return L.While(self.block(1, depth + 1, 3 * runs), condition, body)
