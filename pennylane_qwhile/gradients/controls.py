"""Control variates: terms of mean zero that cancel most of a differential program's noise.

Whatever their coefficients, they leave the mean alone, provided that the coefficients do not
depend on the shot that they correct. So each shot's are fitted to the other shots.
"""

from functools import cached_property

import numpy as np

from ..engines.job import Outcomes
from .estimators import Task, weighted
from .schedules import Schedule, Steps

_FOLDS = 5
# Occurrences are grouped in bins, each from its edge to the next: singly at first, then ever wider.
EDGES = np.unique(np.floor(1.2 ** np.arange(130)).astype(np.int64))


def bin_of(occurrence: np.ndarray) -> np.ndarray:
    """The bin of each occurrence; the first for 0."""
    return np.maximum(np.searchsorted(EDGES, occurrence, side="right") - 1, 0)


def smoothed(sums: np.ndarray, counts: np.ndarray, prior: np.ndarray, trust: float) -> np.ndarray:
    """Each bin's mean, with the previous bin's counted as `trust` further shots."""
    means = np.empty_like(sums)
    for b, (total, count) in enumerate(zip(sums, counts, strict=True)):
        prior = means[b] = (total + trust * prior) / (count + trust)
    return means


def _totals(labels: np.ndarray, size: int, values: np.ndarray) -> np.ndarray:
    columns = values.shape[1]
    cells = (labels[:, None] * columns + np.arange(columns)).ravel()
    return np.bincount(cells, values.ravel(), size * columns).reshape(size, columns)


class Record:
    """The shots of a differential program that was made with `record=True`."""

    def __init__(self, task: Task, outcomes: Outcomes, when: Schedule | Steps) -> None:
        rows, self.counts = outcomes
        outputs, self.weights, rest = task.split(rows)
        terms, self.occurrence, perturbed = rows[:, -4:-1].T.astype(np.int64)
        self.perturbed = perturbed > 0
        self.bin, last = bin_of(self.occurrence), max(int(self.occurrence.max()), 1)
        self.bins = int(self.bin.max()) + 1
        self.mu, self.tails = when.mu(last), when.tails(last)
        self._cell = np.unique(terms * self.bins + self.bin, return_inverse=True)[1]
        self._values = [task.statistics(outputs)]
        self.least_jumps = task.least_jumps(self.weights, self._values[0])
        # What a count had reached at the perturbation is noise too. Is it better left out?
        if (earlier := rest[:, :-3]).any():
            self._values.append(self._values[0] - _earlier(task, earlier))

    def folds(self, random: np.random.Generator) -> np.ndarray:
        """Deal the shots at random: how many of each row each fold gets."""
        return random.multinomial(self.counts, np.full(_FOLDS, 1 / _FOLDS)).T

    def centred(self, training: np.ndarray) -> np.ndarray:
        """Each row's weight times its values less a baseline, which the weight's sign cancels."""
        centred = (x - self._baseline(x, training) for x in self._values)
        options = np.array([weighted(self.weights, x) for x in centred])
        best = np.argmin(training @ options**2, axis=0)
        return np.take_along_axis(options, best[None, None], axis=0)[0]

    def _baseline(self, values: np.ndarray, training: np.ndarray) -> np.ndarray:
        """The mean value of the shots that drew the same term at about the same occurrence."""
        seen = training * self.perturbed
        weighted, cells = seen[:, None] * values, int(self._cell.max()) + 1
        sums, counts = _totals(self.bin, self.bins, weighted), np.bincount(self.bin, seen)
        coarse = smoothed(sums, counts, sums.sum(axis=0) / (counts.sum() + 1), 1)[self.bin]
        sums, counts = _totals(self._cell, cells, weighted), np.bincount(self._cell, seen)
        return (sums[self._cell] + 4 * coarse) / (counts[self._cell, None] + 4)

    def stratified(self, values: np.ndarray, training: np.ndarray) -> np.ndarray:
        """Cancel the luck of perturbing one occurrence rather than another."""
        martingales, expected_squares = self._martingales
        centred = training[:, None] * (values - training @ values / max(training.sum(), 1))
        covariance = martingales.T @ centred
        noise = (martingales**2).T @ (centred**2 / np.maximum(training, 1)[:, None])
        squares = np.maximum(training @ martingales**2, training @ expected_squares)[:, None]
        # The bins are uncorrelated, so each is fitted alone, and dropped unless it stands out.
        clear = (covariance**2 > 2 * noise) & (squares > 0)
        coefficients = np.zeros_like(covariance)
        np.divide(covariance**2 - 2 * noise, covariance * squares, out=coefficients, where=clear)
        return values - martingales @ coefficients

    @cached_property
    def _martingales(self) -> tuple[np.ndarray, np.ndarray]:
        """By bin: perturbations over mu, less chances of one over the tail; and its variance."""

        def over_chances(amounts: np.ndarray) -> np.ndarray:
            running = np.concatenate([[0], np.cumsum(amounts)])
            return np.diff(
                running[np.minimum(self.occurrence[:, None], EDGES[: self.bins + 1] - 1)]
            )

        martingales = -over_chances(1 / self.tails)
        [hits] = np.nonzero(self.perturbed)
        martingales[hits, self.bin[hits]] += 1 / self.mu[self.occurrence[hits] - 1]
        martingales[np.abs(martingales) < 1e-9] = 0  # for a sure perturbation, this is rounding
        return martingales, over_chances((1 / self.mu - 1 / self.tails) / self.tails)


def _earlier(task: Task, rows: np.ndarray) -> np.ndarray | float:
    try:
        return task.statistics(rows)
    except ValueError:  # such as one over a count that was still 0
        return 0.0
