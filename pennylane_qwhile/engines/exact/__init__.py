"""The exact engine: the paper's denotational semantics.

A program becomes a finite graph whose nodes hold density matrices and whose edges are linear maps
(`liveness`, `counts`, `states`, `graph`). Its cycles are linear systems (`flow`, `cycles`,
`precise`). The same graph, run backwards once, gives the derivatives by all parameters (`sweeps`).
A wide program with few branches is followed on state vectors instead (`branches`).
"""

from ..questions import Question
from .routes import solve
from .scales import DIGITS, TOLERANCE, channel_rates
from .solution import MAX_QUBITS, Solution
from .survival import Survival, survivals

__all__ = [
    "DIGITS",
    "MAX_QUBITS",
    "TOLERANCE",
    "Question",
    "Solution",
    "Survival",
    "channel_rates",
    "solve",
    "survivals",
]
