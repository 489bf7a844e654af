"""A walk through the tree of a program's trajectories on state vectors, and the way back.

A trajectory with the operators K_1, ..., K_n adds <psi| K_1† ... K_n† O K_n ... K_1 |psi> to a
mean. So its derivative is that of a plain circuit, and the adjoint method gives it: the cotangent
starts as O psi, goes back through each K†, and meets the state at each gate. A node's cotangent is
the sum of its children's. The walk follows the largest child, and takes up the others on its way
back, so it nests no deeper than the logarithm of the smallest share.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from math import inf
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...compiler.fusion import with_joint_measurements
from ...language import (
    Assign,
    Choose,
    Discard,
    Expr,
    Fail,
    Gate,
    Measure,
    Program,
    Reset,
    Statement,
    evaluate,
    expressions_of,
    variables_in,
    walk,
)
from ..flat import END, Instruction, first_undefined, flattened
from ..job import check_angles, undefined_angle
from ..questions import Mean, Question, final_expressions
from .assembler import fixed_probabilities
from .checkpoints import Log, Taken
from .placement import place
from .readout import Readout, Seeds
from .resources import require_memory
from .reversal import Collapse, Runs, Unitary
from .vectors import Vector, Vectors

CHECKPOINT_BYTES = 2**29
MAX_PADDED = 6  # so few qubits leave the lanes to three idle ones, as a lane can't be skipped
PER_STEP, PER_FORK = 2e4, 2e5  # cycles in Python: for an instruction, and for another trajectory
_BOOST, _MAX_DRIFT, _MAX_JOINT = 2.0**64, 64, 4


class Shares(Protocol):
    """Decides how much each trajectory counts: by its probability, or by the shots that take it."""

    iteration_limit: float

    def split(self, trajectory: "Trajectory", probabilities: Sequence[float]) -> list[Any]:
        """The share of each outcome, or None for one that is not to be followed."""

    def size(self, share: Any) -> float:
        """The weight of a trajectory with this share."""

    def stop(self, trajectory: "Trajectory", instruction: Instruction) -> None:
        """The trajectory has met a `Fail`, a `Discard` or a loop's limit."""

    def end(self, trajectory: "Trajectory", weights: Sequence[float]) -> None:
        """On a walk forward, the trajectory has ended with this weight in each question."""

    def tick(self, work: float) -> None:
        """Called at each step, with the work so far. It may raise, to end the walk."""


@dataclass
class Trajectory:
    """States are not normalised.

    `sensitivity` adds up, for each parameter, the sizes of the derivatives of computed angles.
    """

    place: int
    store: dict[Any, float]  # of the variables, and of each loop's rounds by its test's place
    share: Any
    norm: float = 1.0
    sensitivity: np.ndarray | float = 0.0
    drift: float = 1.0  # by how much subtractions have magnified the rounding error of `norm`


class _Outcome(NamedTuple):
    value: int
    operator: Collapse | None
    probability: float
    norm: float
    reversible: bool
    drift: float | None = None  # if it changes


class Walk:
    """One walk. Use it in a `with`, which ends its threads."""

    def __init__(
        self,
        program: Program,
        values: Sequence[float],
        questions: Sequence[Question],
        shares: Shares,
        threads: int,
    ) -> None:
        check_angles(program, values)
        program = with_joint_measurements(_without_unread(program, questions), _MAX_JOINT)
        self.code, entry = flattened(program.body)
        qubits = len(program.qubits) + 3 * (len(program.qubits) <= MAX_PADDED)
        idle = tuple(Gate("z", (q,)) for q in range(qubits))
        means = (x.of.terms for x in questions if isinstance(x.of, Mean))
        widths = [len(x.qubits) for terms in means for term in terms for x in term.factors]
        widths += [len(getattr(s, "targets", getattr(s, "qubits", ()))) for s in walk(program.body)]
        require_memory(len(program.qubits), 4)
        self.vectors = Vectors(place(program.body + idle), max([5, *widths]), threads)
        self.readout, self.runs = (
            Readout(questions, values, self.vectors),
            Runs(values, self.vectors),
        )
        self._values, self._shares = values, shares
        variables = (*program.variables, *variables_in(*final_expressions(questions)))
        self._root = entry, dict.fromkeys(variables, 0.0)
        self._operators: dict[int, tuple[list[Collapse], list[float] | None]] = {}
        self.steps = self.forks = 0

    def __enter__(self) -> "Walk":
        return self

    def __exit__(self, *_: object) -> None:
        self.vectors.close()

    def forward(self, share: Any) -> Vector:
        """Fill in the `readout`. Returns the last state of the largest trajectory."""
        state = self.vectors.zero_state()
        self._push(Trajectory(self._root[0], dict(self._root[1]), share), state)
        return state

    def gradient(self, share: Any, seeds: Seeds, baseline: float) -> np.ndarray:
        """The derivatives of the sum over the trajectories of their share times (O - baseline)."""
        self._seeds, self._baseline = seeds, baseline
        slots = CHECKPOINT_BYTES // self.vectors.nbytes
        root = Trajectory(self._root[0], dict(self._root[1]), share)
        self._pull(root, self.vectors.zero_state(), slots)
        return self.runs.gradient()

    def _push(self, trajectory: Trajectory, state: Vector) -> None:
        while step := self._next(trajectory, state):
            for child, first in self._children(step.fork):
                self._push(child, copy := first.branch(state, self.vectors))
                self.vectors.release(copy)
            step.take(state)
            self.runs.forget()
        if trajectory.place == END:
            size = self._shares.size(trajectory.share)
            weights = self.readout.add(trajectory.store, state, trajectory.norm, size)
            self._shares.end(trajectory, weights)

    def _pull(self, trajectory: Trajectory, state: Vector, slots: int) -> Vector:
        """The cotangent at the trajectory's start. The state is used up.

        Only the part of a cotangent that agrees with the state's known qubits can meet the state
        or any of its derivatives, so the rest is left out.
        """
        vectors, log = self.vectors, Log(self.vectors, max(slots, 3))
        while step := self._next(trajectory, state):
            state = log.take(step, state)
        if trajectory.place == END:
            by = self._shares.size(trajectory.share) / trajectory.norm
            store, offset = trajectory.store, -self._baseline
            cotangent = self.readout.cotangent(self._seeds, store, state, offset, by)
        else:
            cotangent = vectors.copy(state, 0)
        while log.steps:
            step, before = log.steps[-1], log.known.pop()
            needed = bool(step.fork) or (len(log.steps) > 1 and log.steps[-2].reversible)
            if isinstance(step.operator, Unitary):
                step.operator.undo(state, cotangent, before, needed)
            else:
                state = self._back(log, state, cotangent, needed)
                for vector in (cotangent, state) if needed else (cotangent,):
                    vector.fit(before)
            log.steps.pop()
            for child, first in self._children(step.fork):
                below = self._pull(child, first.branch(state, vectors), slots - len(log.saved))
                if isinstance(first.operator, Collapse):
                    first.operator.apply_adjoint(below)
                vectors.add(cotangent, below, first.scale)
        for vector in (state, *log.saved.values()):
            vectors.release(vector)
        return cotangent

    def _back(self, log: Log, state: Vector, cotangent: Vector, needed: bool) -> Vector:
        """Take the cotangent back over a collapse, and if it is `needed` the state."""
        operator, scale, reversible, _ = log.steps[-1]
        both = (cotangent, scale), (state, 1 / scale)
        for vector, factor in both if reversible and needed else both[:1]:
            if isinstance(operator, Collapse):
                operator.apply_adjoint(vector)
            vector.scale(factor)
        if reversible or not needed:
            if (unused := log.saved.pop(len(log.steps) - 1, None)) is not None:
                self.vectors.release(unused)
            return state
        self.vectors.release(state)
        return log.before_last()

    def _children(self, fork: Any) -> Iterator[tuple[Trajectory, Taken]]:
        for outcome, share in fork[1] if fork else ():
            self.forks += 1
            child = replace(fork[0], store=dict(fork[0].store))
            yield child, self._follow(child, outcome, share)

    def _follow(self, trajectory: Trajectory, outcome: _Outcome, share: Any) -> Taken:
        instruction = self.code[trajectory.place]
        if (var := getattr(instruction.action, "var", None)) is not None:
            trajectory.store[var] = outcome.value
        scale = _BOOST if outcome.norm < _BOOST**-2 else 1.0
        trajectory.place, trajectory.share = instruction.next or END, share
        trajectory.norm = outcome.norm * scale**2
        trajectory.drift = outcome.drift or trajectory.drift
        return Taken(outcome.operator, scale, outcome.reversible)

    def _next(self, trajectory: Trajectory, state: Vector) -> Taken | None:
        """The next quantum step of the largest trajectory from here, for the caller to take."""
        store, shares = trajectory.store, self._shares
        while (at := trajectory.place) != END:
            self.steps += 1
            shares.tick(self.vectors.work + PER_STEP * self.steps + PER_FORK * self.forks)
            instruction = self.code[at]
            action, after = instruction.action, instruction.next
            if isinstance(action, tuple):
                run, trajectory.place = self._run(trajectory, instruction, action), after or END
                return Taken(run)
            if isinstance(action, Assign):
                store[action.var] = evaluate(action.value, self._values, store)
            elif isinstance(action, Expr):
                holds = evaluate(action, self._values, store)
                if instruction.loop is not None and not instruction.loop.internal:
                    store[at] = store.get(at, 0) + 1 if holds else 0
                    if store[at] > shares.iteration_limit:
                        shares.stop(trajectory, instruction)
                        break
                after = after if holds else instruction.other
            elif isinstance(action, Discard | Fail):
                shares.stop(trajectory, instruction)
                break
            elif action is not None:
                outcomes = self._outcomes(trajectory, action, state)
                possible = [x for x in outcomes if x.probability]
                if len(possible) == 1:
                    return self._follow(trajectory, possible[0], trajectory.share)
                split = shares.split(trajectory, [x.probability for x in outcomes])
                taken = [pair for pair in zip(outcomes, split, strict=True) if pair[1] is not None]
                if not taken:
                    break
                *others, largest = sorted(taken, key=lambda pair: shares.size(pair[1]))
                fork = (replace(trajectory, store=dict(store)), others) if others else None
                return self._follow(trajectory, *largest)._replace(fork=fork)
            trajectory.place = after or END
        return None

    def _run(self, trajectory: Trajectory, at: Instruction, gates: tuple[Gate, ...]) -> Unitary:
        inputs = {var: trajectory.store[var] for var in at.inputs}
        if inputs and (gate := first_undefined(gates, inputs, self._values)):
            raise undefined_angle(gate)
        run = self.runs.at(trajectory.place, gates, inputs)
        trajectory.sensitivity = trajectory.sensitivity + run.sensitivity  # copies may share it
        return run

    def _outcomes(self, trajectory: Trajectory, s: Statement, state: Vector) -> list[_Outcome]:
        norm = trajectory.norm
        if isinstance(s, Choose):
            chances = (evaluate(p, self._values, trajectory.store) for p in s.probabilities)
            return [_Outcome(k, None, p, norm, True) for k, p in enumerate(chances)]
        assert isinstance(s, Measure | Reset)
        if trajectory.place not in self._operators:
            self._operators[trajectory.place] = self._collapses(s)
        operators, fixed = self._operators[trajectory.place]
        if fixed is not None:
            return list(
                map(_Outcome, count(), operators, fixed, [norm] * len(fixed), [True] * len(fixed))
            )
        if isinstance(s, Reset) and state.known.mask & (mask := self.vectors.masks[s.qubit]):
            return [_Outcome(0, operators[1] if state.known.bits & mask else None, 1.0, norm, True)]
        in_basis, drifts = isinstance(s, Reset) or s.operators is None, [1.0] * len(operators)
        if isinstance(s, Measure) and in_basis and len(s.qubits) > 1:
            weights = self.vectors.marginal(state, s.qubits)
        else:
            weights = [x.weight(state) for x in operators[:-1]]
            rest = norm - sum(weights)
            if rest * _MAX_DRIFT > norm * trajectory.drift:  # a pass over the state can be saved
                drifts[-1] = trajectory.drift * norm / rest
            else:
                rest = operators[-1].weight(state)
            weights.append(rest)
        if not 0 < (total := sum(weights)) < inf:
            raise ValueError(
                "The state's norm has become zero or not finite: a gate is not unitary."
            )
        is_certain = in_basis and sum(map(bool, weights)) == 1
        if (
            isinstance(s, Reset)
            and all(weights)
            and (only := self._unentangled(s.qubit, state, weights))
        ):
            return [_Outcome(0, only, 1.0, total, True)]
        return [
            _Outcome(k, x, weight / total, weight, is_certain, drifts[k])
            for k, (x, weight) in enumerate(zip(operators, weights, strict=True))
        ]

    def _collapses(self, s: Measure | Reset) -> tuple[list[Collapse], list[float] | None]:
        """The operators; if all are multiples of unitaries, those and their probabilities."""
        if isinstance(s, Reset):
            return [Collapse.reset(x, s.qubit, self.vectors) for x in ((1, 0), (0, 1))], None
        if s.operators is None:
            return [Collapse.projector(k, s.qubits, self.vectors) for k in range(s.outcomes)], None
        matrices = [m.array for m in s.operators]
        fixed = fixed_probabilities(matrices)
        scales = np.sqrt(fixed or [1] * len(matrices))
        return [
            Collapse(m / (x or 1), s.qubits, self.vectors)
            for m, x in zip(matrices, scales, strict=True)
        ], fixed

    def _unentangled(self, qubit: int, state: Vector, weights: list[float]) -> Collapse | None:
        """The one operator |0><c| that resets a qubit which is in a state c of its own.

        Both outcomes of the reset leave the same state then, and to first order so does their sum.
        """

        def weight(bra: Sequence[complex]) -> float:
            return Collapse.reset(bra, qubit, self.vectors).weight(state)

        half = sum(weights) / 2
        real, imaginary = (weight(x) / 2 - half for x in ([1, 1], [1, -1j]))
        c = np.array([weights[0], real + 1j * imaginary])
        if weights[1] > weights[0]:
            c = np.array([real - 1j * imaginary, weights[1]])
        c /= np.linalg.norm(c)
        if weight([c[1], -c[0]]) > 1e-26 * half:
            return None
        return Collapse.reset(c.conj().tolist(), qubit, self.vectors)


def _without_unread(program: Program, questions: Sequence[Question]) -> Program:
    """Keep only the outcomes that something reads."""
    exprs = (x for s in walk(program.body) for x in expressions_of(s))
    read = set(variables_in(*exprs, *final_expressions(questions)))
    return program.rewritten(
        lambda s: [replace(s, var=None) if isinstance(s, Measure) and s.var not in read else s]
    )
