"""Measure what the gradient estimators get from their shots, in about seven minutes.

    python benchmarks/estimators.py

Prints the tables of docs/estimators.md, and draws its plot into figures/.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from reporting import ROOT, Row, borrowed, rounded, table

import pennylane_qwhile as qw

case_studies, catalogue = borrowed("demos", "case_studies"), borrowed("tests/support", "catalogue")

METHODS: dict[str, dict[str, Any]] = {
    "eul": {"diff_method": "eul"},
    "eul, shift rule": {"diff_method": "eul", "gradient_kwargs": {"rule": "shift"}},
    "eul-adaptive": {"diff_method": "eul-adaptive"},
}
SEARCH = partial(case_studies.amplitude_amplification, n=10)


def cost(circuit: Callable[..., Any], x: Any, method: str, shots: int, runs: int) -> np.ndarray:
    """For each run, the squared error, summed over the gradient, times all the shots it took."""
    device = qml.device("qwhile.qubit", seed=1)
    true = qw.estimate_gradient(qml.QNode(circuit, device))(x).gradient
    estimate = qw.estimate_gradient(qml.QNode(circuit, device, shots=shots, **METHODS[method]))
    estimates = (estimate(x) for _ in range(runs))
    return np.array([np.sum((e.gradient - true) ** 2) * e.shots for e in estimates])


def shown(costs: np.ndarray) -> str:
    """Their mean and its standard error."""
    return f"{rounded(costs.mean())} ± {costs.std() / costs.mean() / len(costs) ** 0.5:.0%}"


def studies() -> Iterator[Row]:
    """The case studies, at the paper's shots."""
    wanted, unwanted, start = case_studies.random_recovery(np.random.default_rng(1))

    def recovery(theta: Any) -> Any:
        return case_studies.repeat_until_success(theta, wanted, unwanted, case_studies.INPUTS[3])

    for name, circuit, x, shots, runs in [
        ("amplitude amplification, N = 10, θ = 3.3568", SEARCH, 3.3568, 50_000, 5000),
        ("quantum walk at (1, 2)", case_studies.quantum_walk, [1.0, 2.0], 20_000, 100),
        ("quantum walk at (π, π)", case_studies.quantum_walk, [np.pi, np.pi], 20_000, 200),
        ("repeat until success, one input", recovery, start, 47_000, 500),
    ]:
        plain, shift = (cost(circuit, x, m, shots, min(runs, 500)) for m in list(METHODS)[:2])
        adaptive = cost(circuit, x, "eul-adaptive", shots, runs)
        gain = plain.mean() / adaptive.mean()
        figures = shown(plain), shown(shift), shown(adaptive), f"{rounded(gain)} x"
        yield name, f"{shots:,}", *figures


def gains() -> Iterator[Row]:
    """How many times fewer shots "eul-adaptive" needs, over the catalogue of the tests."""
    for shots, runs in [(100, 400), (10_000, 100)]:
        found = {
            name: cost(case.circuit, case.x, "eul", shots, runs).mean()
            / cost(case.circuit, case.x, "eul-adaptive", shots, runs).mean()
            for name, case in catalogue.CASES.items()
        }
        worst, middle = min(found, key=found.__getitem__), np.median(list(found.values()))
        yield f"{shots:,}", str(len(found)), f"{found[worst]:.1f} x (`{worst}`)", f"{middle:.1f} x"


def plot() -> None:
    """The error against the shots, on amplitude amplification."""
    axes = plt.subplots(figsize=(6.5, 4), layout="constrained")[1]
    series = 10 ** np.arange(2, 7)
    for method in METHODS:
        errors = [np.sqrt(cost(SEARCH, 3.3568, method, int(n), 200).mean() / n) for n in series]
        axes.loglog(series, errors, "o-", label=method)
    exact = qw.estimate_gradient(qml.QNode(SEARCH, qml.device("qwhile.qubit")))(3.3568)
    axes.axhline(exact.gradient, color="0.6", linestyle="--", label="the gradient itself")
    axes.set(xlabel="shots, pilot included", ylabel="root-mean-square error of the gradient")
    axes.legend()
    (ROOT / "figures").mkdir(exist_ok=True)
    plt.savefig(ROOT / "figures" / "error_against_shots.png", dpi=110)


if __name__ == "__main__":
    table(("program", "shots", *METHODS, "gain"), studies())
    table(("shots", "programs", "least gain", "median gain"), gains())
    plot()
