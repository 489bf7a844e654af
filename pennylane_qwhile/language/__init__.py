"""The paper's while-language with classical variables. It knows nothing of PennyLane or Q#."""

# ruff: noqa: F401
from .derivatives import derivative, partial_derivatives
from .expressions import (
    Const,
    Entry,
    Expr,
    Op,
    Param,
    ParameterValues,
    Var,
    evaluate,
    is_fixed,
    is_real,
    op,
    parameters_in,
    substitute,
    terms,
    total,
    variables_in,
)
from .formulas import bisection, elementary, factors_of, sum_of_products
from .functions import FUNCTIONS
from .gates import GATES, Gate, Matrix
from .names import FreshNames
from .program import (
    Assign,
    Block,
    ChannelDerivative,
    Choose,
    Discard,
    Fail,
    If,
    Measure,
    Program,
    Reset,
    Statement,
    While,
    blocks_of,
    expressions_of,
    map_blocks,
    map_expressions,
    reads,
    rewrite,
    walk,
    written,
)
