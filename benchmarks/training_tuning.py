"""Tune every method of `training.py` for every task and budget, in about an hour.

    python benchmarks/training_tuning.py [TASK ...]

All get the same search: from the best of some starts, change one or two numbers of the setting by a
factor, for as long as that helps. It adds to training_settings.csv what is not there yet.
"""

from __future__ import annotations

import csv
import sys
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from math import inf
from pathlib import Path
from typing import NamedTuple

import numpy as np
from training_models import GRADIENTS, checked, modelled
from training_workloads import TASKS, Setting, trained

SETTINGS = Path(__file__).with_name("training_settings.csv")
GOAL, SHARE = 0.02, 0.8  # a method has arrived when this share of the runs ends so near the optimum


class Method(NamedTuple):
    """A way to estimate the gradient, and how far it may be tuned."""

    name: str
    has_width: bool
    most_steps: float = inf


RIVALS = "SPSA", "central differences"
METHODS = {
    "smoothed": Method("smoothed", has_width=False),
    "smoothed, tuned width": Method("smoothed", has_width=True),
    "eul-adaptive": Method("eul-adaptive", has_width=False),
    "SPSA, 500 steps at most": Method("SPSA", has_width=True, most_steps=500),
    "SPSA": Method("SPSA", has_width=True),
    "central differences": Method("central differences", has_width=True),
}


class Effort(NamedTuple):
    """The budgets, which double from `least` to `most`, and the runs for each setting."""

    least: int
    most: int
    modelled_runs: int
    real_runs: int


EFFORTS = {
    "search": Effort(80, 5120, 600, 30),
    "walk": Effort(80, 5120, 600, 20),
    "recovery": Effort(3200, 409_600, 60, 10),
    "retry-6": Effort(5000, 640_000, 30, 16),
    "deep retry": Effort(50_000, 1_600_000, 8, 3),
}


def excesses(task: str, method: str, budget: int, setting: Setting, seeds: range) -> np.ndarray:
    """For each seed, how far above the optimum a run ends; on the model, if the method has one."""
    if (name := METHODS[method].name) in GRADIENTS:
        return modelled(task, name, budget, setting, seeds)
    return np.array([trained(task, name, budget, setting, seed).excess for seed in seeds])


def runs(task: str, method: str) -> int:
    """On how many seeds a setting is tuned."""
    effort = EFFORTS[task]
    return effort.modelled_runs if METHODS[method].name in GRADIENTS else effort.real_runs


def neighbours(setting: Setting, factor: float, tunes_steps: bool) -> Iterator[Setting]:
    """The settings around this one. The number of steps changes by the square of the factor."""
    moves = [(0, 1, 0)]
    if tunes_steps:
        moves += [(1, 0, 0), (1, -1, 0), (1, -2, 0)]
    if setting.width is not None:
        moves += [(0, 0, 1), (0, 1, 1)]
    for (steps, size, width), up in product(moves, (factor, 1 / factor)):
        yield setting._replace(
            steps=max(1, round(setting.steps * up ** (2 * steps))),
            stepsize=float(f"{setting.stepsize * up**size:.3g}"),
            width=setting.width and float(f"{setting.width * up**width:.3g}"),
        )


def climbed(setting: Setting, loss: Callable[[Setting], float], tunes_steps: bool) -> Setting:
    """A setting that none of its neighbours beats."""
    for factor in 1.6, 1.25:
        while better := next(
            (x for x in neighbours(setting, factor, tunes_steps) if loss(x) < loss(setting) - 0.01),
            None,
        ):
            setting = better
    return setting


def tuned(task: str, method: str, budget: int, last: Setting | None) -> tuple[Setting, float]:
    """The best setting that the search finds, and the excess that `SHARE` of its runs reach."""
    name, has_width, most_steps = METHODS[method]
    size, seeds = TASKS[task](0).start.size, range(runs(task, method))

    @cache
    def found(setting: Setting) -> np.ndarray:
        if setting.steps > most_steps:
            return np.array([1e3])
        return np.clip(excesses(task, method, budget, setting, seeds), 1e-5, 1e3)

    def loss(setting: Setting) -> float:
        return np.log(np.quantile(found(setting), np.linspace(0.5, 0.9, 9))).mean()

    # Runs of our own methods are slow, so they mostly keep the steps that they start with.
    tunes_steps = name in RIVALS or (name == "smoothed" and size <= 3)
    steps = (8, 20, 100, 500) if name in RIVALS else (20,) if size <= 2 else (100,)
    widths = [x / size**0.5 for x in (0.8, 1.5, 2.5)] if has_width else [None]
    best = []
    for decay in (None, 0.602) if name == "SPSA" else (None,):
        starts = [last._replace(decay=decay)] if last else []
        if not last or name in RIVALS or (name == "smoothed" and budget <= 1000):
            lengths = (10, 40, 160, 640)  # of all the steps together
            starts += [Setting(k, x / k, w, decay) for k, x, w in product(steps, lengths, widths)]
        best.append(climbed(min(starts, key=loss), loss, tunes_steps))
    winner = min(best, key=loss)
    return winner, float(np.quantile(found(winner), SHARE))


def stored() -> dict[tuple[str, str], dict[int, tuple[Setting, float]]]:
    """By task, method and budget, what `tuned` gave."""
    table: dict[tuple[str, str], dict[int, tuple[Setting, float]]] = {}
    with SETTINGS.open(newline="") as file:
        for task, method, budget, steps, *numbers, excess in list(csv.reader(file))[1:]:
            setting = Setting(int(steps), *(float(x) if x else None for x in numbers))
            table.setdefault((task, method), {})[int(budget)] = setting, float(excess)
    return table


def tune(task: str, method: str) -> None:
    """Double the budget until the method is well past the goal."""
    known = stored().get((task, method), {})
    budget, setting, excess = EFFORTS[task].least, None, inf
    budget *= 4 if method == "eul-adaptive" else 1
    while budget <= EFFORTS[task].most and excess > 0.7 * GOAL:
        setting, excess = known.get(budget) or tuned(task, method, budget, setting)
        if budget not in known:
            with SETTINGS.open("a", newline="") as file:
                row = task, method, budget, *setting, f"{excess:.3g}"
                csv.writer(file, lineterminator="\n").writerow(row)
        budget *= 2


if __name__ == "__main__":
    for each in sys.argv[1:] or TASKS:
        checked(each)
        for label in METHODS:
            tune(each, label)
