"""Torch's functions and layers on measurement values, written in NumPy's."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike


def _linear(input: np.ndarray, weight: np.ndarray, bias: np.ndarray | None = None) -> np.ndarray:
    product = input.__rmatmul__(weight) if input.ndim == 1 else input @ weight.T
    return product if bias is None else product + bias


def _sigmoid(input: ArrayLike) -> np.ndarray:
    """By tanh, which neither overflows nor loses its derivative far from 0."""
    return (np.tanh(np.multiply(input, 0.5)) + 1) / 2


def _softmax(input: np.ndarray, dim: int, dtype: None = None, **_: object) -> np.ndarray:
    weights = np.exp(input - np.max(input, dim, keepdims=True))
    return weights / np.sum(weights, dim, keepdims=True)


_SAME_NAME = """
    abs arccos arcsin arctan cos cosh exp expm1 log log1p maximum minimum sin sinh sqrt square tan
    tanh where"""

# By the name of Torch's function. Its operators go to those of the measurement value by themselves.
TORCH_FUNCTIONS: dict[str, Callable[..., object]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    "linear": _linear,
    "sigmoid": _sigmoid,
    "softmax": _softmax,
    "relu": lambda input, inplace=False: np.maximum(0.0, input),
    "softplus": lambda input, beta=1.0, threshold=20.0: np.logaddexp(0, input * beta) / beta,
    "cat": lambda tensors, dim=0: np.concatenate(tensors, dim),
    "stack": lambda tensors, dim=0: np.stack(tensors, dim),
    "sum": lambda input, dim=None, keepdim=False: np.sum(input, dim, keepdims=keepdim),
}
