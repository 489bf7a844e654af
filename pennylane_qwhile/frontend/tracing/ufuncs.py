"""NumPy's ufuncs and Python's operators on traced expressions.

Most ufuncs are rows of the language's table of functions. NumPy defines the others by those, and
so does this module. A ufunc that is in neither is refused. The operators differ from their ufuncs
as Python's do: `True + True` is 2, and `&`, `|`, `^` and `~` are logical, as in PennyLane.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from math import inf, log, pi
from typing import Literal

import numpy as np

from ...language import FUNCTIONS, Const, is_real, op
from ..compat.stack import user_line
from ..refusals import unsupported_call
from .expressions import Check, ExpectedBit, Traced, apply
from .overflow import exact, integer, is_whole, nonzero, widest_range, within

Rule = Callable[..., Traced | tuple[Traced, Traced]]
Extra = Literal["imaginary", "None", "lists"]  # what a rule takes besides real scalars

_MAX_PRODUCT = 8  # a whole power up to this is a product, and so a polynomial in a count


def where(condition: Traced, then: Traced | float, otherwise: Traced | float) -> Traced:
    """`np.where`. What is checked on one side need hold only where that side is chosen."""

    def guarded(side: Traced | float, chosen: Traced) -> Traced:
        side = Traced.of(side)
        checks = (
            Check(op("and", chosen.expr, x.condition), x.message) if isinstance(x, Check) else x
            for x in side.checks
        )
        return replace(side, checks=tuple(checks))

    sides = guarded(then, condition), guarded(otherwise, apply("not", condition))
    return apply("if", condition, *sides)


def _negative(x: Traced) -> Traced:
    if x.kind == "imaginary":
        return apply("neg", x.typed("float")).typed("imaginary")
    return apply("neg", x)


def _multiply(x: Traced, y: Traced) -> Traced:
    kinds = [x.kind, y.kind]
    if "imaginary" not in kinds:
        return apply("*", x, y)
    product = apply("*", x.typed("float"), y.typed("float"))
    return _negative(product) if kinds.count("imaginary") == 2 else product.typed("imaginary")


def _power(x: Traced, y: Traced) -> Traced:
    match y.expr:
        case Const(int() as power) if 0 < power <= _MAX_PRODUCT:
            factors = [x.checked(y.checks)] * power
            return reduce(lambda product, factor: apply("*", factor, product), factors)
    return apply("**", x, y)


def _remainder(x: Traced, y: Traced) -> Traced:
    return apply("%", exact(x), nonzero(exact(y), "%"))


def _floor_divide(x: Traced, y: Traced) -> Traced:
    """A real quotient can round up to an integer, as 1 / 0.1 does, where NumPy's `//` gives 9."""
    x, y = exact(x), nonzero(exact(y), "//")
    is_power_of_two = isinstance(y.expr, Const) and abs(np.frexp(y.expr.value)[0]) == 0.5
    rounded = apply("//", x, y)
    if is_power_of_two or (is_whole(x.expr) and is_whole(y.expr)):
        return apply("floor", apply("/", x, y)).typed(rounded.kind)
    return rounded


def _floor(x: Traced) -> Traced:
    return apply("floor", x) if is_real(x.expr) else x


def _ceil(x: Traced) -> Traced:
    return apply("neg", _floor(apply("neg", x))) if is_real(x.expr) else x


def trunc(x: Traced) -> Traced:
    """The expression rounded towards 0."""
    if not is_real(x.expr) or widest_range(x.expr)[0] >= 0:
        return _floor(x)
    return apply("+", _floor(apply("max", x, 0)), _ceil(apply("min", x, 0)))


def rint(x: Traced) -> Traced:
    """The nearest integer, and the even one at a tie."""
    return (apply("rint", x) if is_real(x.expr) else x).typed("float")


def _sign(x: Traced) -> Traced:
    sign = apply("-", apply(">", x, 0), apply("<", x, 0))
    return where(isnan(x), x, sign) if x.kind == "float" else sign


def isnan(x: Traced) -> Traced:
    """Whether the expression is NaN."""
    return apply("!=", x, x)


def isfinite(x: Traced) -> Traced:
    """Whether the expression is neither infinite nor NaN."""
    return apply("<=", apply("abs", x), sys.float_info.max)


def _ignoring_nan(name: str, x: Traced, y: Traced) -> Traced:
    result = apply(name, x, y)
    for one, other in ((x, y), (y, x)):
        if one.kind == "float" and not isinstance(one.expr, Const):
            result = where(isnan(one), other, result)
    return result


def _fmod(x: Traced, y: Traced) -> Traced:
    size = _remainder(apply("abs", x), apply("abs", y))
    return where(apply("<", x, 0), apply("neg", size), size)


def _heaviside(x: Traced, at_zero: Traced) -> Traced:
    step = apply("/", apply("+", _sign(x), 1), 2)
    return where(apply("==", x, 0), at_zero, step)


def _reciprocal(x: Traced) -> Traced:
    if x.kind != "float":
        reason = "For an integer it would round the quotient: write `1 / x`."
        raise unsupported_call("np.reciprocal", reason)
    return apply("/", 1.0, x)


def _arctan2(x: Traced, y: Traced) -> Traced:
    """An integer has no -0, which would give -pi for pi. Taking it from 0 removes that sign."""
    unsigned = (z if z.kind == "float" else apply("-", 0, apply("neg", z)) for z in (x, y))
    return apply("arctan2", *unsigned)


def _logaddexp2(x: Traced, y: Traced) -> Traced:
    return apply("/", apply("logaddexp", apply("*", x, log(2)), apply("*", y, log(2))), log(2))


def _as_bits(x: Traced, call: str) -> Traced:
    if x.kind == "float":
        raise unsupported_call(call, "It needs integers: convert with `.astype(int)`.")
    return integer(x, f"An operand of {call} at {user_line()}", "Convert it with `.astype(int)`.")


def _bitwise(name: str, x: Traced, y: Traced) -> Traced:
    if x.kind == y.kind == "bool":
        return apply(name.removeprefix("bit"), x, y)
    x, y = (_as_bits(z, f"np.bitwise_{name.removeprefix('bit')}") for z in (x, y))
    for value, mask in ((x, y), (y, x)):
        # The exact engine needs few states for a remainder of a count, however large that gets.
        match mask.expr:
            case Const(int() as bits) if name == "bitand" and bits > 0:
                lowest = bits & -bits
                if (bits + lowest).bit_count() == 1:  # the mask is one run of ones
                    low_bits = apply("%", value.checked(mask.checks), bits + lowest)
                    if lowest == 1:
                        return low_bits
                    return apply("*", _floor_divide(low_bits, Traced.of(lowest)), lowest)
    return apply(name, x, y)


def _shift(sign: str, x: Traced, places: Traced) -> Traced:
    x, places = _as_bits(x, f"`{sign}`"), _as_bits(places, f"`{sign}`")
    places = within(places, 0, inf, f"The `{sign}` at {user_line()} shifts by a negative count.")
    if sign == ">>":
        places = apply("min", places, 64)  # beyond all digits, and short of an infinite divisor
    factor = apply("floor", apply("**", 2, places))
    return (
        apply("*", x, factor)
        if sign == "<<"
        else apply("floor", apply("/", x, factor)).typed("int")
    )


def _invert(x: Traced) -> Traced:
    return apply("not", x) if x.kind == "bool" else apply("-", -1, _as_bits(x, "np.invert"))


def _on_truth_values(logical: str, otherwise: Callable[[Traced, Traced], Traced]) -> Rule:
    """NumPy adds and multiplies two truth values logically."""
    return lambda x, y: apply(logical, x, y) if x.kind == y.kind == "bool" else otherwise(x, y)


def _exactly(name: str) -> Rule:
    return lambda x, y: apply(name, exact(x), exact(y))


def _real(x: Traced) -> Traced:
    return x.typed("float")


UFUNCS: dict[np.ufunc, Rule] = {
    **{x.numpy: partial(apply, name) for name, x in FUNCTIONS.items() if type(x.numpy) is np.ufunc},
    # Rows of the table that need checks, or have a simpler form for some operands.
    np.add: _on_truth_values("or", partial(apply, "+")),
    np.multiply: _on_truth_values("and", _multiply),
    np.negative: _negative,
    np.remainder: _remainder,
    np.floor_divide: _floor_divide,
    np.float_power: lambda x, y: _real(_power(x, y)),
    np.floor: _floor,
    np.rint: rint,
    np.arctan2: _arctan2,
    np.equal: _exactly("=="),
    np.not_equal: _exactly("!="),
    np.bitwise_and: partial(_bitwise, "bitand"),
    np.bitwise_or: partial(_bitwise, "bitor"),
    np.bitwise_xor: partial(_bitwise, "bitxor"),
    # Those that are defined by others.
    np.positive: lambda x: x,
    np.conjugate: lambda x: _negative(x) if x.kind == "imaginary" else x,
    np.fabs: lambda x: _real(apply("abs", x)),
    np.square: lambda x: apply("*", x, x),
    np.power: _power,
    np.reciprocal: _reciprocal,
    np.exp2: lambda x: apply("**", 2.0, x),
    np.ldexp: lambda x, y: apply("*", x, apply("**", 2.0, y)),
    np.logaddexp2: _logaddexp2,
    np.deg2rad: lambda x: apply("*", x, pi / 180),
    np.radians: lambda x: apply("*", x, pi / 180),
    np.rad2deg: lambda x: apply("*", x, 180 / pi),
    np.degrees: lambda x: apply("*", x, 180 / pi),
    np.ceil: _ceil,
    np.trunc: trunc,
    np.modf: lambda x: (_real(apply("-", x, trunc(x))), _real(trunc(x))),
    np.divmod: lambda x, y: (_floor_divide(x, y), _remainder(x, y)),
    np.fmod: _fmod,
    np.sign: _sign,
    np.heaviside: _heaviside,
    np.fmin: partial(_ignoring_nan, "min"),
    np.fmax: partial(_ignoring_nan, "max"),
    np.isnan: isnan,
    np.isfinite: isfinite,
    np.isinf: lambda x: apply(">", apply("abs", x), sys.float_info.max),
    np.invert: _invert,
    np.left_shift: partial(_shift, "<<"),
    np.right_shift: partial(_shift, ">>"),
}
EXTRAS: dict[np.ufunc, Extra] = dict.fromkeys(
    (np.multiply, np.negative, np.positive, np.conjugate), "imaginary"
)


def _logical(sign: str, name: str, bitwise: np.ufunc) -> Rule:
    def rule(*operands: Traced) -> Traced:
        result = apply(name, *operands)
        if all(x.kind == "bool" for x in operands):
            return result
        line = user_line()
        message = (
            f"`{sign}` is logical on measurement values, as in PennyLane, and at {line} it has an "
            "operand that can be other than 0 or 1. For the logic write that operand as `x != 0`. "
            f"For the bits use np.{bitwise.__name__}, on a count or a qw.Variable."
        )
        return result.checked(
            ExpectedBit(x.expr, message, line) for x in operands if x.kind != "bool"
        )

    return rule


# The operators that differ from the ufunc which NumPy has for them.
OPERATORS: dict[np.ufunc, Rule] = {
    np.add: partial(apply, "+"),
    np.multiply: _multiply,
    np.bitwise_and: _logical("&", "and", np.bitwise_and),
    np.bitwise_or: _logical("|", "or", np.bitwise_or),
    np.bitwise_xor: _logical("^", "xor", np.bitwise_xor),
    np.invert: _logical("~", "not", np.invert),
}
