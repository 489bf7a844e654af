"""The name by which pickled devices find their `Runner`."""

from .runtime.parallel import Runner

__all__ = ["Runner"]
