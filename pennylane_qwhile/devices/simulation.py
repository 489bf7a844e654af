"""Run batches of tapes, and shape what comes out as PennyLane expects it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from ..engines.exact import Question, Solution
from ..engines.job import Job, Outcomes
from ..engines.parallel import Runner
from ..frontend.blocks import Derivative
from ..gradients.estimators import Request, plain
from ..language import Program
from ..measurements.exact import Exact
from ..measurements.sampled import Sampled
from ..measurements.slopes import Slope, Slopes
from .diff_methods import Method, second_derivative

_MAX_KEPT_BYTES = 2**30


class Solutions:
    """The exact solutions of the latest batch, so that its gradient need not repeat them."""

    def __init__(self) -> None:
        self._kept: dict[Any, Solution] = {}
        self._bytes = 0

    def __call__(
        self, program: Program, values: tuple[float, ...], questions: tuple[Question, ...]
    ) -> Solution:
        key = (program, values, questions)
        if (solution := self._kept.get(key)) is None:
            solution = Solution(program, values, questions)
            solution.warn()
            self._bytes += solution.nbytes
            if self._bytes <= _MAX_KEPT_BYTES:
                self._kept[key] = solution
        return solution

    def __reduce__(self) -> tuple[Any, ...]:
        return Solutions, ()


class Simulation:
    """One call's use of a device. It counts the programs that it samples, and their shots."""

    def __init__(
        self, runner: Runner, random: np.random.Generator, iteration_limit: int, solve: Solutions
    ) -> None:
        self.runner, self.random, self.iteration_limit = runner, random, iteration_limit
        self.solve, self.copies = solve, runner.engine == "qsharp"
        self.executions = self.shots = 0

    def sample(self, requests: Sequence[Request]) -> list[Outcomes]:
        """The outcomes of each request."""
        seeds = self.random.integers(2**63, size=len(requests)).tolist()
        self.executions += len(requests)
        self.shots += sum(request.shots for request in requests)
        jobs = [
            Job(x.program, x.values, x.shots, seed, self.iteration_limit, x.table)
            for x, seed in zip(requests, seeds, strict=True)
        ]
        return self.runner.run(jobs) if jobs else []

    def results(self, tape: QuantumScript) -> Any:
        """The results of a tape."""
        if tape.operations and isinstance(wrapper := tape.operations[0], Derivative):
            number, scheme = wrapper.spec
            inner = tape.copy(operations=wrapper.sections[0], trainable_params=[number])
            return self.jacobian(inner, Method("eul", plain, scheme))
        if not tape.shots:
            self.executions += 1
            return _bare(Exact(tape, self.solve).results())
        sampled = Sampled(tape)
        samples = iter(self.sample([x for shots in tape.shots for x in sampled.requests(shots)]))
        each = (list(islice(samples, len(sampled.settings))) for _ in tape.shots)
        return _bare([_bare(sampled.results(x, self)) for x in each])

    def slopes(self, tape: QuantumScript, method: Method, shots: int) -> list[Slope]:
        """The derivatives of each result by the trainable numbers; exact with 0 shots."""
        _refuse_derivative(tape)
        if not shots:
            exact = Exact(tape, self.solve)
            method.check(exact.lowered, tape.trainable_params)
            return [Slope(x, 0 * x, 0 * x) for x in exact.jacobian(tape.trainable_params)]
        sampled = Sampled(tape)
        method.check(sampled.lowered, tape.trainable_params)
        slopes = Slopes(sampled, tape.trainable_params, shots)
        return slopes.estimate(method.estimator, method.scheme, self)

    def jacobian(self, tape: QuantumScript, method: Method) -> Any:
        """The same, nested by shots, result and number."""
        each = [self.slopes(tape, method, shots) for shots in tape.shots or [0]]
        return _bare([_bare([_bare(list(map(np.asarray, x.mean))) for x in xs]) for xs in each])

    def vjp(self, tape: QuantumScript, dys: Any, method: Method) -> tuple[Any, ...]:
        """The derivatives of the results weighted by `dys`."""
        if not tape.trainable_params:
            return ()
        each = dys if tape.shots.has_partitioned_shots else [dys]
        each = [x if len(tape.measurements) > 1 else [x] for x in each]
        if not tape.shots:
            _refuse_derivative(tape)
            exact = Exact(tape, self.solve)
            method.check(exact.lowered, tape.trainable_params)
            return tuple(exact.vjp(each[0], tape.trainable_params))
        total = np.zeros(len(tape.trainable_params))
        for shots, weights in zip(tape.shots, each, strict=True):
            for slope, dy in zip(self.slopes(tape, method, shots), weights, strict=True):
                total += slope.mean.reshape(len(total), -1) @ np.ravel(dy)
        return tuple(total)


def _refuse_derivative(tape: QuantumScript) -> None:
    if any(isinstance(op, Derivative) for op in tape.operations):
        raise second_derivative()


def _bare(items: Sequence[Any]) -> Any:
    """A tuple, or its one entry."""
    return items[0] if len(items) == 1 else tuple(items)
