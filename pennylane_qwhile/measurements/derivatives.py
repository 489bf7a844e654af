"""The derivatives of a circuit's results, from shots."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
from pennylane.measurements import ExpectationMP, ProbabilityMP, VarianceMP

from ..engines.job import Job
from ..frontend.circuit import Circuit
from ..gradients.estimators import Estimate, Estimator, Source, Task, average
from ..gradients.occurrences import max_occurrences, require_only_angles
from ..gradients.scheme import Scheme
from ..language import Discard, walk
from .groups import Group
from .sampled import Sampled


class Derivative(NamedTuple):
    """One result's derivatives, a row for each trainable parameter, and their sampling errors.

    Each entry of `errors` names some rows, and has an array with the axes (source, row, *shape).
    All sources are independent, and one standard deviation of a source moves the rows by so much.
    """

    mean: np.ndarray
    errors: list[tuple[Sequence[int], np.ndarray]]

    def along(self, directions: np.ndarray) -> Estimate:
        """The derivatives along each column of `directions`, which becomes the last axis."""
        mean = self.mean.T @ directions
        variance = np.zeros_like(mean)
        for rows, sources in self.errors:
            moved = np.tensordot(sources, directions[list(rows)], (1, 0))
            variance += (moved**2).sum(axis=0)
        return Estimate(mean, variance)


def require_differentiable(circuit: Circuit) -> None:
    """Refuse the results whose gradient no estimator gives without bias."""
    for x in circuit.measurements:
        if not isinstance(x.process, ExpectationMP | VarianceMP | ProbabilityMP):
            raise ValueError(
                f"{x.process} has no derivative. Use qml.expval, qml.var or qml.probs."
            )
    if any(isinstance(s, Discard) for s in walk(circuit.program.body)):
        raise ValueError(
            "A postselected result is a ratio, so shots give no unbiased gradient of it. Leave "
            "out the shots, or replace postselect by qw.repeat_until."
        )


def derivatives(
    circuit: Circuit, shots: int, estimator: Estimator, scheme: Scheme, source: Source
) -> list[Derivative]:
    """Each result's derivatives, from one differential program for each parameter and group."""
    parameters, groups = circuit.trainable, Sampled(circuit).groups
    require_differentiable(circuit)
    require_only_angles(circuit.program, set(parameters))
    rows = [i for i, x in enumerate(parameters) if max_occurrences(circuit.program.body, x)]
    means = _means(groups, shots, source) if rows else {}
    runs = [(row, group) for row in rows for group in groups]
    read = partial(_read, groups, means, scheme.baseline)
    tasks = [
        Task(x.program, circuit.values, parameters[i], partial(read, x), shots) for i, x in runs
    ]
    results = [Derivative(np.zeros((len(parameters), *x.shape)), []) for x in circuit.measurements]
    of_means = {k: np.zeros(len(parameters)) for k in means}
    for (row, group), (mean, variance) in zip(runs, estimator(tasks, scheme, source), strict=True):
        start = 0
        for k in group.statistics:
            shape = circuit.measurements[k].shape
            own = slice(start, start + prod(shape))
            results[k].mean[row] += mean[own].reshape(shape)
            results[k].errors.append(([row], np.sqrt(variance[own]).reshape(1, 1, *shape)))
            if k in means:
                of_means[k][row] = mean[own.stop]
            start = own.stop + (k in means)
    for k, of_mean in of_means.items():  # the error of the mean moves all rows together
        error = 2 * np.sqrt(means[k].variance) * of_mean
        results[k].errors.append((range(len(parameters)), error[None]))
    return results


def _means(groups: Sequence[Group], shots: int, source: Source) -> dict[int, Estimate]:
    """d Var O = d<(O - m)²> at m = <O>, which is unbiased if m has shots of its own."""
    variances = {
        group: [k for k in group.statistics if _is(group, k, VarianceMP)] for group in groups
    }
    needed = [group for group in groups if variances[group]]
    samples = source.sample([Job(x.program, x.circuit.values, shots) for x in needed])
    return {
        k: average(group.read(k, rows), counts)
        for group, (rows, counts) in zip(needed, samples, strict=True)
        for k in variances[group]
    }


def _is(group: Group, index: int, kind: type) -> bool:
    return isinstance(group.circuit.measurements[index].process, kind)


def _read(
    groups: Sequence[Group],
    means: dict[int, Estimate],
    baseline: float,
    group: Group,
    rows: np.ndarray,
) -> np.ndarray:
    """The columns whose means are differentiated. A result's first group takes its baseline."""
    columns = []
    for k in group.statistics:
        values = group.read(k, rows)[:, None]
        c = baseline * (group is next(x for x in groups if k in x.statistics))
        if _is(group, k, ProbabilityMP):
            columns.append((values == np.arange(*group.circuit.measurements[k].shape)) - c)
        elif k in means:
            columns += [(values - means[k].mean) ** 2 - c, values]
        else:
            columns.append(values - c)
    return np.hstack(columns, dtype=float)
