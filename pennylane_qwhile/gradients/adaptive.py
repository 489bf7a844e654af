"""The two-stage estimator: a pilot finds the occurrences that matter, and mu then favours them."""

from collections.abc import Sequence
from dataclasses import replace
from math import sqrt

import numpy as np

from .controls import Record, bin_of, smoothed
from .estimators import Sample, Source, Task
from .occurrences import max_occurrences
from .options import EstimatorOptions
from .schedules import Schedule, Steps, schedule

_LONGEST_TABLE = 2**16


def adaptive(tasks: Sequence[Task], options: EstimatorOptions, source: Source) -> list[Sample]:
    """Spend each task's shots, pilot included."""
    limits = [max_occurrences(task.program.body, task.target) for task in tasks]
    priors = [_within(schedule(options, n), n) for n in limits]
    pilots = [_pilot_shots(x.shots) if n > 1 else 0 for x, n in zip(tasks, limits, strict=True)]

    # With s = 1 twice as many of a pilot's shots are perturbed, so it learns more.
    eager = replace(options, s=1.0)
    schedules = [
        _within(schedule(eager, n), n) if shots else prior
        for n, shots, prior in zip(limits, pilots, priors, strict=True)
    ]

    def records(shots: dict[int, int]) -> dict[int, Record]:
        used = {
            i: Steps.near(schedules[i], limits[i]) if source.integers else schedules[i]
            for i in shots
        }
        jobs = [tasks[i].job(options, source, n, used[i], True) for i, n in shots.items()]
        samples = zip(shots, source.sample(jobs), strict=True)
        return {i: Record(tasks[i], outcomes, used[i]) for i, outcomes in samples}

    for i, pilot in records({i: shots for i, shots in enumerate(pilots) if shots}).items():
        schedules[i] = _learned(pilot, priors[i], limits[i], source.random)
    main = records({i: task.shots - pilots[i] for i, task in enumerate(tasks)})
    return [_corrected(record, source.random) for record in main.values()]


def _pilot_shots(shots: int) -> int:
    return 0 if shots < 20 else int(min(shots / 5, max(shots / 40, 4 * sqrt(shots))))


def _within(when: Schedule, limit: float) -> Schedule:
    """The distribution, given that it picks an occurrence that can exist."""
    if limit > _LONGEST_TABLE:
        return when
    head = when.mu(max(int(limit), 1))
    return Schedule(when.tail_exponent, head / head.sum(), 0.0)


def _learned(pilot: Record, prior: Schedule, limit: float, random: np.random.Generator) -> Schedule:
    """The best mu(j) is proportional to the root of occurrence j's second moment."""
    shots, last = pilot.counts.sum(), len(pilot.mu)
    j = np.arange(1, int(min(limit, 6 * last + 8, _LONGEST_TABLE)) + 1)
    # The probability of reaching j, with one imagined shot that goes further than those seen.
    reached = np.cumsum(np.bincount(pilot.occurrence, pilot.counts, last + 1)[::-1])[::-1]
    reach = np.exp(-j / last)
    reach[:last] += (reached[1:] / np.maximum(pilot.tails, 1 / shots))[: len(j)]
    squares = _second_moments(pilot, random)
    root = np.sqrt(reach * squares[np.minimum(bin_of(j), len(squares) - 1)])
    # A share stays with the prior, whose heavy tail bounds the variance.
    kept = max(0.05, min(0.5, 1.5 / sqrt(shots)))
    mu = prior.mu(len(j))
    rest = max(prior.tails(len(j))[-1] - mu[-1], 0.0)
    return Schedule(prior.tail_exponent, (1 - kept) * root / root.sum() + kept * mu, kept * rest)


def _second_moments(pilot: Record, random: np.random.Generator) -> np.ndarray:
    """By bin, the mean square of a shot that is perturbed there, without its factor 1 / mu."""
    squares = sum(
        fold * (pilot.centred(pilot.counts - fold) ** 2).sum(axis=1) for fold in pilot.folds(random)
    )
    sums = np.bincount(pilot.bin, squares * pilot.mu[pilot.occurrence - 1] ** 2)
    counts = np.bincount(pilot.bin, pilot.counts * pilot.perturbed)
    if not sums.any():
        return np.ones(1)
    # Noise in mu costs more than a lag behind its trend, but not where the moments drop steeply,
    # as they do once a count has saturated.
    steady, quick = (smoothed(sums, counts, sums.sum() / counts.sum(), n) for n in (30, 3))
    return np.minimum(steady, 2 * quick)


def _corrected(record: Record, random: np.random.Generator) -> Sample:
    values, counts = [], []
    for fold in record.folds(random):
        training = record.counts - fold
        values.append(record.stratified(record.centred(training), training)[fold > 0])
        counts.append(fold[fold > 0])
    return Sample(np.concatenate(values), np.concatenate(counts), record.least_jumps)
