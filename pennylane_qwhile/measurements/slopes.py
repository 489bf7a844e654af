"""The derivatives of a tape's results, from shots."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from pennylane.measurements import ExpectationMP, ProbabilityMP, VarianceMP

from ..gradients.estimators import Estimate, Estimator, Request, Source, Task, average
from ..gradients.occurrences import max_occurrences, require_only_angles
from ..gradients.scheme import Scheme
from ..language import Discard, walk
from .sampled import Sampled
from .settings import Setting


class Slope(NamedTuple):
    """One result's derivatives, a row for each parameter.

    The rows' errors are independent, with `variance`, but for a part `common` (a standard
    deviation with its sign) that moves them all together.
    """

    mean: np.ndarray
    variance: np.ndarray
    common: np.ndarray


class Slopes:
    """The tasks that differentiate a tape by some of its numbers."""

    def __init__(self, sampled: Sampled, numbers: Sequence[int], shots: int) -> None:
        self.sampled, self.shots = sampled, shots
        self.parameters = list(map(sampled.lowered.parameter, numbers))
        self.values, self._means = tuple(sampled.lowered.values), dict[int, Estimate]()
        for mp in sampled.processes:
            if not isinstance(mp, ExpectationMP | VarianceMP | ProbabilityMP):
                raise ValueError(f"{mp} has no derivative. Use qml.expval, qml.var or qml.probs.")
        if any(isinstance(s, Discard) for s in walk(sampled.lowered.body)):
            raise ValueError(
                "A postselected result is a ratio, so shots give no unbiased gradient of it. Leave "
                "out the shots, or replace postselect by qw.repeat_until."
            )
        require_only_angles(sampled.lowered.program(), set(self.parameters))
        # A parameter that turns no gate needs no shots.
        self.jobs = [
            (row, setting)
            for row, parameter in enumerate(self.parameters)
            if max_occurrences(sampled.lowered.body, parameter)
            for setting in sampled.settings
        ]

    def tasks(self, source: Source, baseline: float) -> list[Task]:
        """One for each entry of `jobs`."""
        self._estimate_means(source)
        read = partial(self._read, baseline)
        return [
            Task(x.program, self.values, self.parameters[row], partial(read, x), self.shots)
            for row, x in self.jobs
        ]

    def _variances(self, setting: Setting) -> list[int]:
        return [k for k in setting.parts if isinstance(self.sampled.processes[k], VarianceMP)]

    def _estimate_means(self, source: Source) -> None:
        """d Var O = d<O²> - 2 <O> d<O>, which is unbiased if <O> has shots of its own."""
        needed = [x for x in self.sampled.settings if self._variances(x) and self.jobs]
        samples = source.sample([Request(x.program, self.values, self.shots) for x in needed])
        for setting, (rows, counts) in zip(needed, samples, strict=True):
            for k in self._variances(setting):
                self._means[k] = average(setting.read(k, rows), counts)

    def _read(self, baseline: float, setting: Setting, rows: np.ndarray) -> np.ndarray:
        columns = []
        for k in setting.parts:
            values = setting.read(k, rows)[:, None]
            c = baseline * (setting is next(x for x in self.sampled.settings if k in x.parts))
            if isinstance(self.sampled.processes[k], ProbabilityMP):
                columns.append((values == np.arange(self.sampled.size(k))) - c)
            elif k in self._means:
                columns += [(values - self._means[k].mean) ** 2 - c, values]
            else:
                columns.append(values - c)
        return np.hstack(columns, dtype=float)

    def _shape(self, process: int) -> tuple[int, ...]:
        listed = isinstance(self.sampled.processes[process], ProbabilityMP)
        return (self.sampled.size(process),) if listed else ()

    def gathered(self, estimates: Sequence[Estimate]) -> list[Slope]:
        """The slopes of each result, from the estimates of `tasks`."""
        shapes = list(map(self._shape, range(len(self.sampled.processes))))
        slopes = [Slope(*np.zeros((3, len(self.parameters), *shape))) for shape in shapes]
        for (row, setting), (mean, variance) in zip(self.jobs, estimates, strict=True):
            start = 0
            for k in setting.parts:
                own = slice(start, start + shapes[k][0]) if shapes[k] else start
                slopes[k].mean[row] += mean[own]
                slopes[k].variance[row] += variance[own]
                if k in self._means:
                    slopes[k].common[row] = 2 * mean[start + 1] * np.sqrt(self._means[k].variance)
                start += shapes[k][0] if shapes[k] else 1 + (k in self._means)
        return slopes

    def estimate(self, estimator: Estimator, scheme: Scheme, source: Source) -> list[Slope]:
        """The slopes of each result."""
        return self.gathered(estimator(self.tasks(source, scheme.baseline), scheme, source))
