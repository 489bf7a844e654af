"""The exact engine: the paper's denotational semantics.

A program becomes a finite graph whose nodes hold density matrices and whose edges are linear maps
(`liveness`, `counts`, `states`, `graph`, `listing`). Its cycles are linear systems (`flow`,
`cycles`, `precise`). The same graph, run backwards once, gives the derivatives by all parameters
(`evaluation`). Where that costs less, the branches are followed on state vectors instead (`routes`,
`branches`).
"""

from ..requests import MeasurementRequest
from .routes import solve
from .scales import DIGITS, TOLERANCE, channel_rates
from .solution import MAX_QUBITS, Solution
from .survival import Survival, survivals

__all__ = [
    "DIGITS",
    "MAX_QUBITS",
    "TOLERANCE",
    "MeasurementRequest",
    "Solution",
    "Survival",
    "channel_rates",
    "solve",
    "survivals",
]
