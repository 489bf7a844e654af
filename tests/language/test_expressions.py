"""Every operator's derivative, and the values that variables can take."""

import pytest

from pennylane_qwhile import language as L
from pennylane_qwhile.language.ranges import variable_ranges
from pennylane_qwhile.language.values import variable_values

SMOOTH = [name for name, x in L.FUNCTIONS.items() if x.result in ("same", "real")]
N = L.Var("n")


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("x", [0.3, 0.8])
def test_a_derivative_equals_the_finite_difference(name, x):
    operands = [L.Param(0) * 1.1, L.Param(0) * L.Param(0) + 0.1]
    if name == "arccosh":
        operands[0] += 1
    if name in ("if", "lookup"):
        expr = L.op(name, L.op(">", L.Param(0), 0.5), *operands)
    elif name == "dot":
        expr = L.op(name, *operands, 0.7, operands[0])
    else:
        expr = L.op(name, *operands[: L.FUNCTIONS[name].numpy.nin])
    difference = (L.evaluate(expr, [x + 1e-6]) - L.evaluate(expr, [x - 1e-6])) / 2e-6
    assert L.evaluate(L.derivative(expr, 0), [x]) == pytest.approx(difference, rel=1e-6)


def counting(condition, *before, rounds=None):
    return L.Program((), ("cap",), (L.While((), condition, (*before, L.Assign(N, N + 1)), rounds),))


@pytest.mark.parametrize("sign, cap, most", [("<", 3.0, 3), ("<", 2.5, 3), ("<=", 3.0, 4)])
def test_a_test_before_a_step_bounds_the_count(sign, cap, most):
    assert variable_ranges(counting(L.op(sign, N, L.Param(0))), values=[cap])[N] == (0, most)


def test_a_change_after_the_test_voids_it():
    program = counting(L.op("<", N, 3), L.Assign(N, N + 5))
    assert variable_ranges(program)[N][1] >= 6


def test_a_bounded_loop_gives_a_count_few_values():
    assert variable_values(counting(L.Var("m"), rounds=3), [N])[N] == {0, 1, 2, 3}
    assert variable_values(counting(L.Var("m")), [N])[N] is None
