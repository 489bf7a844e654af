"""The binomial draws, in numbers that whole jobs could not reach."""

import numba
import numpy as np
import pytest
from scipy import stats

from pennylane_qwhile.engines.trajectories.draws import binomial, derive


@numba.njit
def draw(n, p, size):
    draws, key = np.empty(size, np.int64), np.uint64(n)
    for i in range(size):
        key = derive(key, -1 - i % 2)  # as along a trajectory
        draws[i] = binomial(key, n, p)
    return draws


@pytest.mark.parametrize(
    ("n", "p"),
    [
        *[(1, 0.3), (2, 0.5), (19, 0.5), (1000, 1e-4), (10**12, 9e-12)],  # by inversion
        *[(20, 0.5), (101, 0.1), (5000, 0.37), (10**12, 2e-11), (10**15, 0.5)],  # by rejection
    ],
)
def test_draws_follow_the_binomial_distribution(n, p):
    size, mean, spread = 10**6, n * p, np.sqrt(n * p * (1 - p))
    edges = np.unique(np.clip(np.floor(mean + spread * np.linspace(-4, 4, 81)), 0, n - 1))
    counts = np.bincount(np.searchsorted(edges, draw(n, p, size)), minlength=len(edges) + 1)
    # Older SciPy is off for the widest, which is normal to many digits.
    below = stats.norm.cdf(edges, mean, spread) if spread > 1e6 else stats.binom.cdf(edges, n, p)
    probabilities = np.diff(below, prepend=0, append=1)
    assert stats.chisquare(counts, size * probabilities).pvalue > 1e-4
