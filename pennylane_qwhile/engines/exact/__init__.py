"""The exact engine: the paper's denotational semantics, on density matrices.

A program becomes a finite graph whose nodes hold density matrices and whose edges are linear maps
(`code`, `counts`, `graph`). Its cycles are linear systems (`flow`, `cycles`). The same graph, run
backwards once, gives the derivatives by all parameters (`solution`).
"""

from .counts import Question
from .solution import MAX_QUBITS, Solution
from .survival import Survival, survivals
from .tensors import apply, reduced

__all__ = ["MAX_QUBITS", "Question", "Solution", "Survival", "apply", "reduced", "survivals"]
