"""Measure how often the truth lies within two of `estimate_gradient`'s standard errors.

    python benchmarks/error_bars.py

Prints the table of coverage in docs/shots.md, in about four minutes.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
from reporting import Row, borrowed, table

import pennylane_qwhile as qw

borrowed("demos", "case_studies")  # which the catalogue imports
catalogue = borrowed("tests/support", "catalogue")

PROGRAMS = {
    "⟨Z⟩ after a loop": "running_example",
    "probabilities of a bounded count": "bounded_guard",
    "the mean of a count": "attempts",
    "the variance of a count": "variance_of_attempts",
}
RUNS = {"eul": 500, "eul-adaptive": 500, "adjoint": 150}


def coverage(name: str, method: str, shots: int) -> str:
    """For the worst entry the share of runs that cover, and the median bar over the true error."""
    case = catalogue.CASES[name]
    estimate = qw.estimate_gradient(catalogue.qnode(name, diff_method=method, shots=shots))
    runs = [estimate(case.x) for _ in range(RUNS[method])]
    misses = np.array([np.ravel(x.gradient - case.gradient) for x in runs])
    errors = np.array([np.ravel(x.standard_error) for x in runs])
    covered = np.mean(np.abs(misses) <= 2 * errors, axis=0)
    width = np.median(errors, axis=0) / np.sqrt(np.mean(misses**2, axis=0))
    return f"{covered.min():.0%} ({width.max():.1f})"


def rows() -> Iterator[Row]:
    for title, name in PROGRAMS.items():
        for shots in (100, 1000, 10_000):
            yield [title, f"{shots:,}", *(coverage(name, method, shots) for method in RUNS)]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The standard error")  # those runs count like any other
    table(["result", "shots", *RUNS], rows())
