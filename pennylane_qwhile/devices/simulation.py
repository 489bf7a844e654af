"""Run circuits, and shape what comes out as PennyLane expects it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from pennylane.measurements import Shots

from ..engines.exact import solve
from ..engines.job import Job, Outcomes
from ..engines.requests import MeasurementRequest, Solved
from ..engines.runtime.parallel import Runner
from ..frontend.lowering.circuit import Circuit
from ..language import Program
from ..measurements.adjoint import add_in_batches, along_trajectories, only_noise
from ..measurements.derivatives import derivatives
from ..measurements.exact import Exact
from ..measurements.sampled import Sampled
from ..measurements.uncertainty import Derivative
from .diff_methods import Method

_MAX_KEPT_BYTES = 2**30


class Solutions:
    """The exact solutions of the latest batch, so that its gradient need not repeat them."""

    def __init__(self) -> None:
        self._kept: dict[Any, Solved] = {}
        self._bytes = 0

    def __call__(
        self, program: Program, values: tuple[float, ...], requests: tuple[MeasurementRequest, ...]
    ) -> Solved:
        key = (program, values, requests)
        if (solution := self._kept.get(key)) is None:
            solution = solve(program, values, requests)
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
        self.solve, self.copies, self.integers = solve, runner.copies, runner.integers
        self.executions = self.shots = 0

    def _seeded(self, jobs: Sequence[Job]) -> list[Job]:
        pairs = zip(jobs, self.random.integers(2**63, size=len(jobs)).tolist(), strict=True)
        self.executions += len(jobs)
        self.shots += sum(job.shots for job in jobs)
        return [replace(job, seed=x, iteration_limit=self.iteration_limit) for job, x in pairs]

    def sample(self, jobs: Sequence[Job]) -> list[Outcomes]:
        """The outcomes of each job, under a seed of its own."""
        return self.runner.run(self._seeded(jobs))

    def results(self, circuit: Circuit, shots: Shots) -> Any:
        """The results, nested by shots and measurement."""
        if not shots:
            self.executions += 1
            return _bare([x.value for x in Exact(circuit, self.solve).results])
        sampled = Sampled(circuit)
        samples = iter(self.sample([x for count in shots for x in sampled.jobs(count)]))
        each = (list(islice(samples, len(sampled.groups))) for _ in shots)
        return _bare([_bare(sampled.results(x, self.random)) for x in each])

    def _share(self, function: Callable[..., list[Any]], job: Job) -> list[Any]:
        return [x for part in self.runner.share(function, self._seeded([job]))[0] for x in part]

    def derivatives(
        self, circuit: Circuit, shots: int, method: Method, errors: bool = False
    ) -> list[Derivative]:
        """The derivatives of each result by the trainable parameters; exact with 0 shots."""
        method.check(circuit)
        if not shots:
            return [Derivative(x) for x in Exact(circuit, self.solve).jacobian()]
        if method.name != "adjoint":
            return derivatives(circuit, shots, method.estimator, method.scheme, self)
        results = self._by_noise(circuit, shots, method)
        if errors:
            add_in_batches(results, circuit, shots, self._share)
            return results
        jacobians = along_trajectories(circuit, shots, self._share).jacobian()
        return [Derivative(x.mean + y) for x, y in zip(results, jacobians, strict=True)]

    def _by_noise(self, circuit: Circuit, shots: int, method: Method) -> list[Derivative]:
        """The rows that the adjoint method leaves at 0."""
        (rows, part), size = only_noise(circuit), len(circuit.trainable)
        results = [Derivative(np.zeros((size, *x.shape))) for x in circuit.measurements]
        found = derivatives(part, shots, method.estimator, method.scheme, self) if rows else []
        for result, own in zip(results, found, strict=False):
            result.mean[rows] = own.mean
            result.noise += (x._replace(rows=[rows[k] for k in x.rows]) for x in own.noise)
        return results

    def jacobian(self, circuit: Circuit, shots: Shots, method: Method) -> Any:
        """The same, nested by shots, result and parameter."""
        each = [self.derivatives(circuit, count, method) for count in shots or [0]]
        return _bare([_bare([_bare(list(map(np.asarray, x.mean))) for x in xs]) for xs in each])

    def vjp(self, circuit: Circuit, shots: Shots, method: Method, dys: Any) -> tuple[Any, ...]:
        """The derivatives of the results weighted by `dys`."""
        if not circuit.trainable:
            return ()
        each = dys if shots.has_partitioned_shots else [dys]
        each = [x if len(circuit.measurements) > 1 else [x] for x in each]
        if not shots:
            method.check(circuit)
            return tuple(Exact(circuit, self.solve).vjp(each[0]))
        total = np.zeros(len(circuit.trainable))
        for count, weights in zip(shots, each, strict=True):
            if method.name == "adjoint":
                total += along_trajectories(circuit, count, self._share).vjp(weights)
            rest = self._by_noise if method.name == "adjoint" else self.derivatives
            for x, dy in zip(rest(circuit, count, method), weights, strict=True):
                total += x.mean.reshape(len(total), -1) @ np.ravel(dy)
        return tuple(total)


def _bare(items: Sequence[Any]) -> Any:
    """A tuple, or its one entry."""
    return items[0] if len(items) == 1 else tuple(items)
