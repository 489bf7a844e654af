"""Tune every method of `training.py` for every task and budget, in about half an hour.

    python benchmarks/training_tuning.py [TASK ...]

All get the same search: from the best of some starts, change one or two numbers of the setting by a
factor, for as long as that helps. It writes training_settings.json, and skips what is there already.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
from training_models import GRADIENTS, checked, modelled
from training_workloads import SETTINGS, SHARE, TASKS, Setting, trained


def neighbours(setting: Setting, factor: float) -> Iterator[Setting]:
    """The settings around this one. The number of steps changes by the square of the factor."""
    moves = [(0, 1, 0), (1, 0, 0), (1, -1, 0), (1, -2, 0)]
    if setting.width is not None:
        moves += [(0, 0, 1), (0, 1, 1)]
    for (steps, size, width), up in product(moves, (factor, 1 / factor)):
        yield setting._replace(
            steps=max(1, round(setting.steps * up ** (2 * steps))),
            stepsize=float(f"{setting.stepsize * up**size:.3g}"),
            width=setting.width and float(f"{setting.width * up**width:.3g}"),
        )
