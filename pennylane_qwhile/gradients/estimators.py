"""From the shots of differential programs to derivatives."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..engines.job import Job, Outcomes
from ..language import Program
from .schedules import Schedule
from .scheme import Scheme
from .transformation import differential


class Source(Protocol):
    """Where shots come from. It gives outcomes only, as hardware does."""

    copies: bool  # whether the commutator rule is to use a real copy register
    random: np.random.Generator

    def sample(self, jobs: Sequence[Job]) -> list[Outcomes]:
        """The outcomes of each job. The source sets its seed and its iteration limit."""


class Task(NamedTuple):
    """The derivatives by one parameter of the means of `statistics`.

    `statistics` takes rows of the program's outputs, and gives a row of numbers for each.
    """

    program: Program
    values: tuple[float, ...]
    parameter: int
    statistics: Callable[[np.ndarray], np.ndarray]
    shots: int

    def job(
        self, scheme: Scheme, source: Source, shots: int, when: Schedule | None, record: bool
    ) -> Job:
        """Shots of the task's differential program."""
        program, table = differential(
            self.program, self.parameter, scheme, when=when, copies=source.copies, record=record
        )
        return Job(program, self.values, shots, table=table)


class Estimate(NamedTuple):
    """Unbiased means, with the estimated variances of those means."""

    mean: np.ndarray
    variance: np.ndarray


Estimator = Callable[[Sequence[Task], Scheme, Source], list[Estimate]]


def average(values: np.ndarray, counts: np.ndarray) -> Estimate:
    """The estimate from rows of values that were seen `counts` times each."""
    shots = counts.sum()
    mean = counts @ values / shots
    spread = counts @ (values - mean) ** 2 / shots
    return Estimate(mean, spread / (shots - 1) if shots > 1 else np.full_like(mean, np.inf))


def shot_values(task: Task, outcomes: Outcomes) -> np.ndarray:
    """The paper's value for each row: its weight times its statistics."""
    rows = outcomes.rows
    return rows[:, -1:] * task.statistics(rows[:, : len(task.program.outputs)])


def plain(tasks: Sequence[Task], scheme: Scheme, source: Source) -> list[Estimate]:
    """The paper's estimator: the mean of the weight times the result (Theorem 4.3)."""
    samples = source.sample([t.job(scheme, source, t.shots, None, False) for t in tasks])
    return [average(shot_values(t, x), x.counts) for t, x in zip(tasks, samples, strict=True)]
