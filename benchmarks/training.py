"""Measure the shots that each method needs to train a loop, in about 30 minutes.

    python benchmarks/training.py [TASK ...]
    python benchmarks/training.py --selene

Prints the first table of docs/shots.md, and draws its plot into figures/. The settings come
from `training_tuning.py`, which used other seeds.
"""

from __future__ import annotations

import sys
from functools import cache, partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from reporting import ROOT, table
from training_tuning import EFFORTS, GOAL, METHODS, SHARE, excesses, runs, stored
from training_workloads import TASKS, ByQNode, Setting, evaluations, trained

FIRST_SEED = 1000
_MOST_JOBS_TO_CONFIRM = 1000
_TITLES = {"retry-6": "retry-6: 24 parameters", "deep retry": "deep retry: 100 parameters"}


class Point(NamedTuple):
    """With this budget and setting, `SHARE` of the runs end within `excess` of the optimum."""

    budget: int
    setting: Setting
    excess: float


@cache
def curve(task: str, method: str) -> list[Point]:
    """A point for each budget that was tuned. If those fall short, the last setting gets more."""
    seeds = range(FIRST_SEED, FIRST_SEED + 2 * runs(task, method))

    def point(budget: int, setting: Setting) -> Point:
        found = np.minimum(excesses(task, method, budget, setting, seeds), 1e3)
        return Point(budget, setting, float(np.quantile(found, SHARE)))

    points = [point(budget, setting) for budget, (setting, _) in stored()[task, method].items()]
    while points[-1].excess > GOAL and points[-1].budget < EFFORTS[task].most:
        points.append(point(2 * points[-1].budget, points[-1].setting))
    return points


def arrival(points: list[Point]) -> Point | None:
    """Where the curve first meets the goal, taken as straight on logarithmic axes."""
    for before, after in zip([points[0], *points], points, strict=False):
        if after.excess <= GOAL:
            excess, budget = np.log([(x.excess, x.budget) for x in (after, before)]).T
            shots = np.exp(np.interp(np.log(GOAL), excess, budget))
            return Point(int(float(f"{shots:.2g}")), after.setting, GOAL)
    return None


def jobs(task: str, method: str, point: Point) -> int:
    """The jobs of one run."""
    name = METHODS[method].name
    each = evaluations(TASKS[task](0), name) if name != "eul-adaptive" else 1
    return point.setting.steps * each * len(TASKS[task](0).circuits)


def needed(task: str, method: str) -> str:
    """The shots, and the jobs."""
    if (point := arrival(points := curve(task, method))) is None:
        return f"over {points[-1].budget:,}"
    return f"{point.budget:,} ({jobs(task, method, point):,})"


def confirmed(task: str, method: str) -> str:
    """How many runs through QNodes meet the goal on those shots, and the largest bill."""
    point = arrival(curve(task, method))
    if point is None or jobs(task, method, point) > _MOST_JOBS_TO_CONFIRM:
        return ""
    seeds = range(2 * FIRST_SEED, 2 * FIRST_SEED + min(runs(task, method), 20))
    found = [trained(task, METHODS[method].name, *point[:2], x, ByQNode) for x in seeds]
    shots, most_jobs = np.max([(x.shots, x.jobs) for x in found], axis=0)
    return f"{sum(x.excess <= GOAL for x in found)} of {len(found)}; {shots:,} ({most_jobs:,})"


def plot(tasks: list[str]) -> None:
    """The cost that is reached against the shots."""
    figure = plt.figure(figsize=(4.2 * len(tasks), 4.4), layout="constrained")
    panels = figure.subplots(1, len(tasks), sharey=True, squeeze=False)[0]
    for task, axes in zip(tasks, panels, strict=True):
        for method, (name, *_) in METHODS.items():
            budgets, _, reached = zip(*curve(task, method), strict=True)
            colour = f"C{list(dict.fromkeys(x.name for x in METHODS.values())).index(name)}"
            style = "o-" if method == name else ".--"
            axes.loglog(budgets, reached, style, color=colour, label=method, markersize=4)
        axes.axhline(GOAL, color="0.6", linewidth=1)
        axes.set(title=_TITLES.get(task, f"{task}: 1 parameter"), xlabel="shots billed")
    panels[0].set(ylabel=f"cost above the optimum, for {SHARE:.0%} of the runs", ylim=(0.003, 1))
    panels[0].yaxis.set_major_formatter(lambda x, _: f"{x:.0%}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    (ROOT / "figures").mkdir(exist_ok=True)
    figure.savefig(ROOT / "figures" / "cost_against_shots.png", dpi=100)


def on_selene(budget: int = 20_000) -> None:
    """Train retry-6 by "smoothed" on Quantinuum's emulator, with the noise of `on_selene.py`."""
    from selene_sim import DepolarizingErrorModel

    noise = DepolarizingErrorModel(p_1q=2e-4, p_2q=2e-3, p_meas=2e-3, p_init=2e-3)
    selene = partial(
        qml.device, "qwhile.qir", runner="selene", runner_options={"error_model": noise}
    )
    setting, _ = stored()["retry-6", "smoothed"][budget]
    for seed in range(FIRST_SEED, FIRST_SEED + 3):
        run = trained("retry-6", "smoothed", budget, setting, seed, partial(ByQNode, make=selene))
        print(f"{run.excess:.1%} above the optimum, from {run.shots:,} shots in {run.jobs} jobs")


if __name__ == "__main__" and sys.argv[1:] == ["--selene"]:
    on_selene()
elif __name__ == "__main__":
    chosen = sys.argv[1:] or list(TASKS)
    table(("method", *chosen), ([m, *(needed(x, m) for x in chosen)] for m in METHODS))
    if shown := [x for x in chosen if x == "search" or x in _TITLES]:
        plot(shown)
    table(("through QNodes", *chosen), ([m, *(confirmed(x, m) for x in chosen)] for m in METHODS))
