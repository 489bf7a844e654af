"""A circuit's derivatives by the adjoint method along sampled trajectories."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from math import isqrt
from typing import Any

import numpy as np
from pennylane.measurements import VarianceMP

from ..engines.job import Job
from ..engines.questions import Cotangents, Question, weighted_sum
from ..frontend.circuit import Circuit
from ..language import Measure, Program, parameters_in, walk
from .derivatives import require_differentiable
from .exact import Exact

# Runs a function of the sampler's on the parts of a job, and gives each part's list of results.
Share = Callable[[Callable[..., list[Any]], Job], list[Any]]


class _Trajectories:
    """Values from a pilot, and gradients from further shots, which are independent of it."""

    vector, nbytes = None, 0

    def __init__(
        self,
        share: Share,
        pilot: int,
        shots: int,
        program: Program,
        values: tuple[float, ...],
        questions: Sequence[Question],
    ) -> None:
        from ..engines.sampler import adjoint  # loads the compiled kernels

        self._share, self._job, self._gradients = (
            share,
            Job(program, values, shots),
            adjoint.gradients,
        )
        self._parts = share(
            partial(adjoint.values, questions=questions), Job(program, values, pilot)
        )

    def value(self, question: Question) -> dict[float, Any]:
        totals: dict[float, Any] = {}
        for level, x in (pair for part in self._parts for pair in part[question].items()):
            totals[level] = totals.get(level, 0) + x
        return totals

    def gradient(self, cotangents: Cotangents) -> np.ndarray:
        seeds = list(cotangents)
        if not seeds:
            return np.zeros(len(self._job.values))
        function = partial(self._gradients, seeds=seeds, baseline=weighted_sum(seeds, self))
        return np.sum(self._share(function, self._job), axis=0)


def along_trajectories(circuit: Circuit, shots: int, share: Share) -> Exact:
    """Its `vjp` and `jacobian` are unbiased, but 0 for the strengths of noise channels."""
    require_differentiable(circuit)
    # A baseline may be rough. A variance's mean and a trainable weight's factor enter the gradient.
    enters = any(
        isinstance(x.process, VarianceMP) or any(map(parameters_in, x.values))
        for x in circuit.measurements
    )
    pilot = shots if enters else max(1, min(shots // 4, 2 + isqrt(shots) // 2))
    return Exact(circuit, partial(_Trajectories, share, pilot, shots))


def only_noise(circuit: Circuit) -> tuple[list[int], Circuit]:
    """The rows of the noise strengths among the trainable parameters, and a circuit for those."""
    channels = (s for s in walk(circuit.program.body) if isinstance(s, Measure))
    strengths = {x.parameter for s in channels for x in s.derivatives}
    rows, part = [k for k, x in enumerate(circuit.trainable) if x in strengths], copy(circuit)
    part.trainable = [circuit.trainable[k] for k in rows]
    return rows, part
