"""Random numbers that a shot draws as it runs: `qw.random`."""

from .frontend.draws import bernoulli, categorical, normal, uniform

__all__ = ["bernoulli", "categorical", "normal", "uniform"]
