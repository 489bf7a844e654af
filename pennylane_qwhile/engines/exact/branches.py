"""Exact results on state vectors: follow each branch until hardly any probability is left."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from math import inf, log2, log10
from typing import Any

import numpy as np

from ...language import Block, Discard, Fail, Gate, If, Measure, Program, While, evaluate, walk
from ..flat import Instruction
from ..questions import Cotangents, Question, weighted_sum
from ..sampler.resources import default_threads
from ..sampler.tree import PER_FORK, Trajectory, Walk
from .scales import CANCELLED, DIGITS, TOLERANCE, negligible

SMALLEST = 1e-24  # the probability of the least branch that is followed
_FAINT = 1e-16  # the branches from here down to `SMALLEST` stand for those that are left out
_DECADES, _LAST = (1, 2, 4, 8, 16), -log10(SMALLEST)
_MAX_DEPTH = 20  # of a tree that may well fit into the budget


class Unfit(Exception):
    """This route can't give the result. The message says why."""


class _Tail:
    """How much the faintest branches add to the means of some sizes."""

    def __init__(self) -> None:
        self._total = self._faint = np.zeros(())
        self._least = np.full((), inf)

    def add(self, sizes: np.ndarray, probability: float) -> None:
        self._total = self._total + probability * sizes
        self._least = np.minimum(self._least, np.where(sizes > 0, sizes, inf))
        if probability < _FAINT:
            self._faint = self._faint + probability * sizes

    def is_long(self, passed: float) -> bool:
        """Whether it shows in the digits of a mean, or of its smallest term if that is larger."""
        floor = CANCELLED * passed * self._least
        return bool(np.any(self._faint > DIGITS * np.maximum(self._total, floor)))


class _Probabilities:
    """A trajectory's share is its probability. Those below `smallest` are left out."""

    iteration_limit = inf

    def __init__(self, smallest: float, budget: float) -> None:
        self._smallest, self._budget = smallest, budget
        self.work = self.left_out = 0.0
        self.of_values, self.of_gradients = _Tail(), _Tail()
        self.stops: Counter[Any] = Counter()

    def split(self, trajectory: Trajectory, probabilities: Sequence[float]) -> list[float | None]:
        shares = [trajectory.share * p for p in probabilities]
        self.left_out += sum(x for x in shares if x < self._smallest)
        return [None if x < self._smallest else x for x in shares]

    def size(self, share: float) -> float:
        return share

    def stop(self, trajectory: Trajectory, instruction: Instruction) -> None:
        self.stops[instruction.action] += trajectory.share

    def end(self, trajectory: Trajectory, weights: Sequence[float]) -> None:
        self.of_values.add(sizes := np.abs(weights), trajectory.share)
        if isinstance(trajectory.sensitivity, np.ndarray):
            self.of_gradients.add(np.outer(sizes, trajectory.sensitivity), trajectory.share)

    def tick(self, work: float) -> None:
        self.work = work
        if work > self._budget:
            raise Unfit("it has too many branches, or a loop lasts too long")


class Branches:
    """The values of some questions. `budget` bounds the work, in about processor cycles."""

    nbytes = 0

    def __init__(
        self,
        program: Program,
        values: Sequence[float],
        questions: Sequence[Question],
        budget: float,
    ) -> None:
        self._program, self._values = program, values
        self._questions = tuple(dict.fromkeys([Question(), *questions]))
        if any(isinstance(s, Measure) and s.derivatives for s in walk(program.body)):
            raise Unfit("the derivative by a noise strength needs the mixed state")
        self._check(self._refined(budget))

    def _refined(self, budget: float) -> _Probabilities:
        """Coarse walks come first, so that a tree which grows too fast is refused in seconds."""
        depth, per_branch = _depth(self._program.body), PER_FORK + 2 ** len(self._program.qubits)
        if depth <= log2(budget / per_branch):  # the tree has room, even if every outcome occurs
            return self._walk(SMALLEST, budget)
        earlier, is_shallow = 0.0, depth <= _MAX_DEPTH
        limit = budget / _LAST
        for decades in _DECADES[:-1] if is_shallow else _DECADES:
            shares = self._walk(10.0**-decades, limit)
            if shares.left_out <= SMALLEST:
                return shares
            predicted = _predicted(shares.work, decades, earlier) if earlier else budget
            if predicted < budget / 3 and is_shallow:
                break
            if predicted < budget / 3 and shares.work < 2.5 * earlier:
                with suppress(Unfit):  # it grows as a simple loop does, or is yet to open
                    return self._walk(SMALLEST, 3 * predicted)
            earlier, is_hopeful = shares.work, is_shallow or predicted <= budget
            # A tree that has grown too fast may yet calm down, and a short walk is never cut off.
            limit = _limit(budget, 2 * decades, earlier) if is_hopeful else 4 * earlier
            limit = max(limit, budget / 30)
        return self._walk(SMALLEST, budget)

    def _walk(self, smallest: float, budget: float) -> _Probabilities:
        shares, threads = _Probabilities(smallest, budget), default_threads()
        with Walk(self._program, self._values, self._questions, shares, threads) as tree:
            state, self._readout = tree.forward(1.0), tree.readout
            only_gates = all(isinstance(s, Gate) for s in self._program.body)
            self._state = (state, tree.vectors) if only_gates else None
        self.nbytes = tree.vectors.nbytes * only_gates
        return shares

    def _check(self, shares: _Probabilities) -> None:
        self._postselects = any(isinstance(s, Discard) for s in walk(self._program.body))
        self._passed = self._readout.totals[Question()].get(0, 0.0) if self._postselects else 1.0
        for stop, probability in shares.stops.items():
            if isinstance(stop, Fail) and probability > negligible(self._passed):
                raise ValueError(stop.message)
        if self._passed < SMALLEST and not shares.left_out:
            raise ValueError("No run passes the postselection: its probability is 0.")
        if shares.left_out > TOLERANCE * self._passed:
            raise Unfit(f"its faint branches have the probability {shares.left_out:.1g} together")
        if shares.left_out and shares.of_values.is_long(self._passed):
            raise Unfit("a result has so long a tail that it does not settle")
        self._settles = not (shares.left_out and shares.of_gradients.is_long(self._passed))

    @property
    def vector(self) -> np.ndarray | None:
        """The final state vector, global phase included, of a program that has only gates."""
        if self._state is None:
            return None
        (state, vectors), gates = self._state, self._program.body
        phases = (s.angle for s in gates if isinstance(s, Gate) and not s.qubits and s.angle)
        tensor = vectors.as_complex(state).reshape((2,) * vectors.qubits)
        tensor = tensor.transpose(list(vectors.axes(range(vectors.qubits))))
        return tensor.ravel() * np.exp(1j * sum(evaluate(x, self._values) for x in phases))

    def value(self, question: Question) -> dict[float, Any]:
        """The result for each level that can occur."""
        return {level: x / self._passed for level, x in self._readout.totals[question].items()}

    def gradient(self, cotangents: Cotangents) -> np.ndarray:
        """The derivatives by all parameters, in one walk there and back."""
        if not self._settles:
            raise Unfit("its gradient has so long a tail that it does not settle")
        seeds = list(cotangents)
        # The derivative of a ratio N / P is (dN - (N / P) dP) / P.
        ratio = weighted_sum(seeds, self) if self._postselects else 0.0
        shares, threads = _Probabilities(SMALLEST, inf), default_threads()
        with Walk(self._program, self._values, self._questions, shares, threads) as tree:
            return tree.gradient(1.0, seeds, ratio) / self._passed


def _depth(block: Block) -> float:
    """The most bits that the measurements of one trajectory can give."""
    bits = 0.0
    for s in block:
        if isinstance(s, Measure):
            bits += log2(s.outcomes)
        elif isinstance(s, If):
            bits += max(_depth(s.then), _depth(s.otherwise))
        elif isinstance(s, While) and (each := _depth(s.guard + s.body)):
            bits += each * (inf if s.max_rounds is None else s.max_rounds)
    return bits


def _predicted(work: float, decades: int, earlier: float) -> float:
    """The work of the last walk, if it grows by the same factor whenever the decades double."""
    return work * (_LAST / decades) ** max(log2(work / earlier), 1)


def _limit(budget: float, decades: int, earlier: float) -> float:
    """The work from which `_predicted` passes the budget."""
    doublings = max(log2(_LAST / decades), 0)
    return (budget * earlier**doublings) ** (1 / (1 + doublings))
